"""The profile: a few noisy totals of what the bound and the caps remove. docs/proofs.md has the argument.

With the bound r and the outer bound R, one scope adds in one epoch at most

    kept        r       its first r conversions, which the queries count
    past_bound  R − r   its next ones, up to R
    reached     1 each  to the count of scopes that reached 1, 2, 4, ... conversions
    value       r       for each cap rule: its kept credit, by value over cap

Each has a fixed part of the profile's ε, so those parts add up however the queries change within the epoch. To have
less noise, totals run over *stretches* of several windows, and are filed under a stretch's last window. A credit is
filed under exactly one window of its own epoch, so it is released at most once, wherever the stretches end.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import FOREVER, Period, iso
from stream_attr.core.engine import Attribution
from stream_attr.core.models import Model
from stream_attr.core.policy import ONE, Policy
from stream_attr.release.basis import IS_BASIS
from stream_attr.release.calibration import Calibration
from stream_attr.release.caps import CapRule, cap_rule
from stream_attr.release.clipping import float_caps
from stream_attr.release.matching import Matcher
from stream_attr.release.measurement import Measurement, scale_for, wide
from stream_attr.release.query import Query, locate
from stream_attr.release.rows import make_rows
from stream_attr.release.totals import TOTALS, totals_of

# The `query` of its rows, and of its totals.
PROFILE, PROFILE_POSITION = "(profile)", -1
KEPT, PAST_BOUND, REACHED, VALUE = "kept", "past_bound", "reached", "value"
# Value over cap. A credit is divided between the two edges around it, so that their mean is exactly its own.
VALUE_EDGES = np.array([0, *(2.0**power for power in range(-6, 7))])
_PAST_BOUND_PART, _REACHED_PART, _KEPT_AND_VALUE_PART = Fraction(3, 5), Fraction(1, 5), Fraction(1, 5)
_KEPT_BESIDE_VALUE = Fraction(1, 5)
_STRETCHES, _SHORTEST_STRETCH, _ENDLESS_STRETCH = 5, 3, 7
_MILESTONES = 6
# A query without a profile may have its name, but no field is called "measure".
_IS_PROFILE = (pl.col("query") == PROFILE) & pl.col("key").str.starts_with('{"measure"')


class Stretches(NamedTuple):
    """For each of some windows: the first and the last window of its stretch, and of its epoch."""

    first: Ints
    last: Ints
    epoch_first: Ints
    epoch_last: Ints


def stretches(period: Period, windows: Ints) -> Stretches:
    """Without an epoch the whole period is one. If that has no end either, each stretch stands in for an epoch."""
    if period.epochs is None and period.end >= FOREVER:
        first = windows - windows % _ENDLESS_STRETCH
        return Stretches(first, first + _ENDLESS_STRETCH - 1, first, first + _ENDLESS_STRETCH - 1)
    low = np.zeros_like(windows)
    high = np.full_like(windows, period.windows_closed(FOREVER) if period.end < FOREVER else FOREVER)
    if period.epochs:
        epochs = period.epoch_numbers(period.windows.edges(windows))
        low, following = (period.windows.numbers(period.epochs.edges(epochs + step) - 1) + 1 for step in (0, 1))
        high = np.minimum(high, following)
    size = np.maximum(high - low, 1)
    count = np.clip(size // _SHORTEST_STRETCH, 1, _STRETCHES)
    number = (windows - low) * count // size
    first, following = (low - (-(number + step) * size // count) for step in (0, 1))
    return Stretches(first, following - 1, low, high - 1)


class Histogram(NamedTuple):
    """Of the triples that pass a value query's filter. Queries that filter and clip alike share one."""

    name: str
    query: Query
    rule: CapRule


class _Series(NamedTuple):
    measure: str
    of: str
    # One total for each.
    points: Sequence[float]
    # The most that one scope adds to them all.
    moved: int
    part: Fraction

    @property
    def keys(self) -> list[str]:
        return [f"{self.measure} {self.of} {place}" for place in range(len(self.points))]


@dataclass(frozen=True, eq=False)
class Profile:
    policy: Policy
    period: Period
    queries: Sequence[Query]

    @cached_property
    def _value_queries(self) -> list[Query]:
        return [query for query in self.queries if query.metric.sums_values and not query.metric.why_alone]

    @cached_property
    def histograms(self) -> dict[str, Histogram]:
        """By the name of each value query."""
        found: dict[str, Histogram] = {}
        shared: dict[str, Histogram] = {}
        for query in self._value_queries:
            rule = cap_rule(query, query.by)
            where = sorted((locate(reference), sorted(values)) for reference, values in query.where.items())
            name = rule.digest_with([where, query.model])
            found[query.name] = shared.setdefault(name, Histogram(name, query, rule))
        return found

    @cached_property
    def milestones(self) -> list[int]:
        outer = self.policy.outer_bound
        return [round(outer ** (step / _MILESTONES)) for step in range(_MILESTONES)]

    @cached_property
    def _series(self) -> list[_Series]:
        bound, outer = self.policy.bound, self.policy.outer_bound
        names = list(dict.fromkeys(histogram.name for histogram in self.histograms.values()))
        kept = _KEPT_AND_VALUE_PART * (_KEPT_BESIDE_VALUE if names else 1)
        return [
            _Series(KEPT, "", [bound], bound, kept),
            _Series(PAST_BOUND, "", [outer], outer - bound, _PAST_BOUND_PART),
            _Series(REACHED, "", self.milestones, len(self.milestones), _REACHED_PART),
            *(
                _Series(VALUE, name, VALUE_EDGES.tolist(), bound, (_KEPT_AND_VALUE_PART - kept) / len(names))
                for name in names
            ),
        ]

    def conversion_totals(self, attribution: Attribution) -> list[pl.DataFrame]:
        assert attribution.paths
        ordinals = attribution.paths.ordinals
        filing = stretches(self.period, attribution.windows)
        kept, past_bound, reached = self._series[:3]
        counted = np.flatnonzero(ordinals)
        reaching = np.flatnonzero(np.isin(ordinals, self.milestones))
        sides = (ordinals[counted] > self.policy.bound).astype(np.int64)
        places = np.searchsorted(self.milestones, ordinals[reaching])
        return [
            _totals([*kept.keys, *past_bound.keys], sides, filing.last[counted], np.full(len(counted), ONE)),
            _totals(reached.keys, places, filing.epoch_last[reaching], np.full(len(reaching), ONE)),
        ]

    def value_totals(self, matcher: Matcher, model: Model | None) -> Iterator[pl.DataFrame]:
        by_name = {histogram.name: histogram for histogram in self.histograms.values()}
        for series in (series for series in self._series[3:] if by_name[series.of].query.model == model):
            _, query, rule = by_name[series.of]
            kept, keys = matcher.matching(query)
            caps = float_caps(query)[rule.cap_numbers(keys)]
            # A cap of 0 or less leaves no positive value to measure.
            sizes = np.clip(matcher.values(kept) / np.where(caps > 0, caps, np.inf), 0, VALUE_EDGES[-1])
            below = np.minimum(np.searchsorted(VALUE_EDGES, sizes, side="right"), len(VALUE_EDGES) - 1) - 1
            fraction = (sizes - VALUE_EDGES[below]) / np.diff(VALUE_EDGES)[below]
            upper = np.clip((kept.credit * fraction).astype(np.int64), 0, kept.credit)
            windows = np.tile(stretches(self.period, matcher.attribution.windows).last[kept.conversion], 2)
            yield _totals(series.keys, np.append(below, below + 1), windows, np.append(kept.credit - upper, upper))

    def measurements(self, epsilon: Fraction, windows: range, totals: pl.DataFrame) -> Iterator[Measurement]:
        for series, cells in self._cells(windows, totals):
            yield _measurement(series, cells, epsilon)

    def rows(self, epsilon: Fraction | None, windows: range, totals: pl.DataFrame) -> pl.DataFrame:
        """Exact without an ε."""
        parts = []
        for series, cells in self._cells(windows, totals):
            steps, scale = wide(cells["total"]), 0.0
            if epsilon:
                exact = _measurement(series, cells, epsilon)
                steps, scale = exact.noisy(), exact.scale / ONE
            keys = [
                json.dumps({"measure": series.measure, "of": series.of, "at": f"{at:.10g}", "since": iso(since)})
                for at, since in cells["at", "since"].rows()
            ]
            numbers, values = cells["window"].to_numpy(), (steps / ONE).astype(np.float64)
            parts.append(
                make_rows(PROFILE, self.period, numbers, pl.Series(keys, dtype=pl.String), values, scale, epsilon)
            )
        return pl.concat(parts)

    def _cells(self, windows: range, totals: pl.DataFrame) -> Iterator[tuple[_Series, pl.DataFrame]]:
        numbers = np.arange(windows.start, windows.stop)
        filing, found = stretches(self.period, numbers), totals_of(totals, PROFILE_POSITION, windows)
        for series in self._series:
            first, last = filing[2:] if series.measure == REACHED else filing[:2]
            due = pl.DataFrame({"window": numbers, "since": self.period.windows.edges(first)}).filter(last == numbers)
            keys = pl.DataFrame({"key": series.keys, "at": series.points})
            cells = due.join(keys, how="cross", maintain_order="left_right")
            yield series, cells.join(found, on=["window", "key"], how="left", maintain_order="left").fill_null(0)

    def describe(self, calibrations: Sequence[Calibration]) -> dict[str, Any]:
        period, scales = self.period, {each.query.name: each.noise_scale for each in calibrations}
        spans = {"window": period.window, "epoch": period.epoch}
        return {
            "bound": self.policy.bound,
            "outer_bound": self.policy.outer_bound,
            "period": {"start": period.start, "end": period.end, "zone": period.zone}
            | {name: span and [span.count, span.unit] for name, span in spans.items()},
            "values": {
                query.name: {
                    "histogram": self.histograms[query.name].name,
                    "least_cap": float(min(query.caps)),
                    "greatest_cap": float(max(query.caps)),
                    "refunds": query.value_min < 0,
                    "noise_scale": scales.get(query.name),
                }
                for query in self._value_queries
            },
        }


def query_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """A release stores its profile and basis rows among its rows, but those answer no query."""
    return rows.filter(~_IS_PROFILE & ~IS_BASIS)


def profile_rows(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.filter(_IS_PROFILE)


def _measurement(series: _Series, cells: pl.DataFrame, epsilon: Fraction) -> Measurement:
    return Measurement(wide(cells["total"]), scale_for(series.moved, 1, epsilon * series.part))


def _totals(keys: Sequence[str], places: Ints, windows: Ints, credit: Ints) -> pl.DataFrame:
    sums = pl.DataFrame({"place": places, "window": windows, "total": credit}).group_by("place", "window").sum()
    sums = sums.with_columns(query=PROFILE_POSITION, key=pl.Series(keys).gather(sums["place"]), credit=0)
    return sums.select(TOTALS.names()).cast(TOTALS)
