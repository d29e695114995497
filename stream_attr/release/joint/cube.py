"""The *cube* of a group of queries: all the tables that the group is summed into.

A *dimension* is a field, or a path key with its buckets. Dimensions whose keys are listed in combinations, such as
advertiser and campaign, are *nested*: they form a tree of levels, in which every cell has its declared children
and one more for the rest. Each other dimension is an *axis*: its declared values, and one more for the rest.
A table's *shape* is one level and some axes, and its cells are their product, numbered level first.

Every triple lies in exactly one cell of every table, so a table adds up to its parent level and to its margins.
Open sums are stored under these numbers, and stored plans are read by building the cube again. The numbering
is therefore part of the stored format.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, group_edges
from stream_attr.release.keys import find_rows, text_frame
from stream_attr.release.query import Query, locate

Dimension = str
Path = tuple[Dimension, ...]
ROOT: Path = ()
_ADVERTISER = "conversion.advertiser_id"


class Shape(NamedTuple):
    path: Path
    axes: tuple[Dimension, ...]


def dimensions(query: Query) -> dict[str, Dimension]:
    """The query's dimensions, by the names that `by` gives them."""
    return {
        reference: f"{reference} {query.buckets[reference]}"
        if reference in query.buckets
        else ".".join(locate(reference))
        for reference in query.by
    }


@dataclass(frozen=True, eq=False)
class Level:
    """Cells come in the order of their parents, and among one parent's children the rest comes last."""

    keys: pl.DataFrame
    parent: Ints
    # The children of parent p are the cells `edges[p]:edges[p + 1]`.
    edges: Ints
    declared: pl.DataFrame
    declared_cells: Ints


class Cube:
    def __init__(self, queries: Sequence[Query], nested: Path | None = None) -> None:
        self.nested = _nested_dimensions(queries) if nested is None else nested
        values: dict[Dimension, list[pl.Series]] = {}
        listed: dict[Path, list[pl.DataFrame]] = {}
        for query in queries:
            path = self.shape(query).path
            combinations = None
            for part in _declared_parts(query):
                for column in part.drop(path, strict=False):
                    values.setdefault(column.name, []).append(column)
                if names := [name for name in part.columns if name in path]:
                    combinations = _cross(combinations, part[names].unique(maintain_order=True))
            for length in range(1, len(path) + 1):
                assert combinations is not None
                listed.setdefault(path[:length], []).append(combinations[list(path[:length])])
        self._values = {axis: pl.concat(parts).unique(maintain_order=True) for axis, parts in values.items()}
        # Buckets leave nothing over.
        closed = {dimensions(query)[reference] for query in queries for reference in query.buckets}
        self.axis_sizes = {axis: len(declared) + (axis not in closed) for axis, declared in self._values.items()}
        self.levels: dict[Path, Level] = {}
        for path, parts in listed.items():
            self.levels[path] = self._level(path, pl.concat(parts).unique(maintain_order=True))

    def shape(self, query: Query) -> Shape:
        used = set(dimensions(query).values())
        return Shape(tuple(name for name in self.nested if name in used), tuple(sorted(used.difference(self.nested))))

    def extent(self, shape: Shape) -> tuple[int, ...]:
        """The number of cells in the level, and on each axis."""
        return len(self.levels[shape.path].parent) if shape.path else 1, *map(self.axis_sizes.__getitem__, shape.axes)

    def size(self, shape: Shape) -> int:
        return prod(self.extent(shape))

    def locate(self, shape: Shape, keys: pl.DataFrame, count: int) -> Ints:
        """The cell of each of `count` keys, which have a column for each dimension."""
        cells = self._level_cells(shape.path, keys, count)
        for axis in shape.axes:
            cells = cells * self.axis_sizes[axis] + self._positions(axis, keys[axis])
        return cells

    def keys(self, shape: Shape, cells: Ints) -> pl.DataFrame:
        level, *positions = np.unravel_index(cells, self.extent(shape))
        columns = self.levels[shape.path].keys[level].get_columns() if shape.path else []
        for axis, position in zip(shape.axes, positions, strict=True):
            columns.append(self._with_rest(axis).gather(position))
        return pl.DataFrame(columns)

    def cells_in(self, coarser: "Cube", shape: Shape) -> Ints:
        """For each cell, the one that holds it in a cube which declares only some of these keys."""
        level = self.levels[shape.path].keys if shape.path else pl.DataFrame()
        cells = coarser._level_cells(shape.path, level, self.extent(shape)[0])
        for axis in shape.axes:
            positions = coarser._positions(axis, self._with_rest(axis)[: self.axis_sizes[axis]])
            cells = np.add.outer(cells * coarser.axis_sizes[axis], positions).ravel()
        return cells

    def _with_rest(self, axis: Dimension) -> pl.Series:
        return self._values[axis].extend_constant(None, 1)

    def _positions(self, axis: Dimension, values: pl.Series) -> Ints:
        found = find_rows(self._values[axis].to_frame(), values.to_frame())
        return np.where(found < 0, len(self._values[axis]), found)

    def _level_cells(self, path: Path, keys: pl.DataFrame, count: int) -> Ints:
        if not path:
            return np.zeros(count, dtype=np.int64)
        level = self.levels[path]
        found = find_rows(level.declared, keys)
        cells: Ints = level.declared_cells[found]
        if len(rest := np.flatnonzero(found < 0)):
            cells[rest] = level.edges[self._level_cells(path[:-1], keys[rest], len(rest)) + 1] - 1
        return cells

    def _level(self, path: Path, declared: pl.DataFrame) -> Level:
        parents = self.extent(Shape(path[:-1], ()))[0]
        rests = text_frame({path[-1]: [None] * parents})
        if path[:-1]:
            rests = self.levels[path[:-1]].keys.hstack(rests)
        parent = np.append(self._level_cells(path[:-1], declared, declared.height), np.arange(parents))
        order = np.argsort(parent, kind="stable")
        cells = np.argsort(order)[: declared.height]
        return Level(pl.concat([declared, rests])[order], parent[order], group_edges(parent, parents), declared, cells)


def _declared_parts(query: Query) -> list[pl.DataFrame]:
    """Tables whose product is the query's declared keys."""
    parts = [text_frame({reference: values}) for reference, values in query.keys.items()]
    parts += [query.key_table.frame] if query.key_table else []
    return [renamed(part, dimensions(query)) for part in parts]


def renamed(keys: pl.DataFrame, names: Mapping[str, str]) -> pl.DataFrame:
    return pl.DataFrame([column.alias(names[column.name]) for column in keys])


def _cross(first: pl.DataFrame | None, second: pl.DataFrame) -> pl.DataFrame:
    return second if first is None else first.join(second, how="cross", maintain_order="left_right")


def _nested_dimensions(queries: Sequence[Query]) -> Path:
    """Outermost first: the advertiser, then those that the most breakdowns have, then as they are written."""
    nested: dict[Dimension, None] = {}
    for query in queries:
        table = query.key_table
        if table and len(table) < prod(column.n_unique() for column in table.frame):
            nested.update(dict.fromkeys(dimensions(query)[reference] for reference in table.fields))
    uses = Counter(name for used in {frozenset(dimensions(query).values()) for query in queries} for name in used)
    return tuple(sorted(nested, key=lambda name: (name != _ADVERTISER, -uses[name])))
