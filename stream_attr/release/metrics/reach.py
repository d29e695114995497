"""`reach`: the units that saw a key's ads at least k times in the epoch.

A unit joins its first `bound` keys. In each, it adds 1 for every k, in the window of its k-th impression with that key.
So removing a unit moves the totals by at most `bound` × the number of k's. The number of its impressions with each key
that it has joined is carried, up to the greatest k.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from stream_attr.core.arrays import ranks
from stream_attr.core.policy import Policy
from stream_attr.release.audience import Audience
from stream_attr.release.metric import Settings
from stream_attr.release.metrics.audience import AudienceMetric, AudienceSums, names_advertiser
from stream_attr.release.query import Query

AT_LEAST = "at_least"
_MAX_LEVELS, _MAX_LEVEL = 100, 10**6


class _ReachSums(AudienceSums):
    def finish(self) -> list[pl.DataFrame]:
        metric, audience = self.query.metric, Audience.shown(self.batch, self.query)
        assert isinstance(metric, Reach)
        members, levels = audience.join(metric.bound), np.array(metric.at_least)
        counting = members.joined[members.number]
        seen = members.stored[members.number] + ranks(members.number) + 1
        level = np.searchsorted(levels[:-1], seen)
        rows = np.flatnonzero(counting & (levels[level] == seen))
        kept = np.minimum(members.stored + np.bincount(members.number), levels[-1]) * members.joined
        audience.carry(members.first, "member", kept - members.stored)
        self.record(audience, int((~counting).sum()))
        windows = self.batch.period.windows.numbers(audience.times[rows])
        return [audience.totals(self.position, rows, windows, level[rows])]


@dataclass(frozen=True)
class Reach(AudienceMetric):
    # Distinct and rising.
    at_least: tuple[int, ...] = (1,)

    name = "reach"
    title = "People reached"
    accumulator = _ReachSums
    own_fields = (AT_LEAST,)
    counts_reach = selects_by_total = True

    @classmethod
    def read(cls, settings: Settings) -> Self:
        bound = cls.read_bound(settings, "keys in which one unit counts")
        listed = settings.typed(AT_LEAST, [1])
        levels = listed if isinstance(listed, list) else [listed]
        if not 0 < len(levels) <= _MAX_LEVELS or not all(type(k) is int and 1 <= k <= _MAX_LEVEL for k in levels):
            expected = f"a list of up to {_MAX_LEVELS} whole numbers from 1 to {_MAX_LEVEL:,}, such as [1, 3]"
            raise settings.wrong(AT_LEAST, expected)
        return cls(bound, tuple(sorted(set(levels))))

    @property
    def own_keys(self) -> Mapping[str, tuple[str, ...]]:
        return {AT_LEAST: tuple(map(str, self.at_least))}

    def budgets(self, query: Query, policy: Policy) -> Mapping[str, int]:
        return {query.own_budget: self.bound * len(self.at_least)}

    @classmethod
    def sum_note(cls, *, keys: bool, windows: bool, epochs: bool) -> str | None:
        crossed = " and ".join(what for what, summed in (("key", keys), ("epoch", epochs)) if summed)
        remedy = " A total over keys needs a query of its own." * keys
        return (
            f"does not count distinct people: it counts a person once for each {crossed}.{remedy}" if crossed else None
        )

    def notes(self, query: Query, policy: Policy) -> Iterator[str]:
        if policy.unit == "user_advertiser" and not names_advertiser(query):
            yield (
                'counts a person once for each advertiser, since the unit is "user_advertiser". To count people, add '
                'advertiser_id to `by`, or use the unit "user".'
            )
        if not query.by and self.bound > 1:
            yield "has one key, so a bound above 1 only adds noise. Set its bound to 1."

    def words(self, query: Query) -> str:
        return f"people reached, each unit in its first {self.bound:,} keys"
