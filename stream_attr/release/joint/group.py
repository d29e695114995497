"""Which queries are fitted together, and which groups can share one part of ε. The settings alone decide."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.core.filters import ANY_VALUE
from stream_attr.release.caps import CapRule, cap_rule
from stream_attr.release.joint.cube import Cube, Shape, dimensions, renamed
from stream_attr.release.keys import find_rows, spell_keys
from stream_attr.release.query import Query, locate

# The work of a fit doubles with each field.
MAX_JOINT_FIELDS = 6
# Other queries' keys may swell a query's table to this many cells, or to this many times its rows.
_SMALL_TABLE, _MOST_SWELLING = 10_000, 4


class Member:
    """A query in its group.

    Its *cells* are those of its table in the group's cube, which has the keys that any member declares. Its
    *rows* are those of a cube of its own keys. A declared row is one cell, and a row for the rest may be several.
    """

    def __init__(self, position: int, query: Query, cube: Cube) -> None:
        self.position, self.query, self.cube = position, query, cube
        self.shape: Shape = cube.shape(query)
        self.cell_count = cube.size(self.shape)
        self._dimensions = dimensions(query)
        self._references = {name: reference for reference, name in self._dimensions.items()}
        self._own = Cube([query], cube.nested)
        self.row_count = self._own.size(self.shape)

    def locate(self, keys: pl.DataFrame, count: int) -> Ints:
        return self.cube.locate(self.shape, renamed(keys, self._dimensions), count)

    @cached_property
    def row_of_cell(self) -> Ints:
        return self.cube.cells_in(self._own, self.shape)

    @cached_property
    def declared_rows(self) -> Ints:
        keys = renamed(self.query.declared_keys(), self._dimensions)
        return self._own.locate(self.shape, keys, self.query.declared_cells)

    @cached_property
    def published_rows(self) -> Ints:
        """The declared rows in the order of the configuration, and then the rest."""
        rest = np.ones(self.row_count, dtype=np.bool_)
        rest[self.declared_rows] = False
        return np.append(self.declared_rows, np.flatnonzero(rest))

    @cached_property
    def published_keys(self) -> pl.Series:
        return spell_keys(self.query.by, renamed(self._own.keys(self.shape, self.published_rows), self._references))

    def rows_of(self, keys: pl.Series) -> Ints:
        """The numbers of the rows that were published with these keys."""
        if keys.equals(self.published_keys):
            return self.published_rows
        found = find_rows(self.published_keys.to_frame("key"), keys.to_frame("key"))
        if (found < 0).any():
            raise ValueError(f"Some rows of {self.query.name!r} are not among those of its plan.")
        return self.published_rows[found]

    @cached_property
    def cap_rule(self) -> CapRule:
        # A cell must have one cap. An inner level's rest holds triples with any value in that level's field.
        deciding = (*self.shape.path[:1], *self.shape.axes)
        return cap_rule(self.query, [self._references[name] for name in deciding])

    @cached_property
    def _cap_of_cell(self) -> Ints:
        keys = self.cube.keys(self.shape, np.arange(self.cell_count))
        return self.cap_rule.cap_numbers(renamed(keys, self._references))

    def cap_numbers(self, cells: Ints) -> Ints:
        """Positions in `Query.caps`. Where all cells have one cap, a single number stands for them all."""
        return np.array([-1]) if self.cap_rule.uniform else self._cap_of_cell[cells]


@dataclass(frozen=True, eq=False)
class Group:
    """Queries with one model and one filter, so that each of their tables holds the same triples."""

    cube: Cube
    members: tuple[Member, ...]

    @classmethod
    def of(cls, queries: dict[int, Query]) -> "Group":
        cube = Cube(list(queries.values()))
        return cls(cube, tuple(Member(position, query, cube) for position, query in queries.items()))


def why_alone(query: Query) -> str | None:
    """Why the query is measured by itself, or None if it can join a group."""
    if not query.declared:
        return "a threshold chooses its keys"
    if query.metric.why_alone:
        return query.metric.why_alone
    if len(query.by) > MAX_JOINT_FIELDS:
        return f"it has more than {MAX_JOINT_FIELDS} fields"
    return "it has one field under two names" if len(set(dimensions(query).values())) < len(query.by) else None


def form_groups(queries: Sequence[Query]) -> list[Group]:
    alike: dict[object, dict[int, Query]] = {}
    for position, query in enumerate(queries):
        if why_alone(query) is None:
            where = frozenset((locate(reference), frozenset(values)) for reference, values in query.where.items())
            alike.setdefault((repr(query.model), where), {})[position] = query
    return [group for each in alike.values() for group in _without_swelling(each)]


def _without_swelling(queries: dict[int, Query]) -> list[Group]:
    group = Group.of(queries)
    for member in group.members:
        if member.cell_count > max(_SMALL_TABLE, _MOST_SWELLING * member.row_count):
            others = {position: query for position, query in queries.items() if position != member.position}
            return [*_without_swelling(others), Group.of({member.position: member.query})]
    return [group]


def share_out(groups: Sequence[Group]) -> list[list[Group]]:
    """Sets of groups in which no triple can pass two filters. Each group can use the whole ε of its set."""
    sets: list[list[Group]] = []
    for group in groups:
        query = group.members[0].query
        fitting = (each for each in sets if all(_disjoint(query, other.members[0].query) for other in each))
        if found := next(fitting, None):
            found.append(group)
        else:
            sets.append([group])
    return sets


def _disjoint(first: Query, second: Query) -> bool:
    """Under two models, one conversion could give its whole credit to each of two filters."""
    return first.model == second.model and any(
        locate(ours) == locate(theirs) and not _overlap(first.where[ours], second.where[theirs])
        for ours, theirs in product(first.where, second.where)
    )


def _overlap(first: Sequence[str], second: Sequence[str]) -> bool:
    by_wildcard = (ANY_VALUE in first and any(second)) or (ANY_VALUE in second and any(first))
    return by_wildcard or not set(first).isdisjoint(second)
