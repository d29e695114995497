"""Attributes the conversions that the watermark has passed, without changing anything yet."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.arrays import Ints, Mask
from stream_attr.core.engine import Attribution, attribute, out_of_budget
from stream_attr.release.totals import Aggregator, merge
from stream_attr.reports.text import json_lines
from stream_attr.stream import wire
from stream_attr.stream.counters import BUDGET, USER_CREDIT, Counters, Sweep
from stream_attr.stream.expiry import budget_expiry
from stream_attr.stream.history import History, Turn
from stream_attr.stream.store import Store

# These keep one transaction to a few seconds and its records to a few hundred megabytes.
_CONVERSIONS = 16_384
_TRIPLES = 300_000
_EXPIRED_KEYS = 50_000


class Step(NamedTuple):
    following: Turn
    triples: list[bytes]
    changes: dict[bytes, bytes | None]
    closed_totals: pl.DataFrame
    sweep: Sweep


class _TooManyTriplesError(Exception):
    pass


class Stepper:
    def __init__(self, config: Config, store: Store, history: History) -> None:
        self.config, self.store, self.history = config, store, history
        # How many conversions to take at once. It shrinks where paths are long.
        self.limit = _CONVERSIONS

    def run(self, first: Turn, watermark: int, swept: bytes) -> Step:
        while True:
            try:
                step = self._attempt(first, watermark, swept)
            except _TooManyTriplesError:
                self.limit = max(self.limit // 8, 1)
            else:
                if len(step.triples) < _TRIPLES // 4:
                    self.limit = min(self.limit * 4, _CONVERSIONS)
                return step

    def _attempt(self, first: Turn, watermark: int, swept: bytes) -> Step:
        config = self.config
        pending, following = self.history.pending(first, watermark, self.limit)
        counters = Counters(self.store, following.time)
        triples: list[bytes] = []
        totals = []

        def spent(scopes: pl.DataFrame) -> Ints:
            return counters.read(BUDGET, scopes, budget_expiry(config, scopes))

        # The most active users have the longest histories, and are the first to spend their bound.
        pending = pending.filter(~out_of_budget(config.policy, config.period, pending, spent))
        for impressions, conversions in self.history.load(pending):
            attribution = attribute(
                config.policy,
                config.period,
                impressions.drop(wire.ROUTE),
                conversions.drop(wire.ROUTE),
                due=_from(conversions, first) & ~_from(conversions, following),
                spent=spent,
            )
            for scopes, credit in attribution.charges:
                counters.add(BUDGET, scopes, budget_expiry(config, scopes), credit)
            totals += self._add_up(attribution, counters, triples)
        sweep = counters.sweep(swept, _EXPIRED_KEYS)
        closed = sweep.totals
        if totals:
            summed = merge(totals)
            closed = pl.concat([closed, counters.add_sums(summed, self._window_ends(summed))])
        return Step(following, triples, counters.changes, closed, sweep)

    def _add_up(self, attribution: Attribution, counters: Counters, encoded: list[bytes]) -> list[pl.DataFrame]:
        aggregator = Aggregator(self.config.queries, self.config.period, attribution)
        for triples in attribution.triples:
            if len(encoded) + len(triples.credit) > _TRIPLES and self.limit > 1:
                raise _TooManyTriplesError
            aggregator.add(triples)
            if len(triples.credit):
                lines = json_lines(attribution.describe(triples), ("impression_time", "conversion_time"))
                encoded += lines.cast(pl.Binary).to_list()
        totals = aggregator.finish(lambda cells: counters.read(USER_CREDIT, cells, self._window_ends(cells)))
        for cells, credit in aggregator.user_credit:
            counters.add(USER_CREDIT, cells, self._window_ends(cells), credit)
        return totals

    def _window_ends(self, cells: pl.DataFrame) -> Ints:
        return self.config.period.window_ends(cells["window"].to_numpy())


def _from(conversions: pl.DataFrame, turn: Turn) -> Mask:
    times, users = conversions["timestamp"].to_numpy(), conversions[wire.ROUTE].to_numpy()
    return np.asarray((times > turn.time) | ((times == turn.time) & (users >= turn.user)))
