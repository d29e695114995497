"""A shard's steps on its tables alone, held against one batch of the core."""

import json
from zlib import crc32

import numpy as np
import polars as pl
import pytest

from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import DAY, NEVER
from stream_attr.core.columns import KINDS, event_schema
from stream_attr.core.engine import attribute
from stream_attr.stepping.counters import FIRST_KEY
from stream_attr.stepping.cursor import ROUTE, Cursor
from stream_attr.stepping.stepper import Stepper
from stream_attr.stream.records.packets import Events
from stream_attr.stream.tables.history import History
from stream_attr.stream.tables.store import RocksStore
from tests.helpers import config_of


def random_events(config, kind, count, random):
    columns = {
        "timestamp": config.period.start + random.integers(0, 72, count) * DAY // 24,
        "id": [f"{kind[0]}{n}" for n in random.integers(0, count * 3, count)],
        "user_id": [f"u{n}" for n in random.zipf(1.5, count) % 30],
        "advertiser_id": random.choice(["a", "b"], count),
        **({"publisher_id": ["news"] * count} if kind == "impression" else {"value": np.zeros(count)}),
    }
    return pl.DataFrame(columns, schema=event_schema(kind))


def in_steps(config, folder, events, hours):
    """The triples, and how many impressions each step loaded."""
    store = RocksStore(folder, b"test")
    history, batch, loaded, triples = History(Timeline.begin(config), store, config), store.batch(), [], []
    for offset, (kind, frame) in enumerate(zip(KINDS, events, strict=True)):
        # Users share hashes here, as a few do in a real stream.
        route = pl.Series(ROUTE, [crc32(user.encode()) % 20 for user in frame["user_id"]], pl.UInt32)
        history.add(batch, [(offset, next(Events.pack(kind, frame.with_columns(route))))])
    store.write(batch, {})
    load, turn, swept = history.load, Cursor(NEVER, 0), FIRST_KEY

    def counted(pending):
        batches = list(load(pending))
        loaded.append(sum(impressions.height for impressions, _ in batches))
        return batches

    history.load = counted
    for watermark in range(config.period.start, config.period.end + 1, hours * DAY // 24):
        step, batch = Stepper(Timeline.begin(config), store, history).run(turn, watermark, swept), store.batch()
        turn, swept = step.following, step.sweep.edge
        triples += map(json.loads, step.triples)
        for key, value in step.changes.items():
            if value is not None:
                batch.put(key, value)
        store.write(batch, {})
    store.close()
    return sorted((each["impression_id"], each["conversion_id"], each["weight"]) for each in triples), loaded


@pytest.mark.parametrize("unit", ["user", "user_advertiser"])
@pytest.mark.parametrize("enforcement", ["pre", "post", "admission"])
@pytest.mark.parametrize("epoch", [None, "1d"])
def test_passing_over_spent_scopes_changes_no_triple(tmp_path, unit, enforcement, epoch):
    privacy = {"unit": unit, "enforcement": enforcement, "bound": 3, "epoch": epoch}
    config = config_of(attribution={"rule": "uniform", "lookback": "20h"}, privacy=privacy)
    random = np.random.default_rng(3)
    events = [random_events(config, kind, 300, random) for kind in KINDS]
    whole = attribute(config.policy, config.period, *events)
    expected = pl.concat(map(whole.describe, whole.triples))["impression_id", "conversion_id", "weight"].rows()
    assert len(expected) > 5 and whole.tally["dropped_by_bound"] > 100
    assert in_steps(config, tmp_path, events, 9)[0] == sorted(expected)


def test_a_user_who_has_spent_the_bound_loads_no_history(tmp_path):
    config, random = config_of(), np.random.default_rng(3)
    one_user = {"user_id": pl.lit("ann"), "advertiser_id": pl.lit("a")}
    events = [random_events(config, kind, 300, random).with_columns(**one_user) for kind in KINDS]
    triples, loaded = in_steps(config, tmp_path, events, 24)
    assert (len(triples), loaded) == (2, [0, 300, 0, 0])
