"""Runs the whole release many times on a pair of logs, and bounds ε from below by how well they can be told apart."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from stream_attr.audit.logs import Log, Stage
from stream_attr.core import engine
from stream_attr.core.arrays import Floats
from stream_attr.core.calendar import FOREVER, Period, Span
from stream_attr.release import rows as release
from stream_attr.release.calibration import Calibration
from stream_attr.release.totals import CELL, add_up

# The chance that a sound release is accused.
FALSE_ALARM = 1e-6
_MOST_CELLS = 2_000_000
# One window for each window of each trial.
_TRIALS = Period(0, FOREVER, Span(1, "us"))


@dataclass(frozen=True)
class ReleaseFindings:
    epsilon_lower_bound: float
    trials: int
    # The mean size of the noise over its stated scale, and whether that is too far below 1 to be chance.
    noise_ratio: float | None
    too_little_noise: bool


def _totals(stage: Stage, log: Log) -> list[pl.DataFrame]:
    """For the log and the adjacent one, in the one epoch where they differ most."""
    config = stage.config
    pair = [
        add_up(
            config.queries,
            config.period,
            engine.attribute(config.policy, config.period, *stage.frames([log], adjacent=adjacent)),
        )
        for adjacent in (False, True)
    ]
    epochs = config.period.epochs
    if epochs is None or not (pair[0].height or pair[1].height):
        return pair
    numbers = [epochs.numbers(config.period.windows.edges(totals["window"].to_numpy())) for totals in pair]
    options = [
        [totals.filter(own == epoch) for totals, own in zip(pair, numbers, strict=True)]
        for epoch in np.unique(np.hstack(numbers))
    ]
    return max(options, key=lambda option: _loss(config.calibrations(), option))


def _loss(calibrations: Sequence[Calibration], pair: Sequence[pl.DataFrame]) -> float:
    cells = pair[0].join(pair[1], on=CELL, how="full", coalesce=True).fill_null(0)
    return float(
        sum(abs(a - b) / calibrations[query].scale for query, a, b in cells["query", "total", "total_right"].rows())
    )


def audit_release(stage: Stage, candidates: Sequence[Log], trials: int) -> ReleaseFindings:
    calibrations = stage.config.calibrations()
    pairs = [_totals(stage, log) for log in candidates]
    # Of the pairs that lose most, one with few cells is the easiest to tell apart.
    pair = max(pairs, key=lambda each: (round(_loss(calibrations, each), 6), -each[0].height - each[1].height))
    cells = pl.concat(pair).select(CELL).unique()
    calibrations = [_narrowed(each, cells.filter(pl.col("query") == n)["key"]) for n, each in enumerate(calibrations)]
    windows = cells["window"].unique().sort()
    width = max(len(windows), 1)
    per_trial = width * sum(max(each.query.declared_cells, 1) for each in calibrations)
    trials = max(2, min(trials, _MOST_CELLS // per_trial))
    renumbered = pl.col("window").replace_strict(windows, list(range(len(windows))), return_dtype=pl.Int64)
    pair = [totals.with_columns(renumbered) if totals.height else totals for totals in pair]
    seen = [_release_many(calibrations, pair, side, width, trials) for side in (0, 1)]
    scores = _scores(seen, trials)
    delta = float(stage.config.delta)
    bound = max(_lower_bound(scores[0], scores[1], delta), _lower_bound(-scores[1], -scores[0], delta))
    noise = pl.concat(seen).filter("declared")["noise"]
    ratio = float(noise.to_numpy().mean()) if len(noise) else None
    # The size of Laplace noise is exponential, and this is Chernoff's bound for a mean of those.
    too_little = (
        ratio is not None and ratio < 1 and len(noise) * (ratio - 1 - math.log(ratio + 1e-300)) > -math.log(FALSE_ALARM)
    )
    return ReleaseFindings(bound, trials, ratio, too_little)


def _narrowed(calibration: Calibration, keys: pl.Series) -> Calibration:
    """The other cells hold the same in both logs, so leaving them out hides nothing."""
    query, used = calibration.query, [json.loads(key) for key in keys]
    declared = {
        field: tuple(dict.fromkeys(key[field] for key in used)) or values[:1] for field, values in query.keys.items()
    }
    return replace(calibration, query=replace(query, keys=declared))


def _release_many(
    calibrations: Sequence[Calibration], pair: Sequence[pl.DataFrame], side: int, width: int, trials: int
) -> pl.DataFrame:
    repeated = pair[side].join(pl.DataFrame({"trial": np.arange(trials)}), how="cross")
    repeated = repeated.with_columns(pl.col("window") + pl.col("trial") * width).drop("trial")
    rows = release.private_rows(calibrations, _TRIALS, range(trials * width), repeated)
    queries = pl.DataFrame(
        [
            (each.query.name, n, float(each.query.steps_per_unit), each.query.declared)
            for n, each in enumerate(calibrations)
        ],
        schema=["name", "query", "steps", "declared"],
        orient="row",
    )
    rows = rows.rename({"query": "name"}).join(queries, on="name")
    rows = rows.with_columns(trial=pl.col("window_start") // width, window=pl.col("window_start") % width)
    for number, totals in enumerate(pair):
        rows = rows.join(
            totals.select(*CELL, pl.col("total").cast(pl.Float64).alias(f"true{number}")), on=CELL, how="left"
        )
    errors = [
        (pl.col("value") - pl.col(f"true{n}").fill_null(0) / pl.col("steps")).abs() / pl.col("noise_scale")
        for n in (0, 1)
    ]
    return rows.select(*CELL, "trial", "declared", noise=errors[side], evidence=errors[1] - errors[0])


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
