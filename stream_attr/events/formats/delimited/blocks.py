"""Turns a block of delimited text into a table, by the fastest way that gives what rows.py would.

A block starts where a row does. *Framing* finds where its last whole row ends, and must be done in the file's order.
The rest of the work can be done on any thread. A block without quotes and backslashes needs no framing.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.errors import InputError
from stream_attr.events.formats.byte_search import count_sign, line_edges
from stream_attr.events.formats.compiled.cells import Spelling
from stream_attr.events.formats.compiled.demand import worth_compiled_code
from stream_attr.events.formats.delimited.plan import compile_grammar
from stream_attr.events.formats.delimited.rows import RowGrammar, UnfinishedError
from stream_attr.events.table import MAX_ROW_BYTES, Rejection, Table, bad_encoding, check_line_count

SWAP_BREAKS = bytes.maketrans(b"\r\n", b"\n\r")


class Framed(NamedTuple):
    # The bytes and the lines of the whole rows.
    size: int
    lines: int
    # Makes a table whose columns are named by their positions.
    parse: Callable[[], Table]


def frame(layout: RowGrammar, block: bytes, first_line: int, *, final: bool) -> Framed:
    """`block` ends with a line feed. `first_line` is for messages."""
    lines = count_sign(block, "\n")
    check_line_count(lines)
    if b"\\" in block or (layout.styles[0].quote and layout.styles[0].quote in block):
        rows = _Rows(layout, block, lines, first_line, final)
        size, lines, parse = rows.size, rows.lines, rows.table
    else:
        size, parse = len(block), partial(_parse_bare, layout, block, lines, first_line)
    return Framed(size, lines, partial(_finish, layout, block, size, first_line, parse))


def _finish(layout: RowGrammar, block: bytes, size: int, first_line: int, parse: Callable[[], Table]) -> Table:
    for delimiter in layout.other_delimiters:
        _refuse_rows_with(delimiter, layout, block[:size], first_line)
    table = parse()
    table.is_filler, table.count_records = layout.is_filler, layout.count_records
    table.doubt_points = layout.delimiter == b";"
    return _with_breaks_restored(table) if layout.swaps_breaks else table


def _refuse_rows_with(delimiter: bytes, layout: RowGrammar, block: bytes, first_line: int) -> None:
    if delimiter not in block:
        return
    edges = line_edges(block)
    counts = np.diff(np.searchsorted(np.flatnonzero(np.frombuffer(block, np.uint8) == ord(delimiter)), edges))
    for line in np.flatnonzero(counts + 1 >= layout.width).tolist():
        if layout.fits_other_delimiter(block[edges[line] : edges[line + 1] - 1], delimiter):
            raise InputError(
                f"Line {first_line + line} has as many fields as `header` when it is cut at {delimiter.decode()!r}, "
                f"and the file seemed to use {layout.delimiter.decode()!r}. Set input.delimiter."
            )


def _with_breaks_restored(table: Table) -> Table:
    return replace(
        table,
        columns={
            name: column.str.replace_many(["\r", "\n"], ["\n", "\r"]) if column.dtype == pl.String else column
            for name, column in table.columns.items()
        },
        originals=lambda rows: [(line, row.translate(SWAP_BREAKS)) for line, row in table.originals(rows)],
        broken=[each._replace(original=each.original.translate(SWAP_BREAKS)) for each in table.broken],
    )


def _parse_bare(layout: RowGrammar, block: bytes, lines: int, first_line: int) -> Table:
    return _parse_regular(layout, block, lines) or _Rows(layout, block, lines, first_line, True).table()


def _parse_regular(layout: RowGrammar, block: bytes, lines: int) -> Table | None:
    """Polars reads a block in which every line is a row with all its fields."""
    last, delimiter = len(layout.header) - 1, layout.delimiter.decode()
    # Polars takes one carriage return off a line's end, and no other.
    if not last or _may_have_long_line(block) or (b"\r" in block and block.count(b"\r") != block.count(b"\r\n")):
        return None
    if count_sign(block, delimiter) != lines * last:
        return None
    first_row = block[: block.find(b"\n")].strip().split(layout.delimiter)
    whole = [position for position in layout.times if b"".join(first_row[position : position + 1]).isdigit()]
    names = [str(position) for position in range(last + 1)]
    # A header of our own keeps Polars from skipping a row's first bytes, or taking them for a compression mark.
    headed = not block[:2].isalnum()
    data = delimiter.join(names).encode() + b"\n" + block if headed else block
    schema = {name: pl.Int64 if position in whole else pl.String for position, name in enumerate(names)}
    scan = pl.scan_csv(data, separator=delimiter, quote_char=None, schema=schema, has_header=headed)
    try:
        found = scan.select(map(str, {last, *layout.extracted})).collect()
    except pl.exceptions.PolarsError:
        return None
    # If every row has its last field, no row is too short. The block's count of delimiters then shows none is too long.
    if found[str(last)].has_nulls() or found.height != lines:
        return None

    def originals(rows: Ints) -> list[tuple[int, bytes]]:
        edges = line_edges(block)
        return [(row, block[edges[row] : edges[row + 1] - 1].removesuffix(b"\r")) for row in rows.tolist()]

    plain = block.isascii() and not any(space in block for space in {b" ", b"\t"} - {layout.delimiter})
    return Table({str(n): found[str(n)] for n in layout.extracted}, lines, originals, lines, plain=plain)


def _may_have_long_line(block: bytes) -> bool:
    step = MAX_ROW_BYTES // 2
    return any(block.find(b"\n", start, start + step) < 0 for start in range(0, len(block), step))


class _Rows:
    """Frames a block. Compiled code takes the rows that are beyond doubt, and rows.py takes the others."""

    def __init__(self, layout: RowGrammar, block: bytes, lines: int, first_line: int, final: bool) -> None:
        self._layout, self._block = layout, block
        self._broken: list[Rejection] = []
        # The first line, the start, the end and the values of each row that rows.py took.
        self._careful: list[tuple[int, int, int, dict[int, str]]] = []
        # The compiled loop stores positions in the block as 32-bit numbers.
        room = lines if worth_compiled_code(lines) and len(block) < 2**31 else 0
        self._cells = np.empty((len(layout.extracted), room, 3), np.int32)
        self._places = np.empty((4, room), np.int64)
        cursor = np.zeros(3, np.int64)
        skip_ahead = self._compiled_loop(cursor) if room else lambda: 0
        while True:
            self._count = skip_ahead()
            self.size, self.lines = int(cursor[0]), int(cursor[1])
            if self.size == len(block):
                break
            try:
                end, result = layout.read_row(block, self.size, self.lines, final=final)
            except UnfinishedError:
                break
            except InputError as error:
                raise InputError(f"Line {first_line + self.lines} {error}") from None
            if isinstance(result, Rejection):
                self._broken.append(result)
            elif result is not None:
                self._careful.append((self.lines, self.size, end, result))
            cursor[0], cursor[1] = end, self.lines + block.count(b"\n", self.size, end)

    def _compiled_loop(self, cursor: Ints) -> Callable[[], int]:
        from stream_attr.events.formats.delimited.kernels import find_rows

        plan = compile_grammar(self._layout)
        spans = np.zeros((len(plan.styles), len(self._cells), 5), np.int64)
        return partial(find_rows, np.frombuffer(self._block, np.uint8), *plan, spans, self._cells, self._places, cursor)

    def table(self) -> Table:
        columns, plain, undecodable = self._compiled_columns()
        places = self._places[:3, : self._count]
        if self._careful:
            places = np.concatenate([places, np.array([row[:3] for row in self._careful]).T], axis=1)
        for position in self._layout.extracted if self._careful or not columns else ():
            values = [row[3][position] or None for row in self._careful]
            plain = plain and all(value is None or (value.isascii() and value.strip() == value) for value in values)
            added = pl.Series(values, dtype=pl.String)
            columns[str(position)] = pl.concat([columns[str(position)], added], rechunk=True) if self._count else added
        block = self._block

        def originals(rows: Ints) -> list[tuple[int, bytes]]:
            return [(line, block[start : end - 1].rstrip(b"\r")) for line, start, end in places[:, rows].T.tolist()]

        table = Table(columns, places.shape[1], originals, self.lines, self._broken, plain=plain, row_lines=places[0])
        return table.rejecting(dict.fromkeys(undecodable, bad_encoding(0, b"")[1:3]))

    def _compiled_columns(self) -> tuple[dict[str, pl.Series], bool, set[int]]:
        """The columns, whether their text needs no cleaning, and the rows with a field that is read and not UTF-8."""
        if not self._count:
            return {}, True, set()
        from stream_attr.events.formats.delimited.kernels import copy_fields

        # Only the rows that were found have cells. Those after them are made empty.
        cells, layout = self._cells, self._layout
        cells[:, self._count :] = 0
        spelling, data = Spelling.of(cells), np.frombuffer(self._block, np.uint8)
        plain = bool(copy_fields(data, cells, self._places[3], ord(layout.delimiter), *spelling))
        columns, undecodable = {}, set[int]()
        for number, position in enumerate(layout.extracted):
            low, high = spelling.offsets[number, [0, -1]]
            is_ascii = spelling.text[low:high].max(initial=0) < 128
            column = spelling.column(cells, number, is_utf8=is_ascii).head(self._count)
            if not is_ascii:
                column, bad = _decoded(column)
                undecodable.update(bad if position in layout.read else ())
            columns[str(position)], plain = column, plain and is_ascii
        return columns, plain, undecodable


def _decoded(column: pl.Series) -> tuple[pl.Series, list[int]]:
    try:
        return column.cast(pl.String), []
    except pl.exceptions.PolarsError:
        values = column.to_list()
        texts = [value and value.decode(errors="replace") for value in values]
        bad = [row for row, text in enumerate(texts) if text and "\ufffd" in text and text.encode() != values[row]]
        return pl.Series(texts, dtype=pl.String), bad
