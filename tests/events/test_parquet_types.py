"""Every Parquet type as an id, a time and an amount, as pyarrow and DuckDB write it."""

import io
import json
from datetime import timedelta
from decimal import Decimal
from random import Random

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_attr.config.inputs import InputSettings
from stream_attr.errors import InputError
from stream_attr.events.formats.parquet_footer import read_footer
from stream_attr.events.formats.registry import Source, read_pieces
from stream_attr.events.table import Request
from tests.events.test_hostile_rows import zipped
from tests.events.twins import COUNT, NOON, ROLES, drawn, outcome, plain_columns, spelled, twin_outcome
from tests.helpers import config_of

INT96 = {"use_deprecated_int96_timestamps": True}
ARROW = [
    *(("small", getattr(pa, f"{sign}int{bits}")(), {}) for sign in ("", "u") for bits in (8, 16)),
    *(("seconds", each, {}) for each in (pa.int32(), pa.uint32(), pa.float64())),
    *(("long", each, {}) for each in (pa.int64(), pa.uint64())),
    *(("quarters", each, {}) for each in (pa.float16(), pa.float32(), pa.float64())),
    *(("cents", each, {}) for each in (pa.decimal32(9, 2), pa.decimal128(38, 9), pa.decimal256(76, 38))),
    *(("cents", pa.decimal128(digits, 2), {"store_decimal_as_integer": True}) for digits in (9, 18)),
    *(("whole", each, {}) for each in (pa.decimal64(18, 0), pa.decimal128(38, 9), pa.decimal256(50, 0))),
    *(("text", each, {}) for each in (pa.string(), pa.string_view(), pa.json_(), pa.dictionary("int8", "string"))),
    ("bytes", pa.binary(), {}),
    ("uuid", pa.uuid(), {}),
    ("boolean", pa.bool_(), {}),
    *(("local", pa.timestamp(unit), {}) for unit in ("ms", "us", "ns")),
    *(("instant", pa.timestamp(*each), {}) for each in (("ms", "UTC"), ("us", "Asia/Tokyo"), ("ns", "+05:30"))),
    *(("instant", pa.timestamp("us", zone), INT96) for zone in (None, "Asia/Tokyo")),
    *(("date", each, {}) for each in (pa.date32(), pa.date64())),
    *(("time", each, {}) for each in (pa.time32("ms"), pa.time64("us"), pa.time64("ns"))),
    ("null", pa.null(), {}),
]
DUCKDB = {
    **dict.fromkeys(["tinyint", "usmallint"], "small"),
    **dict.fromkeys(["uinteger", "hugeint", "double"], "seconds"),
    **dict.fromkeys(["bigint", "ubigint", "bignum"], "long"),
    **dict.fromkeys(["decimal(9,2)", "decimal(18,3)", "decimal(38,9)", "float"], "cents"),
    **dict.fromkeys(["timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns"], "local"),
    "varchar": "text",
    "timestamptz": "instant",
    "uuid": "uuid",
    "boolean": "boolean",
    "date": "date",
    "time": "time",
}


def arrow_column(values, dtype):
    return pa.array([each.bytes for each in values] if dtype == pa.uuid() else values, dtype)


@pytest.mark.parametrize(("kind", "dtype", "options"), ARROW, ids=str)
def test_what_pyarrow_writes_gives_the_events_of_its_twin(tmp_path, kind, dtype, options):
    for role in ROLES:
        values, path = drawn(kind, role + str(dtype)), tmp_path / "log.parquet"
        expected = twin_outcome(tmp_path, role, values)
        for store_schema in (True, False):
            table = pa.table(plain_columns(role) | {role: arrow_column(values, dtype)})
            pq.write_table(table, path, store_schema=store_schema, **options)
            assert outcome(path) == expected, (role, store_schema)


@pytest.fixture(scope="module")
def write_with_duckdb():
    def write(path, role, values, expression):
        rows = pa.table(plain_columns(role) | {"x": list(map(spelled, values))})
        database.register("rows", rows)
        query = f"select * exclude x, {expression} as {role} from rows"
        database.execute(f"copy ({query}) to '{path}' (geoparquet_version 'V2')")
        return path

    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        yield write


@pytest.mark.parametrize("name", DUCKDB)
def test_what_duckdb_writes_gives_the_events_of_its_twin(tmp_path, write_with_duckdb, name):
    for role in ROLES:
        values = drawn(DUCKDB[name], role + name)
        path = write_with_duckdb(tmp_path / "log.parquet", role, values, f"x::{name}")
        assert outcome(path) == twin_outcome(tmp_path, role, values), role


@pytest.mark.parametrize(
    ("expression", "name"),
    [
        ("to_days(x::int)", "INTERVAL"),
        ("x::int::variant", "VARIANT"),
        ("'POINT(1 2)'::geometry", "GEOMETRY"),
        ("[x]", "List"),
        ("{a: x}", "Struct"),
        ("map {x: x}", "Map"),
    ],
)
def test_other_types_are_refused_by_name_and_only_where_they_are_read(tmp_path, write_with_duckdb, expression, name):
    values, path = drawn("small", name), tmp_path / "log.parquet"
    for role in ROLES:
        with pytest.raises(InputError, match=f"'{role}' .*{name}"):
            outcome(write_with_duckdb(path, role, values, expression))
    assert outcome(write_with_duckdb(path, "note", values, expression)) == twin_outcome(tmp_path, "note", values)


def written(path, columns, **options):
    pq.write_table(pa.table(columns), path, **options)
    return path


def test_types_that_only_arrow_or_a_later_parquet_has_are_refused_by_name(tmp_path):
    others, path = plain_columns("value"), tmp_path / "log.parquet"
    for name, column in {
        "Duration": [timedelta(1)] * COUNT,
        "bool8": pa.array([1] * COUNT, "int8").cast(pa.bool8()),
    }.items():
        with pytest.raises(InputError, match=name):
            outcome(written(path, others | {"value": column}))
    content = written(path, others | {"value": arrow_column(drawn("uuid", 0), pa.uuid())}).read_bytes()
    # The member of the union of logical types is given as a step from 0, and UUID is the 14th.
    path.write_bytes(content.replace(b"value\x6c\xec", b"value\x6c\x9c"))
    with pytest.raises(InputError, match="logical type 9"):
        outcome(path)


def table_of(path, *names, **settings):
    (piece,) = read_pieces(Source("log", path), Request(names), InputSettings(**settings))
    return piece.parse()


def test_types_keep_their_meaning_in_structs_lists_and_maps_and_in_rows_that_are_sent_on(tmp_path):
    (user, *_), wide = drawn("uuid", 0), pa.array([Decimal("7.50")], pa.decimal256(76, 38))
    ids = arrow_column([user], pa.uuid())
    item = pa.StructArray.from_arrays([wide, ids, pa.array([NOON])], ["price", "buyer", "at"])
    columns = {
        "tags": pa.MapArray.from_arrays([0, 1], pa.array(["7"]), ids),
        "items": pa.ListArray.from_arrays([0, 1], item),
        "first": item,
    }
    path = written(tmp_path / "log.parquet", columns, **INT96)
    table = table_of(path, "tags.7", "items.0.buyer", "items.0.price", "items.0.at", "first.buyer")
    assert [spelled(each[0]) for each in table.columns.values()] == [
        *(str(user), str(user), "7.5", "2026-01-02T12:00:00Z", str(user))
    ]
    assert {name: each[0] for name, each in table.former.items()} == {
        **dict.fromkeys(["tags.7", "items.0.buyer", "first.buyer"], user.bytes),
        "items.0.at": NOON,
    }
    sent = json.loads(table.originals(table.starts())[0][1])
    assert sent["items"] == [{"price": "7.5", "buyer": str(user), "at": "2026-01-02 12:00:00+00:00"}]


def test_what_was_misread_is_kept_as_it_was_and_nothing_else_is(tmp_path):
    user = drawn("uuid", 0)[0]
    columns = {
        "uuid": arrow_column([user], pa.uuid()),
        "decimal": pa.array([Decimal(7)], pa.decimal128(38, 9)),
        "plain": ["a"],
        "at": pa.array([NOON], pa.timestamp("us", "UTC")),
    }
    path = written(tmp_path / "log.parquet", columns)
    assert {name: each[0] for name, each in table_of(path, *columns).former.items()} == {
        "uuid": user.bytes,
        "decimal": "7.000000000",
    }
    for keeps, ids in ((False, [str(user), "7"]), (True, [user.hex, "7.000000000"])):
        table = table_of(path, "plain", keeps_former_ids=keeps)
        assert list(json.loads(table.originals(table.starts())[0][1]).values())[:2] == ids


def test_files_that_polars_gives_one_type_are_each_read_by_their_own(tmp_path):
    columns = plain_columns("timestamp") | {"timestamp": pa.array([NOON] * COUNT, pa.timestamp("ns"))}
    for number, options in enumerate([{}, INT96, INT96, {}]):
        written(tmp_path / f"{number}.parquet", columns, store_schema=False, **options)
    times = pl.Series([time for _, time, _ in outcome(tmp_path)[0]]).cast(pl.Datetime("us"))
    assert sorted(times.dt.hour()) == [11] * 2 * COUNT + [12] * 2 * COUNT


def test_a_wide_decimal_in_an_archive_is_an_amount_under_a_decimal_comma(tmp_path):
    columns = plain_columns("value") | {"value": pa.array([Decimal("1.234")] * COUNT, pa.decimal256(76, 38))}
    (path := tmp_path / "a.zip").write_bytes(zipped({"a.parquet": written(io.BytesIO(), columns).getvalue()}))
    assert {value for *_, value in outcome(path, config_of(input={"decimal": ","}))[0]} == {1.234}


def test_a_damaged_footer_is_read_or_refused_but_never_crashes():
    columns = {"a": pa.array([Decimal(1)], pa.decimal256(76, 38)), "b": [[{"c": NOON}]]}
    content, pick, refused = written(io.BytesIO(), columns).getvalue(), Random(0), 0
    footer = content[-8 - int.from_bytes(content[-8:-4], "little") : -8]
    for _ in range(2000):
        damaged = bytearray(footer)
        damaged[pick.randrange(120)] = pick.randrange(256)
        try:
            read_footer(bytes(damaged))
        except InputError:
            refused += 1
    assert 100 < refused < 2000
