"""Kafka Connect's envelope and Debezium's change events."""

import base64
import json

import polars as pl
import pytest

from stream_attr.events.records.spelling import from_base64
from tests.events.test_cleaning import REVENUE


def packed(number):
    return base64.b64encode(number.to_bytes(number.bit_length() // 8 + 1, "big", signed=True)).decode()


def schema(scale):
    total = {"field": "total", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal"}
    return {
        "type": "struct",
        "fields": [{"field": "id", "type": "int32"}, total | {"parameters": {"scale": str(scale)}}],
    }


def order(number, total, user="ann"):
    return {"id": number, "user_id": user, "at": 1767344400000000, "total": total}


def change(operation, row, scale=2, table="orders"):
    described = {"type": "struct", "fields": [schema(scale) | {"field": "after"}]}
    return {"schema": described, "payload": {"after": row, "op": operation, "source": {"table": table}}}


def read(project, records, prefix, *, sort_keys=False, **settings):
    names = {"timestamp": "at", "user_id": "user_id", "id": "id", "value": "total"}
    columns = {field: prefix + name for field, name in names.items()}
    mapping = {"columns": columns, "constants": {"advertiser_id": "shop"}, **settings}
    project.configure(query=REVENUE, privacy={"bound": 9}, input={"conversions": mapping})
    project.conversions = project.write("c.jsonl", "\n".join(json.dumps(each, sort_keys=sort_keys) for each in records))


def test_integers_in_base64():
    numbers = [0, 1, -1, 127, 128, -128, -129, 1000, 2**63, -(10**30), 10**35]
    spelled = from_base64(pl.Series([*map(packed, numbers), "12.5", None, "a"]), 2)
    assert spelled.to_list() == [*(f"{number}e-2" for number in numbers), "12.5", None, "a"]


@pytest.mark.parametrize("sort_keys", [False, True])
@pytest.mark.parametrize("prefix", ["after.", "payload.after."])
def test_each_amount_is_read_by_its_own_records_schema(project, prefix, sort_keys):
    # The third is AYA5 in base64, which could pass for 5 in the currency AYA.
    amounts = [(packed(1050), 2), (packed(20_000), 4), (packed(98_361), 3), (1000, 2), (None, 2)]
    records = [change("c", order(n, total), scale) for n, (total, scale) in enumerate(amounts)]
    read(project, records, prefix, sort_keys=sort_keys)
    assert project.totals() == {(2,): 1110.861}


def test_a_bare_amount_is_not_base64_because_another_field_spells_it(project):
    read(project, [change("c", order("1000", 1000))], "after.")
    assert project.totals() == {(2,): 1000}


@pytest.mark.parametrize("prefix", ["", "payload."])
@pytest.mark.parametrize(
    ("name", "at", "day"),
    [
        ("io.debezium.time.Timestamp", 1767394800_000, 3),
        ("io.debezium.time.MicroTimestamp", 1767394800_000_000, 3),
        ("io.debezium.time.NanoTimestamp", 1767394800_000_000_000, 3),
        ("org.apache.kafka.connect.data.Timestamp", 1767394800_000, 2),
    ],
)
def test_debeziums_wall_clock_is_read_in_the_zone_that_is_set(project, prefix, name, at, day):
    """The numbers count to 23:00 on 2 January."""
    described = {"type": "struct", "fields": [{"field": "at", "type": "int64", "name": name}]}
    read(project, [{"schema": described, "payload": order(1, 5) | {"at": at}}], prefix, timezone="America/Chicago")
    assert project.totals() == {(day,): 5}


def test_records_with_and_without_an_envelope_may_mix(project):
    records = [
        {"schema": schema(1), "payload": order(1, packed(15))},
        order(2, 2),
        {"schema": None, "payload": order(3, 4)},
    ]
    read(project, [*records, {"schema": None, "payload": None}, {"payload": order(4, 8)}], "")
    assert project.totals("--max-rejected", 2) == {(2,): 7.5}


def test_without_a_schema_the_error_names_the_setting(project):
    records = [{"after": order(1, packed(1000)), "op": "r"}]
    read(project, records, "after.")
    assert "value = { base64_scale = 2 } under [input.conversions.clean]" in project.replay(status=1).err
    read(project, records, "after.", clean={"value": {"base64_scale": 2}})
    assert project.totals() == {(2,): 10}


@pytest.mark.parametrize(("operation", "name"), [("u", "update"), ("d", "delete")])
@pytest.mark.parametrize("where", [{}, {"payload.op": ["c", "u", "r"]}, {"payload.after.user_id": "ann"}])
def test_updates_and_deletes_are_refused_by_name(project, operation, name, where):
    records = [change("c", order(1, 10)), change(operation, order(1, 25) if operation == "u" else None)]
    read(project, records, "payload.after.", where=where)
    said = project.replay(status=1).err
    assert f"Debezium {name}" in said and 'where = { "payload.op" = ["c", "r"] }' in said
    read(project, records, "payload.after.", where={"payload.op": ["c", "r"]})
    assert project.totals() == {(2,): 10}


def test_another_tables_changes_do_not_matter(project):
    read(
        project,
        [change("c", order(1, 10)), change("d", None, table="carts")],
        "after.",
        where={"source.table": "orders"},
    )
    assert project.totals() == {(2,): 10}


def test_base64_scale_leaves_a_plain_amount_alone(project):
    records = [order(n, total) for n, total in enumerate([packed(1050), 1250, "2000", 12.5, "null"])]
    read(project, records, "", clean={"value": {"base64_scale": 2}})
    assert project.totals() == {(2,): 3273}


def test_types_are_found_inside_lists_and_maps(project):
    item = schema(2)["fields"][1]
    fields = [
        {"field": "items", "type": "array", "items": schema(2)},
        {"field": "sums", "type": "map", "keys": {"type": "string"}, "values": item},
        {"field": "slots", "type": "map", "keys": {"type": "int32"}, "values": item},
    ]
    row = {"items": [{"total": packed(1050)}], "sums": {"net": packed(250)}, "slots": [[7, packed(100)]]}
    records = [{"schema": {"type": "struct", "fields": fields}, "payload": order(1, None) | row}]
    for path, total in (("items.0.total", 10.5), ("sums.net", 2.5)):
        read(project, records, "", clean={"value": {"fallback": path}})
        assert project.totals() == {(2,): total}
    read(project, records, "", clean={"value": {"fallback": "slots.7"}})
    assert "map with keys that are not text" in project.replay(status=1).err
