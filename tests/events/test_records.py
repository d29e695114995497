"""Avro, Protobuf and JSON Schema in the schema registry's framing."""

import base64
import io
import json
import random
import time
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import fastavro
import numpy as np
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.confluent.type.decimal_pb2 import Decimal as Packed
from google.protobuf.message import DecodeError
from google.type.money_pb2 import Money

from scripts.support.registry import StandInRegistry
from scripts.support.serializers import avro_writer, compile_messages, json_writer, protobuf_writer, record
from stream_attr import load_config
from stream_attr.config.plans import plan_settings, with_plan
from stream_attr.config.table import FromEnvironment
from stream_attr.errors import ConfigError, RegistryUnreachableError
from stream_attr.events.formats.binary.asked import Asked
from stream_attr.events.formats.binary.avro import avro_layout
from stream_attr.events.formats.binary.descriptors import descriptors_of
from stream_attr.events.formats.binary.protobuf import protobuf_layout
from stream_attr.events.formats.binary.rewriting import as_json_lines
from stream_attr.events.formats.json.lines import parse_lines
from stream_attr.events.mapping import Mapper
from stream_attr.events.records.decoder import RecordDecoder
from stream_attr.events.table import Request
from stream_attr.events.values.roles import Role, TypedRequest
from tests.helpers import config_of, instant

NOON = datetime(2026, 1, 2, 12, 0, 0, 250_000, tzinfo=UTC)
MILLIS = {"type": "long", "logicalType": "timestamp-millis"}
MONEY = {"type": "bytes", "logicalType": "decimal", "precision": 38, "scale": 4}
ORDER = record("Order", timestamp=MILLIS, user_id=["null", "string"], advertiser_id="string", value=MONEY)
SOURCES = {
    "shared.proto": """syntax = "proto3"; package shop.shared;
        message Context { string page = 1; repeated sint32 path = 2; map<string, string> tags = 3; }""",
    "events.proto": """syntax = "proto3"; package shop;
        import "shared.proto"; import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
        import "google/protobuf/struct.proto";
        message First { string user_id = 1; }
        message Outer {
          message Other {}
          message Click {
            enum Site { NEWS = 0; VIDEO = 7; }
            google.protobuf.Timestamp timestamp = 1; int64 user_id = 2; Site site = 3; shared.Context context = 4;
            google.protobuf.DoubleValue bid = 5; google.protobuf.Struct extra = 6; optional int32 rank = 7;
            int32 slot = 300; oneof device { string phone = 8; bool desktop = 9; } repeated shared.Context seen = 10;
          }
        }
        message Plain {
          int32 a = 1; uint64 b = 2; sint64 c = 3; fixed32 d = 4; sfixed32 e = 5; fixed64 f = 6; sfixed64 g = 7;
          double h = 8; bool i = 9; string j = 10; bytes k = 11; repeated int64 l = 12; repeated string m = 13;
          repeated double n = 14 [packed = false]; repeated Plain o = 15;
        }""",
}


@pytest.fixture
def registry():
    with StandInRegistry() as registry:
        yield registry


@pytest.fixture(scope="module")
def message(tmp_path_factory):
    return compile_messages(tmp_path_factory.mktemp("proto"), SOURCES)


def decoder_of(registry, **more):
    return RecordDecoder(config_of(schema_registry={"url": registry.url, **more}))


def cells(registry, values, *names):
    """For each record, its values or the reason that it has none."""
    table = decoder_of(registry).parse(values, TypedRequest(names, roles=frozenset({("user_id", Role.ID)})))
    lines = [line for line, _ in table.originals(np.arange(table.height))]
    assert lines == sorted(lines)
    found = dict(zip(lines, zip(*table.columns.values(), strict=True), strict=True))
    found |= {each.line: each.reason for each in table.broken}
    return [found[line] for line in range(len(values))]


def framed(number, body=b""):
    return b"\0" + number.to_bytes(4, "big") + body


def rewritten(layout, bodies):
    sizes = np.array([len(body) for body in bodies])
    data = np.frombuffer(b"".join([*bodies, b"\0"]), np.uint8)
    block, faults = as_json_lines(data, np.cumsum(sizes) - sizes, np.cumsum(sizes), layout.layout)
    lines = iter(block.split(b"\n"))
    return [None if fault else json.loads(next(lines).decode(errors="replace")) for fault in faults]


def damaged(chance, body):
    place = chance.randrange(len(body) + 1)
    return body[:place] + chance.randbytes(chance.randrange(3)) + body[place + chance.choice([0, 1, 1, 999]) :]


def test_all_formats_in_one_batch_give_the_same_events(registry, tmp_path):
    source = """syntax = "proto3"; import "google/protobuf/timestamp.proto";
        message Order { google.protobuf.Timestamp timestamp = 1; string userId = 2; string advertiser_id = 3;
        float value = 4; }"""
    order = compile_messages(tmp_path, {"order.proto": source})("Order")
    event = {"timestamp": NOON, "user_id": 'a"nn\\é', "advertiser_id": "shop", "value": Decimal("19.99")}
    as_json = event | {"timestamp": NOON.isoformat(), "value": 19.99}
    values = [
        avro_writer(registry.url, ORDER)(event),
        json.dumps(as_json).encode(),
        protobuf_writer(registry.url, order)(
            order(timestamp=NOON, userId=event["user_id"], advertiser_id="shop", value=19.99)
        ),
        json_writer(registry.url)(as_json),
        json.dumps({"schema": {"type": "struct"}, "payload": as_json}).encode(),
        avro_writer(registry.url, ORDER)(event | {"user_id": None}),
        b"",
    ]
    mapper, decoder = Mapper(config_of(), ["conversion"]), decoder_of(registry)
    mapped = mapper.map(decoder.parse(values * 3, mapper.request))
    assert (
        mapped.events["conversion"].rows() == [(instant(NOON.isoformat()), None, event["user_id"], "shop", 19.99)] * 15
    )
    assert [(each.line, each.reason) for each in mapped.rejections[-2:]] == [(19, "missing_user_id"), (20, "not_json")]
    asked = len(registry.requests)
    decoder.parse(values, mapper.request)
    assert len(registry.requests) == asked


@pytest.mark.parametrize(
    ("schema", "value", "text"),
    [
        (MILLIS, NOON, "2026-01-02T12:00:00.250000Z"),
        ({"type": "long", "logicalType": "timestamp-nanos"}, -1, "1969-12-31T23:59:59.999999Z"),
        ({"type": "long", "logicalType": "local-timestamp-micros"}, 86_400_000_001, "1970-01-02T00:00:00.000001"),
        ({"type": "int", "logicalType": "date"}, date(2024, 2, 29), "2024-02-29"),
        *((MONEY, Decimal(text), text) for text in ("0", "-0.0128", "1200", "-25.6", "1" + "0" * 33)),
        ({"type": "fixed", "name": "F", "size": 8, "logicalType": "decimal", "precision": 9}, Decimal(-7), "-7"),
        ({"type": "fixed", "name": "U", "size": 16, "logicalType": "uuid"}, b"\1" * 16, str(uuid.UUID("01" * 16))),
        (
            record("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes"),
            {"scale": 2, "value": b"\3\xe9"},
            "10.01",
        ),
        (
            record("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes"),
            {"scale": -2, "value": b"\5"},
            "500",
        ),
        ({"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}, 1, "1970-01-01T00:00:00.000001"),
        ("float", 0.1, "0.1"),
        ("long", -(2**63), str(-(2**63))),
    ],
)
def test_avros_logical_types(registry, schema, value, text):
    assert cells(registry, [avro_writer(registry.url, record("R", x=schema))({"x": value})], "x") == [(text,)]


def test_every_day_is_spelled_as_numpy_spells_it():
    days = np.arange("1899-12-25", "2101-01-05", dtype="datetime64[D]")
    bodies = []
    for day in days.astype(int).tolist():
        fastavro.schemaless_writer(body := io.BytesIO(), "int", day)
        bodies.append(body.getvalue())
    layout = avro_layout('{"type": "int", "logicalType": "date"}', (), Asked())
    assert rewritten(layout, bodies) == days.astype(str).tolist()


def test_an_avro_topic_evolves(registry):
    first = avro_writer(registry.url, record("E", uid="int", gone="string"))
    context = record("Context", utm={"type": "map", "values": "string"}, items={"type": "array", "items": "long"})
    second = avro_writer(registry.url, record("E", context=["null", context], user=("string", {"aliases": ["uid"]})))
    values = [
        first({"uid": 7, "gone": "x"}),
        second({"user": "8", "context": {"utm": {"source": "news"}, "items": [4, 5]}}),
    ]
    values += [second({"user": "9", "context": None}), first({"uid": 1, "gone": ""})]
    assert cells(registry, values, "uid", "Context.utm.source", "context.items.1") == [
        ("7", None, None),
        ("8", "news", "5"),
        ("9", None, None),
        ("1", None, None),
    ]


def test_an_avro_schema_may_refer_to_others_and_be_a_union_of_events(registry):
    client = SchemaRegistryClient({"url": registry.url})
    client.register_schema("a/click", Schema(json.dumps(record("ads.Click", user_id="string")), "AVRO"))
    union = json.dumps(["ads.Click", record("ads.Sale", user_id="long", click="Click")])
    number = client.register_schema("all", Schema(union, "AVRO", [SchemaReference("ads.Click", "a/click", 1)]))
    values = [framed(number, b"\0\2a"), framed(number, b"\2\x0e\2b")]
    assert cells(registry, values, "user_id", "click.user_id") == [("a", None), ("7", "b")]


def random_avro(chance, names, depth=0):
    """A schema, and a function that makes a value of it."""
    kind = chance.choice(["record", "array", "map", "union"] * (depth < 4) + ["scalar"] * depth)
    inner = [random_avro(chance, names, depth + 1) for _ in range(0 if kind == "scalar" else chance.randint(1, 4))]
    if kind == "record":
        schema = record(f"R{next(names)}", **{f"f{n}": each for n, (each, _) in enumerate(inner)})
        return schema, lambda: {f"f{n}": make() for n, (_, make) in enumerate(inner)}
    if kind == "scalar":
        return chance.choice(
            [
                ("long", lambda: chance.getrandbits(chance.randint(1, 63)) * chance.choice([1, -1])),
                ("double", lambda: chance.uniform(-1, 1) * 10 ** chance.randint(-300, 300)),
                ("string", lambda: "".join(chance.choices('a"\\\n\0é😀', k=chance.randrange(5)))),
                ("boolean", lambda: chance.random() < 0.5),
                ({"type": "enum", "name": f"E{next(names)}", "symbols": ["A", "B"]}, lambda: chance.choice("AB")),
            ]
        )
    item, make = inner[0]
    if kind == "union":
        return (item, make) if isinstance(item, list) else (["null", item], lambda: chance.choice([None, make()]))
    if kind == "array":
        return {"type": "array", "items": item}, lambda: [make() for _ in range(chance.randrange(3))]
    return {"type": "map", "values": item}, lambda: {f'k"{n}': make() for n in range(chance.randrange(3))}


@pytest.mark.parametrize("seed", range(40))
def test_avro_agrees_with_fastavro_whatever_lies_beside_a_record(seed):
    chance, names = random.Random(seed), iter(range(10**6))
    (skipped, make_skipped), (kept, make_kept) = random_avro(chance, names), random_avro(chance, names)
    schema, bodies, expected = record("Top", skipped=skipped, kept=kept), [], []
    for _ in range(30):
        expected.append({"kept": make_kept()})
        fastavro.schemaless_writer(body := io.BytesIO(), schema, expected[-1] | {"skipped": make_skipped()})
        bodies += [body.getvalue(), damaged(chance, body.getvalue()), body.getvalue()[:-1], body.getvalue() + b"\0"]
    found = rewritten(avro_layout(json.dumps(schema), (), Asked.by(Request(("kept",)))), bodies)
    assert found[::4] == expected and found[2::4] == found[3::4] == [None] * 30


def test_avro_blocks_with_sizes_and_records_past_the_limits(registry):
    def register(schema):
        return registry.register("s", {"schema": json.dumps(schema)})

    lists, nulls = (register(record("R", x={"type": "array", "items": item})) for item in ("int", "null"))
    chain, text = register(record("R", x=["null", "R"])), register(record("R", x="string"))
    values = [framed(lists, b"\3\4\2\4\2\6\0"), framed(nulls, b"\xfe" * 8 + b"\1\0"), framed(chain, b"\2" * 99 + b"\0")]
    values.append(framed(text, b"\x80\x80\x40" + b"\1" * 2**19))
    assert cells(registry, values, "x.2", "x.x") == [("3", None), "bad_record", "too_deep", "too_large"]


def test_a_batch_larger_than_the_buffer():
    layout = avro_layout(json.dumps(record("R", x="string", y="float")), (), Asked())
    assert (
        rewritten(layout, [b"\xc0\x9a\x0c" + b"a" * 100_000 + bytes(4)] * 100) == [{"x": "a" * 100_000, "y": 0}] * 100
    )


@pytest.mark.parametrize("as_source", [False, True])
def test_protobuf_from_a_registry_that_compiles_and_one_that_does_not(registry, message, as_source):
    click, first = message("shop.Outer.Click"), message("shop.First")
    full = click(
        timestamp={"seconds": 86_400, "nanos": 5000}, user_id=-5, site="VIDEO", bid={}, rank=0, slot=3, phone=""
    )
    full.context.path.extend([4, -9])
    full.context.tags["utm"] = "mail"
    full.extra.update({"a": {"b": [1.5, "x"]}, "none": None})
    full.seen.add(page="p"), full.seen.add(page="q")
    write = protobuf_writer(registry.url, click)
    values = [
        write(full),
        write(click()),
        write(click(site=9)),
        protobuf_writer(registry.url, first)(first(user_id="u")),
    ]
    for schema in registry.schemas if as_source else ():
        name = base64.b64decode(schema["schema"])[2:14].decode(errors="replace")
        schema["schema"] = SOURCES.get(name, schema["schema"])
    names = "timestamp user_id site bid rank slot context.path.1 context.tags.utm extra.a.b.0 extra.none seen.1.page"
    nothing = (None,) * 5
    assert cells(registry, values, *names.split()) == [
        ("1970-01-02T00:00:00.000005Z", "-5", "VIDEO", "0", "0", "3", "-9", "mail", "1.5", None, "q"),
        # An absent number is 0, but an absent id is missing.
        (None, None, "NEWS", None, None, "0", *nothing),
        (None, None, "9", None, None, "0", *nothing),
        (None, "u", None, None, None, None, *nothing),
    ]


def test_protobufs_amounts(registry):
    source = """syntax = "proto3"; import "confluent/type/decimal.proto"; import "confluent/meta.proto";
        import "google/type/money.proto";
        message M { confluent.type.Decimal a = 1 [(confluent.field_meta) = { doc: "x" }]; google.type.Money b = 2; }"""
    number = registry.register("m", {"schema": source, "schemaType": "PROTOBUF"})
    parts = Packed(value=b"\xfc\x17", scale=2), Money(currency_code="EUR", units=0, nanos=-50_000_000)
    body = b"".join(bytes([n * 8 + 2, part.ByteSize()]) + part.SerializeToString() for n, part in enumerate(parts, 1))
    assert cells(registry, [framed(number, b"\0" + body)], "a", "b") == [("-10.01", "-0.05")]


def test_protobuf_agrees_with_its_library_whatever_lies_beside_a_record(message):
    chance, plain = random.Random(0), message("shop.Plain")

    def make(depth):
        def number(bits, signed=False):
            return chance.getrandbits(chance.randrange(bits)) * (chance.choice([1, -1]) if signed else 1)

        def some(one):
            return [one() for _ in range(chance.randrange(3))]

        numbers = zip("abcdefg", (32, 65, 64, 33, 32, 65, 64), (1, 0, 1, 0, 1, 0, 1), strict=True)
        return {name: number(bits, signed) for name, bits, signed in numbers} | {
            "h": chance.choice([0, chance.random()]),
            "i": chance.random() < 0.5,
            "j": chance.choice(["", 'é"\n']),
            "k": chance.randbytes(chance.randrange(3)),
            "l": some(lambda: number(64, True)),
            "m": some(str),
            "n": some(chance.random),
            "o": some(lambda: make(depth + 1)) if depth < 2 else [],
        }

    def spelled(each):
        found = {name: getattr(each, name) for name in "abcdefghij"} | {
            name: list(getattr(each, name)) for name in "lmn"
        }
        return found | {"k": each.k.hex(), "o": list(map(spelled, each.o))}

    sound = [plain(**make(0)).SerializeToString() for _ in range(300)]
    # Two messages in a row are one, in which the later values count.
    sound += [sound[n] + sound[n + 1] for n in range(50)]
    broken = [damaged(chance, body) for body in sound]
    layout = protobuf_layout(
        descriptors_of(base64.b64encode(plain.DESCRIPTOR.file.serialized_pb).decode(), {}), Asked()
    )
    found = rewritten(layout, [b"\2\4" + body for pair in zip(sound, broken, strict=True) for body in pair])
    assert found[::2] == [spelled(plain.FromString(body)) for body in sound]
    refused = [body for body, result in zip(broken, found[1::2], strict=True) if result is None]
    assert len(refused) > 100
    for body in refused:
        with pytest.raises(DecodeError):
            plain.FromString(body)
    assert rewritten(layout, [b"", b"\2\6", b"\4\4\0", b"\1"]) == [None] * 4


def test_what_is_held_against_a_record(registry):
    sound = avro_writer(registry.url, record("R", x="int"))({"x": 1})
    schemas = [{"schema": "{"}, {"schema": '"Nowhere"'}, {"schema": "x", "schemaType": "THRIFT"}]
    schemas.append({"schema": "message {", "schemaType": "PROTOBUF"})
    values = [framed(registry.register("s", schema)) for schema in schemas]
    values += [framed(99), framed(2**32 - 1), sound[:5], b"\0\0", sound]
    assert cells(registry, values, "x") == [
        *["bad_schema"] * 4,
        *["unknown_schema"] * 2,
        "bad_record",
        "not_json",
        ("1",),
    ]
    assert cells(registry, [sound[:5]], "x") == ["bad_record"]
    (rejection,) = RecordDecoder(config_of()).parse([sound], Request(("x",))).broken
    assert "set schema_registry.url" in rejection.detail


def test_a_reference_cannot_name_a_file_elsewhere(registry, tmp_path):
    registry.register("other", {"schema": "x", "schemaType": "PROTOBUF"})
    references = [{"name": str(tmp_path / "written"), "subject": "other", "version": 1}]
    number = registry.register("s", {"schema": "message M {}", "schemaType": "PROTOBUF", "references": references})
    assert cells(registry, [framed(number, b"\0")], "x") == ["bad_schema"] and not (tmp_path / "written").exists()


@pytest.mark.parametrize("failure", [401, 404, 429, 500, 200, None])
def test_the_registrys_failure_is_not_held_against_a_record(registry, failure):
    write, decoder = avro_writer(registry.url, record("R", x="int")), decoder_of(registry)
    known, new = write({"x": 1}), avro_writer(registry.url, record("R", x="long"))({"x": 2})
    decoder.parse([known], request := Request(("x",)))
    registry.failing = failure
    if failure is None:
        registry.stop()
    with pytest.raises(RegistryUnreachableError, match="nothing is lost"):
        decoder.parse([known, new], request)
    assert decoder.parse([known], request).height == 1
    if failure is None:
        registry.start()
        time.sleep(1.1)
        assert decoder.parse([known, new], request).columns["x"].to_list() == ["1", "2"]


def test_an_encrypting_rule_is_pointed_out(registry, caplog):
    rules = {"domainRules": [{"name": "pii", "type": "ENCRYPT", "tags": ["PII"]}]}
    schema = {"schema": json.dumps(record("R", x="int"))}
    cells(registry, [framed(registry.register("s", schema), b"\2")], "x")
    assert not caplog.text
    cells(registry, [framed(registry.register("s", schema | {"ruleSet": rules}), b"\2")], "x")
    assert "encrypt" in caplog.text


def test_a_stored_plan_holds_nothing_of_the_registry():
    config = config_of(schema_registry={"url": "http://127.0.0.1:8081", "password": FromEnvironment("secret")})
    assert "secret" not in json.dumps(plan_settings(config))
    assert with_plan(config, plan_settings(config_of())).schema_registry == config.schema_registry


def test_credentials_and_a_second_address(project):
    with StandInRegistry("Basic " + base64.b64encode(b"key:hunter2").decode()) as registry, StandInRegistry() as sick:
        sick.failing = 503
        number = registry.register("s", {"schema": json.dumps(record("R", x="int"))})
        project.configure(schema_registry={"url": f"{sick.url}, {registry.url}/", "username": "key"})
        config = load_config(project.config, environment={"STREAM_ATTR_SCHEMA_REGISTRY__PASSWORD": "hunter2"})
        assert RecordDecoder(config).parse([framed(number, b"\2")], Request(("x",))).height == 1
    assert "hunter2" not in repr(config)
    with pytest.raises(ConfigError, match="no credentials in it") as refused:
        config_of(schema_registry={"url": "http://key:hunter2@127.0.0.1"})
    assert "hunter2" not in str(refused.value)


def test_a_schema_is_unknown_only_if_every_address_says_so(registry):
    sound, request = (
        framed(registry.register("s", {"schema": json.dumps(record("R", x="int"))}), b"\2"),
        Request(("x",)),
    )
    with StandInRegistry() as lagging:
        config = config_of(schema_registry={"url": [lagging.url, registry.url]})
        table = RecordDecoder(config).parse([sound, framed(99)], request)
        assert table.height == 1 and [each.reason for each in table.broken] == ["unknown_schema"]
        registry.failing = 503
        with pytest.raises(RegistryUnreachableError, match="503"):
            RecordDecoder(config).parse([sound], request)


def test_the_last_of_two_equal_keys_counts_as_in_fastavro():
    schema, body = {"type": "map", "values": "float"}, b"\6\2a\0\0\x80\x3f\2b\0\0\0\x40\2a\0\0\x40\x40\0"
    data, layout = np.frombuffer(body, np.uint8), avro_layout(json.dumps(schema), (), Asked()).layout
    table = parse_lines(as_json_lines(data, np.array([0]), np.array([len(body)]), layout)[0], Request(("a", "b")))
    assert {name: float(each[0]) for name, each in table.columns.items()} == {"a": 3, "b": 2}
    assert fastavro.schemaless_reader(io.BytesIO(body), schema) == {"a": 3, "b": 2}
