"""Parsers give a result or a clean error, and the fast paths agree with the careful ones."""

import bz2
import contextlib
import gzip
import json
import lzma
import random
import unicodedata
from functools import partial

import numpy as np
import polars as pl
import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_attr import StreamAttrError, load_config
from stream_attr.config import inputs, kafka, ledger, measurement, queries, stream
from stream_attr.config.inputs import Dialect
from stream_attr.events.formats.byte_search import line_edges
from stream_attr.events.formats.compiled import demand
from stream_attr.events.formats.json.bulk import read_bulk, split_lines
from stream_attr.events.formats.json.lines import parse_records
from stream_attr.events.formats.json.record import read_record
from stream_attr.events.reader import open_logs, read_logs
from stream_attr.events.table import Rejection, Request
from stream_attr.events.values.civil import UNREADABLE
from stream_attr.events.values.text import clean_text
from stream_attr.events.values.written_times import read_fixed_iso, read_written
from stream_attr.reports.guarantee import state_guarantee
from tests.events.test_formats import SAVED_AS
from tests.helpers import CONVERSIONS, SETTINGS, config_of

PIECES = [
    *b'"\\,;\t\r\n{}[]:.-0e \xff\x00',
    b"\xef\xbb\xbf",
    b"1e999",
    b"null",
    b"9" * 25,
    b"\xe2\x80\xa8",
    b"1,234",
    b"/",
]


def mutated(data, pick):
    data = bytearray(data)
    for _ in range(pick.randint(1, 5)):
        at, piece = pick.randrange(len(data) + 1), pick.choice(PIECES)
        data[at : at + pick.choice([0, 0, 1, 4])] = bytes([piece]) if isinstance(piece, int) else piece
    return bytes(data)


def conversions_in(path):
    config = config_of(query=[{"name": "v", "metric": "value", "value_cap": 9}], input={"timezone": "Europe/Berlin"})
    rows = []
    with open_logs(config, {"conversion": [path]}) as logs:
        list(read_logs(logs, lambda events: rows.extend(events.frame.rows())))
    return rows


@pytest.mark.parametrize(
    "name", ["crlf.csv", "european.csv", "multi-line.csv", "utf16.csv", "log.jsonl", "pretty-array.json", "log.csv.gz"]
)
def test_damaged_logs(tmp_path, name):
    """A checksum refuses nearly all damage to compressed bytes, so here the damage lies inside the compression."""
    pick, path, read = random.Random(name), tmp_path / name, 0
    compress = gzip.compress if name.endswith(".gz") else bytes
    original = CONVERSIONS if name.endswith(".gz") else SAVED_AS[name](CONVERSIONS)
    for _ in range(120):
        path.write_bytes(compress(mutated(original if isinstance(original, bytes) else original.encode(), pick)))
        with contextlib.suppress(StreamAttrError):
            read += len(conversions_in(path))
    assert read


@pytest.mark.parametrize("compress", [partial(gzip.compress, mtime=0), bz2.compress, lzma.compress])
def test_damaged_compression_is_refused_or_gives_the_same_rows(tmp_path, compress):
    path, whole, refused = tmp_path / "log.csv", compress(CONVERSIONS.encode()), 0
    path.write_bytes(whole)
    expected = conversions_in(path)
    assert len(expected) == 3
    # The first bytes say that the file is compressed at all.
    for at in range(10, len(whole), 2):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            try:
                assert conversions_in(path) == expected
            except StreamAttrError:
                refused += 1
    assert refused > len(whole) // 2


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.integers(-(10**45), 10**45) | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["b", "B", "c"]), inner),
    max_leaves=3,
)
RECORDS = st.dictionaries(
    st.sampled_from(["id", "ID", "a", "A", "a.b", "user_id", "userId", "other", "größe", "GRÖSSE", "\uff49d"]),
    VALUES,
    max_size=4,
)


REQUEST = Request(("id", "user_id", "a.b", "größe"), never_boolean=frozenset(["id"]), comma_decimals=frozenset(["a.b"]))


def count_read_in_bulk(records, request=REQUEST):
    """Holds each record that the compiled code accepts against json_record.py."""
    block = b"\n".join([*records, b" " * 40])
    bulk = read_bulk(block, np.cumsum([0, *(len(record) + 1 for record in records)]), request)
    rows = list(zip(*(column.to_list() for column in bulk.columns), strict=True))
    for row in np.flatnonzero(~bulk.doubtful).tolist():
        assert list(rows[row]) == read_record(row, records[row], request), records[row]
        assert not bulk.plain or all(value is None or value.strip() == value != "" for value in rows[row])
    return int((~bulk.doubtful).sum())


@settings(max_examples=600)
@given(RECORDS, st.booleans(), st.sampled_from([(",", ":"), (", ", ": ")]))
def test_a_json_record_means_the_same_alone_and_in_bulk(record, escaped, separators):
    line = json.dumps(record, ensure_ascii=escaped, separators=separators).encode()
    assert count_read_in_bulk([line, b"{}"]) >= 1


USUAL_RECORDS = [
    b'{"id":"c1","user_id":"ann","a":{"b":12.50,"c":[1,{"b":2},[],{}]},"z":null}',
    b'{ "ID" : 170 , "User Id" : " b\\u00e9\\n\\"\\u20ac\\/" , "a.b" : true , "x" : -1.5e+3 }\r',
    '{"id":"1","user_id":"é€😀","a.b":0.30000000000000004,"größe":-0.0,"名":false}'.encode(),
    b'{"other":"' + b"long " * 20 + b'\\ud83d","id":null,"user-id":"","A":{"B":"' + b"x" * 70 + b'"}}',
    b'{"z":' + b"[" * 63 + b"]" * 63 + b',"a":3}',
    b"{}",
]


def test_usual_json_records_are_read_in_bulk():
    assert count_read_in_bulk(USUAL_RECORDS) == len(USUAL_RECORDS)


@pytest.mark.parametrize("request_", [REQUEST, Request(("a", "a.b", "A.c.0", "user_id", "userId", "-", "a."))])
def test_damaged_json_records_mean_the_same_alone_and_in_bulk(request_):
    pick = random.Random(0)
    assert count_read_in_bulk([mutated(pick.choice(USUAL_RECORDS), pick) for _ in range(60_000)], request_) > 500


def test_keys_recalled_from_earlier_records_mean_the_same():
    pick, keys = random.Random(1), ["id", "ID", "idx", "a", "b", "a.b", "user_id", "userId", "k" * 29, "k" * 30]

    def record(depth):
        members = (
            f'"{pick.choice(keys)}"{pick.choice([":", ":", ": ", " :"])}'
            + (record(depth - 1) if depth and pick.random() < 0.3 else pick.choice(["null", "1", '"x"', '"y"']))
            for _ in range(pick.randint(0, 3))
        )
        return "{" + ",".join(members) + "}"

    request = Request(("id", "a.b", "a.id", "user_id", "userId", "k" * 29))
    assert count_read_in_bulk([record(2).encode() for _ in range(30_000)], request) > 10_000


@given(st.lists(st.sampled_from([b"\n", b"\r", b"\x80", b"x", b"y" * 31, b"z" * 200]), max_size=40).map(b"".join))
def test_compiled_code_finds_every_line(block):
    edges, is_ascii = split_lines(block)
    assert (edges.tolist(), is_ascii) == (line_edges(block).tolist(), block.isascii())


@pytest.mark.parametrize("usual", ["short", "in side", "a text too long to be inline"])
@pytest.mark.parametrize(
    "odd", ["{}", "", None, " {}", "{}\t", "e\u0301{}", "{}\xa0", "{}e\u0301.", "{:.3}", "{:x<12}"]
)
def test_one_odd_text_among_many_is_cleaned(tmp_path, usual, odd):
    odd = odd and odd.format(usual)
    expected = unicodedata.normalize("NFC", odd.strip()) if odd else None
    for place in (0, 7001, 29_999):
        column = pl.Series("id", [usual] * 30_000).scatter(place, odd)
        column.to_frame().write_parquet(tmp_path / "a", row_group_size=7000)
        for each in (column, pl.read_parquet(tmp_path / "a")["id"], pl.concat([column, column], rechunk=True)[30_000:]):
            assert clean_text(each).to_list() == [usual] * place + [expected] + [usual] * (29_999 - place)


def test_records_in_doubt_take_their_place_among_the_others(monkeypatch):
    records = [*USUAL_RECORDS, b"[", b'{"id":1e2,"id":"again"}', b'{"id":true}', b'{"id":"\xff"}'] * 5
    monkeypatch.setattr(demand, "ROWS_BEFORE_COMPILED", 0)
    table, alone = parse_records(records, REQUEST), [read_record(*each, REQUEST) for each in enumerate(records)]
    assert table.broken == [each for each in alone if isinstance(each, Rejection)] != []
    assert [list(row) for row in zip(*table.columns.values(), strict=True)] == [
        each for each in alone if not isinstance(each, Rejection)
    ]


@settings(max_examples=200)
@given(
    st.from_regex(
        r"[0-9]{4}-[01][0-9]-[0-3][0-9][T ][0-2][0-9]:[0-6][0-9]:[0-6][0-9](\.[0-9]{1,9})?(Z|[+-][0-2][0-9]:[03]0)?",
        fullmatch=True,
    )
)
def test_the_shortcut_for_iso_times_agrees_with_the_general_reader(text):
    column, dialect = pl.Series([text]), Dialect("America/New_York")
    fast, general = read_fixed_iso(column, dialect)[0], read_written(column, dialect, set())[0]
    assert fast == general


@pytest.mark.parametrize("ending", ["", "Z", ".5Z", ".123-03:30", ".1234", ".123456789+01:00"])
def test_damaged_iso_times_in_a_long_column_are_never_misread(ending):
    pick, dialect = random.Random(0), Dialect("Europe/Berlin")
    texts = [f"2026-{n % 12 + 1:02}-{n % 31 + 1:02}T{n % 24:02}:{n % 59:02}:{n % 60:02}{ending}" for n in range(40_000)]
    for row in range(1, len(texts), 3):
        at = pick.randrange(len(texts[row]))
        texts[row] = texts[row][:at] + pick.choice("09/:-+ TZx") + texts[row][at + 1 :]
    fast, general = read_fixed_iso(pl.Series(texts), dialect), read_written(pl.Series(texts), dialect, set())
    assert (fast[::3] == general[::3]).all() and ((fast == general) | (fast == UNREADABLE)).all()


def test_damaged_configurations(tmp_path):
    pick, path, accepted = random.Random(0), tmp_path / "c.toml", 0
    known = {
        "attribution": measurement.ATTRIBUTION_KEYS,
        "privacy": measurement.PRIVACY_KEYS,
        "release": measurement.RELEASE_KEYS,
        "input": (*inputs.DIALECT_KEYS, "impressions"),
        "ledger": ledger.LEDGER_KEYS,
        "kafka": kafka.KAFKA_KEYS,
        "stream": stream.STREAM_KEYS,
        "query": queries.QUERY_KEYS,
    }
    odd = [
        0,
        -1,
        1e-320,
        10**400,
        float("nan"),
        float("inf"),
        True,
        "",
        "\0",
        "%",
        "99999w",
        "100y",
        "1mo",
        "none",
        "²d",
        "positional",
    ]
    odd += [
        [],
        [[]],
        [{}],
        {},
        {"a": {}},
        {"1": "x"},
        {"columns": 3},
        {"header": [1]},
        "idna",
        "base64",
        "9999-12-31",
        "%Y%",
        "../x",
    ]
    for round_ in range(2500):
        document = json.loads(json.dumps(SETTINGS))
        for section in pick.sample(list(known), pick.randint(1, 2)):
            table = document["query"][0] if section == "query" else document.setdefault(section, {})
            table[pick.choice(known[section])] = pick.choice(odd)
        path.write_bytes(
            tomlkit.dumps(document).encode() if round_ % 5 else mutated(tomlkit.dumps(SETTINGS).encode(), pick)
        )
        with contextlib.suppress(StreamAttrError):
            accepted += bool(state_guarantee(load_config(path)))
    assert 20 < accepted < 1000
