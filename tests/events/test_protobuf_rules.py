"""Protobuf's rules for maps, merging and presence, and what an old name keeps of version 0.2's reading."""

import base64
import json
from random import Random

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.json_format import MessageToDict

from scripts.support.registry import StandInRegistry
from scripts.support.serializers import compile_messages, protobuf_writer
from stream_attr.config.id_reading import with_former_ids
from stream_attr.events.mapping import Mapper
from stream_attr.events.records.decoder import RecordDecoder
from tests.events.test_record_types import COMMON_TYPES
from tests.events.test_records import cells, framed
from tests.helpers import config_of

SOURCES = {
    "rules.proto": """syntax = "proto3"; package rules; import "google/protobuf/struct.proto";
        import "google/type/money.proto"; import "google/type/date.proto";
        message Event {
          message Buyer { string id = 1; string city = 2; }
          message Param { oneof kind { string string_value = 1; int64 int_value = 2; } }
          Buyer buyer = 1; map<string, google.protobuf.Value> extra = 2; map<int32, string> slots = 3;
          map<string, double> bids = 4; google.type.Money price = 5; google.type.Date day = 6;
          oneof device { string phone = 7; string laptop = 8; } map<string, Param> params = 9;
          repeated google.type.Money prices = 10; map<bool, Buyer> flags = 11; string timestamp = 12;
          map<string, string> tags = 13;
        }""",
    "edition.proto": """edition = "2023"; package edition; option features.field_presence = IMPLICIT;
        message Event { message Part { string name = 1; Part inner = 2 [features.message_encoding = DELIMITED]; }
          int32 slot = 1; int32 rank = 2 [features.field_presence = EXPLICIT]; int64 user_id = 3;
          Part part = 4 [features.message_encoding = DELIMITED]; string after = 5; }""",
    "second.proto": """syntax = "proto2"; package second;
        message Event { optional int64 user_id = 1 [default = -1]; optional int32 slot = 2 [default = 4];
          optional int32 rank = 3; repeated group Item = 4 { optional string name = 5; } }""",
}


@pytest.fixture(scope="module")
def registry():
    with StandInRegistry() as registry:
        yield registry


@pytest.fixture(scope="module")
def message(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("proto")).joinpath("google/type").mkdir(parents=True)
    return compile_messages(folder, {name: path.read_text("utf-8") for name, path in COMMON_TYPES.items()} | SOURCES)


@pytest.fixture(scope="module")
def written(registry, message):
    """One record, of several messages in a row."""

    def write(*parts, of="rules.Event"):
        kind = message(of)
        frame = protobuf_writer(registry.url, kind)(kind())
        return frame + b"".join(kind(**part).SerializeToString() for part in parts)

    return write


def test_a_path_goes_into_every_kind_of_map(registry, written):
    record = {
        "extra": {"a": {"number_value": 1.5}, "7": {"struct_value": {"b": "deep"}}},
        "slots": {0: "zero", -3: "minus", 7: "seven"},
        "params": {"page": {"int_value": 4}},
        "flags": {True: {"id": "yes"}},
        "tags": {"only": "one"},
    }
    names = [
        "extra.a",
        "extra.7.b",
        "slots.0",
        "slots.-3",
        "slots.7",
        "slots.1",
        "params.page",
        "flags.true.id",
        "tags.0.value",
    ]
    expected = ("1.5", "deep", "zero", "minus", "seven", None, "4", "yes", "one")
    assert cells(registry, [written(record)], *names) == [expected]


def test_an_amount_or_a_date_is_one_value_and_has_fields(registry, written):
    price = {"currency_code": "EUR", "units": 12, "nanos": 800_000_000}
    record = written({"price": price, "prices": [price], "day": {"year": 2026, "month": 3, "day": 2}})
    assert cells(registry, [record], "price", "price.currencyCode", "day.month", "prices.0", "prices.0.units") == [
        ("12.8", "EUR", "3", "12.8", "12")
    ]


def test_a_record_in_parts_reads_as_the_library_merges_it(registry, message, written):
    pick = Random(0)

    def part():
        word = f"w{pick.random()}"
        choices = {
            "buyer": {pick.choice(["id", "city"]): word},
            "price": {pick.choice(["units", "nanos"]): pick.randint(1, 99)},
            "bids": {key: pick.random() for key in pick.sample("abcdé", 3)},
            "slots": {pick.randrange(2): word},
            "params": {"a": {"string_value": word}},
            "extra": {"a": {"struct_value": {"b": pick.random(), "c": pick.random()}}, "z": {"number_value": 0.5}},
            pick.choice(["phone", "laptop"]): word,
        }
        return dict(pick.sample(list(choices.items()), 3))

    def expected(record, name):
        found = MessageToDict(message("rules.Event").FromString(record[6:]), always_print_fields_with_no_presence=True)
        for step in name.split("."):
            found = (found or {}).get(step)
        return None if found is None else str(found)

    records = [written(*(part() for _ in range(pick.randint(1, 4)))) for _ in range(200)]
    names = [
        "buyer.id",
        "buyer.city",
        "price.units",
        "price.nanos",
        "bids.a",
        "bids.é",
        "slots.0",
        "extra.a.b",
        "extra.z",
        "phone",
        "laptop",
    ]
    for record, found in zip(records, cells(registry, records, *names, "params.a"), strict=True):
        # Python spells a small float with an exponent.
        assert [each and (each if each[0] == "w" else float(each)) for each in found] == [
            (each := expected(record, name)) and (each if each[0] == "w" else float(each))
            for name in (*names, "params.a.stringValue")
        ]


def test_presence_and_groups_follow_the_files_edition(registry, written):
    part = {"name": "outer", "inner": {"name": "inner"}}
    records = [written({}, of="edition.Event"), written({"part": part, "after": "x"}, of="edition.Event")]
    records.append(written({"item": [{"name": "p"}, {"name": "q"}]}, of="second.Event"))
    assert cells(registry, records, "slot", "rank", "user_id", "part.inner.name", "after", "item.1.name") == [
        ("0", None, None, None, "", None),
        ("0", None, None, "inner", "x", None),
        ("4", None, None, None, None, "q"),
    ]


def test_an_import_that_only_the_registry_has_costs_no_other_field(registry):
    fields = [
        {"name": "own", "number": 1, "type": "TYPE_MESSAGE", "type_name": ".vendor.Amount"},
        {"name": "level", "number": 2, "type": "TYPE_ENUM", "type_name": ".vendor.Level"},
        {"name": "inner", "number": 3, "type_name": "Inner"},
    ]
    inner = {"name": "Inner", "field": [{"name": "n", "number": 1, "type": "TYPE_INT32"}]}
    messages = [{"name": "M", "field": fields, "nested_type": [inner]}]
    file = FileDescriptorProto(name="default", dependency=["vendor.proto"], message_type=messages, syntax="proto3")
    schema = {"schema": base64.b64encode(file.SerializeToString()).decode(), "schemaType": "PROTOBUF"}
    record = framed(registry.register("vendor", schema), b"\0\x0a\0\x10\x07\x1a\2\x08\5")
    assert cells(registry, [record], "level", "inner.n") == [("7", "5")]
    assert cells(registry, [record], "own") == ["wrong_type"]


@pytest.mark.parametrize(
    ("user", "parts", "today", "formerly"),
    [
        ("tags.u", [{"tags": {"u": "first"}}, {"tags": {"u": "last"}}], "last", "first"),
        ("phone", [{"phone": "p"}, {"laptop": "l"}], "city", "p"),
        ("buyer.id", [{"buyer": {"id": "ann"}}], "ann", "city"),
        ("slots.7", [{"slots": {7: "ann"}}], "ann", "city"),
        ("extra.u", [{"extra": {"u": {"string_value": "ann"}}}], "ann", "city"),
        ("price.currency_code", [{"price": {"currency_code": "EUR"}}], "EUR", "city"),
    ],
)
def test_an_old_name_keeps_the_user_that_version_0_2_read(registry, written, user, parts, today, formerly):
    mapping = {"columns": {"user_id": user}, "constants": {"advertiser_id": "shop"}}
    mapping["clean"] = {"user_id": {"fallback": "buyer.city"}}
    config = config_of(input={"conversions": mapping}, schema_registry={"url": registry.url})
    plain = json.dumps({"timestamp": "2026-01-02", "buyer": {"city": "plain"}}).encode()
    records = [b"\0", written(*parts, {"timestamp": "2026-01-02", "buyer": {"city": "city"}}), plain]
    for settings, expected in ((config, today), (with_former_ids(config), formerly)):
        mapper = Mapper(settings, ["conversion"])
        mapped = mapper.map(RecordDecoder(settings).parse(records, mapper.request))
        assert mapped.events["conversion"]["user_id"].to_list() == [expected, "plain"]
