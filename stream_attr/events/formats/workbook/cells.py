"""Finds a sheet's cells by their tags, and has calamine say what the wanted ones hold.

calamine cannot be given the workbook itself. It makes room for every cell between a sheet's corners and copies a
shared text into each cell that uses it, so a tiny file could take all memory. It also gives an error, and a formula
without a result, as an empty cell. So it gets small workbooks of one row, whose cells have no places and share nothing.
"""

import io
import operator
import re
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from stream_attr.errors import InputError
from stream_attr.events.formats.json.record import spell
from stream_attr.events.formats.workbook.package import WORKBOOK_PART, Package, Sheet
from stream_attr.events.formats.workbook.tags import find_elements
from stream_attr.events.table import as_text

MAX_ROWS = 1 << 20
_MOST_STYLE_BYTES = 16 << 20
_WHOLE_TAG = r"""^(?:\s+[\w:]+\s*=\s*(?:"[^"]*"|'[^']*'))*\s*/?$"""
_ROW, _CELL = range(2)
_LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_LINK = f'<Relationships><Relationship Id="a" Type="{_LINKS}/%s" Target="%s"/></Relationships>'
# calamine leaves out the empty cells at a row's ends.
_EDGE = "<c><v>0</v></c>"
_PLACE = r"""r(\s*=\s*["'])"""
_ESCAPE = "_x[0-9A-Fa-f]{4}_"


class Contents(NamedTuple):
    # For each cell, with null for an empty one.
    texts: pl.Series
    is_number: pl.Series
    # As version 0.2 read them, if that differs.
    former: pl.Series | None
    # What is in a cell in place of a value: an error such as #REF!, or "=" for a formula without a result.
    faults: pl.Series


class Cells:
    """Serves one workbook.

    A frame of cells has their `row` and `column` from 0, their opening `tag` without a place, their `type`, the `rest`
    of their XML, their place among the `shared` texts if they have one, and their `size`.
    """

    def __init__(self, package: Package) -> None:
        self._package, styles = package, b""
        for parent, child in ((b"numFmts", b"numFmt"), (b"cellXfs", b"xf")):
            inner = package.markup(package.styles_part, parent, child) if package.styles_part else ()
            styles += b"<%s>%s</%s>" % (parent, b"".join(inner), parent)
        if len(styles) > _MOST_STYLE_BYTES:
            raise InputError(f"It has over {_MOST_STYLE_BYTES >> 20} MiB of styles. Save it as CSV.")
        self._styles = styles.decode()
        self._shared = self._read_shared()

    def _read_shared(self) -> tuple[pl.Series, pl.Series | None]:
        """Also as version 0.2 read them, if that differs."""
        texts, formers = [pl.Series(dtype=pl.String)], [pl.Series(dtype=pl.String)]
        for markup in self._package.markup(part, b"sst", b"si") if (part := self._package.texts_part) else ():
            cells = '<c t="inlineStr"><is>' + find_elements(markup, [b"si"]).rests + "</is></c>"
            texts.append(text := pl.Series(self._values(cells), dtype=pl.String))
            formers.append(text)
            if b"x005F_" in markup or re.search(_ESCAPE.encode(), markup):
                formers[-1] = self._with_escapes(cells, text).str.replace_all("x005F_", "", literal=True)
        is_alike = all(map(operator.is_, texts[1:], formers[1:]))
        return pl.concat(texts, rechunk=True), None if is_alike else pl.concat(formers, rechunk=True)

    def of_sheet(self, sheet: Sheet) -> Iterator[pl.DataFrame]:
        """Whole rows at a time. A row or a cell that does not say where it is follows the one before it."""
        last = 0
        for markup in self._package.markup(sheet.part, b"sheetData", b"row"):
            kinds, columns, attributes, rests = find_elements(markup, [b"row", b"c"])
            if not len(rows := np.flatnonzero(kinds == _ROW)):
                continue
            stated = attributes.gather(rows).str.extract(_attribute("r", "[0-9]+")).cast(pl.Float64).fill_null(0)
            steps = np.arange(1, len(rows) + 1)
            numbers = np.maximum.accumulate(np.maximum(stated.to_numpy() - steps, last)) + steps
            if (last := numbers[-1]) > MAX_ROWS:
                raise InputError(
                    f"The sheet has over {MAX_ROWS:,} rows, which Excel cannot write. Check that it is a log."
                )
            cells = np.flatnonzero(kinds[rows[0] :] == _CELL) + rows[0]
            found = _forms(attributes.gather(cells)).with_columns(rest=rests.gather(cells))
            columns[cells] = np.maximum(columns[cells], found["column"].to_numpy())
            steps = np.arange(len(kinds))
            anchors = np.maximum.accumulate(np.where((columns >= 0) | (kinds == _ROW), steps, 0))
            shared, sizes = _shared_places(found), found["rest"].str.len_bytes()
            if shared.null_count() < len(shared):
                sizes = self._shared[0].gather(shared).str.len_bytes().fill_null(sizes)
            yield found.with_columns(
                row=numbers.astype(np.int64)[np.cumsum(kinds == _ROW)[cells] - 1] - 1,
                column=(columns[anchors] + steps - anchors)[cells],
                shared=shared,
                size=sizes.cast(pl.Int64),
            )

    def contents(self, cells: pl.DataFrame) -> Contents:
        places = cells["shared"]
        if places.null_count() == cells.height > 0:
            return self._own_contents(cells)
        texts, former = self._shared
        texts, former = texts.gather(places), None if former is None else former.gather(places)
        is_number = pl.zeros(cells.height, pl.Boolean, eager=True)
        faults = pl.Series(dtype=pl.String).clear(cells.height)
        if len(rows := places.is_null().arg_true()):
            own = self._own_contents(cells[rows])
            if former is not None or own.former is not None:
                former = texts.clone() if former is None else former
                former.scatter(rows, own.texts if own.former is None else own.former)
            for column, values in ((texts, own.texts), (is_number, own.is_number), (faults, own.faults)):
                column.scatter(rows, values)
        return _contents(texts, is_number, former, faults)

    def _own_contents(self, cells: pl.DataFrame) -> Contents:
        """Looks at the cells one by one only for what the whole of their XML shows to be there."""
        if cells["tag"].has_nulls():
            raise ValueError("a cell's tag is not XML")
        xml, types = cells["tag"] + cells["rest"], set(cells["type"].unique())
        whole = xml.str.join("").item()
        values = self._values(xml, whole)
        kinds = set(map(type, values))
        if kinds & {datetime, time}:
            _round_ties_to_even(values, _saved(cells["rest"]))
        texts = _texts(values, kinds)
        is_number = pl.Series(
            [type(value) is float for value in values] if float in kinds else np.zeros(len(xml), np.bool_)
        )
        if float in kinds and (is_long := is_number & (texts.str.len_bytes() > 15)).any():
            # calamine's numbers are floats, which would round an id of over 15 digits that a program wrote in full.
            digits = _saved(cells["rest"])
            texts = digits.zip_with(is_long & digits.str.contains("^-?[1-9][0-9]*$"), texts)
        former = self._with_escapes(xml, texts) if "_" in whole and "_x" in whole else None
        if date in kinds or "d" in types:
            former = _as_misread(texts if former is None else former, values, cells)
        is_sound = "e" not in types and "<f" not in whole
        return _contents(texts, is_number, former, texts.clear(len(texts)) if is_sound else self._faults(cells))

    def _faults(self, cells: pl.DataFrame) -> pl.Series:
        rest, kind = pl.col("rest"), pl.col("type")
        # Only a result that is text can be empty. XlsxWriter saves 0 in place of every result.
        has_result = rest.str.contains(r"<v(?:\s[^>]*)?>[^<]|<is[\s/>]") | ((kind == "str") & rest.str.contains("<v"))
        has_result &= ~(rest.str.contains("<v>0</v>", literal=True) & self._package.is_uncalculated)
        error = pl.when(kind == "e").then(rest).str.replace_all(r"(?s)<f[\s>].*</f>|<[^>]*>", "").str.head(20)
        return cells.select(
            pl.coalesce(error, pl.when(rest.str.contains(r"<f[\s/>]") & ~has_result).then(pl.lit("=")))
        ).to_series()

    def _with_escapes(self, xml: pl.Series, texts: pl.Series) -> pl.Series:
        """Version 0.2 left an escape such as _x000D_ as it stood."""
        if not len(rows := xml.str.contains(_ESCAPE).arg_true()):
            return texts
        values = self._values(xml.gather(rows).str.replace_all("_x", "_x005F_x", literal=True))
        return texts.clone().scatter(rows, pl.Series(map(_text, values), dtype=pl.String))

    def _values(self, cells: pl.Series, joined: str | None = None) -> list[Any]:
        from python_calamine import CalamineWorkbook

        row = (cells.str.join("").item() if joined is None else joined).replace("</row>", "").replace("</si>", "")
        if (whole := pl.Series([row])).str.contains(_PLACE)[0]:
            # In a text this is the same letter. In a tag that was smuggled into a cell, it is no longer a place.
            row = whole.str.replace_all(_PLACE, "&#114;$1")[0]
        # The spaces between the runs of a formatted text belong to it.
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


def _contents(texts: pl.Series, is_number: pl.Series, former: pl.Series | None, faults: pl.Series) -> Contents:
    def with_nulls(column: pl.Series) -> pl.Series:
        return column.set(is_empty, None) if (is_empty := column == "").any() else column

    differs = former is not None and not former.equals(texts)
    return Contents(
        with_nulls(texts), is_number, with_nulls(former) if former is not None and differs else None, faults
    )


def _attribute(name: str, value: str) -> str:
    return rf"""\s{name}\s*=\s*["']\$?({value})"""


def _forms(attributes: pl.Series) -> pl.DataFrame:
    """Each cell's `tag`, its `type`, and its `column` or -1. A sheet's cells have few forms, so each is read once."""
    forms = attributes.unique()
    letters = forms.str.extract(_attribute("r", "[A-Za-z]{1,3}")).fill_null("")
    numbers = {
        name: sum((ord(sign) & 31) * 26**n for n, sign in enumerate(name[::-1])) - 1 for name in letters.unique()
    }
    tags = ("<c" + forms.str.replace_all(r"""\sr\s*=\s*("[^"]*"|'[^']*')""", "") + ">").set(
        ~forms.str.contains(_WHOLE_TAG), None
    )
    types = forms.str.extract(_attribute("t", r"\w+")).fill_null("n")
    read = pl.DataFrame(
        {"tag": tags, "type": types, "column": pl.Series([numbers[name] for name in letters], dtype=pl.Int64)}
    )
    return read[attributes.cast(pl.Enum(forms)).to_physical().cast(pl.UInt32)]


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
    texts = rests.str.strip_prefix("<v>").str.strip_suffix("</row>").str.strip_suffix("</v></c>")
    if len(rows := texts.cast(pl.Float64, strict=False).is_null().arg_true()):
        texts = texts.scatter(rows, rests.gather(rows).str.extract(r"<v(?:\s[^>]*)?>\s*([^<\s]*)").fill_null(""))
    return texts


def _shared_places(found: pl.DataFrame) -> pl.Series:
    """Each cell's place among the shared texts, if it has one."""
    is_shared = found["type"] == "s"
    places = pl.repeat(None, found.height, dtype=pl.UInt32, eager=True)
    if not is_shared.any():
        return places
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
    is_day = pl.Series([type(value) is date for value in values])
    text = pl.lit(texts)
    spelled = pl.when(pl.col("type") == "d").then(text.str.strip_suffix("Z")).when(is_day).then(text + "T00:00:00")
    return cells.select(spelled.otherwise(text)).to_series()
