"""Every kind of Excel cell as an id, a time and an amount, and workbooks that are odd, damaged or made to be huge."""

import io
import json
import re
import zipfile
from datetime import date, datetime, time, timedelta
from random import Random

import numpy as np
import openpyxl
import pytest
import xlsxwriter
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from stream_attr.config.inputs import InputSettings
from stream_attr.errors import InputError
from stream_attr.events.formats.registry import Source, read_pieces
from stream_attr.events.formats.workbook import package
from stream_attr.events.reader import open_logs, read_logs
from stream_attr.events.table import Request
from tests.events.test_hostile_rows import workbook, zipped
from tests.events.twins import CONFIG, COUNT, NOON, ROLES, drawn, outcome, plain_columns, twin_outcome
from tests.helpers import config_of

FORMATS = {datetime: "dd.mm.yyyy hh:mm", date: "d-mmm-yy", time: "h:mm:ss AM/PM", float: '#,##0.00 "days";[Red]0'}


def by_xlsxwriter(path, rows, **options):
    with xlsxwriter.Workbook(path, options) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            for column, value in enumerate(row):
                sheet.write(number, column, value, book.add_format({"num_format": FORMATS.get(type(value), "General")}))


def by_openpyxl(path, rows, **options):
    book = openpyxl.Workbook()
    for name, value in options.items():
        setattr(book, name, value)
    for row in rows:
        # openpyxl does not escape what looks like an escape.
        book.active.append([cell.replace("_x", "_x005F_x") if isinstance(cell, str) else cell for cell in row])
    book.save(path)


WRITERS = [
    (by_xlsxwriter, {}),
    (by_xlsxwriter, {"constant_memory": True, "date_1904": True}),
    (by_openpyxl, {"epoch": CALENDAR_MAC_1904}),
    (by_openpyxl, {"iso_dates": True}),
]


def rows_with(role, values):
    columns = plain_columns(role) | {role: values}
    return [list(columns), *zip(*columns.values(), strict=True)]


@pytest.mark.parametrize("kind", ["seconds", "quarters", "text", "boolean", "local", "date", "time", "null", "mixed"])
def test_every_kind_of_cell_gives_the_events_of_its_twin(tmp_path, kind):
    for role in ROLES:
        kinds = ["seconds", "quarters", "text", "local", "date", "null"] if kind == "mixed" else [kind] * COUNT
        values = [drawn(each, role)[number] for number, each in enumerate(kinds)]
        expected = twin_outcome(tmp_path, role, values)
        for write, options in WRITERS if role == "timestamp" else WRITERS[::2]:
            write(path := tmp_path / "log.xlsx", rows_with(role, values), **options)
            assert outcome(path) == expected, (role, write, options)


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("write", "cell", "reason", "words"),
    [
        (by_openpyxl, "=1+1", "no_result", "a formula with no saved result"),
        (by_xlsxwriter, "=1+1", "no_result", "a formula with no saved result"),
        (by_openpyxl, "#REF!", "cell_error", "the error '#REF!'"),
        (by_openpyxl, "#N/A", "cell_error", "the error '#N/A'"),
    ],
)
def test_a_cell_without_a_value_makes_its_row_unusable_by_name(tmp_path, role, write, cell, reason, words):
    header, *rows = rows_with("note", [cell] * COUNT)
    rows[2] = [cell if name == role else value for name, value in zip(header, rows[2], strict=True)]
    write(path := tmp_path / "log.xlsx", [["Orders"], [], header, *rows])
    with open_logs(CONFIG, {"conversion": [path]}) as logs:
        (chunk,) = (chunk for _, chunk in read_logs(logs, lambda *_: None))
    ((line, why, detail, original),) = chunk.rejections
    assert (chunk.read, line, why) == (COUNT, 6, reason)
    assert role in detail and words in detail and "error" in json.loads(original)[role]


def text(value):
    return f'<c t="inlineStr"><is><t>{value}</t></is></c>'


def handmade(path, rows, shared="", change=lambda xml: xml):
    """A sheet of these rows under the header a, b. Style 1 is a date and time, and style 2 a duration."""
    archive = zipfile.ZipFile(io.BytesIO(workbook(log=[[NOON, timedelta(1)]])))
    parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = f"<worksheet><sheetData><row>{text('a')}{text('b')}</row>{rows}</sheetData></worksheet>"
    parts |= {"xl/worksheets/sheet1.xml": change(sheet), "xl/sharedStrings.xml": change(f"<sst>{shared}</sst>")}
    path.write_bytes(zipped(parts))
    return path


def tables_of(path, *names):
    return [piece.parse() for piece in read_pieces(Source("log", path), Request(names, names), InputSettings())]


SHARED = (
    "<si/><si><r><t>ann </t></r><r><rPr><color/></rPr><t>lee</t></r><rPh><t>x</t></rPh></si><si><t>a_x000D_b</t></si>"
)
CELLS = {
    '<c t="s"><v>1</v></c>': ("ann lee", None),
    "<c t='s' r='A9'><v>2</v></c>": ("a\rb", "a_x000D_b"),
    '<c t="s"><v>0</v></c>': (None, None),
    "<c/>": (None, None),
    "<c><v>1234567890123456789</v></c>": ("1234567890123456789", None),
    "<c><v>1E-7</v></c>": ("0.0000001", None),
    "<c><f>1+1</f><v>2</v></c>": ("2", None),
    '<c t="str"><f>""</f><v></v></c>': (None, None),
    '<c t="str"><f t="shared" si="0"/><v>a &amp; b</v></c>': ("a & b", None),
    '<c s="1"><v>46024</v></c>': ("2026-01-02", "2026-01-02T00:00:00"),
    '<c s="1"><v>46024.00048828125</v></c>': ("2026-01-02T00:00:42.188000", None),
    '<c s="1"><v>46024.00146484375</v></c>': ("2026-01-02T00:02:06.562000", None),
    '<c s="2"><v>1.5</v></c>': ("1 day, 12:00:00", None),
    '<c t="d"><v>2026-01-02T10:00:00Z</v></c>': ("2026-01-02T10:00:00Z", "2026-01-02T10:00:00"),
    text('x:c r="A1"'): ('x:c r="A1"', None),
    text("#REF!"): ("#REF!", None),
    text('<![CDATA[</row><row><c t="e"><!-- &]]>'): ('</row><row><c t="e"><!-- &', None),
    f"<!-- <row>{text('no')}</row> -->{text('yes')}": ("yes", None),
}
SPELLINGS = {
    "plain": lambda xml: xml,
    "prefixed": lambda xml: re.sub(r"(<!\[CDATA.*?\]\]>)|<(/?)(?=\w)", lambda m: m[1] or f"<{m[2]}x:", xml),
    "indented": lambda xml: xml.replace("</c>", "</c>\r\n  ").replace("<c s", "<c\ns"),
    "utf-16": lambda xml: f'<?xml version="1.0" encoding="UTF-16"?>{xml}'.encode("utf-16"),
}


@pytest.mark.parametrize(("spelling", "chunk_bytes"), [*((name, 1 << 20) for name in SPELLINGS), ("prefixed", 37)])
def test_cells_as_the_specification_allows_them(tmp_path, monkeypatch, spelling, chunk_bytes):
    monkeypatch.setattr(package, "CHUNK_BYTES", chunk_bytes)
    rows = "".join(f"<row>{cell}{text('x')}</row>" for cell in CELLS)
    tables = tables_of(handmade(tmp_path / "a.xlsx", rows, SHARED, SPELLINGS[spelling]), "a", "b")
    found = [pair for each in tables for pair in zip(each.columns["a"], (each.columns | each.former)["a"], strict=True)]
    assert found == [(now, formerly or now) for now, formerly in CELLS.values()]
    assert not any(each.broken or "b" in each.former for each in tables)


def test_only_numbers_take_a_decimal_comma(tmp_path):
    by_xlsxwriter(path := tmp_path / "log.xlsx", rows_with("value", [1.234, "1.234", "1,5", 2, 0.5, "3"]))
    assert [value for *_, value in outcome(path, config_of(input={"decimal": ","}))[0]] == [1.234, 1234, 1.5, 2, 0.5, 3]


def test_a_sheet_without_a_header_is_read_however_far_down_its_first_row_is(tmp_path):
    header, *rows = rows_with("note", ["x"] * COUNT)
    by_xlsxwriter(path := tmp_path / "log.xlsx", [[]] * 70 + rows)
    assert len(outcome(path, config_of(input={"conversions": {"header": header}}))[0]) == COUNT


def test_far_corners_take_no_room(tmp_path):
    far = '<row r="1048576"><c r="A1048576"><v>7</v></c><c r="XFD1048576"><v>1</v></c></row>'
    (table,) = tables_of(handmade(tmp_path / "a.xlsx", far), "a")
    assert (table.columns["a"].to_list(), table.starts().tolist()) == (["7"], [1048574])


def test_empty_rows_and_texts_may_fill_whole_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(package, "CHUNK_BYTES", 64)
    path = handmade(
        tmp_path / "a.xlsx", "<row/>" * 50 + '<row><c t="s"><v>40</v></c></row>', "<si/>" * 40 + "<si><t>z</t></si>"
    )
    assert [text for table in tables_of(path, "a") for text in table.columns["a"]] == ["z"]


def test_damaged_xml_is_read_or_refused_but_never_crashes(tmp_path):
    pick, rows, refused = Random(0), "".join(f'<row r="{n}">{cell}</row>' for n, cell in enumerate(CELLS, 2)), 0
    for _ in range(15):
        at = pick.randrange(len(rows))
        damaged = (
            rows[:at]
            + pick.choice(["", "<", ">", '"', "<c ", "<row", "9" * 30, "-", "é"])
            + rows[at + pick.randrange(4) :]
        )
        try:
            for table in tables_of(handmade(tmp_path / "a.xlsx", damaged, SHARED), "a"):
                table.originals(np.arange(table.height))
        except InputError:
            refused += 1
    assert 1 < refused < 15


def test_a_long_text_that_many_cells_share_comes_in_tables_of_bounded_size(tmp_path):
    cell = '<c t="s"><v>0</v></c>'
    rows, shared = f"<row>{cell}</row>" * 100 + f"<row>{cell * 2}</row>", f"<si><t>{'x' * 600_000}</t></si>"
    tables = tables_of(handmade(tmp_path / "a.xlsx", rows, shared), "a")
    assert sum(table.height for table in tables) == 100 and max(table.height for table in tables) < 45
    assert [(each.reason, len(each.original) < 1.1e6) for each in tables[-1].broken] == [("too_large", True)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('<row r="1048577"><c><v>1</v></c></row>', "over 1,048,576 rows"),
        ('<row r="1048576"/><row/>', "over 1,048,576 rows"),
        (f"<row>{text('x' * (21 << 20))}</row>", "over the limit of 16 MiB"),
        ('<row><c t="s"><v>4000000000</v></c></row>', "Excel workbook"),
        ('<row><c x=">" r="XFD1048576"><v>1</v></c></row>', "Excel workbook"),
        ("<row><c><v>1</v></row><row><c><v>2</v></c></row>", "Excel workbook"),
        (f"<row>{text('&lol;')}</row>", "Excel workbook"),
        ('<row><c/><a">"b:c r="XFD1048576"><v>1</v></a">"b:c></row>', "Excel workbook"),
        ("<row><![CDATA[", "cut short"),
    ],
    ids=range(9),
)
def test_damage_and_excess_stop_the_run(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        tables_of(handmade(tmp_path / "a.xlsx", rows), "a")
