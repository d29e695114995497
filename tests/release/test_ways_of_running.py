"""Joint plans, tables of keys, path keys, a query's own rule and the profile: alike in replay, advance and a worker."""

import json
import time
from collections import Counter

import polars as pl
import pytest

from scripts.support.lab import as_cells, iso
from stream_attr import load_config
from stream_attr.core.calendar import iso as iso_of
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.reading import RowFilter, stored_rows, visible_releases
from stream_attr.release.profile import PROFILE
from stream_attr.runs.options import Options
from stream_attr.runs.replay.job import run_replay
from tests.helpers import config_of
from tests.nightly.conftest import at, day, nightly  # noqa: F401
from tests.release.events import CAMPAIGN, CHANNEL, random_log
from tests.stream.conftest import event, lab, live  # noqa: F401
from tests.stream.test_plans import applied, sleep_until

TABLE = "advertiser_id,campaign,value_cap\na,c0,40\na,c1,40\nb,c1,90\n"
PAIRS = {"by": ["advertiser_id", CAMPAIGN], "keys_from": "campaigns.csv"}
CHANNELS = {"by": [CHANNEL], "keys": {CHANNEL: ["p0", "p1"]}}
COUNT, REVENUE = {"name": "count"}, {"name": "revenue", "metric": "value", "value_cap": 5}
EVERYTHING = {
    "attribution": {"lookback": "1d"},
    "privacy": {"unit": "user", "bound": 2, "epoch": "2d", "profile_share": 0.2},
    "release": {"window": "6h", "end": day(3), "joint": True},
    "query": [
        {"name": "count", **PAIRS},
        {"name": "revenue", "metric": "value", "value_cap": 60, "value_min": -10, **PAIRS},
        {"name": "decayed", "metric": "value", "value_cap": 30, "rule": "time_decay", "half_life": "3h", **CHANNELS},
        {"name": "delay", "by": ["time_to_convert"], "buckets": {"time_to_convert": ["1h", "6h"]}},
        {"name": "paths", "by": ["path_length"], "buckets": {"path_length": [1, 2]}},
        {"name": "buyers", "metric": "users", **CHANNELS},
    ],
}


def recorded(folder):
    """Writes the table of keys and two logs, and gives the flags that name the logs."""
    (folder / "campaigns.csv").write_text(TABLE)
    config = config_of(query=[{"name": "any", "where": {CAMPAIGN: "*"}}])
    flags = []
    for kind, events in zip(("impressions", "conversions"), random_log(config, 0, users=150), strict=True):
        events = events.with_columns(pl.col("timestamp") // 1000, pl.col("user_id").str.head(2), id=pl.row_index())
        events.write_csv(folder / f"{kind}.csv")
        flags += [f"--{kind}", folder / f"{kind}.csv"]
    return flags


def cells(rows):
    rows = rows.select("query", "window_start", "key", "value").rows()
    return as_cells(
        {"query": query, "window_start": iso_of(start), "key": json.loads(key), "value": value}
        for query, start, key, value in rows
    )


def replayed(path, flags):
    given = {"impression": [flags[1]], "conversion": [flags[3]], "both": []}
    found = cells(run_replay(load_config(path), given, Options(exact=True)).rows)
    assert len({query for (query, *_), value in found.items() if value}) == 7
    return found


def stored(path):
    with Ledger(load_config(path)) as ledger:
        return stored_rows(ledger, visible_releases(ledger), RowFilter())


def profile_totals(rows):
    """By measure, and for the bound's measures by their bound too."""
    totals = Counter()
    for key, value in rows.filter(query=PROFILE)["key", "value"].rows():
        key = json.loads(key)
        totals[key["measure"] + (f" {key['at']}" if key["measure"] == "kept" else "")] += value
    return +totals


def test_nights_equal_a_replay(project):
    project.configure(**EVERYTHING)
    flags = recorded(project.folder)
    for until in (at(0, 6), day(1), at(2, 12), day(3)):
        project.run("advance", *flags, "--until", until, "--out", project.out, "--exact")
    assert cells(stored(project.config)) == replayed(project.config, flags)


def test_a_worker_equals_a_replay(lab):  # noqa: F811
    lab.configure(EVERYTHING)
    flags = recorded(lab.folder)
    lab.run("publish", *flags)
    lab.start("--exact")
    assert as_cells(lab.reports_through(day(3))) == cells(stored(lab.config)) == replayed(lab.config, flags)


def test_the_profile_outlives_a_change_of_queries_and_changes_itself_only_with_the_epoch(nightly):  # noqa: F811
    nightly.configure(privacy={"epoch": "3d", "profile_share": 0.2}, query=[COUNT])
    nightly.nights([0], "--exact")
    nightly.configure(privacy={"bound": 1, "profile_share": 0.5}, query=[REVENUE, COUNT], release={"joint": True})
    nightly.nights([1, 2], "--exact")
    # Two users convert once a day. Their first day's orders came before the query of values.
    first = {"kept 2": 4, "past_bound": 2, "reached": 4, "value": 2}
    assert profile_totals(stored(nightly.config)) == first
    nightly.nights([3], "--exact")
    nightly.configure(privacy={"profile_share": 0})
    nightly.nights([4, 5, 6], "--exact")
    assert profile_totals(stored(nightly.config)) == first | {"kept 1": 2, "past_bound": 6, "reached": 8, "value": 4}
    assert nightly.daily() == {0: 2, 1: 2, 3: 2, 6: 2}


def test_no_window_of_an_epoch_gives_the_queries_the_share_that_its_profile_takes(nightly):  # noqa: F811
    nightly.configure(privacy={"epoch": "3d", "profile_share": 0.25}, query=[COUNT])
    nightly.nights([0])
    nightly.configure(privacy={"epsilon": 2, "profile_share": 0})
    nightly.nights([1, 2, 3])
    rows = stored(nightly.config)
    assert rows.filter(query="count")["epsilon"].to_list() == [0.75, 1.5, 1.5, 2]
    assert rows.filter(query=PROFILE)["epsilon"].unique().to_list() == [0.5]
    adjusted = [row["adjusted"] for row in nightly.run("reports", "--adjust", "--format", "jsonl").rows]
    assert [each is None for each in adjusted] == [False, False, False, True]


def test_a_workers_profile_outlives_a_change_of_queries(live):  # noqa: F811
    # Without an epoch or an end, a stretch has seven windows.
    live.configure({"query": [COUNT], "privacy": {"profile_share": 0.2}})
    live.start("--exact").wait_ready()
    live.send(live.impressions, [event("i", seconds=1)])
    live.send(live.conversions, [event("c0", seconds=1.1, value=7)])
    live.reports_through(iso(time.time() + 2))
    sleep_until(applied(live, {"query": [REVENUE, COUNT], "release": {"joint": True}})[1])
    live.send(live.conversions, [event(f"c{n}", seconds=1, value=7) for n in (1, 2)])
    live.reports_through(iso(time.time() + 9))
    rows = stored(live.config)
    assert profile_totals(rows) == pytest.approx({"kept 2": 2, "past_bound": 1, "reached": 2, "value": 1})
    assert [rows.filter(query=name)["value"].sum() for name in ("count", "revenue")] == [2, 5]
