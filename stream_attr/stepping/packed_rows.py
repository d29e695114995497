"""Groups of rows as byte strings, for a store of keys and values. Any number of groups can be read back in one call.

A row is one line of text, with a control character between its fields. The few characters that would break a line
are escaped, so the format needs no quotes.
"""

import io
from itertools import pairwise

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints

_SEPARATOR, _ESCAPE = "\x1f", "\x1b"
_ESCAPES = {_ESCAPE: _ESCAPE + "e", _SEPARATOR: _ESCAPE + "s", "\n": _ESCAPE + "n", "\r": _ESCAPE + "r"}


def pack_rows(frame: pl.DataFrame, group_starts: Ints) -> list[bytes]:
    if frame.is_empty():
        return []
    data, edges = pack_together(frame, group_starts)
    return [data[start:end] for start, end in pairwise(edges.tolist())]


def pack_together(frame: pl.DataFrame, group_starts: Ints) -> tuple[bytes, Ints]:
    """The groups back to back. Group g lies in `edges[g]:edges[g + 1]`."""
    data = _write(frame)
    # Each field ends with one control character. Any more are inside fields, and need escaping.
    if np.count_nonzero(np.frombuffer(data, np.uint8) < ord(" ")) != frame.height * frame.width:
        data = _write(frame.with_columns(pl.col(pl.String).str.replace_many(_ESCAPES)))
    row_ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
    return data, np.concatenate(([0], row_ends[group_starts[1:] - 1], [len(data)]))


def _write(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    frame.write_csv(buffer, include_header=False, separator=_SEPARATOR, quote_style="never")
    return buffer.getvalue()


def unpack_rows(groups: list[bytes], schema: pl.Schema) -> pl.DataFrame:
    """Rows that were packed before the schema's last columns were added are null in those."""
    if not groups:
        return schema.to_frame()
    # Polars takes the number of columns from the first line, and a field's name may hold any character.
    numbered = pl.Schema({str(place): dtype for place, dtype in enumerate(schema.dtypes())})
    data = b"".join([_SEPARATOR.join(numbered).encode() + b"\n", *groups])
    frame = pl.read_csv(data, separator=_SEPARATOR, quote_char=None, schema=numbered).rechunk()
    frame.columns = schema.names()
    if _ESCAPE.encode() in data:
        frame = frame.with_columns(pl.col(pl.String).str.replace_many({code: text for text, code in _ESCAPES.items()}))
    return frame
