"""A name that began before version 0.3 keeps its spelling of ids, and can tell how its rows were read then."""

import io
import json
from dataclasses import replace
from datetime import date, time
from decimal import Decimal

import fastavro
import polars as pl
import pytest

from scripts.support.serializers import record
from stream_attr.config.id_reading import began_before_0_3, id_reading, reading_for, with_former_ids
from stream_attr.config.identity import changed_settings, fixed_settings
from stream_attr.config.plans import Timeline
from stream_attr.events.mapping import Mapper
from stream_attr.events.table import Table
from tests.events.test_record_types import big_decimal, logical, read_file
from tests.helpers import config_of

REVENUE = [{"name": "value", "metric": "value", "value_cap": 5000}]
NOON = 1_767_268_800_000_000


def mapped(columns, former=None, *, old=True, query=REVENUE, **settings):
    config = config_of(input={"conversions": settings}, query=query)
    height = len(next(iter(columns.values())))
    usual = {"timestamp": "2026-01-01T12:00:00Z", "user_id": "ann", "advertiser_id": "shop"}
    columns = {name: [value] * height for name, value in usual.items()} | columns
    series = [
        {name: pl.Series(name, values, pl.String) for name, values in each.items()} for each in (columns, former or {})
    ]
    table = Table(series[0], height, lambda rows: [(row, b"row") for row in rows.tolist()], height)
    return Mapper(with_former_ids(config) if old else config, ["conversion"]).map(replace(table, former=series[1]))


@pytest.mark.parametrize(
    ("recorded", "old"), [(None, False), ("", True), ("placeholders 1", True), ("placeholders 1, types 1", False)]
)
def test_a_name_keeps_the_reading_that_it_recorded(recorded, old):
    config, warning = reading_for(config_of(), recorded)
    assert began_before_0_3(config) == old and bool(warning) == (recorded == "")
    assert recorded in (None, id_reading(config))


def test_a_nightly_job_reads_as_it_began_and_goes_on_with_the_same_file():
    config = config_of()
    old = Timeline.decode(Timeline.begin(with_former_ids(config)).encode(), config)
    assert began_before_0_3(old.reading) and not began_before_0_3(Timeline.begin(config).reading)
    assert not changed_settings(old.fixed, fixed_settings(config))
    assert changed_settings(old.fixed, fixed_settings(config_of(input={"clean": {"user_id": {"case": "lower"}}})))


def test_only_ids_keep_their_spelling_and_only_under_an_old_name():
    today = {"user_id": ["a-b"], "advertiser_id": ["7"], "id": ["1"], "value": ["12.8"]}
    then = {"user_id": ["ab"], "advertiser_id": ["7.0"], "id": [None], "value": ["4050004"]}
    old, new = mapped(today, then), mapped(today, then, old=False)
    assert old.events["conversion"][list(today)].rows() == [("ab", "7.0", None, 12.8)]
    assert old.former["conversion"][list(today)].rows() == [("ab", "7.0", None, 4050004)]
    assert old.former_ids == {"user_id", "advertiser_id", "id"}
    assert new.events["conversion"][list(today)].rows() == [("a-b", "7", "1", 12.8)]
    assert not new.former and not new.former_ids and not mapped(today).former


def test_former_events_stand_row_for_row_and_have_no_time_where_there_was_none():
    today = {"user_id": ["a", "b", "c", "d", "e"], "value": ["1", "x", "3", "4", "5"], "day": ["x"] * 5}
    then = {"user_id": ["a", "b", None, "d", "e"], "value": ["10", "20", "30", "?", "50"], "day": [*"xxxxy"]}
    result = mapped(today, then, where={"day": "x"})
    assert result.events["conversion"]["user_id"].to_list() == ["a", "c", "d", "e"]
    assert result.former["conversion"]["timestamp", "value"].rows() == [(NOON, 10), *[(None, None)] * 3]
    assert [each.line for each in result.rejections] == [1] and not result.former_ids


def test_settings_written_for_the_former_spelling_still_hold():
    today, then = {"user_id": ["a-1", "b-2", "c-3", "d-4"]}, {"user_id": ["a1", "b2", "c3", "d4"]}
    result = mapped(today, then, clean={"user_id": {"exclude": ["a1", "b-2"], "missing": "c3"}})
    assert result.events["conversion"]["user_id"].to_list() == ["d4"]
    assert mapped(today, then, where={"user_id": ["a1", "b-2"]}).events["conversion"].height == 2


def test_empty_values_are_counted_where_they_matter():
    columns = {"value": [None, "N/A", "0", "5", None], "user_id": [*"abcd", None]}
    assert mapped(columns).empty_values == 2
    assert mapped(columns, clean={"value": {"default": 3}}).empty_values == 1
    assert mapped(columns, query=[{"name": "count", "metric": "count"}]).empty_values == 0


def events_of(name, data, **mapping):
    """As a new name and as an old one read the file."""
    config = config_of(input={"timezone": "Europe/Berlin", "conversions": mapping}, query=REVENUE)
    return [read_file(Mapper(each, ["conversion"]), name, data) for each in (config, with_former_ids(config))]


def test_an_avro_file_gives_its_rows_as_version_0_2_read_them():
    fields = {"day": logical("int", "date"), "clock": logical("int", "time-millis"), "user_id": "string"}
    schema = record("Order", **fields, value=logical("bytes", "big-decimal"), advertiser_id="string")
    row = {"day": date(2026, 1, 1), "clock": time(13), "user_id": "ann", "advertiser_id": "shop"}
    fastavro.writer(file := io.BytesIO(), schema, [row | {"value": big_decimal(Decimal(v))} for v in ("12.80", "0.10")])
    new, old = events_of("o.avro", file.getvalue(), columns={"timestamp": "day", "id": "clock"})
    midnight = NOON - 13 * 3_600_000_000
    assert new.events["conversion"]["id", "value"].rows() == [("13:00:00", 12.8), ("13:00:00", 0.1)]
    assert old.events["conversion"]["id", "value"].rows() == [("46800000", 12.8), ("46800000", 0.1)]
    assert old.former["conversion"]["timestamp", "value"].rows() == [(midnight, 4050004), (None, None)]
    assert not new.table.former
    published = [json.loads(each.table.originals(each.rows["conversion"])[0][1]) for each in (new, old)]
    assert [(each["clock"], each["value"]) for each in published] == [("13:00:00", 12.8), (46_800_000, 12.8)]
    mapping = {"columns": {"timestamp": ["day", "clock"]}, "where": {"day": "2026-01-01"}}
    for each in events_of("o.avro", file.getvalue(), **mapping):
        assert each.events["conversion"]["timestamp"].to_list() == [NOON] * 2


@pytest.mark.parametrize("prefix", ["", "payload."])
def test_connects_json_gives_its_rows_as_version_0_2_read_them(prefix):
    decimal = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    fields = [{"field": "at", "type": "int64", "name": "io.debezium.time.MicroTimestamp"}]
    fields += [decimal | {"field": name} for name in ("user", "total")]
    row = {"at": NOON + 3_600_000_000, "user": "Arw=", "total": "A+g="}
    data = json.dumps({"schema": {"type": "struct", "fields": fields}, "payload": row}).encode()
    columns = {"timestamp": f"{prefix}at", "user_id": f"{prefix}user", "value": f"{prefix}total"}
    new, old = events_of("o.jsonl", data, columns=columns, constants={"advertiser_id": "shop", "id": ""})
    assert new.events["conversion"].rows() == [(NOON, None, "7", "shop", 10)]
    assert old.events["conversion"].rows() == old.former["conversion"].rows() == [(NOON, None, "Arw=", "shop", 10)]


def test_a_plain_amount_was_once_taken_for_base64():
    result = mapped({"value": ["1250", "A+g="]}, clean={"value": {"base64_scale": 2}})
    assert result.events["conversion"]["value"].to_list() == [1250, 10]
    assert result.former["conversion"]["value"].to_list() == [-26587, 10]
