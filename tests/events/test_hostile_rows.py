"""No user's text adds, drops or changes another user's row, in any format that is read."""

import bz2
import gzip
import io
import json
import zipfile
from random import Random
from unittest import mock

import fastavro
import openpyxl
import polars as pl
import pytest
import zstandard
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from scripts.fuzz.checks import using_compiled_code
from stream_attr.audit.exports import DelimitedExport, JsonExport, delimited_exports
from stream_attr.audit.reader import ReaderAttack, audit_reader
from stream_attr.config.file_format import FileFormat
from stream_attr.errors import InputError
from stream_attr.events.formats import columnar
from stream_attr.events.formats.delimited.rows import RowGrammar
from stream_attr.events.reader import open_logs, read_logs
from stream_attr.events.sources import compression
from tests.helpers import config_of

HEADER = ["note", "id", "timestamp", "user_id", "advertiser_id", "publisher_id", "extra", "url"]
MAPPED = {"columns": {"user_id": ["ip", "device"], "advertiser_id": "extra.brand"}, "where": {"url": "*"}}
INPUTS = {
    "nothing set": {},
    "no header": {"impressions": {"header": HEADER}, "conversions": {"header": HEADER[1:5]}},
    "mapped": {"impressions": MAPPED, "conversions": MAPPED | {"header": ["ip", "device", *HEADER]}},
    "quoted": {"quote": '"'},
    "unquoted": {"quote": "none", "delimiter": "\t"},
    "backslashes": {"escape": "\\", "records": "body.events"},
    "apostrophes": {"quote": "'", "escape": "none", "delimiter": " ", "line_end": "cr"},
    "utf-16": {"encoding": "utf-16"},
    "cp1252": {"encoding": "cp1252", "records": "none"},
}
CSV = DelimitedExport(",", '"', "double", "\r\n")


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize(("compiled", "block_bytes"), [(False, 1 << 20), (True, 777)])
def test_other_users_rows_are_exact_or_the_run_names_a_setting_that_works(monkeypatch, name, compiled, block_bytes):
    monkeypatch.setattr(compression, "BLOCK_BYTES", block_bytes)
    with using_compiled_code(compiled):
        found = audit_reader(config_of(input=INPUTS[name]), 240 if name.startswith("no") else 70, block_bytes)
    assert found.faults == []
    assert found.stopped < found.files


def parquet(records):
    pl.DataFrame(records).write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


def write_zstd_block(file, block, level):
    fastavro.write._write.BLOCK_WRITERS["null"](file, zstandard.compress(block), level)


def avro(records, codec="deflate", fields=None):
    fields = fields or dict.fromkeys(records[0], "string")
    schema = {"type": "record", "name": "Row", "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}
    # fastavro would need another package for this codec.
    with mock.patch.dict(fastavro.write._write.BLOCK_WRITERS, zstandard=write_zstd_block):
        fastavro.writer(buffer := io.BytesIO(), schema, records, codec, sync_interval=300, sync_marker=b"x" * 16)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([ILLEGAL_CHARACTERS_RE.sub("", cell) if isinstance(cell, str) else cell for cell in row])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def as_csv(records):
    return CSV.write(list(records[0]), [list(each.values()) for each in records]).encode()


CONTAINERS = {
    "log.parquet": parquet,
    "log.avro": avro,
    "log.xlsx": lambda records: workbook(log=[list(records[0]), *(each.values() for each in records)]),
    "log.zip": lambda records: zipped({"a.csv": as_csv(records[:9]), "b.jsonl": JsonExport("\n").write(records[9:])}),
    "log.csv.gz": lambda records: gzip.compress(as_csv(records)),
    "log.csv.bz2": lambda records: bz2.compress(as_csv(records)),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers_keep_rows_apart(monkeypatch, name):
    monkeypatch.setattr(compression, "BLOCK_BYTES", 777)
    monkeypatch.setattr(columnar, "ROWS_PER_TABLE", 13)
    attack = ReaderAttack(config_of(input=CSV.settings), "conversion", Random(name))
    for _ in range(15):
        log = attack.log(CSV)
        rows = ([cell.encode(errors="replace").decode() for cell in row] for row in log.rows)
        content = CONTAINERS[name]([dict(zip(log.header, row, strict=True)) for row in rows])
        assert attack.judge(log, attack.read(name, content, attack.settings)) is None


def test_small_files_that_are_read_together_give_what_each_gives_alone(tmp_path):
    pick, config, compared = Random(0), config_of(input={"time_format": "unix_s"}), 0
    attack = ReaderAttack(config, "conversion", pick)

    def events(*paths):
        found = []
        with open_logs(config, {"conversion": paths}) as logs:
            chunks = read_logs(logs, lambda batch: found.extend(zip(batch.files, batch.frame["user_id"], strict=True)))
            rejected = [(log.source.label, *each) for log, chunk in chunks for each in chunk.rejections]
            return sorted([*((logs[file].source.label, -1, user) for file, user in found), *rejected])

    for export in pick.sample(list(delimited_exports(FileFormat())), 30):
        paths, alone, header = [], [], [*attack.request.names, "note"]
        for number in range(5):
            log = attack.log(export, header)
            # A file may be cut short anywhere, even inside a quoted field.
            text = export.write(header, log.rows)[: pick.choice([None, None, -3])]
            (path := tmp_path / f"{number}.csv").write_bytes(text.encode(errors="surrogateescape"))
            try:
                alone += events(path)
                paths.append(path)
            except InputError:
                continue
        assert events(*paths) == sorted(alone)
        compared += len(paths) > 1
    assert compared > 15


def test_audit_fails_when_the_reader_lets_a_quote_swallow_rows(project, monkeypatch):
    monkeypatch.setattr(RowGrammar, "_choose", lambda self, data, start, end, parses: next(iter(parses), None))
    with using_compiled_code(False):
        ran = project.run("audit", "--json", "--rounds", 3, "--trials", 10, status=1)
    assert "one user's text" in ran.err and json.loads(ran.out)["files_tried"] == 60


def buyers(count, notes=(), end="\n", delimiter=","):
    rows = ([f"c{n}", "2026-01-02", f"u{n}", "shop", dict(notes).get(n, "ok")] for n in range(count))
    return "".join(delimiter.join(row) + end for row in rows)


@pytest.fixture
def shop(project):
    """900 users who each saw an ad, and can add at most 1 to the total."""
    project.configure(privacy={"unit": "user", "bound": 1}, query=[{"name": "count"}])
    rows = "".join(f"2026-01-01,u{number},shop,news\n" for number in range(900))
    project.write("impressions.csv", "timestamp,user_id,advertiser_id,publisher_id\n" + rows)
    return project


TOP = "id,timestamp,user_id,advertiser_id,note"
STRAY = {0: '"big tv', 899: 'tv 55"'}


@pytest.mark.parametrize(
    ("content", "answer", "total"),
    [
        (f"{TOP}\n" + buyers(100, {7: '"\n' + buyers(600).partition("c100,")[2] + '"'}), {"quote": '"'}, 100),
        (f"{TOP}\n" + buyers(900, STRAY).replace("ok\n", "ok,\n"), {"quote": "none"}, 900),
        (f"{TOP}\n" + buyers(900, STRAY).replace(",ok\n", "\n"), {"quote": "none"}, 900),
        ((f"{TOP}\n" + buyers(900, STRAY).replace("ok", "café")).encode("cp1252"), {"quote": "none"}, 900),
    ],
    ids=["rows in a note", "trailing delimiters", "short rows", "another encoding"],
)
def test_quotes_around_rows_stop_the_run_until_the_setting_says_what_they_are(shop, content, answer, total):
    shop.write("conversions.csv", content)
    assert "Set input.quote" in shop.replay("--max-rejected", "100%", status=1).err
    shop.configure(input=answer)
    assert shop.totals("--max-rejected", 0) == {(2,): total}


def test_a_quoted_line_feed_does_not_change_the_line_end(shop):
    shop.write("conversions.csv", f"{TOP}\r" + buyers(300, {0: '"a\nb"'}, "\r"))
    assert shop.totals("--max-rejected", 0) == {(2,): 300}


@pytest.mark.parametrize("first_note", ["a,b,c,d,e", "sep=,"])
def test_the_first_row_does_not_choose_the_delimiter(shop, first_note):
    shop.write("conversions.csv", buyers(500, {0: first_note}, delimiter="\t"))
    shop.configure(input={"conversions": {"header": TOP.split(",")}})
    if first_note.count(",") == 4:
        assert "Set input.delimiter" in shop.replay(status=1).err
        shop.configure(input={"conversions": {"header": TOP.split(","), "delimiter": "\t"}})
    assert shop.totals("--max-rejected", 0) == {(2,): 500}


def test_a_headerless_row_cannot_pass_for_a_line_that_names_the_delimiter(shop):
    shop.write("conversions.csv", buyers(9).replace("c0", '"sep=,\n"').replace("c8", '",c8"'))
    shop.configure(input={"conversions": {"header": TOP.split(","), **CSV.settings}})
    assert shop.totals("--max-rejected", 0) == {(2,): 9}


def test_the_share_of_rejected_rows_is_judged_for_each_kind(shop):
    shop.write("conversions.csv", f"{TOP}\n" + buyers(5).replace("2026-01-02", "never"))
    assert "5 of 5 conversions are unusable" in shop.replay(status=1).err


@pytest.mark.parametrize("name", ["log.csv", "log.jsonl"])
def test_a_rejected_line_counts_for_the_records_that_it_holds(shop, name):
    rows = buyers(900).splitlines()
    if name == "log.jsonl":
        rows = [json.dumps(dict(zip(TOP.split(","), row.split(","), strict=True))) for row in rows]
    joined = ",".join(rows[500:]).replace("}", "")
    shop.conversions = shop.write(name, "\n".join([TOP] * (name == "log.csv") + [*rows[:500], joined]))
    assert "seems to hold 39" in shop.replay(status=1).err.replace("400", "399")


NOTES = ['tv 55"', '"Best" mugs', "C:\\", "12 High St,\nLeeds", '{"a": "say \\"hi\\"", "b": [1, 2]}', "\\N", "x\\,y"]


@pytest.mark.parametrize(
    "export",
    [CSV, CSV._replace(quoting="all"), CSV._replace(escape="\\"), DelimitedExport("\t", "none", "none", "\n")],
    ids=["RFC 4180", "all quoted", "backslashes", "no quoting"],
)
@pytest.mark.parametrize("position", [0, 2, 4])
def test_ordinary_notes_need_no_setting(shop, export, position):
    header, *rows = (line.split(",")[:4] for line in [TOP, *buyers(len(NOTES)).splitlines()])
    for row, note in zip([header, *rows], ["note", *NOTES], strict=True):
        row.insert(position, note)
    shop.write("conversions.csv", export.write(header, rows))
    assert shop.totals("--max-rejected", 0) == {(2,): len(NOTES)}


def test_rows_may_lack_trailing_fields_and_names_may_repeat_where_they_are_not_read(shop):
    shop.write("conversions.csv", f"{TOP},note,tag\n" + buyers(3) + "c3,2026-01-02,u3,shop\nc4,2026-01-02,u4\n")
    assert "line 6: 3 fields where the header has 7" in shop.replay(status=1).err
    assert shop.totals("--max-rejected", 1) == {(2,): 4}
