"""What the bound and the caps removed, estimated from the profile's noisy rows.

Each estimate is the mean of a mixture of Gaussian priors, weighted by how well each explains the rows. Where the
noise hides the loss, the narrow priors win, and the estimate shrinks towards no loss at all. Its uncertainty comes
from a second mixture that has only wide priors, so that weak evidence gives a wide interval and not a confident 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats, Ints
from stream_attr.core.calendar import FOREVER, Period, Span
from stream_attr.release.keys import parse_keys
from stream_attr.release.profile import KEPT, PAST_BOUND, VALUE, VALUE_EDGES, stretches
from stream_attr.reports.rollup import Descriptions

# The loss to the bound is worked out in this many steps of an epoch.
STEPS = 30
# Priors for the lost credit over the kept credit at the end of an epoch: its size, and the weight of that size.
_LIKELY_LOSSES = {0.0: 0.25, 0.03: 0.1, 0.1: 0.15, 0.3: 0.25, 1.0: 0.2, 3.0: 0.04, 10.0: 0.01}
_POSSIBLE_LOSSES = {1.0: 0.8, 3.0: 0.15, 10.0: 0.05}
# Priors for a histogram past its peak: how much of it is left after one doubling, and how the fall steepens.
_LIKELY_TAILS = list(product([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9], [1, 1.5, 2]))
_POSSIBLE_TAILS = list(product([0.2, 0.35, 0.5, 0.7, 0.9], [1, 1.25]))


class Estimate(NamedTuple):
    best: Floats
    # The interval is that of a Gaussian with this mean and the covariance `factor @ factor.T`.
    centre: Floats
    factor: Floats


class Epoch(NamedTuple):
    """A time in which budgets do not renew."""

    start: int
    end: int
    bound: int
    outer_bound: int


def epochs_of(terms: Mapping[str, Any], starts: Ints) -> list[Epoch]:
    """For each window's start, under the terms of `Profile.describe`. An endless one ends at FOREVER."""
    stored = terms["period"]
    epoch = stored["epoch"] and Span(*stored["epoch"])
    period = Period(stored["start"], stored["end"], Span(*stored["window"]), epoch, stored["zone"])
    first = period.windows.edges(stretches(period, period.windows.numbers(starts)).epoch_first)
    ends = np.full(len(starts), period.end)
    if period.epochs is None:
        first = np.full(len(starts), period.start)
    else:
        ends = np.minimum(ends, period.epochs.edges(period.epoch_numbers(starts) + 1))
    edges = zip(first.tolist(), ends.tolist(), strict=True)
    return [Epoch(start, end, terms["bound"], terms["outer_bound"]) for start, end in edges]


class Losses:
    """All of a name's profile rows."""

    def __init__(self, rows: pl.DataFrame, descriptions: Descriptions) -> None:
        if "release" not in rows:
            rows = rows.with_columns(release=pl.lit(next(iter(descriptions), 0)))
        rows = rows.hstack(parse_keys(["measure", "of", "at", "since"], rows["key"])).with_columns(
            pl.col("at").cast(pl.Float64),
            since=pl.col("since").str.to_datetime("%Y-%m-%dT%H:%M:%S%.fZ", time_unit="us").cast(pl.Int64),
            variance=2 * pl.col("noise_scale") ** 2,
        )
        parts: dict[int, list[pl.DataFrame]] = {}
        # A measurement's end can move within an epoch, and the latest release knows it best.
        self.epochs: dict[int, Epoch] = {}
        for (release, start), own in sorted(rows.partition_by("release", "window_start", as_dict=True).items()):
            if terms := (descriptions.get(release) or {}).get("profile"):
                (epoch,) = epochs_of(terms, np.array([start]))
                self.epochs[epoch.start] = epoch
                parts.setdefault(epoch.start, []).append(own)
        self._rows, self._none = {start: pl.concat(own) for start, own in parts.items()}, rows.clear()

    def rows(self, epoch: Epoch, measure: str) -> pl.DataFrame:
        return self._rows.get(epoch.start, self._none).filter(measure=measure)

    def past_bound(self, epoch: Epoch) -> "BoundLoss":
        return BoundLoss(epoch, self.rows(epoch, KEPT), self.rows(epoch, PAST_BOUND))

    def values(self, epoch: Epoch, name: str) -> "ValueShape":
        """Until an epoch has a histogram of its own, it borrows the latest earlier one."""
        earlier = [each for start, each in sorted(self.epochs.items(), reverse=True) if start <= epoch.start]
        found = (self.rows(each, VALUE).filter(of=name) for each in earlier)
        return ValueShape(next((rows for rows in found if rows.height), self._none))


@dataclass(frozen=True, eq=False)
class BoundLoss:
    """The lost credit over the kept credit, in each step of an epoch.

    It is 0 when budgets are full, and the priors let it grow along a line with a random walk about it.
    """

    epoch: Epoch
    kept: pl.DataFrame
    lost: pl.DataFrame

    def weights(self, starts: Ints, ends: Ints) -> Floats:
        """A row for each interval of time, which gives its mean over the steps."""
        end = self.epoch.end
        if end >= FOREVER:
            end = int(self.kept["window_end"].to_numpy().max() if self.kept.height else ends.max())
        edges = np.linspace(0, end - self.epoch.start, STEPS + 1)
        edges[-1] = np.inf
        low, high = (starts - self.epoch.start)[:, None], (ends - self.epoch.start)[:, None]
        return np.asarray(np.maximum(np.minimum(high, edges[1:]) - np.maximum(low, edges[:-1]), 0) / (high - low))

    @cached_property
    def estimate(self) -> Estimate:
        seen = self.lost.join(self.kept, on=["since", "window_end"], suffix="_kept")
        kept, lost = np.maximum(seen["value_kept"].to_numpy(), 0), seen["value"].to_numpy()
        design = np.zeros((0, STEPS))
        if seen.height:
            design = self.weights(seen["since"].to_numpy(), seen["window_end"].to_numpy()) * kept[:, None]
        ratio = min(max(lost.sum(), 0) / max(kept.sum(), 1), 3)
        variances = seen["variance"].to_numpy() + ratio**2 * seen["variance_kept"].to_numpy()
        times = (np.arange(STEPS) + 0.5) / STEPS
        shape = np.outer(times, times) + 0.1 * np.minimum.outer(times, times)
        likely, possible = (
            [(weight, size**2 * shape) for size, weight in sizes.items()]
            for sizes in (_LIKELY_LOSSES, _POSSIBLE_LOSSES)
        )
        return _estimate(likely, possible, design, lost, variances)


@dataclass(frozen=True, eq=False)
class ValueShape:
    """The kept credit at each of VALUE_EDGES, which are values in units of the cap."""

    rows: pl.DataFrame

    @cached_property
    def estimate(self) -> Estimate | None:
        """None if nothing stands out of the noise."""
        sums = self.rows.group_by("at").agg(pl.col("value", "variance").sum()).sort("at")
        seen, variances = sums["value"].to_numpy(), sums["variance"].to_numpy()
        if len(seen) != len(VALUE_EDGES) or seen[1:].max() <= 3 * np.sqrt(variances.max()):
            return None
        peak = int(seen[1:].argmax()) + 1
        doublings = np.maximum(np.arange(len(seen)) - peak, 0)
        likely, possible = (
            [(1.0, np.diag((seen[peak] * left**doublings**bend) ** 2)) for left, bend in tails]
            for tails in (_LIKELY_TAILS, _POSSIBLE_TAILS)
        )
        return _estimate(likely, possible, np.eye(len(seen)), seen, variances)

    def mean(self, of_edges: Floats) -> float:
        """The mean over the kept credit of some function of the value."""
        assert self.estimate
        return float(self.estimate.best @ of_edges / self.estimate.best.sum())

    @cached_property
    def loss(self) -> Estimate:
        """The clipped value over the kept value."""
        if self.estimate is None:
            return Estimate(np.zeros(1), np.zeros(1), np.full((1, 1), 0.5))
        best, centre, factor = self.estimate
        within, past = np.minimum(VALUE_EDGES, 1), np.maximum(VALUE_EDGES - 1, 0)
        ratios = [np.array([each @ past / (each @ within)]) for each in (best, centre)]
        deviation = np.linalg.norm((past - ratios[1] * within) @ factor) / (centre @ within)
        return Estimate(ratios[0], ratios[1], np.full((1, 1), deviation))


Priors = Sequence[tuple[float, Floats]]


def _estimate(likely: Priors, possible: Priors, design: Floats, seen: Floats, variances: Floats) -> Estimate:
    """Of a vector that cannot be negative, from `seen` = `design` @ vector + noise."""
    # Exact rows have no noise, and the solver needs a little.
    variances = variances + 1e-9 * (1 + seen**2)
    best, _ = _posterior(likely, design, seen, variances)
    centre, covariance = _posterior(possible, design, seen, variances)
    sizes, directions = np.linalg.eigh(covariance)
    # Unlike the directions, the symmetric root is unique, so loads from separate calls can be added up.
    root = (directions * np.sqrt(np.maximum(sizes, 0))) @ directions.T
    return Estimate(np.maximum(best, 0), np.maximum(centre, 0), root)


def _posterior(priors: Priors, design: Floats, seen: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and the covariance. Each prior is a weight and a covariance, about a mean of 0."""
    means, covariances, scores = [], [], []
    for weight, prior in priors:
        expected = design @ prior @ design.T + np.diag(variances)
        gain = np.linalg.solve(expected, design @ prior).T
        means.append(gain @ seen)
        covariances.append(prior - gain @ design @ prior)
        scores.append(np.log(weight) - (np.linalg.slogdet(expected)[1] + seen @ np.linalg.solve(expected, seen)) / 2)
    weights = np.exp(np.array(scores) - max(scores))
    mean = np.average(means, axis=0, weights=weights)
    spreads = [own + np.outer(centre - mean, centre - mean) for centre, own in zip(means, covariances, strict=True)]
    return mean, np.average(spreads, axis=0, weights=weights)
