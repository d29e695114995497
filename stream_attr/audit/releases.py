"""Runs the whole release many times on a pair of logs, and bounds ε from below by how well they can be told apart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from fractions import Fraction

import numpy as np
import polars as pl

from stream_attr.audit.logs import Log, LogFactory, removed
from stream_attr.audit.narrowing import narrowed
from stream_attr.core.arrays import Floats
from stream_attr.core.calendar import FOREVER, Period, Span
from stream_attr.release.design import Design
from stream_attr.release.measure import measure
from stream_attr.release.profile import PROFILE_POSITION
from stream_attr.release.query import Query
from stream_attr.release.totals import CELL, merge

# The chance that a sound release is accused.
FALSE_ALARM = 1e-6
_MOST_CELLS = 2_000_000
# One window for each window of each trial. Each is an epoch too, so that it has the rows of a study.
_TRIALS = Period(0, FOREVER, Span(1, "us"), Span(1, "us"))
# The most that rounding can take off the difference between a published value and an exact one.
_ROUNDING = 0.501e-6
# The totals of a log and of the adjacent one, in one epoch.
Pair = Sequence[pl.DataFrame]


@dataclass(frozen=True)
class ReleaseFindings:
    # The most privacy that any pair loses, worked out from the exact numbers and the scales of their noise.
    loss: Fraction
    epsilon_lower_bound: float
    trials: int
    # The mean size of the noise over its stated scale, and whether that is too far below 1 to be chance.
    noise_ratio: float | None
    too_little_noise: bool


class _Cells(Design):
    """Releases the noisy cells. Rows that a metric works out from them can show no more, and a fit takes long."""

    def _rows(self, query: Query, cells: pl.DataFrame) -> pl.DataFrame:
        return cells


def audit_release(factory: LogFactory, candidates: Sequence[Log], trials: int) -> ReleaseFindings:
    design = narrowed(factory.config.design, *factory.frames(candidates, adjacent=False))
    pairs = [pair for log in candidates for pair in _pairs(factory, design, log)]
    losses = [privacy_loss(design, pair) for pair in pairs]
    # Of the pairs that lose most, one with few cells is the easiest to tell apart.
    _, pair = max(zip(losses, pairs, strict=True), key=lambda each: (round(each[0], 6), -sum(map(len, each[1]))))
    # The profile's windows are not the trials'. Its loss is known exactly, and the trials leave it its share.
    pair = [totals.filter(pl.col("query") != PROFILE_POSITION) for totals in pair]
    design = replace(design, epsilon=design.query_epsilon, profile_share=Fraction(0))
    windows = pl.concat(pair)["window"].unique().sort()
    width = max(len(windows), 1)
    trials = max(2, min(trials, _MOST_CELLS // (width * (design.cells_per_window + len(design.queries)))))
    renumbered = pl.col("window").replace_strict(windows, list(range(len(windows))), return_dtype=pl.Int64)
    pair = [totals.with_columns(renumbered) if totals.height else totals for totals in pair]
    repeating = replace(_Cells(*(getattr(design, each.name) for each in fields(design))), period=_TRIALS)
    seen = [_release_many(repeating, pair, side, width, trials) for side in (0, 1)]
    scores = _scores(seen, trials)
    delta = float(design.delta)
    bound = max(_lower_bound(scores[0], scores[1], delta), _lower_bound(-scores[1], -scores[0], delta))
    noise = pl.concat(_independent_noise(design, rows) for rows in seen)
    ratio = None
    if len(noise):
        # At a huge ε, rounding is as large as the noise. Of the ratios that it allows, this is the nearest to 1.
        ratio, doubt = noise.mean().row(0)
        ratio = min(max(1.0, ratio - doubt), ratio + doubt)
    # The size of Laplace noise is exponential, and this is Chernoff's bound for a mean of those.
    too_little = (
        ratio is not None and ratio < 1 and len(noise) * (ratio - 1 - math.log(ratio + 1e-300)) > -math.log(FALSE_ALARM)
    )
    return ReleaseFindings(max(losses), bound, trials, ratio, too_little)


def totals_of_log(factory: LogFactory, design: Design, log: Log, *, adjacent: bool) -> pl.DataFrame:
    # With a user unit, most adjacent logs are empty.
    if adjacent and design.policy.user_unit and all(removed(design.policy.unit, log)):
        return merge([])
    return merge(measure(design, *factory.frames([log], adjacent=adjacent)).totals)


def _pairs(factory: LogFactory, design: Design, log: Log) -> list[Pair]:
    pair = [totals_of_log(factory, design, log, adjacent=adjacent) for adjacent in (False, True)]
    epochs = design.period.epochs
    if epochs is None or not (pair[0].height or pair[1].height):
        return [pair]
    numbers = [epochs.numbers(design.period.windows.edges(totals["window"].to_numpy())) for totals in pair]
    return [
        [totals.filter(own == epoch) for totals, own in zip(pair, numbers, strict=True)]
        for epoch in np.unique(np.hstack(numbers))
    ]


def privacy_loss(design: Design, pair: Pair) -> Fraction:
    """The greatest log of the ratio of an output's probabilities, leaving aside which keys pass a threshold."""
    loss = Fraction(0)
    for window in pl.concat(pair)["window"].unique():
        sides = (design.measurements(range(window, window + 1), totals) for totals in pair)
        for ours, theirs in zip(*sides, strict=True):
            if len(ours.steps) == len(theirs.steps):
                loss += Fraction(int(np.abs(ours.steps - theirs.steps).sum()), ours.scale)
    calibrations = design.calibrations()
    cells = pair[0].join(pair[1], on=CELL, how="full", coalesce=True).fill_null(0)
    cells = cells.filter(pl.col("query") != PROFILE_POSITION)
    for position, *sums in cells["query", "total", "total_right", "credit", "credit_right"].rows():
        calibration = calibrations[position]
        if threshold := calibration.threshold:
            loss += Fraction(abs(sums[0] - sums[1]), calibration.scale)
            if not calibration.query.metric.selects_by_total:
                loss += Fraction(abs(sums[2] - sums[3]), threshold.scale)
    return loss


def _release_many(design: Design, pair: Pair, side: int, width: int, trials: int) -> pl.DataFrame:
    repeated = pair[side].join(pl.DataFrame({"trial": np.arange(trials)}), how="cross")
    repeated = repeated.with_columns(pl.col("window") + pl.col("trial") * width).drop("trial")
    rows = design.draw(range(trials * width), repeated, exact=False)
    rows = rows.with_columns(trial=pl.col("window_start") // width, window=pl.col("window_start") % width)
    for number, totals in enumerate(pair):
        exact = design.draw(range(width), totals, exact=True).rename({"window_start": "window"})
        rows = rows.join(exact.select(*CELL, pl.col("value").alias(f"true{number}")), on=CELL, how="left")
    errors = [(pl.col("value") - pl.col(f"true{n}").fill_null(0)).abs() / pl.col("noise_scale") for n in (0, 1)]
    return rows.select(
        *CELL, "trial", noise=errors[side], doubt=_ROUNDING / pl.col("noise_scale"), evidence=errors[1] - errors[0]
    )


def _independent_noise(design: Design, rows: pl.DataFrame) -> pl.DataFrame:
    """A threshold favours large noise. Joint rows share theirs, so each window gives one, each time of another key."""
    joint = [member.query.name for member in design.members.values()]
    direct = [query.name for query in design.queries if query.declared and query.name not in joint]
    chosen = pl.col("noise", "doubt").get(pl.col("trial").first() % pl.len())
    shared = rows.filter(pl.col("query").is_in(joint)).sort(CELL).group_by("window", "trial").agg(chosen)
    return pl.concat(each["noise", "doubt"] for each in (rows.filter(pl.col("query").is_in(direct)), shared))


def _scores(seen: Sequence[pl.DataFrame], trials: int) -> list[Floats]:
    """Higher where a release looks more like the first log's, by its values and by which rows it has at all."""
    half = trials // 2
    counts = [rows.filter(pl.col("trial") < half).group_by(CELL).len(f"count{side}") for side, rows in enumerate(seen)]
    first, second = ((pl.col(f"count{side}").fill_null(0) + 1) / (half + 2) for side in (0, 1))
    odds = counts[0].join(counts[1], on=CELL, how="full", coalesce=True)
    odds = odds.select(*CELL, presence=(first / second * (1 - second) / (1 - first)).log())
    scores = []
    for rows in seen:
        rows = rows.join(odds, on=CELL, how="left")
        weights = (rows["evidence"] + rows["presence"].fill_null(0)).to_numpy()
        scores.append(np.bincount(rows["trial"].to_numpy(), weights, minlength=trials).astype(float).round(4))
    return scores


def _lower_bound(ours: Floats, theirs: Floats, delta: float) -> float:
    """The first half of the trials picks a threshold, and only the second half is evidence."""
    half = len(ours) // 2

    def bound(part: slice, threshold: float) -> float:
        likely, unlikely = ours[part] >= threshold, theirs[part] >= threshold
        least = _probability_limit(float(likely.mean()), len(likely), 0.0) - delta
        return math.log(max(least, 1e-300) / _probability_limit(float(unlikely.mean()), len(unlikely), 1.0))

    thresholds = np.unique(np.quantile(ours[:half], np.linspace(0, 0.999, 60), method="lower")).tolist()
    return max(0.0, bound(slice(half, None), max(thresholds, key=lambda threshold: bound(slice(half), threshold))))


def _probability_limit(observed: float, count: int, toward: float) -> float:
    """A one-sided confidence limit, from Chernoff's bound. Four of them share the false alarm."""
    plausible, implausible = observed, toward
    for _ in range(50):
        middle = min(max((plausible + implausible) / 2, 1e-15), 1 - 1e-15)
        divergence = sum(p * math.log(p / q) for p, q in ((observed, middle), (1 - observed, 1 - middle)) if p)
        plausible, implausible = (
            (middle, implausible) if count * divergence < math.log(4 / FALSE_ALARM) else (plausible, middle)
        )
    return implausible
