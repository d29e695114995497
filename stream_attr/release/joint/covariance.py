"""The covariance of weighted sums of fitted cells. `fit.py` has the model."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats, Ints
from stream_attr.release.joint.cube import Path, Shape
from stream_attr.release.joint.fit import Axes, Component, Fit, Geometry, subsets


class Sums(NamedTuple):
    """Sum number `owner[k]` has cell `cell[k]` of one table, `weight[k]` times."""

    shape: Shape
    owner: Ints
    cell: Ints
    weight: Floats


def covariances(fit: Fit, first: Sums, second: Sums, count: int) -> Floats:
    """The covariance of each of `count` sums in `first` with the one of the same number in `second`."""
    geometry, total = fit.geometry, np.zeros(count)
    shared = tuple(axis for axis in first.shape.axes if axis in second.shape.axes)
    # Taking off the means along some axes is an alternating sum over the margins of those axes.
    for kept in subsets(shared):
        ours = _margin(geometry, first, kept)
        theirs = ours if second is first else _margin(geometry, second, kept)
        for axes in subsets(shared):
            if set(kept) <= set(axes):
                spread = geometry.spread(first.shape.axes, axes) * geometry.spread(second.shape.axes, axes)
                weight = (-1) ** (len(axes) - len(kept)) / (geometry.spread(axes, kept) * spread)
                sides = (first.shape.path, ours), (second.shape.path, theirs)
                total += weight * _through_levels(geometry, fit.component(axes), *sides, count)
    return total


def _margin(geometry: Geometry, sums: Sums, kept: Axes) -> pl.DataFrame:
    """The weights by `owner`, `place` on the kept axes, and `cell` of the level."""
    sizes = [geometry.axis_sizes[axis] for axis in sums.shape.axes]
    level, *positions = np.unravel_index(sums.cell, (geometry.cells(sums.shape.path), *sizes))
    place = np.zeros(len(level), dtype=np.int64)
    for axis, size, position in zip(sums.shape.axes, sizes, positions, strict=True):
        place = place * size + position if axis in kept else place
    weights = pl.DataFrame({"owner": sums.owner, "place": place, "cell": level, "weight": sums.weight})
    return weights if kept == sums.shape.axes else weights.group_by("owner", "place", "cell").sum()


def _through_levels(
    geometry: Geometry,
    component: Component,
    first: tuple[Path, pl.DataFrame],
    second: tuple[Path, pl.DataFrame],
    count: int,
) -> Floats:
    """A cell's error is its gain times its parent's, plus a part that is correlated only among siblings."""
    ours = _lifted(geometry, component, *first)
    theirs = ours if second[1] is first[1] else _lifted(geometry, component, *second)
    total, child = np.zeros(count), None
    for path in (path for path in ours if path in theirs):
        variances = component.below[path] - (0.0 if child is None else component.siblings[child])
        if theirs is ours:
            both = ours[path].with_columns(weight_right="weight")
        else:
            both = ours[path].join(theirs[path], on=["owner", "place", "cell"])
        terms = (both["weight"] * both["weight_right"]).to_numpy() * variances[both["cell"].to_numpy(), 0]
        total += np.bincount(both["owner"].to_numpy(), terms, count)
        child = path
    return total


def _lifted(geometry: Geometry, component: Component, path: Path, weights: pl.DataFrame) -> dict[Path, pl.DataFrame]:
    """The weights that the sums put on the errors of each level, from their own up to the root."""
    levels = {path: weights}
    while path:
        cells = weights["cell"].to_numpy()
        weights = weights.with_columns(
            cell=pl.Series(geometry.levels[path].parent[cells]),
            weight=pl.col("weight") * pl.Series(component.gain(path)[cells, 0]),
        )
        path = path[:-1]
        levels[path] = weights = weights.group_by("owner", "place", "cell").sum()
    return levels
