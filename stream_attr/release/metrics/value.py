"""`value`: attributed value. A triple adds its credit times its conversion's value, clipped to the cell's limits."""

import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.release.clipping import clip_values
from stream_attr.release.matching import Matched, Matcher
from stream_attr.release.metrics.credit import CreditMetric, CreditSums
from stream_attr.release.query import Query

# Greater caps get four decimals, so that two billion conversions at the cap add up within 128 bits.
_MAX_CAP_WITH_SIX_DECIMALS = 10**12


class _ValueSums(CreditSums):
    def weights(self, matcher: Matcher, matched: Matched, cells: Ints | None) -> pl.Series:
        query, values = self.query, matcher.values(matched.triples)
        caps = self.member.cap_numbers(cells) if self.member and cells is not None else query.cap_numbers(matched.keys)
        self.batch.clipped.record(query, values, caps, matched.triples.credit)
        return clip_values(query, values, caps)


class Value(CreditMetric):
    name = "value"
    title = "Conversion value"
    accumulator = _ValueSums
    sums_values = adds_up = True
    why_alone = None
    tuned_by = ("value",)

    def grid(self, query: Query) -> int:
        return 10**6 if max(map(abs, (query.value_min, *query.caps))) <= _MAX_CAP_WITH_SIX_DECIMALS else 10**4

    def sensitivities(self, query: Query) -> tuple[int, ...]:
        return tuple(max(abs(query.on_grid(query.value_min)), abs(query.on_grid(cap)), 1) for cap in query.caps)

    def words(self, query: Query) -> str:
        cap = "its key's cap" if len(query.caps) > 1 else f"{float(query.value_cap):g}"
        return f"value, each conversion clipped to {float(query.value_min):g} to {cap}"
