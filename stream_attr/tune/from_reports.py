"""Picks the bound and the caps from one epoch's released rows. It reads no event, so the guarantee covers its choice.

The profile tells how many conversions the units had and how large the orders were. The adjusted rows stand in for
the truth. From those follows the expected RMSRE of the plain values under any other bound and caps, if the next
epoch is like this one. docs/tuning.md defines that error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.arrays import Floats
from stream_attr.core.calendar import FOREVER
from stream_attr.errors import InputError
from stream_attr.release.calibration import Calibration
from stream_attr.release.profile import REACHED, VALUE_EDGES
from stream_attr.release.query import Query
from stream_attr.reports.adjust import adjust, missing, row_caps
from stream_attr.reports.losses import Epoch, Losses, ValueShape, epochs_of
from stream_attr.reports.rollup import Descriptions, with_release
from stream_attr.tune.activity import Activity
from stream_attr.tune.error import Error
from stream_attr.tune.grids import FINE_BOUNDS, FINE_CAPS
from stream_attr.tune.log import COUNT_TAU
from stream_attr.tune.optimise import Choice, tied_caps
from stream_attr.tune.sizes import likely_sizes

_TIMES = (np.arange(15) + 0.5) / 15
# The histogram reaches further, but its far ends are mostly noise.
_FURTHEST_MOVE = 32
_NO_LOSS, _LARGE_LOSS = 0.01, 0.4
_FACTORS = [Fraction(2) ** power for power in range(-3, 4)]


class Advice(NamedTuple):
    epoch: Epoch
    before: Choice
    best: Choice
    # For each query whose caps are in a table: the factor on all of them that would be best.
    table_factors: dict[str, Fraction]
    # The queries for which the profile cannot tell no loss from a large one.
    doubtful: list[str]


def advise(config: Config, rows: pl.DataFrame, profile_rows: pl.DataFrame, descriptions: Descriptions) -> Advice:
    losses, rows = Losses(profile_rows, descriptions), with_release(rows, descriptions)
    newest_first = (epoch for _, epoch in sorted(losses.epochs.items(), reverse=True))
    epoch = next((each for each in newest_first if _is_whole(each, losses, rows, descriptions)), None)
    if epoch is None:
        raise InputError(
            f"No epoch of {config.name!r} has been released whole with a profile. Set privacy.profile_share, as in "
            "0.2, and tune once an epoch with it has ended. One in which release.end moved does not count."
        )
    rows = rows.filter(
        pl.col("window_start").is_between(epoch.start, epoch.end, closed="left"),
        # The rest is no key that anybody asked for.
        ~pl.col("key").str.contains(r'": null(, "|\}$)'),
    )
    shares = missing(rows, profile_rows, descriptions)
    doubtful = shares.filter(pl.col("missing_low") < _NO_LOSS, pl.col("missing_high") > _LARGE_LOSS)["query"].to_list()
    rows = adjust(rows, profile_rows, descriptions)
    if epoch.end >= FOREVER:
        epoch = epoch._replace(end=int(profile_rows["window_end"].to_numpy().max()))
    models = [
        _QueryModel.of(calibration, config.policy.bound, rows, epoch, losses, descriptions)
        for calibration in config.calibrations()
    ]
    if not any(models):
        raise InputError("None of this file's queries was released in that epoch. Tune the file that it was run with.")
    activity = Activity.fit(epoch, losses)
    before = _choice(config, models, activity, config.policy.bound, choose_caps=False)
    bounds = [bound for bound in FINE_BOUNDS if bound <= epoch.outer_bound]
    options = [_choice(config, models, activity, bound, choose_caps=True) for bound in bounds]
    best = min([before, *options], key=lambda choice: choice.error.rmsre)
    lost = activity.lost(best.policy.bound, _TIMES)
    factors = {
        model.query.name: min(_FACTORS, key=lambda factor: model.error(best.policy.bound, lost, factor).rmsre)
        for model in models
        if model and model.shape and len(model.query.caps) > 1
    }
    return Advice(epoch, before, best, factors, doubtful)


def _is_whole(epoch: Epoch, losses: Losses, rows: pl.DataFrame, descriptions: Descriptions) -> bool:
    """If an epoch's end moved, its profile lacks what had been filed for the old end."""
    releases = rows.filter(pl.col("window_start").is_between(epoch.start, epoch.end, closed="left"))["release"]
    profiles = ((descriptions.get(release) or {}).get("profile") for release in releases.unique())
    ends = {epochs_of(terms, np.array([epoch.start]))[0].end for terms in profiles if terms}
    return len(ends) == 1 and losses.rows(epoch, REACHED).height > 0


@dataclass(frozen=True)
class _QueryModel:
    """One query's rows, added up by their time in the epoch and weighted by 1 / max(τ, truth)²."""

    query: Query
    cells: int
    # For each of _TIMES: the weighted sums of truth², of |truth| × cap, and of cap².
    squares: Floats
    sizes: Floats
    units: Floats
    # The variance of the noise, for a bound of 1 and in units of cap².
    variance: float
    # How many of one unit's lost conversions fall in a row together.
    clumping: float
    # None for a count, and where the profile shows nothing of the values.
    shape: ValueShape | None
    # The query's cap in the file, over its cap when the rows were released.
    moved: float

    @classmethod
    def of(
        cls,
        calibration: Calibration,
        bound: int,
        rows: pl.DataFrame,
        epoch: Epoch,
        losses: Losses,
        descriptions: Descriptions,
    ) -> "_QueryModel | None":
        query, rows = calibration.query, rows.filter(query=calibration.query.name)
        if rows.is_empty():
            return None
        caps, tau, shape, moved = np.ones(rows.height), np.full(rows.height, COUNT_TAU), None, 1.0
        if query.metric.sums_values:
            terms = ((descriptions[int(rows["release"].to_numpy().max())] or {}).get("profile") or {}).get("values", {})
            if query.name not in terms or terms[query.name]["least_cap"] <= 0:
                return None
            caps, shape = row_caps(rows, terms[query.name]), losses.values(epoch, terms[query.name]["histogram"])
            shape = shape if shape.estimate else None
            tau = tau * caps * (_median(shape) if shape else 0.5)
            moved = float(max(query.caps)) / terms[query.name]["greatest_cap"]
        truth = _truths(rows, caps)
        weights = 1 / np.maximum(tau, truth) ** 2
        edges = (rows["window_start", "window_end"].to_numpy() - epoch.start) / (epoch.end - epoch.start)
        spans = np.linspace(0, 1, len(_TIMES) + 1)

        def by_time(amounts: Floats) -> Floats:
            overlaps = (
                np.maximum(np.minimum(edges[:, 1], high) - np.maximum(edges[:, 0], low), 0)
                for low, high in pairwise(spans)
            )
            return np.array([overlap @ (weights * amounts / (edges[:, 1] - edges[:, 0])) for overlap in overlaps])

        variance = 2 * (calibration.noise_scale * query.value_grid / query.sensitivity / bound) ** 2
        clumping = 1 + epoch.outer_bound / 6 * min(float(np.mean(edges[:, 1] - edges[:, 0])), 1)
        sums = by_time(truth**2), by_time(truth * caps), by_time(caps**2)
        return cls(query, rows.height, *sums, variance, clumping, shape, moved)

    def error(self, bound: int, lost: Floats, factor: Fraction) -> Error:
        """With the share `lost` of the conversions at each of _TIMES, and the file's caps times `factor`."""
        cap = float(factor) * self.moved
        kept, scatter = 1.0, self.clumping * lost
        if self.shape:
            mean, square, tails = self._moments
            # The histogram gives the value past each edge. Between edges, that falls about as a power of the cap.
            past, past_square = (np.interp(np.log(cap), np.log(VALUE_EDGES[1:]), tail**0.25) ** 4 for tail in tails)
            kept, scatter = 1 - past / mean, (scatter * square + (1 - lost) * past_square) / mean
        bias = self.squares @ (1 - (1 - lost) * kept) ** 2 + self.sizes @ scatter
        return Error(float(bias), float(self.units.sum() * self.variance * (bound * cap) ** 2), self.cells)

    @cached_property
    def _moments(self) -> tuple[float, float, Floats]:
        """The mean and the mean square of a value, and of its part past each edge."""
        assert self.shape
        mean = self.shape.mean
        tails = [[mean(np.maximum(VALUE_EDGES - edge, 0) ** power) for edge in VALUE_EDGES[1:]] for power in (1, 2)]
        return mean(VALUE_EDGES), mean(VALUE_EDGES**2), np.array(tails)


def _truths(rows: pl.DataFrame, caps: Floats) -> Floats:
    """Each row stands for its key's mean over the epoch, which has far less noise than the row."""
    key = rows["key"].rank("dense").to_numpy().astype(np.int64) - 1
    counts = np.bincount(key)
    means = np.bincount(key, rows.select(pl.coalesce("adjusted", "value")).to_series().to_numpy() / caps) / counts
    deviations = np.sqrt(np.bincount(key, 2 * (rows["noise_scale"].to_numpy() / caps) ** 2)) / counts
    return likely_sizes(means, deviations)[key] * caps


def _median(shape: ValueShape) -> float:
    assert shape.estimate
    credit = shape.estimate.best[1:]
    return float(np.exp(np.interp(credit.sum() / 2, np.cumsum(credit) - credit / 2, np.log(VALUE_EDGES[1:]))))


def _choice(
    config: Config, models: Sequence[_QueryModel | None], activity: Activity, bound: int, *, choose_caps: bool
) -> Choice:
    lost, queries, errors = activity.lost(bound, _TIMES), list(config.queries), [Error(0, 0, 0)] * len(models)
    for positions in tied_caps(config):
        known = {position: model for position in positions if (model := models[position])}
        query, factors = queries[positions[0]], [Fraction(1)]
        if choose_caps and known and len(query.caps) == 1 and all(model.shape for model in known.values()):
            moved = next(iter(known.values())).moved
            # Refunds are not in the histogram, and a cap below their size would save no noise.
            allowed = (cap / query.value_cap for cap in FINE_CAPS if cap > query.value_min and cap >= -query.value_min)
            factors += [factor for factor in allowed if 1 / _FURTHEST_MOVE <= factor * moved <= _FURTHEST_MOVE]
        tried = {factor: [model.error(bound, lost, factor) for model in known.values()] for factor in factors}
        factor = min(factors, key=lambda factor: sum(error.bias + error.noise for error in tried[factor]))
        for position in positions:
            queries[position] = replace(queries[position], value_cap=queries[position].value_cap * factor)
        for position, error in zip(known, tried[factor], strict=True):
            errors[position] = error
    return Choice(replace(config.policy, bound=bound), config.total_epsilon, tuple(queries), tuple(errors))
