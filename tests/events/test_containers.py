"""Archives, workbooks and Avro files, and the lines that exports put above their header."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from stream_attr.events.formats import avro_file
from stream_attr.events.formats.workbook import package
from tests.events.test_formats import EXPECTED, by_value, lines, parquet, records  # noqa: F401
from tests.events.test_hostile_rows import avro, workbook, zipped
from tests.helpers import CONVERSIONS

HEADER, *ROWS = CONVERSIONS.splitlines()
ORDERS = records(CONVERSIONS)
CELLS = [HEADER.split(",")] + [
    [each["id"], datetime.fromisoformat(each["timestamp"][:-1]), each["user_id"], "shop", float(each["value"])]
    for each in ORDERS
]
TYPES = {
    "timestamp": {"type": "long", "logicalType": "timestamp-micros"},
    "user_id": ["null", "string"],
    "advertiser_id": {"type": "enum", "name": "Brand", "symbols": ["other", "shop"]},
    "value": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
    "tags": {"type": "map", "values": "string"},
}
TYPED = [
    each | {"timestamp": cells[1].replace(tzinfo=UTC), "value": Decimal(each["value"]), "tags": {"a": "b" * 200}}
    for each, cells in zip(ORDERS, CELLS[1:], strict=True)
]


def strict(book):
    archive = zipfile.ZipFile(io.BytesIO(book))
    usual, other = b"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml/officeDocument"
    return zipped({name: archive.read(name).replace(usual, other) for name in archive.namelist()})


PACKED = {
    "a.csv.bz2": lambda: bz2.compress(CONVERSIONS[:70].encode()) + bz2.compress(CONVERSIONS[70:].encode()),
    "a.jsonl.xz": lambda: lzma.compress(lines(CONVERSIONS).encode()),
    "padded.csv.xz": lambda: bytes(4).join(lzma.compress(line.encode()) for line in CONVERSIONS.splitlines(True)),
    "a.zip": lambda: zipped({"export/a.csv": CONVERSIONS, "__MACOSX/._a.csv": b"\0\5", "README.md": "Orders"}),
    "mixed.zip": lambda: zipped(
        {
            "a.csv.gz": gzip.compress(f"{HEADER}\n{ROWS[0]}".encode()),
            "b.parquet": parquet(f"{HEADER}\n{ROWS[1]}"),
            "c.avro": avro(ORDERS[2:]),
            "d.xlsx": workbook(orders=CELLS[:1]),
        }
    ),
    "a.xlsx": lambda: workbook(about=[["Made by the shop"]], orders=[["January"], [], *CELLS, [], CELLS[0]]),
    "strict.xlsx": lambda: strict(workbook(orders=CELLS)),
    "without-a-suffix": lambda: workbook(orders=CELLS),
    **{
        f"{codec}.avro": lambda codec=codec: avro(TYPED, codec, TYPES)
        for codec in ("null", "deflate", "snappy", "zstandard", "bzip2", "xz")
    },
}


@pytest.mark.parametrize("name", PACKED)
def test_a_container_gives_the_same_totals(project, name):
    project.conversions = project.write(name, PACKED[name]())
    assert project.totals("--max-rejected", 0) == EXPECTED


def test_small_avro_files_name_their_own_rejected_records_and_keep_every_field(project):
    for number, orders in enumerate([TYPED[:1], [], [TYPED[1], TYPED[2] | {"user_id": None}]]):
        project.write(f"orders/{number}.avro", avro(orders, "snappy", TYPES))
    project.conversions, rejected = project.folder / "orders", project.folder / "rejected.jsonl"
    assert project.totals("--max-rejected", 1, "--rejected", rejected) == EXPECTED
    found = json.loads(rejected.read_text())
    assert (found["file"][-6:], found["line"], json.loads(found["row"])["tags"]) == ("2.avro", 2, TYPED[2]["tags"])


def test_a_member_or_a_sheet_is_chosen_by_name(project):
    archive = project.write("a.zip", zipped({"orders.csv": CONVERSIONS, "stock.csv": "item,count\nmug,3"}))
    book = project.write("a.xlsx", workbook(old=CELLS[:2], new=CELLS))
    for path, part, advice in ((archive, "ord*", "add #NAME"), (book, "new", "a.xlsx")):
        project.conversions = path
        assert advice in project.replay(status=1).err
        project.conversions = f"{path}#{part}"
        assert project.totals() == EXPECTED


def flipped(data, place):
    return data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :]


REFUSED = {
    "cut.bz2": (lambda: PACKED["a.csv.bz2"]()[:-9], "cut short"),
    **{
        f"second-stream.{name}": (
            lambda m=module: m.compress(CONVERSIONS.encode()) + flipped(m.compress(b"x"), 4),
            "damaged",
        )
        for name, module in (("bz2", bz2), ("xz", lzma))
    },
    "cut.zip": (lambda: PACKED["a.zip"]()[:-30], "cut short"),
    "flipped.zip": (lambda: flipped(PACKED["a.zip"](), 90), "damaged"),
    "nested.zip": (lambda: zipped({"b.zip": PACKED["a.zip"]()}), "Unpack it first"),
    "long-line.zip": (lambda: zipped({"a.csv": CONVERSIONS + "x" * (30 << 20)}), "over the limit of 16 MiB"),
    "table.zip": (lambda: zipped({"t/_delta_log/0.json": "{}", "t/a.csv": CONVERSIONS}), "Delta"),
    "broken.xlsx": (lambda: zipped({"xl/workbook.xml": "<"}), "Excel workbook"),
    "large.xlsx": (lambda: workbook(orders=CELLS * 300), "Save it as CSV"),
    "old.xls": (lambda: b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as .xlsx"),
    "cut.avro": (lambda: avro(ORDERS)[:-20], "cut short"),
    "flipped.avro": (lambda: flipped(avro(ORDERS, "snappy"), -30), "damaged"),
    "miscounted.avro": (lambda: avro(ORDERS, "null").replace(b"x" * 16 + b"\6", b"x" * 16 + b"\4"), "its schema"),
    "schema.avro": (lambda: avro(ORDERS).replace(b'"string"', b'"strong"'), "does not define the type"),
    "long-field.avro": (lambda: avro([ORDERS[0] | {"user_id": "u" * (3 << 19)}]), "over the limit of 1 MiB"),
    **{
        f"large-{codec}.avro": (lambda codec=codec: avro([{"note": "x" * (3 << 20)}], codec), "smaller blocks")
        for codec in ("null", "deflate", "snappy", "zstandard", "bzip2", "xz")
    },
}


@pytest.mark.parametrize("name", REFUSED)
def test_damage_and_excess_stop_the_run(project, monkeypatch, name):
    monkeypatch.setattr(avro_file, "MAX_BLOCK_BYTES", 2 << 20)
    monkeypatch.setattr(package, "MAX_SHEET_BYTES", 100_000)
    content, message = REFUSED[name]
    project.conversions = project.write(name, content())
    error = project.replay("--max-rejected", "100%", status=1).err
    assert name in error and message in error


# The first order is at 04:00 there, before its ad if that is taken for UTC.
LOCAL = CONVERSIONS.replace("T12:", "T04:").replace("T09:", "T01:").replace("Z", "")


@pytest.mark.parametrize(
    "title",
    [
        "Parameters:TimeZone=America/Los_Angeles,,,,",
        "Parameters:EntityType=OFFLINECONVERSION;TimeZone=-0800;",
        'Report\n"Time zone:","(GMT-08:00) America/Los_Angeles"',
        "# timezone: UTC-8",
    ],
)
def test_a_zone_above_the_header_is_the_zone_of_the_times(project, title):
    project.write("conversions.csv", f"{title}\n{LOCAL}")
    assert project.totals() == EXPECTED
    rows = [line.split(",") for line in f"{title}\n{LOCAL}".replace('"', "").splitlines()]
    project.conversions = project.write("a.xlsx", workbook(orders=rows))
    assert project.totals() == EXPECTED


def test_a_zone_that_is_not_understood_asks_for_the_setting(project):
    project.write("conversions.csv", f"Time Zone: (GMT-08:00) Pacific Time\n{LOCAL}")
    assert "Set input.timezone" in project.replay(status=1).err
    project.configure(input={"timezone": "America/Los_Angeles"})
    assert project.totals() == EXPECTED
