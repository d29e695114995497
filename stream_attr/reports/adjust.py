"""Released numbers as they would be without the bound and the caps. This reads only released rows, so it is free.

A row is multiplied by (1 + b)(1 + c), where b is the lost credit over the kept credit at the row's time in its
epoch, and c the clipped value over the kept value. Both are the whole measurement's. An interval covers the noise,
the uncertainty of b and c, and the chance by which a row's own loss differs from the common one. It does not cover
keys whose users or orders are heavier than the others'.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats, Ints
from stream_attr.release.metrics import metric_named
from stream_attr.release.profile import VALUE_EDGES
from stream_attr.reports.losses import STEPS, Epoch, Estimate, Losses, ValueShape, epochs_of
from stream_attr.reports.rollup import Descriptions, number_sums, sum_rows, with_release

ADJUSTED = ("adjusted", "adjusted_low", "adjusted_high")
_DEVIATIONS = 1.96
_LIMITS = ("bound", "caps")
# One for each step of an epoch, and one for the caps.
_LOADS = tuple(f"load{number}" for number in range(STEPS + 1))


def adjust(
    rows: pl.DataFrame, profile_rows: pl.DataFrame, descriptions: Descriptions, by: Sequence[str] | None = None
) -> pl.DataFrame:
    """The rows, or their `sum_rows`, with ADJUSTED. Those are null for distinct users, and without a profile."""
    shown, groups = rows, rows.with_columns(sum=pl.int_range(pl.len()))
    if by is not None:
        shown, ((groups,), _) = sum_rows(rows, by, descriptions), number_sums([rows], by)
    found = _corrections(with_release(groups, descriptions), shown.height, profile_rows, descriptions)
    value, plain_low, plain_high = (shown[name].to_numpy() for name in ("value", "ci_low", "ci_high"))
    best, centre = value + found["best"], value + found["centre"]
    below, above = (
        np.sqrt((side * found["factor"]) ** 2 + _DEVIATIONS**2 * (found["variance"] + found["scatter"]))
        for side in (value - plain_low, plain_high - value)
    )
    # Without refunds the limits only take away, so the whole is no less than the part that was kept.
    low = np.where(found["refunds"] == 0, np.maximum(centre - below, plain_low), centre - below)
    columns = best, np.minimum(low, best), np.maximum(centre + above, best)
    return shown.with_columns(
        pl.Series(name, np.where(found["known"] > 0, column, np.nan).round(6), nan_to_null=True)
        for name, column in zip(ADJUSTED, columns, strict=True)
    )


def missing(
    rows: pl.DataFrame, profile_rows: pl.DataFrame, descriptions: Descriptions, by: Sequence[str] = ("query",)
) -> pl.DataFrame:
    """For each distinct `by` that can be adjusted, the share of the whole that its rows lack.

    `bound` is the share of the conversions, `caps` the share of the kept conversions' value, and `missing` both
    together. Each has a `_low` and a `_high`.
    """
    windows = with_release(rows, descriptions).group_by({*by, "query", "release", "window_start", "window_end"})
    # Noise can make a window's sum negative, and a weight must not be.
    weights = windows.agg(pl.col("value").sum().clip(lower_bound=1e-9), pl.col("noise_scale").max())
    (weights,), queries = number_sums([weights.sort(by)], by)
    found = _corrections(weights, queries.height, profile_rows, descriptions)
    total = np.bincount(weights["sum"], weights["value"], queries.height)
    for name, prefix in (("missing", ""), *((limit, f"{limit}_") for limit in _LIMITS)):
        best, centre = found[f"{prefix}best"] / total, found[f"{prefix}centre"] / total
        margin = _DEVIATIONS * np.sqrt(found[f"{prefix}variance"]) / total
        ratios = {"": best, "_low": np.clip(centre - margin, 0, best), "_high": np.maximum(centre + margin, best)}
        queries = queries.with_columns(pl.Series(name + end, ratio / (1 + ratio)) for end, ratio in ratios.items())
    return queries.filter(found["known"] > 0)


def estimate_terms(
    rows: pl.DataFrame, profile_rows: pl.DataFrame, descriptions: Descriptions, by: Sequence[str], *, loads: bool
) -> pl.DataFrame:
    """For each distinct `by`, which must be within one window, the terms of its estimate. They add up over time.

    `extra` and `centre` are what to add for the estimate and for the middle of its interval. `scatter` is a variance,
    at the greatest that a sum of any length has, and the noise's variance grows by `growth`.

    The estimates of one epoch err together. `drift` is that error's deviation, so a sum of drifts is an upper limit.
    With `loads`, the columns `load0`, `load1` and so on give it exactly: its variance is the sum of their squared sums.
    """
    (rows,), groups = number_sums([rows], by)
    found = _corrections(rows, groups.height, profile_rows, descriptions, any_length=True, loads=loads)
    terms = {"extra": found["best"], "drift": np.sqrt(found["variance"]), "growth": found["factor"] ** 2}
    terms |= {"caps_extra": found["caps_best"], "caps_drift": np.sqrt(found["caps_variance"])}
    terms |= {name: found[name] for name in ("centre", "caps_centre", "scatter", "refunds", *(_LOADS if loads else ()))}
    return groups.hstack(pl.DataFrame(terms)).filter(found["known"] > 0)


class _Part(NamedTuple):
    """The rows of one query in one epoch."""

    rows: pl.DataFrame
    epoch: Epoch
    # What `Profile.describe` says of a value query.
    caps: Mapping[str, Any] | None


def _parts(rows: pl.DataFrame, descriptions: Descriptions, losses: Losses) -> Iterator[_Part]:
    rows = rows.select("sum", "query", "release", "window_start", "window_end", "value", "noise_scale")
    windows, parts = [], dict[tuple[Any, ...], tuple[int, Epoch, Any]]()
    distinct = rows.select("release", "query", "window_start").unique()
    for (release, query), own in distinct.partition_by("release", "query", as_dict=True).items():
        description = descriptions.get(release) or {}
        metric = next((each["metric"] for each in description.get("queries", ()) if each["name"] == query), None)
        if (terms := description.get("profile")) and metric and metric_named(metric).why_alone is None:
            caps, starts = terms["values"].get(query), own["window_start"].to_numpy()
            for start, epoch in zip(starts.tolist(), epochs_of(terms, starts), strict=True):
                profiled = losses.epochs.get(epoch.start, epoch)
                if profiled.bound != epoch.bound:
                    # A later replay with another bound has superseded this row's profile.
                    continue
                entry = len(parts), profiled, caps
                number = parts.setdefault((query, epoch.start, caps and caps["histogram"]), entry)[0]
                windows.append((release, query, start, number))
    numbers = pl.DataFrame(windows, schema={**distinct.schema, "part": pl.Int64}, orient="row")
    found = rows.join(numbers, on=distinct.columns).partition_by("part", as_dict=True)
    for number, epoch, caps in parts.values():
        yield _Part(found[number,], epoch, caps)


def _corrections(
    rows: pl.DataFrame,
    count: int,
    profile_rows: pl.DataFrame,
    descriptions: Descriptions,
    *,
    any_length: bool = False,
    loads: bool = False,
) -> dict[str, Floats]:
    """For each of `count` sums: what to add, the middle of its interval and its variance, also for each limit alone."""
    losses = Losses(profile_rows, descriptions)
    totals: dict[str, Floats] = {}
    for part in _parts(rows, descriptions, losses):
        sums, owner = np.unique(part.rows["sum"].to_numpy(), return_inverse=True)
        for name, amounts in _correct(part, owner, losses, any_length).items():
            if loads or name not in _LOADS:
                totals.setdefault(name, np.zeros(count))[sums] += amounts
    names = [f"{prefix}{name}" for prefix in ("", "bound_", "caps_") for name in ("best", "centre", "variance")]
    names += _LOADS if loads else ()
    found = {name: totals.get(name, np.zeros(count)) for name in (*names, "scatter", "refunds", "rows", "factors")}
    found["known"] = (found["rows"] == np.bincount(rows["sum"], minlength=count)).astype(np.float64)
    return found | {"factor": np.sqrt(found["factors"] / np.maximum(found["rows"], 1))}


def _correct(part: _Part, owner: Ints, losses: Losses, any_length: bool) -> dict[str, Floats]:
    def total(amounts: Floats) -> Floats:
        return np.bincount(owner, amounts).astype(np.float64)

    value = part.rows["value"].to_numpy()
    starts, sample, window = np.unique(part.rows["window_start"].to_numpy(), return_index=True, return_inverse=True)
    past_bound = losses.past_bound(part.epoch)
    weights = past_bound.weights(starts, part.rows["window_end"].to_numpy()[sample])
    bound = past_bound.estimate
    shape = losses.values(part.epoch, part.caps["histogram"]) if part.caps else None
    caps = shape.loss if shape else Estimate(np.zeros(1), np.zeros(1), np.zeros((1, 1)))
    best, centre = (weights @ bound.best)[window], (weights @ bound.centre)[window]
    bound_loads = [total(value * loads[window]) for loads in (weights @ bound.factor).T]
    loads = [*(load * (1 + caps.centre) for load in bound_loads), total(value * (1 + centre)) * caps.factor[0]]
    # One heavy user's lost conversions tend to fall in one key, and a longer time has more of them.
    covered = np.full(owner.max() + 1, float(any_length))
    pairs = np.unique(owner * len(starts) + window)
    np.add.at(covered, pairs // len(starts), ((weights > 0).mean(axis=1))[pairs % len(starts)])
    clumps = 1 + part.epoch.outer_bound / 3 * np.minimum(covered, 1)[owner]
    scatter = np.abs(value) * centre * (1 + centre) * clumps
    if shape and part.caps:
        scatter = _value_scatter(shape, row_caps(part.rows, part.caps), scatter, np.abs(value) * (1 + centre))
    return {
        "best": total(value * ((1 + best) * (1 + caps.best) - 1)),
        "centre": total(value * ((1 + centre) * (1 + caps.centre) - 1)),
        "variance": np.asarray(sum(load**2 for load in loads)),
        **dict(zip(_LOADS, loads, strict=True)),
        "bound_best": total(value * best),
        "bound_centre": total(value * centre),
        "bound_variance": np.asarray(sum(load**2 for load in bound_loads)),
        "caps_best": total(value * caps.best),
        "caps_centre": total(value * caps.centre),
        "caps_variance": (total(value) * caps.factor[0]) ** 2,
        "scatter": total(scatter),
        "factors": total(((1 + centre) * (1 + caps.centre)) ** 2),
        "rows": total(np.ones(len(value))),
        "refunds": total(np.full(len(value), float(bool(part.caps and part.caps["refunds"])))),
    }


def row_caps(rows: pl.DataFrame, caps: Mapping[str, Any]) -> Floats:
    """A row does not carry its cap, but its noise follows it."""
    scales = rows["noise_scale"].to_numpy()
    relative = scales / caps["noise_scale"] if caps.get("noise_scale") else np.ones(len(scales))
    return np.asarray(np.abs(np.clip(relative * caps["greatest_cap"], caps["least_cap"], caps["greatest_cap"])))


def _value_scatter(shape: ValueShape, caps: Floats, as_counts: Floats, unbounded: Floats) -> Floats:
    """The variance of a row's lost value: of its conversions past the bound, and of its orders past the cap."""
    if shape.estimate is None:
        return caps * (as_counts + unbounded)
    kept = shape.mean(np.minimum(VALUE_EDGES, 1))
    whole, past = shape.mean(VALUE_EDGES**2), shape.mean(np.maximum(VALUE_EDGES - 1, 0) ** 2)
    return caps / kept * (as_counts * whole + unbounded * past)
