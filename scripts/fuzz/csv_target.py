"""The compiled framing, and Polars on regular blocks, against delimited/rows.py."""

from collections import Counter
from random import Random
from unittest import mock

import polars as pl

from scripts.fuzz.checks import contents, mutated, require_equal, using_compiled_code
from stream_attr.audit.exports import delimited_exports, hostile_text
from stream_attr.config.file_format import FileFormat
from stream_attr.errors import InputError
from stream_attr.events.fields import text_of
from stream_attr.events.formats.delimited import blocks
from stream_attr.events.formats.delimited.rows import RowGrammar, open_styles
from stream_attr.events.table import Table

_PIECES = [*(bytes([sign]) for sign in b'""\'\\,;\t \r\n\n\0\xff'), b'""', b"\r\n", "é".encode(), b"x" * 31]
_TEXTS = ["", "", "7", "17", "a", "a b", " a", "é", "x" * 31, "y" * 32, "z" * 70, 'say "a"', "a,b", "a\\b", "a\nb"]


def _with_times_as_read(table: Table, layout: RowGrammar) -> Table:
    """A reader may hand a time over as a whole number, which loses only what the mapping would drop."""
    for name in map(str, layout.times):
        text = text_of(table.columns[name], table)
        table.columns[name] = text.cast(pl.Int64, strict=False).cast(pl.String).fill_null(text)
    return table


def check(pick: Random) -> Counter[str]:
    settings = FileFormat(
        delimiter=pick.choice(",,\t; "),
        quote=pick.choice([None, None, '"', '"', "'", "none"]),
        escape=pick.choice([None, None, "double", "\\", "none"]),
        line_end="lf",
    )
    export, width = pick.choice(list(delimited_exports(settings))), pick.randint(1, 6)
    header = (*(f"column{number}" for number in range(width)), *[""] * (pick.random() < 0.1))
    read = frozenset(pick.sample(range(width), pick.randint(1, width)))
    layout = RowGrammar(
        export.delimiter.encode(),
        open_styles(settings),
        header,
        read,
        tuple(sorted(read) if pick.random() < 0.8 else range(width)),
        frozenset(pick.sample(sorted(read), pick.randrange(2))),
        doubts_line_end=pick.random() < 0.3,
    )
    texts, hostility = _TEXTS[pick.choice([0, 2]) : pick.choice([4, 11, 99, 99])], pick.choice([0, 0.02, 0.1, 0.3])
    lines = []
    for _ in range(pick.randint(1, 25)):
        row = pick.choices(texts, k=len(header))
        if pick.random() < hostility:
            row[pick.randrange(len(row))] = hostile_text(pick, header, row, export)
        line = (export.line(row) + export.line_end).encode()
        lines.append(mutated(pick, line, _PIECES) if pick.random() < hostility else line)
    block, final = b"".join(lines).removesuffix(b"\n") + b"\n", pick.random() < 0.5

    def read_block() -> tuple[int, object]:
        try:
            framed = blocks.frame(layout, block, 1, final=final)
        except InputError as error:
            return 0, str(error)
        return framed.size, contents(lambda: _with_times_as_read(framed.parse(), layout))

    with using_compiled_code(False), mock.patch.object(blocks, "_parse_regular", return_value=None):
        plain_size, plain = read_block()
    with using_compiled_code(True), mock.patch.object(RowGrammar, "read_row", RowGrammar.read_row) as read_row:
        careful: list[int] = []
        RowGrammar.read_row = lambda *given, **named: careful.append(1) or read_row(*given, **named)
        size, fast = read_block()
    require_equal(fast, plain, (layout, block, final))
    require_equal(size, plain_size, (layout, block, final))
    rows = 0 if isinstance(plain, str) else len(plain["rows"])
    return Counter({"bytes": len(block), "rows": rows, "rows read fast": max(rows - len(careful), 0)})
