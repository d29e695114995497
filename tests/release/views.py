"""A kind of measurement that only the tests know. It reads a field and a history of its own, as no real one does."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import polars as pl

from stream_attr.core.calendar import DAY
from stream_attr.core.columns import PAIR, counted_times, find_copies
from stream_attr.core.policy import ONE, SCOPE_FIELDS
from stream_attr.release.keys import spell_each_once
from stream_attr.release.metric import Accumulator, Metric
from stream_attr.release.query import locate
from stream_attr.release.totals import TOTALS

# Longer than the tests' lookback and id_memory together, so that only `history` keeps what it needs.
RECENTLY = 2 * DAY


def _timed(events):
    return events.with_columns(time=pl.Series(counted_times(events))).sort("time", "timestamp", "id")


class _ViewSums(Accumulator):
    def finish(self):
        batch, query, carried = self.batch, self.query, self.batch.carried
        views, everything = _timed(batch.counting("impression")), batch.events["impression"]
        earlier = _timed(everything.filter(~find_copies(everything, "impression", batch.policy.id_memory)))
        views = views.join_asof(
            earlier.select(*PAIR, "time", before="time"),
            on="time",
            by=PAIR,
            allow_exact_matches=False,
            check_sortedness=False,
        )
        views = views.filter(pl.col("campaign").ne_missing("house"))
        times = views["time"].to_numpy()
        views = views.with_columns(
            *(pl.col(locate(reference)[1]).alias(reference) for reference in query.by),
            seen=pl.when(pl.col("time") - pl.col("before") <= RECENTLY).then(pl.lit("again")).otherwise(pl.lit("new")),
            budget=pl.lit(query.own_budget),
            epoch=pl.Series(batch.period.epoch_numbers(times)),
            window=pl.Series(batch.period.windows.numbers(times)),
        )
        scope = ["budget", *SCOPE_FIELDS[batch.policy.unit], "epoch"]
        spent = carried.spent(views[scope]) if carried else 0
        views = views.filter(
            views.select(pl.int_range(pl.len()).over(scope)).to_series().to_numpy() + spent < self.bound
        )
        if carried:
            used = views.group_by(scope).len()
            carried.spend(used[scope], used["len"].to_numpy().astype(np.int64))
        sums = views.group_by("window", *query.key_fields).agg(total=pl.len().cast(pl.Int64) * ONE)
        sums = sums.with_columns(query=self.position, key=spell_each_once(query.key_fields, sums), credit="total")
        return [sums.select(TOTALS.names()).cast(TOTALS)]

    @property
    def bound(self):
        return self.query.metric.bound


@dataclass(frozen=True)
class Views(Metric):
    """A unit's first `bound` impressions of the epoch, apart by whether the user saw that advertiser recently.

    Impressions of the campaign "house" do not count.
    """

    bound: int

    name = "views"
    title = "Views"
    accumulator = _ViewSums
    wakes_on = frozenset({"impression"})
    own_keys: ClassVar[Mapping[str, tuple[str, ...]]] = {"seen": ("new", "again")}
    adds_up = selects_by_total = True

    @classmethod
    def read(cls, settings):
        return cls(settings.whole("bound", 1, 1000))

    def fields(self, kind):
        return {"campaign"} if kind == "impression" else set()

    def history(self, policy):
        return RECENTLY

    def budgets(self, query, policy):
        return {query.own_budget: self.bound}

    def rows(self, query, cells):
        """Adds a row for both cells of each key together."""
        keys = [json.dumps(json.loads(key) | {"seen": "any"}) for key in cells["key"]]
        both = cells.with_columns(key=pl.Series(keys, dtype=pl.String)).group_by(
            "window_start", "key", maintain_order=True
        )
        amounts = ("value", "ci_low", "ci_high", "noise_scale")
        return pl.concat([cells, both.agg(pl.col(amounts).sum(), pl.exclude(amounts).first())[cells.columns]])

    def words(self, query):
        return f"each unit's first {self.bound} impressions"
