"""Finds a sheet's cells by their tags, and has calamine say what the wanted ones hold.

calamine cannot be given the workbook itself. It makes room for every cell between a sheet's corners and copies a
shared text into each cell that uses it, so a tiny file could take all memory. It also gives an error, and a formula
without a result, as an empty cell. So it gets small workbooks of one row, whose cells have no places and share nothing.
"""

import io
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from stream_attr.errors import InputError
from stream_attr.events.formats.json.record import spell
from stream_attr.events.formats.workbook.package import WORKBOOK_PART, Package, Sheet
from stream_attr.events.table import as_text

MAX_ROWS = 1 << 20
_MOST_STYLE_BYTES = 16 << 20
_CELL_TAGS = ["<c ", "<c>", "<c/", "<c\t", "<c\n", "<c\r"]
_WHOLE_TAG = r"""^<c(?:\s+[\w:]+\s*=\s*(?:"[^"]*"|'[^']*'))*\s*/?$"""
_LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_LINK = f'<Relationships><Relationship Id="a" Type="{_LINKS}/%s" Target="%s"/></Relationships>'
# calamine leaves out the empty cells at a row's ends.
_EDGE = "<c><v>0</v></c>"
_ESCAPE = "_x[0-9A-Fa-f]{4}_"


class Contents(NamedTuple):
    # For each cell, with null for an empty one.
    texts: pl.Series
    is_number: pl.Series
    # As version 0.2 read them, if that differs.
    former: pl.Series | None
    # What is in a cell in place of a value: an error such as #REF!, or "=" for a formula without a result.
    faults: pl.Series


def _has_type(kind: str) -> pl.Expr:
    return pl.col("tag").str.contains(rf"""\st\s*=\s*["']{kind}["']""")


def _elements(markup: str, tags: list[str]) -> pl.DataFrame:
    """The opening `tag` of each without its `>`, and the `rest` up to the next."""
    marked = pl.Series([markup]).str.replace_many(tags, [f"\0{tag}" for tag in tags])
    parts = marked.str.split("\0").explode(empty_as_null=False)[1:].str.splitn(">", 2)
    return parts.struct.rename_fields(["tag", "rest"]).struct.unnest().fill_null("")


class Cells:
    """Serves one workbook. A frame of cells has their `row` and `column` from 0, their XML and their `size`."""

    def __init__(self, package: Package) -> None:
        self._package, self._styles = package, ""
        for parent, child in (("numFmts", "numFmt"), ("cellXfs", "xf")) if package.styles_part else ():
            self._styles += f"<{parent}>{''.join(package.markup(package.styles_part or '', parent, child))}</{parent}>"
        if len(self._styles) > _MOST_STYLE_BYTES:
            raise InputError(f"It has over {_MOST_STYLE_BYTES >> 20} MiB of styles. Save it as CSV.")

    @cached_property
    def _shared(self) -> pl.DataFrame:
        texts, formers = [pl.Series(dtype=pl.String)], [pl.Series(dtype=pl.String)]
        for markup in self._package.markup(part, "sst", "si") if (part := self._package.texts_part) else ():
            inner = _elements(markup, ["<si"])["rest"].str.replace("</si>", "", literal=True)
            cells = '<c t="inlineStr"><is>' + inner + "</is></c>"
            texts.append(text := pl.Series(self._values(cells), dtype=pl.String))
            former = self._with_escapes(cells, text)
            formers.append(text if former is text else former.str.replace_all("x005F_", "", literal=True))
        text = pl.concat(texts, rechunk=True)
        is_alike = all(map(pl.Series.equals, texts, formers))
        return pl.DataFrame({"text": text, "former": text if is_alike else pl.concat(formers, rechunk=True)})

    def of_sheet(self, sheet: Sheet) -> Iterator[pl.DataFrame]:
        """Whole rows at a time."""
        last = 0
        is_row, place = pl.col("tag").str.starts_with("<row"), pl.int_range(pl.len())
        for markup in self._package.markup(sheet.part, "sheetData", "row"):
            found = _elements(markup, ["<row", *_CELL_TAGS]).with_columns(is_row=is_row)
            # A row or a cell that does not say where it is follows the one before it.
            stated = found.filter("is_row")["tag"].str.extract(r"""\sr\s*=\s*["']([0-9]+)""").cast(pl.Float64)
            steps = np.arange(1, len(stated) + 1)
            numbers = np.maximum.accumulate(np.maximum(stated.fill_null(0).to_numpy() - steps, last)) + steps
            if not len(numbers):
                continue
            if (last := numbers[-1]) > MAX_ROWS:
                raise InputError(
                    f"The sheet has over {MAX_ROWS:,} rows, which Excel cannot write. Check that it is a log."
                )
            rows = pl.Series(numbers.astype(np.int64) - 1).gather(found["is_row"].cum_sum().cast(pl.Int64) - 1)
            anchor = pl.when("is_row").then(-1).otherwise(_columns(found["tag"]))
            index = _shared_places(found)
            cells = found.with_columns(row=rows, column=(anchor - place).forward_fill() + place, shared=index)
            cells = cells.filter(~pl.col("is_row"), pl.col("column").is_not_null())
            sizes = self._shared["text"].gather(cells["shared"]).str.len_bytes()
            yield cells.with_columns(size=sizes.fill_null(cells["rest"].str.len_bytes()).cast(pl.Int64))

    def contents(self, cells: pl.DataFrame) -> Contents:
        own = np.flatnonzero(cells["shared"].is_null().to_numpy())
        shared = self._shared.select(pl.all().gather(cells["shared"]))
        texts, former = shared["text"], shared["former"]
        is_number = np.zeros(cells.height, np.bool_)
        if len(own):
            written = cells.select("tag", "rest")[own]
            if not written["tag"].str.contains(_WHOLE_TAG).all():
                raise ValueError("a cell's tag is not XML")
            # Under another name, a cell's place is no longer one.
            xml = (
                written["tag"].str.replace_all(r"r\s*=", "q=")
                + ">"
                + written["rest"].str.replace_all("</row>", "", literal=True)
            )
            values, digits = self._values(xml), _saved(written["rest"])
            _round_ties_to_even(values, digits)
            kinds = set(map(type, values))
            is_number[own] = [type(value) is float for value in values] if len(kinds) > 1 else float in kinds
            text = _texts(values, kinds)
            # calamine's numbers are floats, which would round an id of over 15 digits that a program wrote in full.
            is_long = digits.str.contains("^-?[1-9][0-9]{15,}$") & pl.Series(is_number[own])
            text = digits.zip_with(is_long, text)
            texts = texts.scatter(own, text)
            former = former.scatter(
                own, _as_misread(self._with_escapes(xml, text), values if date in kinds else [], written)
            )
        texts, former = (each.set(each == "", None) for each in (texts, former))
        return Contents(texts, pl.Series(is_number), None if former.equals(texts) else former, self._faults(cells))

    def _faults(self, cells: pl.DataFrame) -> pl.Series:
        if not (cells["rest"].str.contains("<f", literal=True).any() or cells.select(_has_type("e").any()).item()):
            return pl.repeat(None, cells.height, dtype=pl.String, eager=True)
        rest = pl.col("rest")
        # Only a result that is text can be empty. XlsxWriter saves 0 in place of every result.
        has_result = rest.str.contains(r"<v(?:\s[^>]*)?>[^<]|<is[\s/>]") | (_has_type("str") & rest.str.contains("<v"))
        has_result &= ~(rest.str.contains("<v>0</v>", literal=True) & self._package.is_uncalculated)
        error = pl.when(_has_type("e")).then(rest).str.replace_all(r"(?s)<f[\s>].*</f>|<[^>]*>", "").str.head(20)
        return cells.select(
            pl.coalesce(error, pl.when(rest.str.contains(r"<f[\s/>]") & ~has_result).then(pl.lit("=")))
        ).to_series()

    def _with_escapes(self, xml: pl.Series, texts: pl.Series) -> pl.Series:
        """Version 0.2 left an escape such as _x000D_ as it stood."""
        if not len(rows := xml.str.contains(_ESCAPE).arg_true()):
            return texts
        values = self._values(xml.gather(rows).str.replace_all("_x", "_x005F_x", literal=True))
        return texts.clone().scatter(rows, pl.Series(map(_text, values), dtype=pl.String))

    def _values(self, cells: pl.Series) -> list[Any]:
        from python_calamine import CalamineWorkbook

        # The spaces between the runs of a formatted text belong to it.
        row = cells.str.join("").item()
        row = row.replace("<t>", '<t xml:space="preserve">') if "<r>" in row else row
        parts = {
            "_rels/.rels": _LINK % ("officeDocument", WORKBOOK_PART),
            WORKBOOK_PART: f'<workbook xmlns:r="{_LINKS}"><workbookPr date1904="{self._package.dates_from_1904:d}"/>'
            '<sheets><sheet name="a" sheetId="1" r:id="a"/></sheets></workbook>',
            "xl/_rels/workbook.xml.rels": _LINK % ("worksheet", "worksheets/a.xml"),
            "xl/styles.xml": f"<styleSheet>{self._styles}</styleSheet>",
            "xl/worksheets/a.xml": f"<worksheet><sheetData><row>{_EDGE}{row}{_EDGE}</row></sheetData></worksheet>",
        }
        with zipfile.ZipFile(book := io.BytesIO(), "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, content)
        book.seek(0)
        (values,) = CalamineWorkbook.from_filelike(book).get_sheet_by_index(0).to_python()
        if len(values) != len(cells) + 2:
            raise ValueError("a cell is not closed")
        return values[1:-1]


def _columns(tags: pl.Series) -> pl.Series:
    """Counted from 0, where a tag gives one."""
    letters = tags.str.slice(6, 3).str.strip_chars_end('0123456789"')
    if len(unusual := (~tags.str.contains(r'^<c r="[A-Z]{1,3}[0-9]+"')).arg_true()):
        letters = letters.scatter(unusual, tags.gather(unusual).str.extract(r"""\sr\s*=\s*["']\$?([A-Za-z]{1,3})"""))
    names = letters.drop_nulls().unique()
    numbers = [sum((ord(sign) & 31) * 26**n for n, sign in enumerate(name[::-1])) - 1 for name in names]
    return letters.replace_strict(names, pl.Series(numbers, dtype=pl.Int64), default=None, return_dtype=pl.Int64)


def _text(value: object) -> str | None:
    if isinstance(value, str):
        return value
    if isinstance(value, float) and "e" not in (digits := repr(value)):
        return digits.removesuffix(".0")
    if isinstance(value, date | time):
        return value.isoformat()
    return spell(value, False) if isinstance(value, bool | float) else str(value)


def _texts(values: list[Any], kinds: set[type]) -> pl.Series:
    """A column of one kind is spelled at once, and as each value would be alone."""
    if kinds == {str}:
        return pl.Series(values, dtype=pl.String)
    if kinds == {float} and not (texts := as_text(pl.Series(values, dtype=pl.Float64))).str.contains("[eN]").any():
        return texts
    return pl.Series(
        [value.isoformat() if type(value) is datetime else _text(value) for value in values], dtype=pl.String
    )


def _saved(rests: pl.Series) -> pl.Series:
    """The text of each cell's `<v>`, as it stands."""
    texts = rests.str.strip_prefix("<v>").str.splitn("<", 2).struct[0]
    if len(rows := (~rests.str.starts_with("<v>") & rests.str.contains("<v", literal=True)).arg_true()):
        texts = texts.scatter(rows, rests.gather(rows).str.extract(r"<v(?:\s[^>]*)?>([^<]*)").fill_null(""))
    return texts.str.strip_chars()


def _shared_places(found: pl.DataFrame) -> pl.Series:
    """Each cell's place among the shared texts, if it has one."""
    is_shared = found.select(_has_type("s")).to_series()
    places = pl.repeat(None, found.height, dtype=pl.UInt32, eager=True)
    digits = _saved(found["rest"].filter(is_shared))
    return places.scatter(is_shared.arg_true(), digits.set(digits == "", None).cast(pl.UInt32))


def _round_ties_to_even(values: list[Any], digits: pl.Series) -> None:
    """Stored rows have their times rounded so, and calamine rounds half a millisecond up."""
    days = digits.cast(pl.Float64, strict=False).fill_null(0).clip(0, 10**7).fill_nan(0).to_numpy()
    milliseconds = days % 1 * 86400 * 1000
    for row in np.flatnonzero(np.abs(milliseconds % 1 - 0.5) < 0.01).tolist():
        if isinstance(value := values[row], datetime | time):
            moment = value if isinstance(value, datetime) else datetime.combine(date(2000, 1, 1), value)
            moment += timedelta(milliseconds=(round(milliseconds[row]) - moment.microsecond // 1000 + 1) % 1000 - 1)
            values[row] = moment if isinstance(value, datetime) else moment.time()


def _as_misread(texts: pl.Series, values: list[Any], cells: pl.DataFrame) -> pl.Series:
    """Version 0.2 gave a date the time of midnight, and took the Z off a date that was saved as text."""
    is_day = pl.Series([type(value) is date for value in values]) if values else pl.lit(False)
    text = pl.lit(texts)
    spelled = pl.when(_has_type("d")).then(text.str.strip_suffix("Z")).when(is_day).then(text + "T00:00:00")
    return cells.select(spelled.otherwise(text)).to_series()
