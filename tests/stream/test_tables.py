"""A shard's tables through changes of plan, with everything expired as early as it may be. No broker is needed."""

import json
from collections import Counter
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from stream_attr.config.plans import Timeline
from stream_attr.core.arrivals import mark_late
from stream_attr.core.calendar import DAY
from stream_attr.core.columns import KINDS
from stream_attr.core.engine import attribute
from stream_attr.release.measure import measure
from stream_attr.release.profile import PROFILE_POSITION
from stream_attr.release.totals import merge
from stream_attr.stepping.changes import plan_change
from stream_attr.stepping.cursor import ROUTE, stable_hashes
from stream_attr.stepping.stepper import Stepper
from stream_attr.stream.kafka.topics import Partition, Topics
from stream_attr.stream.records.checkpoints import ShardCheckpoint
from stream_attr.stream.records.packets import Events
from stream_attr.stream.tables.changelog import ShardTables
from stream_attr.stream.tables.folders import Folders
from tests.helpers import config_of
from tests.stream.test_steps import random_events

HOUR = DAY // 24


class Driven:
    def __init__(self, config, folder):
        self.checkpoint, self.triples, self.totals, self.offset = ShardCheckpoint(), [], [], 0
        broker = SimpleNamespace(topics=Topics(config))
        task = SimpleNamespace(broker=broker, source=Partition("routed", 0), checkpoint=self.checkpoint)
        self.tables = ShardTables(task, None, Folders(folder))
        self.tables._open(Timeline.begin(config), config, "test")
        self.history, self.store = self.tables.history, self.tables.store

    def add(self, kind, events):
        self.offset += 1
        routed = events.with_columns(pl.Series(ROUTE, stable_hashes(events["user_id"])))
        self.tables._apply_events([(self.offset, next(Events.pack(kind, routed)))])

    def change(self, config):
        self.history.follow(plan_change(self.history.timeline, config, self.checkpoint.watermark, exact=True).timeline)

    def run_to(self, watermark):
        checkpoint, stepper = self.checkpoint, Stepper(self.history.timeline, self.store, self.history)
        while checkpoint.watermark < watermark:
            step = stepper.run(checkpoint.cursor, watermark, bytes.fromhex(checkpoint.swept))
            checkpoint.cursor, checkpoint.swept = step.following, step.sweep.edge.hex()
            self.triples += map(json.loads, step.triples)
            self.totals.append(step.closed_totals)
            self.tables._apply_changes(step.changes, 0)
            self.tables._expire_on_disk(0)


@pytest.mark.parametrize("unit", ["user", "impression"])
@pytest.mark.parametrize("epoch", [None, "2d"])
def test_neither_a_later_end_nor_a_new_field_refills_a_budget(tmp_path, unit, epoch):
    """Budgets are filed under the first end, and an impression without an id under a digest of its fields."""
    shared = {"attribution": {"lookback": "2d"}, "privacy": {"unit": unit, "bound": 1, "epoch": epoch}}
    whole, random = config_of(**shared), np.random.default_rng(5)
    impressions, conversions = (
        random_events(whole, kind, count, random) for kind, count in zip(KINDS, (40, 300), strict=True)
    )
    impressions = impressions.with_columns(id=pl.lit(None, pl.String))
    start, first = whole.period.start, config_of(**shared, release={"window": "6h", "end": "2026-01-02"})
    shard = Driven(first, tmp_path)
    shard.add("impression", impressions)
    shard.add("conversion", conversions)
    shard.run_to(start + 9 * HOUR)
    by_campaign = {"name": "by", "by": ["impression.campaign"], "keys": {"impression.campaign": ["x"]}}
    shard.change(config_of(**shared, release={"window": "6h"}, query=[by_campaign]))
    for hours in range(12, 97, 6):
        shard.run_to(start + hours * HOUR)
    expected = attribute(whole.policy, whole.period, impressions, conversions)
    pairs = pl.concat(map(expected.describe, expected.triples))["impression_id", "conversion_id"].rows()
    assert expected.tally["dropped_by_bound"] > 50
    assert Counter((each["impression_id"], each["conversion_id"]) for each in shard.triples) == Counter(pairs)
    assert shard.store.scan(b"c", b"q") == []
    shard.tables.close()


def test_the_profile_adds_up_over_steps(tmp_path):
    config = config_of(privacy={"profile_share": 0.2}, release={"window": "6h"})
    random, shard = np.random.default_rng(5), Driven(config, tmp_path)
    events = [random_events(config, kind, 300, random) for kind in KINDS]
    for kind, frame in zip(KINDS, events, strict=True):
        shard.add(kind, frame)
    for hours in range(8, 73, 8):
        shard.run_to(config.period.start + hours * HOUR)
    shard.tables.close()
    expected = merge(measure(config.design, *events).totals)
    assert expected.filter(query=PROFILE_POSITION).height > 4
    assert sorted(merge(shard.totals).rows()) == sorted(expected.rows())


@pytest.mark.parametrize(
    "privacy",
    [
        {"unit": "user", "profile_share": 0.2},
        {"unit": "user_advertiser", "enforcement": "admission"},
        {"unit": "user_publisher", "enforcement": "pre"},
        {"unit": "user", "epoch": None},
    ],
    ids=str,
)
def test_a_shard_that_catches_up_on_late_events_gets_what_one_that_kept_up_does(tmp_path, privacy):
    """One step then passes the ends of windows, of epochs and of the period, with several arrivals for each user."""
    config = config_of(
        attribution={"accept_late": "1d", "lookback": "1d"},
        privacy={"bound": 2, "epoch": "1d"} | privacy,
        query=[{"name": "count"}, {"name": "users", "metric": "users"}],
    )
    results = []
    for hours in (6, 72):
        (folder := tmp_path / str(hours)).mkdir()
        shard, random = Driven(config, folder), np.random.default_rng(8)
        for kind in KINDS:
            events = random_events(config, kind, 300, random)
            delays = pl.Series(random.integers(0, 3, events.height) * 6 * HOUR)
            arriving = events.with_columns(arrives=(pl.col("timestamp") + delays) // (6 * HOUR) * (6 * HOUR))
            for (watermark,), part in sorted(arriving.partition_by("arrives", as_dict=True).items()):
                shard.add(kind, shard.history.timeline.arrange(kind, mark_late(part.drop("arrives"), watermark)))
        for watermark in range(config.period.start, config.period.end + 1, hours * HOUR):
            shard.run_to(watermark)
        results.append((sorted(map(str, shard.triples)), sorted(merge(shard.totals).rows())))
    assert results[0] == results[1] and len(results[0][0]) > 5
