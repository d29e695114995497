"""A `RowGrammar` as the arrays that compiled code can read."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stream_attr.config.file_format import NONE
from stream_attr.core.arrays import Ints
from stream_attr.events.formats.delimited.rows import BACKSLASH, DOUBLE, RowGrammar

DELIMITER, QUOTE, WIDTH, NEEDED, LAST_READ, DOUBTS_LINE_END = range(6)
DOUBLES, BACKSLASHES, NO_ESCAPE = 1, 2, 3
NO_QUOTE = -1


class CompiledGrammar(NamedTuple):
    numbers: Ints
    # Each style's quote and escape.
    styles: Ints
    # For each field, the column that it goes to, or -1.
    slots: Ints


@lru_cache(maxsize=16)
def compile_grammar(layout: RowGrammar) -> CompiledGrammar:
    escapes = {DOUBLE: DOUBLES, BACKSLASH: BACKSLASHES, NONE: NO_ESCAPE}
    styles = [(ord(style.quote) if style.quote else NO_QUOTE, escapes[style.escape]) for style in layout.styles]
    last_read = max(layout.read, default=0)
    numbers = [ord(layout.delimiter), styles[0][0], layout.width, layout.needed, last_read, layout.doubts_line_end]
    slots = np.full(len(layout.header), -1, np.int64)
    slots[list(layout.extracted)] = np.arange(len(layout.extracted))
    return CompiledGrammar(np.array(numbers, np.int64), np.array(styles, np.int64), slots)
