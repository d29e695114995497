"""A workbook as a format: which sheet and which row is the header, and tables of the rows below it.

A row's line is its number in the sheet. Each cell is read by its own type, never by that of its column.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, opens_run
from stream_attr.errors import InputError, excerpt
from stream_attr.events.formats.archive import ZIP_MAGIC, open_zip
from stream_attr.events.formats.format import Format, OpenFile, Piece
from stream_attr.events.formats.header import MAX_TITLE_ROWS, Location, locate_columns, required_among
from stream_attr.events.formats.json.embedded import select_columns
from stream_attr.events.formats.stated_zone import stated_zone
from stream_attr.events.formats.workbook.cells import Cells
from stream_attr.events.formats.workbook.package import WORKBOOK_PART, Package, Sheet
from stream_attr.events.table import MAX_COLUMNS, MAX_ROW_BYTES, Request, Table, too_large

# Cells can share one long text, so a little XML can be many bytes of rows.
_BYTES_PER_TABLE = 24 << 20
_LONGEST_NAME = 1000


class _Top(NamedTuple):
    sheet: Sheet
    header: Sequence[str]
    titles: list[str]
    # The sheet's rows before its first row of data.
    skipped: int


def _recognises(file: OpenFile) -> bool:
    return file.magic[:4] in ZIP_MAGIC and WORKBOOK_PART in open_zip(file).namelist()


@contextmanager
def _noticing_damage() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # The archive, the XML and calamine each have errors of their own.
        raise InputError(
            f"It cannot be read as an Excel workbook ({excerpt(error)}). Save it again, or as CSV."
        ) from None


def _pieces(file: OpenFile) -> Iterator[Piece]:
    with _noticing_damage():
        package = Package(open_zip(file))
        cells = Cells(package)
        if not (top := _choose_sheet(package.sheets, cells, file)):
            return
        zone = stated_zone(top.titles, has_setting=file.wanted.settings.has_timezone)
        request = file.wanted.request
        rows = _Rows(cells, top.header, locate_columns(top.header, request), request, file.wanted.former_ids, zone)
        first, skipped = top.skipped, top.skipped
        for found in cells.of_sheet(top.sheet):
            is_below = (found["row"] >= top.skipped) & (found["column"] < len(top.header))
            for part in _by_size(found if is_below.all() else found.filter(is_below)):
                lines = part["row"][-1] + 1 - first
                part = part.with_columns(pl.col("row") - first)
                yield Piece(partial(rows.table, part, lines), package.progress, skipped, top.header)
                first, skipped = first + lines, 0


def _by_size(cells: pl.DataFrame) -> list[pl.DataFrame]:
    """Whole rows, each cell with the size of its row."""
    if not cells.height:
        return []
    starts = np.flatnonzero(opens_run(cells["row"].to_numpy()))
    sizes = np.add.reduceat(cells["size"].to_numpy(), starts)
    cells = cells.with_columns(row_size=np.repeat(sizes, np.diff(starts, append=cells.height)))
    cuts = starts[opens_run(np.cumsum(np.minimum(sizes, MAX_ROW_BYTES)) // _BYTES_PER_TABLE)]
    return [cells[start:end] for start, end in pairwise([*cuts.tolist(), cells.height])]


def _choose_sheet(sheets: Sequence[Sheet], cells: Cells, file: OpenFile) -> _Top | None:
    """The one that is named, or else the only visible one that has the required columns."""
    named = [each for each in sheets if (each.name == file.part if file.part else each.is_visible)]
    if file.part and not named:
        raise InputError(f"There is no such sheet. The sheets are {excerpt([each.name for each in sheets])}.")
    request = file.wanted.request
    best, most, fitting = None, -1, []
    for top in filter(None, (_read_top(each, cells, file) for each in named)):
        if (found := required_among(top.header, request)) > most:
            best, most = top, found
        fitting += [top.sheet.name] * (found == len(request.required))
    if len(fitting) > 1 and request.required:
        raise InputError(
            f"The sheets {excerpt(fitting)} all have the required columns. Add one to the workbook's name, as in "
            f"{excerpt('book.xlsx#' + fitting[0])}."
        )
    return best


def _read_top(sheet: Sheet, cells: Cells, file: OpenFile) -> _Top | None:
    """None for an empty sheet. Empty rows at its top do not count among the lines that may hold the header."""
    rows: dict[int, list[str]] = {}
    for found in cells.of_sheet(sheet):
        found = found.filter(pl.col("column") <= MAX_COLUMNS, pl.col("rest").str.contains("<v|<is"))
        start = min(rows, default=found["row"][0] if found.height else 0)
        near = found.filter(pl.col("row") < start + MAX_TITLE_ROWS)
        for row, column, text in zip(
            near["row"], near["column"], cells.contents(near).texts.str.head(_LONGEST_NAME), strict=True
        ):
            texts = rows.setdefault(row, [])
            texts += [""] * (column + 1 - len(texts))
            texts[column] = text or ""
        if near.height < found.height:
            break
    else:
        if not any(map(any, rows.values())):
            return None
    if file.wanted.header:
        return _Top(sheet, file.wanted.header, [], 0)
    request = file.wanted.request

    def merit(number: int) -> tuple[int, int]:
        found = required_among(rows[number], request)
        return found, 0 if request.required and found == len(request.required) else sum(map(bool, rows[number]))

    number = max(rows, key=merit)
    return _Top(sheet, rows[number], ["\t".join(texts) for row, texts in rows.items() if row < number], number + 1)


class _Rows(NamedTuple):
    cells: Cells
    header: Sequence[str]
    columns: dict[str, Location]
    request: Request
    former_ids: bool
    zone: str | None

    def table(self, found: pl.DataFrame, lines: int) -> Table:
        with _noticing_damage():
            return self._table(found, lines)

    def _table(self, found: pl.DataFrame, count: int) -> Table:
        def originals(lines: Ints) -> list[tuple[int, bytes]]:
            with _noticing_damage():
                rows = self._whole_rows(found, lines)
            return [(line, json.dumps(rows[line], ensure_ascii=False).encode()) for line in lines.tolist()]

        numbers, positions = found["row"].to_numpy(), found["column"].to_numpy()
        is_large, is_first = found["row_size"].to_numpy() > MAX_ROW_BYTES, opens_run(numbers)
        lines, large = numbers[is_first & ~is_large], numbers[is_first & is_large]
        read: dict[int, pl.DataFrame] = {}
        suspects = np.arange(len(lines))
        for position in {location.position for location in self.columns.values()}:
            read[position] = self._column(found[np.flatnonzero((positions == position) & ~is_large)], lines)
            if len(suspects):
                texts = read[position]["text"].gather(suspects).fill_null("").str.strip_chars()
                suspects = suspects[texts.is_in(["", self.header[position].strip()]).to_numpy()]
        padding = [line for line, row in self._whole_rows(found, lines[suspects]).items() if _is_padding(row)]
        if padding:
            is_data = ~np.isin(lines, padding)
            lines, read = lines[is_data], {position: column.filter(is_data) for position, column in read.items()}
        table = Table({}, len(lines), lambda rows: originals(lines[rows]), count, timezone=self.zone, row_lines=lines)
        table.broken = [too_large(*each) for each in originals(large)]
        chosen, faults = {}, dict[int, tuple[str, str]]()
        for name, (position, path) in self.columns.items():
            column = read[position]
            text, former = column["text"], column.get_column("former", default=None)
            if name in self.request.comma_decimals:
                text = text.str.replace(".", ",", literal=True).zip_with(column["is_number"].fill_null(False), text)
            elif former is not None and path is None and not self._same_times(name, text, former):
                table.former[name] = former
            chosen[name] = text, path
            for row in column["fault"].is_not_null().arg_true():
                faults.setdefault(row, _fault(self.header[position], column["fault"][row]))
        table.columns = {name: text for name, (text, _) in chosen.items()}
        table = table.rejecting(faults)
        return select_columns(
            table, {name: (table.columns[name], path) for name, (_, path) in chosen.items()}, self.request
        )

    def _same_times(self, name: str, text: pl.Series, former: pl.Series) -> bool:
        return name in self.request.times and former.str.strip_suffix("T00:00:00").equals(
            text.str.strip_suffix("T00:00:00")
        )

    def _column(self, cells: pl.DataFrame, lines: Ints) -> pl.DataFrame:
        """With a row for each of the lines."""
        texts, is_number, former, faults = self.cells.contents(cells)
        column = pl.DataFrame({"text": texts, "is_number": is_number, "fault": faults})
        column = column if former is None else column.with_columns(former=former)
        if np.array_equal(rows := cells["row"].to_numpy(), lines):
            return column
        places = np.full(len(lines), -1)
        places[np.searchsorted(lines, rows)] = np.arange(cells.height)
        return column.select(pl.all().gather(pl.Series(places).set(pl.Series(places < 0), None)))

    def _whole_rows(self, found: pl.DataFrame, lines: Ints) -> dict[int, dict[str, object]]:
        rows: dict[int, dict[str, object]] = {line: {} for line in lines.tolist()}
        if not rows:
            return rows
        cells = found.filter(pl.col("row").is_in(list(rows))).unique(
            ["row", "column"], keep="last", maintain_order=True
        )
        texts, is_number, former, faults = self.cells.contents(cells)
        texts = former if self.former_ids and former is not None else texts
        # Long texts are cut, since one text can be shared by thousands of cells.
        texts = texts.str.head(MAX_ROW_BYTES // len(self.header)).zip_with(cells["row_size"] > MAX_ROW_BYTES, texts)
        for line, position, text, number, fault in zip(
            cells["row"], cells["column"], texts, is_number, faults, strict=True
        ):
            if name := self.header[position].strip():
                # As an object, a fault is no value to whoever reads the row again.
                rows[line][name] = {"error": fault} if fault is not None else _number(text) if number else text
        return rows


def _number(text: str) -> float:
    return int(text) if text.removeprefix("-").isdecimal() else float(text)


def _is_padding(row: dict[str, object]) -> bool:
    """An empty row, or the header again."""
    return all(value is None or str(value).strip() in ("", name) for name, value in row.items())


def _fault(column: str, fault: str) -> tuple[str, str]:
    if fault == "=":
        return (
            "no_result",
            f"{excerpt(column)} is a formula with no saved result; open the workbook in Excel and save it",
        )
    return "cell_error", f"{excerpt(column)} has the error {excerpt(fault)}; mend the cell's formula, or empty the cell"


WORKBOOK = Format(_recognises, _pieces)
