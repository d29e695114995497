"""Divides a group's ε among its tables. It reads the declared keys alone, never the data.

Each query of a group has a table, and each table gets a *part* of the group's ε. A table with a part of 0 is not
measured, and its query is answered from finer tables. The planner looks for the parts with the least *cost*: the sum,
over the queries, of the variance of a query's rows relative to what the query's own share of ε would give them.

Laplace noise rewards few tables with large parts, so the cost has several minima, and the search descends from several
starts. The plan that measures every query with its own share is always a candidate, so no result costs more than that.
"""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from stream_attr.core.arrays import Floats
from stream_attr.release.joint.fit import Geometry
from stream_attr.release.joint.group import Group, Member, share_out
from stream_attr.release.joint.plan import JointPlan, fits_for, quantity_weights
from stream_attr.release.query import Query

_PART_STEPS = 10**6
_MOST_ROUNDS = 60
# Stands in for a part of 0, so that a plan which cannot answer a query has a huge cost and not an undefined one.
_NOTHING = 1e-15


def make_plans(groups: Sequence[Group], queries: Sequence[Query], epsilon: Fraction, moved: int) -> list[JointPlan]:
    """Groups with disjoint filters pool their queries' shares. No triple is in two, so each uses the whole pool."""
    plans, shares = [], sum(query.share for query in queries)
    for disjoint in share_out(groups):
        own = sum(member.query.share for group in disjoint for member in group.members)
        plans += [_best_plan(group, epsilon * own / shares, moved) for group in disjoint]
    return plans


def _best_plan(group: Group, epsilon: Fraction, moved: int) -> JointPlan:
    total = sum(member.query.share for member in group.members)
    shares = [member.query.share / total for member in group.members]
    plans = [JointPlan(group, False, _pooled(group, shares), epsilon, moved)]
    if len(group.members) == 1:
        return plans[0]
    for paired in sorted({False, *(member.query.metric.sums_values for member in group.members)}):
        plans.append(JointPlan(group, paired, _search(group, paired, shares), epsilon, moved))

    def cost(plan: JointPlan) -> float:
        # `_search` only estimates the cost. This is the true cost, rounded so that equal plans tie on any machine.
        parts = zip(group.members, shares, strict=True)
        return float(f"{sum(plan.relative_noise(member) * float(share) ** 2 for member, share in parts):.9g}")

    return min(plans, key=cost)


def _table(member: Member) -> tuple[object, ...]:
    """Equal for members whose tables hold the same numbers."""
    return member.shape, member.query.metric.sums_values and member.cap_rule.name


def _pooled(group: Group, shares: Sequence[Fraction]) -> list[Fraction]:
    """A part for each member. Where several members have the same table, the first gets the shares of them all."""
    tables = [_table(member) for member in group.members]
    parts = [Fraction(0)] * len(shares)
    for table, share in zip(tables, shares, strict=True):
        parts[tables.index(table)] += share
    return parts


def _search(group: Group, paired: bool, shares: Sequence[Fraction]) -> list[Fraction]:
    """The best part for each member, on a geometry in which every parent has the mean number of children."""
    pooled = _pooled(group, shares)
    members = [member for member, part in zip(group.members, pooled, strict=True) if part]
    geometry = Geometry.of(group.cube).averaged()
    demands = [
        (quantity, member.shape, float(share) ** 2 * _mean_square(member.query, weights))
        for member, share in zip(group.members, shares, strict=True)
        for quantity, weights in quantity_weights(member, paired).items()
    ]

    def costs(parts: Floats) -> Floats:
        """The cost of several plans at once. `parts` has a row for each table and a column for each plan."""
        parts = parts / np.maximum(parts.sum(axis=0), _NOTHING) + _NOTHING
        fits = fits_for(geometry, paired, dict(zip(members, parts, strict=True)))
        return np.asarray(sum(weight * fits[quantity].variances(shape)[0] for quantity, shape, weight in demands))

    own = np.array([float(part) for part in pooled if part])
    found = np.column_stack([_descend(costs, start) for start in _starts(members, paired, own)])
    best = found[:, costs(found).argmin()]
    steps = dict(zip(members, np.ceil(best / best.sum() * _PART_STEPS).astype(np.int64).tolist(), strict=True))
    return [Fraction(steps.get(member, 0), sum(steps.values())) for member in group.members]


def _mean_square(query: Query, weights: Floats) -> float:
    """Of a quantity's weights in the query, each in units of its own cap's sensitivity."""
    return float(np.mean((weights * query.value_grid / np.array(query.sensitivities, dtype=np.float64)) ** 2))


def _starts(members: Sequence[Member], paired: bool, own: Floats) -> Iterator[Floats]:
    """Three sets of parts to descend from. Each is `own`, the queries' own shares, with some tables left out.

    The first leaves out none. The second leaves out each table whose quantities another table of the same shape also
    measures, and the third each table whose quantities a table that is at least as fine measures.
    """
    quantities = [set(quantity_weights(member, paired)) for member in members]
    needless, coarser = np.zeros((2, len(members)), dtype=np.bool_)
    for place, member in enumerate(members):
        path, axes = member.shape
        for other, theirs in zip(members, quantities, strict=True):
            if other is not member and quantities[place] <= theirs:
                needless[place] |= other.shape == member.shape
                coarser[place] |= other.shape.path[: len(path)] == path and set(axes) <= set(other.shape.axes)
    yield from (own, own * ~needless, own * ~coarser)


def _descend(costs: Callable[[Floats], Floats], parts: Floats) -> Floats:
    """Lowers the cost from `parts`, until no change of 1% in one part helps.

    Each round tries to raise, lower and drop every part by itself, and then tries together all the changes that
    helped. A round in which none helps makes the following changes smaller.
    """
    step, size = 2.0, len(parts)
    for _ in range(_MOST_ROUNDS):
        parts = parts / parts.sum()
        changes = np.stack([np.where(parts > 0, parts * step, 1 / size), parts / step, parts * 0])
        tried = np.tile(parts[:, None], 3 * size)
        tried[np.tile(np.arange(size), 3), np.arange(3 * size)] = changes.ravel()
        found = costs(np.column_stack([tried, parts]))
        enough, single = found[-1] * (1 - 1e-7), found[:-1].reshape(3, size)
        if single.min() < enough:
            # Tables may stand in for each other, so dropping several at once is tried apart from resizing them.
            together = [
                np.where(each.min(axis=0) < enough, changes[each.argmin(axis=0), np.arange(size)], parts)
                for each in (single, single[:2])
            ]
            options = np.column_stack([tried[:, single.argmin()], *together])
            parts = options[:, costs(options).argmin()]
        elif step < 1.01:
            break
        else:
            step = float(np.sqrt(step))
    return parts
