"""`impressions`: a unit's first `bound` matching impressions of the epoch.

Each adds 1 to one cell, so removing a unit moves the totals by at most `bound`.
"""

from typing import Self

import numpy as np
import polars as pl

from stream_attr.release.audience import Audience
from stream_attr.release.metric import Settings
from stream_attr.release.metrics.audience import AudienceMetric, AudienceSums
from stream_attr.release.query import Query


class _ImpressionSums(AudienceSums):
    def finish(self) -> list[pl.DataFrame]:
        metric, audience = self.query.metric, Audience.shown(self.batch, self.query)
        assert isinstance(metric, Impressions)
        rows = np.flatnonzero(audience.spend(np.arange(len(audience.scope)), metric.bound))
        self.record(audience, len(audience.scope) - len(rows))
        return [audience.totals(self.position, rows, self.batch.period.windows.numbers(audience.times[rows]))]


class Impressions(AudienceMetric):
    name = "impressions"
    title = "Impressions"
    accumulator = _ImpressionSums
    counts_impressions = adds_up = selects_by_total = True

    @classmethod
    def read(cls, settings: Settings) -> Self:
        return cls(cls.read_bound(settings, "impressions that count for one unit"))

    def words(self, query: Query) -> str:
        return f"each unit's first {self.bound:,} impressions"
