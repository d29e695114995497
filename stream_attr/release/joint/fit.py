"""Weighted least squares over tables of one quantity, in time that is linear in their cells.

Along axes, a table splits into *components*, one for each subset of its axes: the table summed over the other axes,
less its means along these. The errors of different components are uncorrelated, and every table that has those
axes measures the component, so each is fitted by itself. Along the nested levels a component is a tree of sums,
which one pass up and one pass down fit exactly (Hay et al. 2010).

Arrays have a row for each cell of a level. Precisions, the reciprocals of variances, have a column for each of
several plans, so that the planner can try many at once.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod

import numpy as np

from stream_attr.core.arrays import Floats, Ints
from stream_attr.release.joint.cube import ROOT, Cube, Dimension, Path, Shape

Axes = tuple[Dimension, ...]


def subsets(axes: Sequence[Dimension]) -> Iterator[Axes]:
    for size in range(len(axes) + 1):
        yield from combinations(axes, size)


@dataclass(frozen=True, eq=False)
class Branching:
    """How a level's cells hang on their parents. Each cell stands for `copies` equal ones."""

    parent: Ints
    first_children: Ints
    copies: float = 1.0

    def total(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.first_children, axis=0) * self.copies


@dataclass(frozen=True, eq=False)
class Geometry:
    """What a fit needs of a cube."""

    axis_sizes: Mapping[Dimension, int]
    levels: Mapping[Path, Branching]

    @classmethod
    def of(cls, cube: Cube) -> "Geometry":
        levels = {path: Branching(level.parent, level.edges[:-1]) for path, level in cube.levels.items()}
        return cls(cube.axis_sizes, levels)

    def averaged(self) -> "Geometry":
        """A geometry in which every parent has the mean number of children, so that one cell stands for a level."""
        only = np.zeros(1, dtype=np.int64)
        levels = {
            path: Branching(only, only, len(level.parent) / len(level.first_children))
            for path, level in self.levels.items()
        }
        return Geometry(self.axis_sizes, levels)

    def cells(self, path: Path) -> int:
        return len(self.levels[path].parent) if path else 1

    def spread(self, axes: Axes, kept: Axes) -> int:
        """How many cells add up to one when only the `kept` axes stay."""
        return prod(self.axis_sizes[axis] for axis in axes if axis not in kept)


class Component:
    def __init__(self, geometry: Geometry, axes: Axes, precisions: Mapping[Shape, Floats]) -> None:
        self._geometry, self.axes = geometry, axes
        self._precisions = {
            shape: precision / geometry.spread(shape.axes, axes)
            for shape, precision in precisions.items()
            if set(axes) <= set(shape.axes)
        }
        paths = {shape.path[:length] for shape in self._precisions for length in range(len(shape.path) + 1)}
        self._downward = sorted(paths, key=lambda path: (len(path), path))
        known: dict[Path, Floats] = {path: np.zeros((geometry.cells(path), 1)) for path in paths}
        for shape, precision in self._precisions.items():
            known[shape.path] = known[shape.path] + precision
        # The variance of a cell's estimate from its own level and those below, and its sum over each parent.
        self.below: dict[Path, Floats] = {}
        self.siblings: dict[Path, Floats] = {}
        for path in reversed(self._downward):
            self.below[path] = 1 / known[path]
            if path:
                self.siblings[path] = geometry.levels[path].total(self.below[path])
                known[path[:-1]] = known[path[:-1]] + 1 / self.siblings[path]

    def gain(self, path: Path) -> Floats:
        """The part of a parent's correction that each child takes."""
        return self.below[path] / self.siblings[path][self._geometry.levels[path].parent]

    def variances(self, path: Path) -> Floats:
        """The variance of each cell's estimate, before the means are taken off."""
        if not path:
            return self.below[ROOT]
        gain, inherited = self.gain(path), self.variances(path[:-1])[self._geometry.levels[path].parent]
        return self.below[path] * (1 - gain) + gain**2 * inherited

    def estimates(self, measured: Mapping[Shape, Floats]) -> dict[Path, Floats]:
        """Tables and estimates have the level first, then the axes, and the windows last."""
        geometry, weighted = self._geometry, dict[Path, Floats]()
        for shape, precision in self._precisions.items():
            others = tuple(1 + place for place, axis in enumerate(shape.axes) if axis not in self.axes)
            margin = measured[shape].sum(axis=others).reshape(geometry.cells(shape.path), -1)
            weighted[shape.path] = weighted.get(shape.path, 0.0) + margin * precision
        fitted, sums = {}, {}
        for path in reversed(self._downward):
            fitted[path] = weighted[path] * self.below[path]
            if path:
                sums[path] = geometry.levels[path].total(fitted[path])
                weighted[path[:-1]] = weighted.get(path[:-1], 0.0) + sums[path] / self.siblings[path]
        for path in self._downward[1:]:
            fitted[path] += self.gain(path) * (fitted[path[:-1]] - sums[path])[geometry.levels[path].parent]
        sizes = [geometry.axis_sizes[axis] for axis in self.axes]
        return {path: _centred(values.reshape(len(values), *sizes, -1)) for path, values in fitted.items()}


def _centred(values: Floats) -> Floats:
    for place in range(1, values.ndim - 1):
        values = values - values.mean(axis=place, keepdims=True)
    return values


class Fit:
    """`precisions` has the measured tables. A shape can be estimated if a measured one is at least as fine."""

    def __init__(self, geometry: Geometry, precisions: Mapping[Shape, Floats]) -> None:
        self.geometry, self._precisions = geometry, precisions
        self._components: dict[Axes, Component] = {}

    def component(self, axes: Axes) -> Component:
        if axes not in self._components:
            self._components[axes] = Component(self.geometry, axes, self._precisions)
        return self._components[axes]

    def variances(self, shape: Shape) -> Floats:
        """The variance of the estimates in each cell of the shape's level. It does not vary along the axes."""
        sizes, total = self.geometry.axis_sizes, np.zeros((1, 1))
        for axes in subsets(shape.axes):
            weight = prod(1 - 1 / sizes[axis] for axis in axes) / self.geometry.spread(shape.axes, axes) ** 2
            total = total + weight * self.component(axes).variances(shape.path)
        return total

    def estimates(self, measured: Mapping[Shape, Floats], wanted: set[Shape]) -> dict[Shape, Floats]:
        needed = {axes for shape in wanted for axes in subsets(shape.axes)}
        components = {axes: self.component(axes).estimates(measured) for axes in needed}
        tables = dict[Shape, Floats]()
        for shape in wanted:
            for axes in subsets(shape.axes):
                others = tuple(1 + place for place, axis in enumerate(shape.axes) if axis not in axes)
                part = np.expand_dims(components[axes][shape.path], others) / self.geometry.spread(shape.axes, axes)
                tables[shape] = tables.get(shape, 0.0) + part
        return tables
