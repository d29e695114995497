"""A name that began before version 0.3 keeps its spelling of ids, and can tell how its rows were read then."""

from dataclasses import replace

import polars as pl
import pytest

from stream_attr.config.id_reading import began_before_0_3, id_reading, reading_for, with_former_ids
from stream_attr.config.identity import changed_settings, fixed_settings
from stream_attr.config.plans import Timeline
from stream_attr.events.mapping import Mapper
from stream_attr.events.table import Table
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
