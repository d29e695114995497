"""Every type of Avro, Protobuf and Kafka Connect, as an id, a time and an amount.

Each is written by the format's own library, and must give the events of a CSV file with the same values as plain text,
or else a refusal that names the type.
"""

import base64
import io
import json
import subprocess
import uuid
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import cache
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import fastavro
import pytest
from google.type import money_pb2

from scripts.support import install
from scripts.support.registry import StandInRegistry
from scripts.support.serializers import compile_messages, protobuf_writer, record
from stream_attr.audit.reader import InMemory
from stream_attr.events.formats.registry import read_pieces
from stream_attr.events.mapping import Mapper
from stream_attr.events.records.decoder import RecordDecoder
from stream_attr.events.sources.source import Source
from tests.helpers import config_of

ROLES = ID, TIME, AMOUNT = ("user_id", "timestamp", "value")
OTHERS = {"when": "2026-01-02T12:00:00Z", "who": "ann", "sum": 5}
EPOCH = datetime(1970, 1, 1)
ROWS = 8


class Case(NamedTuple):
    # Given a source of chance and a role, a value and its plain text.
    make: Callable[[Random, str], tuple[Any, str]]
    good_for: tuple[str, ...]
    # What the refusal must say in the other roles.
    named: str = ""


def number(pick, role, *, bits=31, signed=True):
    if role == TIME:
        return 1_767_225_600 + pick.randrange(10**7)
    return pick.randrange(1, 2 ** pick.randint(1, bits)) * pick.choice([1, -1] if signed else [1])


def whole(**limits):
    return lambda pick, role: (value := number(pick, role, **limits), str(value))


def real(pick, role):
    """Exact in 32 bits, where a Unix time has no room for seconds."""
    value = 1_767_000_000 + 80_000 * pick.randrange(100) if role == TIME else pick.randrange(-4000, 4000) / 4
    return float(value), str(value).removesuffix(".0")


def decimal(scale=None, wrap=lambda value: value):
    def make(pick, role):
        places = pick.randrange(5) if scale is None else scale
        fraction = pick.choice([0, pick.randrange(10 ** min(places, 2))])
        digits = f"{number(pick, role, bits=20)}.{fraction:0{min(places, 2)}}".rstrip("0").removesuffix(".")
        return wrap(Decimal(f"{Decimal(digits):.{places}f}")), digits

    return make


def text(pick, role):
    value = {ID: f"u{pick.random()}", TIME: str(moment(pick)), AMOUNT: str(pick.randrange(10**4) / 4)}[role]
    return value, value


def moment(pick):
    """In winter and in summer, at an hour that no clock skips."""
    return datetime(2026, 1, 1, 4) + timedelta(pick.randrange(200), milliseconds=pick.randrange(18 * 3_600_000))


def instant(wrap=lambda value: value.replace(tzinfo=UTC), zone="Z"):
    return lambda pick, role: (wrap(value := moment(pick)), value.isoformat(timespec="microseconds") + zone)


def day(wrap=lambda value: value):
    return lambda pick, role: (wrap(value := moment(pick).date()), str(value))


def clock(wrap=lambda value: value):
    def make(pick, role):
        value = moment(pick).time()
        return wrap(value), value.isoformat(timespec="milliseconds").removesuffix(".000")

    return make


def ticks(per_second):
    def count(value):
        since = (datetime.combine(EPOCH, value) if isinstance(value, time) else value) - EPOCH
        return since // timedelta(milliseconds=1) * per_second // 1000

    return count


def days(value):
    return (value - date(1970, 1, 1)).days


def digits_as_bytes(size, spell=bytes.hex):
    """Their hexadecimal would pass for a number."""
    return lambda pick, role: (value := bytes.fromhex("".join(pick.choices("123456789", k=2 * size))), spell(value))


def constant(value, spelled=""):
    return lambda pick, role: (value, spelled)


def unscaled(value):
    integer = int(value.scaleb(scale := -value.as_tuple().exponent))
    return {"scale": scale, "value": integer.to_bytes(integer.bit_length() // 8 + 1, signed=True)}


def big_decimal(value):
    """As the specification and Java's BigDecimalConversion have it. No library for Python writes this type."""
    fastavro.schemaless_writer(body := io.BytesIO(), record("D", value="bytes", scale="int"), unscaled(value))
    return body.getvalue()


@cache
def mapper_for(role, prefix="", url=None):
    columns = {ID: "who", TIME: "when", AMOUNT: "sum", role: "x"}
    mapping = {
        "columns": {field: prefix + name for field, name in columns.items()},
        "constants": {"advertiser_id": "a"},
    }
    config = config_of(
        input={"timezone": "Asia/Kolkata", "conversions": mapping}, **({"schema_registry": {"url": url}} if url else {})
    )
    return Mapper(config, ["conversion"]), config


def read_file(mapper, name, data):
    (piece,) = read_pieces(Source(name, InMemory(data)), mapper.request, mapper.file_settings)
    return mapper.map(piece.parse())


def values_of(case, role, name):
    pick = Random(f"{name} {role}")
    return zip(*(case.make(pick, role) for _ in range(ROWS)), strict=True)


def check(case, role, texts, mapped):
    if role in case.good_for:
        rows = "".join(f"{text},{','.join(map(str, OTHERS.values()))}\n" for text in texts)
        twin = read_file(mapper_for(role)[0], "twin.csv", f"x,{','.join(OTHERS)}\n{rows}".encode())
        assert not mapped.rejections and not twin.rejections
        assert mapped.events["conversion"].rows() == twin.events["conversion"].rows()
        assert mapped.events["conversion"].height == ROWS
    else:
        assert case.named and mapped.events["conversion"].is_empty()
        assert [case.named in each.detail for each in mapped.rejections] == [True] * ROWS, mapped.rejections[0]


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


def fixed(size, **more):
    return {"type": "fixed", "name": "F", "size": size, **more}


UNITS = {"millis": 10**3, "micros": 10**6, "nanos": 10**9}
DEBEZIUM = {
    "io.debezium.time.Date": Case(day(days), (ID, TIME), "io.debezium.time.Date"),
    **{
        name: Case(make(ticks(per_second)), good_for, name)
        for unit, per_second in (("", 10**3), ("Micro", 10**6), ("Nano", 10**9))
        for name, make, good_for in (
            (f"io.debezium.time.{unit}Timestamp", lambda wrap: instant(wrap, ""), (ID, TIME)),
            (f"io.debezium.time.{unit}Time", clock, (ID,)),
        )
    },
    "io.debezium.time.MicroDuration": Case(whole(), (ID,), "io.debezium.time.MicroDuration"),
}
AVRO = [
    ("boolean", Case(constant(True), (), "Avro boolean")),
    ("int", Case(whole(), ROLES)),
    ("long", Case(whole(bits=63), ROLES)),
    ("float", Case(real, ROLES)),
    ("double", Case(real, ROLES)),
    ("string", Case(text, ROLES)),
    ("bytes", Case(digits_as_bytes(5), (ID,), "Avro bytes")),
    (fixed(5), Case(digits_as_bytes(5), (ID,), "Avro fixed")),
    ({"type": "enum", "name": "E", "symbols": ["NA"]}, Case(constant("NA", "NA"), (ID,), "Avro enum")),
    ({"type": "array", "items": "int"}, Case(constant([1]), (), "Avro array")),
    ({"type": "map", "values": "int"}, Case(constant({"a": 1}), (), "Avro map")),
    (record("Inner", a="int"), Case(constant({"a": 1}), (), "Avro record Inner")),
    (["null", "long", "string"], Case(lambda pick, role: pick.choice([whole(), text])(pick, role), ROLES)),
    (logical("bytes", "decimal", precision=38, scale=9), Case(decimal(9), ROLES)),
    (fixed(16, logicalType="decimal", precision=38, scale=2), Case(decimal(2), ROLES)),
    (logical("bytes", "big-decimal"), Case(decimal(wrap=big_decimal), ROLES)),
    (record("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes"), Case(decimal(wrap=unscaled), ROLES)),
    (
        {
            "type": "bytes",
            "connect.name": "org.apache.kafka.connect.data.Decimal",
            "connect.parameters": {"scale": "3"},
        },
        Case(decimal(3, lambda value: unscaled(value)["value"]), ROLES),
    ),
    (logical("string", "uuid"), Case(text, ROLES)),
    (fixed(16, logicalType="uuid"), Case(digits_as_bytes(16, lambda raw: str(uuid.UUID(bytes=raw))), (ID,), "uuid")),
    (fixed(12, logicalType="duration"), Case(digits_as_bytes(12), (ID,), "Avro duration")),
    (logical("int", "date"), Case(day(), (ID, TIME), "Avro date")),
    (logical("int", "time-millis"), Case(clock(), (ID,), "Avro time-millis")),
    (logical("long", "time-micros"), Case(clock(), (ID,), "Avro time-micros")),
    *(
        (logical("long", f"{name}-{unit}"), Case(instant(ticks(count), zone), (ID, TIME), f"Avro {name}-{unit}"))
        for name, zone in (("timestamp", "Z"), ("local-timestamp", ""))
        for unit, count in UNITS.items()
    ),
    (logical("long", "cents"), Case(whole(), (ID,), "Avro cents")),
    *(({"type": "long", "connect.name": name}, case) for name, case in DEBEZIUM.items()),
]


@pytest.fixture(scope="module")
def registry():
    with StandInRegistry() as registry:
        yield registry


@pytest.mark.parametrize(("schema", "case"), AVRO, ids=lambda each: "" if isinstance(each, Case) else str(each))
def test_avro(registry, schema, case):
    schema = record("Row", x=schema, when="string", who="string", sum="int")
    frame = b"\0" + registry.register("avro", {"schema": json.dumps(schema)}).to_bytes(4)
    for role in ROLES:
        values, texts = values_of(case, role, schema)
        mapper, config = mapper_for(role, url=registry.url)
        fastavro.writer(file := io.BytesIO(), schema, (OTHERS | {"x": value} for value in values))
        check(case, role, texts, read_file(mapper, "rows.avro", file.getvalue()))
        framed = []
        for value in values:
            fastavro.schemaless_writer(body := io.BytesIO(), schema, OTHERS | {"x": value})
            framed.append(frame + body.getvalue())
        check(case, role, texts, mapper.map(RecordDecoder(config).parse(framed, mapper.request)))


def wrapped(case):
    def make(pick, role):
        value, spelled = case.make(pick, role)
        return {"value": value}, spelled

    return case._replace(make=make)


def money(value):
    return {"currency_code": "EUR", "units": int(value), "nanos": int(value % 1 * 10**9)}


def civil_day(value):
    return {"year": value.year, "month": value.month, "day": value.day}


def civil_clock(value):
    return {"hours": value.hour, "minutes": value.minute, "seconds": value.second, "nanos": value.microsecond * 1000}


def civil_time(pick, role):
    value = moment(pick)
    zones = [({}, ""), ({"utc_offset": {"seconds": -12_600}}, "-03:30"), ({"utc_offset": {}}, "+00:00")]
    zone, ending = pick.choice([*zones, ({"time_zone": {"id": "Europe/Berlin"}}, " Europe/Berlin")])
    spelled = value.isoformat(timespec="milliseconds").removesuffix(".000")
    return civil_day(value) | civil_clock(value) | zone, spelled + ending


def json_value(pick, role):
    field, (value, spelled) = pick.choice([("number_value", real(pick, role)), ("string_value", text(pick, role))])
    return {field: value}, spelled


SCALARS = {
    **{name: Case(whole(), ROLES) for name in ("int32", "sint32", "sfixed32")},
    **{name: Case(whole(bits=63), ROLES) for name in ("int64", "sint64", "sfixed64")},
    **{f"{name}{bits}": Case(whole(bits=bits, signed=False), ROLES) for name in ("uint", "fixed") for bits in (32, 64)},
    "float": Case(real, ROLES),
    "double": Case(real, ROLES),
    "string": Case(text, ROLES),
    "bytes": Case(digits_as_bytes(5), (ID,), "Protobuf bytes"),
    "bool": Case(constant(True), (), "Protobuf bool"),
}
WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
NO_VALUES = [f"google.protobuf.{name}" for name in ("Any", "Duration", "Empty", "FieldMask", "Struct", "ListValue")]
NO_VALUES += [f"google.type.{name}" for name in ("Color", "Expr", "Fraction", "Interval", "LatLng", "LocalizedText")]
NO_VALUES += [f"google.type.{name}" for name in ("PhoneNumber", "PostalAddress", "Quaternion")]
PROTOBUF = {
    **SCALARS,
    **{f"google.protobuf.{name}Value": wrapped(SCALARS[name.lower()]) for name in WRAPPED},
    **{name: Case(constant({}), (), name) for name in (*NO_VALUES, "Inner")},
    "Symbol": Case(constant("NA", "NA"), (ID,), "enum types.Symbol"),
    "repeated int32": Case(constant([1]), (), "repeated"),
    "map<int32, int32>": Case(constant({1: 2}), (), "Protobuf map"),
    "google.protobuf.Timestamp": Case(instant(), (ID, TIME), "google.protobuf.Timestamp"),
    "google.protobuf.Value": Case(json_value, ROLES),
    "google.type.Money": Case(decimal(wrap=money), (ID, AMOUNT), "google.type.Money"),
    "google.type.Decimal": wrapped(
        Case(whole(), ROLES)._replace(make=lambda pick, role: (whole()(pick, role)[1],) * 2)
    ),
    "google.type.Date": Case(day(civil_day), (ID, TIME), "google.type.Date"),
    "google.type.TimeOfDay": Case(clock(civil_clock), (ID,), "google.type.TimeOfDay"),
    "google.type.DateTime": Case(civil_time, (ID, TIME), "google.type.DateTime"),
    "google.type.Month": Case(constant("MAY", "MAY"), (ID,), "google.type.Month"),
    "google.type.DayOfWeek": Case(constant("MONDAY", "MONDAY"), (ID,), "google.type.DayOfWeek"),
    "google.type.CalendarPeriod": Case(constant("WEEK", "WEEK"), (ID,), "google.type.CalendarPeriod"),
    "confluent.type.Decimal": Case(decimal(wrap=unscaled), ROLES),
}
PROTOBUF["Inner"] = PROTOBUF["Inner"]._replace(named="types.Inner")
COMMON_TYPES = {f"google/type/{path.name}": path for path in Path(money_pb2.__file__).parent.glob("*.proto")}
WELL_KNOWN = ("any", "duration", "empty", "field_mask", "struct", "timestamp", "wrappers")
IMPORTS = (*COMMON_TYPES, *(f"google/protobuf/{name}.proto" for name in WELL_KNOWN), "confluent/type/decimal.proto")
PROTO = (
    'syntax = "proto3"; package types;'
    + "".join(f'import "{name}";' for name in IMPORTS)
    + "message Inner {} enum Symbol { NONE = 0; NA = 1; }"
    + "".join(
        f"message Row{n} {{ {name} x = 1; string when = 2; string who = 3; int32 sum = 4; }}"
        for n, name in enumerate(PROTOBUF)
    )
)


@pytest.fixture(scope="module")
def message(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proto")
    for name in ("google", "confluent"):
        (folder / name / "type").mkdir(parents=True)
    decimals = 'syntax = "proto3"; package confluent.type; message Decimal { bytes value = 1; int32 scale = 3; }'
    sources = {name: path.read_text(encoding="utf-8") for name, path in COMMON_TYPES.items()}
    return compile_messages(folder, sources | {"confluent/type/decimal.proto": decimals, "types.proto": PROTO})


@pytest.fixture(scope="module")
def decoding(registry):
    """The schema is large, so it is laid out only once for each role."""

    @cache
    def of(role):
        mapper, config = mapper_for(role, url=registry.url)
        return mapper, RecordDecoder(config)

    return of


@pytest.mark.parametrize("name", PROTOBUF)
def test_protobuf_compiled_and_as_source(registry, message, decoding, name):
    row, case = message(f"types.Row{list(PROTOBUF).index(name)}"), PROTOBUF[name]
    write = protobuf_writer(registry.url, row)
    source = b"\0" + registry.register("source", {"schema": PROTO, "schemaType": "PROTOBUF"}).to_bytes(4)
    for role in ROLES:
        (values, texts), (mapper, decoder) = values_of(case, role, name), decoding(role)
        compiled = [write(row(x=value, **OTHERS)) for value in values]
        for framed in (compiled, [source + each[5:] for each in compiled]):
            check(case, role, texts, mapper.map(decoder.parse(framed, mapper.request)))


def in_base64(raw):
    return base64.b64encode(raw).decode()


def for_java(make, spell):
    def made(pick, role):
        value, spelled = make(pick, role)
        return spell(value), spelled

    return made


CONNECT = {
    ("int8", ""): Case(whole(bits=7), (ID, AMOUNT)),
    ("int16", ""): Case(whole(bits=15), (ID, AMOUNT)),
    ("int32", ""): Case(whole(), ROLES),
    ("int64", ""): Case(whole(bits=63), ROLES),
    ("float", ""): Case(real, (ID, AMOUNT)),
    ("double", ""): Case(real, ROLES),
    ("boolean", ""): Case(constant("true"), (), "Connect boolean"),
    ("string", ""): Case(text, ROLES),
    ("string", "io.debezium.time.ZonedTimestamp"): Case(text, ROLES),
    ("bytes", ""): Case(for_java(digits_as_bytes(3, in_base64), bytes.hex), (ID,), "Connect bytes"),
    ("bytes", "io.debezium.data.Bits"): Case(for_java(digits_as_bytes(3, in_base64), bytes.hex), (ID,), "data.Bits"),
    ("decimal", ""): Case(decimal(), ROLES),
    ("decimal", "of 18 bytes"): Case(decimal(36), ROLES),
    ("numeric", ""): Case(decimal(), ROLES),
    ("variable", "io.debezium.data.VariableScaleDecimal"): Case(decimal(), ROLES),
    ("date", ""): Case(day(), (ID, TIME), "connect.data.Date"),
    ("time", ""): Case(clock(), (ID,), "connect.data.Time"),
    ("timestamp", ""): Case(instant(lambda value: f"{value.isoformat()}Z"), (ID, TIME), "connect.data.Timestamp"),
    **{(name, ""): Case(constant("a"), (), f"Connect {name}") for name in ("array", "map", "struct")},
    **{("int64", name): case for name, case in DEBEZIUM.items()},
}


def roles_of(case):
    """A type that names no refusal is too narrow for a Unix time, if it lacks that role."""
    return ROLES if case.named else case.good_for


@pytest.fixture(scope="module")
def connect_records():
    asked = [(key, role) for key, case in CONNECT.items() for role in roles_of(case)]
    lines = [
        f"{key[0]}\t{key[1]}\t{value}\n" for key, role in asked for value in next(values_of(CONNECT[key], role, key))
    ]
    source = Path(__file__).with_name("ConnectWriter.java")
    command = [install.java(), "-XX:TieredStopAtLevel=1", "-cp", install.kafka_classpath("connect-json"), source]
    records = subprocess.run(command, input="".join(lines).encode(), stdout=subprocess.PIPE, check=True).stdout
    records = records.splitlines(keepends=True)
    return {each: b"".join(records[n * ROWS : (n + 1) * ROWS]) for n, each in enumerate(asked)}


@pytest.mark.parametrize("key", CONNECT, ids=" ".join)
def test_connects_json(connect_records, key):
    case = CONNECT[key]
    for role in roles_of(case):
        _, texts = values_of(case, role, key)
        for prefix in ("", "payload."):
            check(case, role, texts, read_file(mapper_for(role, prefix)[0], "rows.jsonl", connect_records[key, role]))


@pytest.mark.parametrize("key", [key for key, case in CONNECT.items() if case.good_for], ids=" ".join)
def test_connects_types_in_a_json_schema(registry, connect_records, key):
    """Confluent's converter writes the same payload, and gives the type's name as a title."""
    case = CONNECT[key]
    for role in roles_of(case):
        (_, texts), framed = values_of(case, role, key), []
        for line in connect_records[key, role].splitlines():
            field = json.loads(line)["schema"]["fields"][0]
            typed = {"connect.type": field["type"], "connect.parameters": field.get("parameters")}
            typed |= {"title": field["name"]} if "name" in field else {}
            schema = {"type": "object", "properties": {"x": {"oneOf": [{"type": "null"}, typed]}}}
            number = registry.register("json", {"schema": json.dumps(schema), "schemaType": "JSON"})
            framed.append(b"\0" + number.to_bytes(4) + line.partition(b'"payload":')[2][:-1])
        mapper, config = mapper_for(role, url=registry.url)
        check(case, role, texts, mapper.map(RecordDecoder(config).parse(framed, mapper.request)))
