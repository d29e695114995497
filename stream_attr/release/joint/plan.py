"""What a group measures, and the noise that this leaves in its rows.

Each member's table is measured with its own part of ε, which may be 0. A triple lies in one cell of each table, so
the parts add up. A table measures one or two *quantities*, to each of which a triple adds at most its weight w:

- A count measures the credit, w.
- A *paired* value, with limits low ≤ 0 ≤ high, measures a = w·(v − low) / (high − low) and b = w − a. These cost
  what one count does. a + b is the credit and a − b is a quantity of that cap rule, and their noises are uncorrelated.
- An unpaired value measures w·v / Δ. That has less noise where there are refunds, and no count.

Each quantity is fitted over all the tables that measure it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats, Ints
from stream_attr.release.joint.covariance import Sums, covariances
from stream_attr.release.joint.cube import Shape
from stream_attr.release.joint.fit import Fit, Geometry
from stream_attr.release.joint.group import Group, Member
from stream_attr.release.query import Query

# A quantity is the credit, or has the name of a cap rule.
CREDIT = "credit"


class RowSums(NamedTuple):
    """Sum number `owner[k]` has the member's row `row[k]`."""

    member: Member
    owner: Ints
    row: Ints


def paired_limits(query: Query) -> tuple[int, list[int]]:
    """On the query's grid: the low limit, and the high one for each of its caps. They always span 0."""
    return min(query.on_grid(query.value_min), 0), [max(query.on_grid(cap), 0) for cap in query.caps]


def quantity_weights(member: Member, paired: bool) -> dict[str, Floats]:
    """The member's metric as a weighted sum of quantities, with a weight for each of its caps."""
    query = member.query
    if query.metric.sums_credit:
        return {CREDIT: np.ones(1)}
    if not paired:
        return {member.cap_rule.name: np.array(query.sensitivities, dtype=np.float64) / query.value_grid}
    low, highs = paired_limits(query)
    high = np.array(highs, dtype=np.float64)
    return {CREDIT: (high + low) / 2 / query.value_grid, member.cap_rule.name: (high - low) / 2 / query.value_grid}


def table_precision(member: Member, paired: bool, part: Floats) -> Floats:
    """The precision of each quantity in the member's table, if noise of scale 1 / part has the precision part²."""
    return part**2 / (2 if paired and member.query.metric.sums_values else 1)


def fits_for(geometry: Geometry, paired: bool, parts: Mapping[Member, Floats]) -> dict[str, Fit]:
    precisions: dict[str, dict[Shape, Floats]] = {}
    for member, part in parts.items():
        for quantity in quantity_weights(member, paired):
            tables = precisions.setdefault(quantity, {})
            tables[member.shape] = tables.get(member.shape, 0.0) + table_precision(member, paired, part)
    return {quantity: Fit(geometry, tables) for quantity, tables in precisions.items()}


@dataclass(frozen=True, eq=False)
class JointPlan:
    """Its methods give noise as half a variance, which is the squared scale of Laplace noise with that variance."""

    group: Group
    paired: bool
    # Each member's table gets this fraction of `epsilon`.
    parts: Sequence[Fraction]
    epsilon: Fraction
    # C0 × bound.
    moved: int
    _totals_noise: dict[tuple[Member, Member], float] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if sum(self.parts) > 1 or min(self.parts) < 0:
            raise ValueError("The tables of a plan may not take more than its epsilon.")

    @property
    def measured(self) -> dict[Member, Fraction]:
        """The ε of each table that is measured."""
        return {
            member: part * self.epsilon for member, part in zip(self.group.members, self.parts, strict=True) if part
        }

    def inverse_scale(self, member: Member) -> Floats:
        return np.array([float(self.measured[member] / self.moved)])

    @cached_property
    def fits(self) -> dict[str, Fit]:
        parts = {member: self.inverse_scale(member) for member in self.measured}
        return fits_for(Geometry.of(self.group.cube), self.paired, parts)

    def cell_noise(self, member: Member) -> Floats:
        caps, noise = member.cap_numbers(np.arange(member.cell_count)), np.zeros(member.cell_count)
        for quantity, weights in quantity_weights(member, self.paired).items():
            by_level = self.fits[quantity].variances(member.shape)[:, 0]
            noise += np.repeat(by_level, member.cell_count // len(by_level)) * weights[caps] ** 2
        return noise

    def row_noise(self, member: Member) -> Floats:
        noise = np.bincount(member.row_of_cell, self.cell_noise(member), member.row_count).astype(np.float64)
        if len(several := np.flatnonzero(np.bincount(member.row_of_cell) > 1)):
            sums = RowSums(member, np.arange(len(several)), several)
            noise[several] = self.shared_noise(sums, sums, len(several))
        return noise

    def relative_noise(self, member: Member) -> float:
        """The mean noise of the member's declared rows, each in units of its own Δ."""
        query, cells = member.query, np.arange(member.cell_count)
        deltas = np.array(query.sensitivities, dtype=np.float64)[member.cap_numbers(cells)] / query.value_grid
        return float(np.bincount(member.row_of_cell, self.cell_noise(member) / deltas**2)[member.declared_rows].mean())

    def shared_noise(self, first: RowSums, second: RowSums, count: int) -> Floats:
        """Half the covariance of each of `count` sums in `first` with the one of the same number in `second`."""
        ours = self._cell_sums(first)
        theirs = ours if second is first else self._cell_sums(second)
        shared = [covariances(self.fits[name], ours[name], theirs[name], count) for name in ours if name in theirs]
        return sum(shared, np.zeros(count))

    def noise_of_totals(self, first: Member, second: Member) -> float:
        """Half the covariance of the sum of all rows of `first` with that of `second`."""
        if (first, second) not in self._totals_noise:
            ours, theirs = (
                RowSums(each, np.zeros(each.row_count, np.int64), np.arange(each.row_count)) for each in (first, second)
            )
            self._totals_noise[first, second] = float(
                self.shared_noise(ours, ours if first is second else theirs, 1)[0]
            )
        return self._totals_noise[first, second]

    def _cell_sums(self, sums: RowSums) -> dict[str, Sums]:
        member = sums.member
        cells = pl.DataFrame({"row": member.row_of_cell, "cell": np.arange(member.cell_count)})
        joined = pl.DataFrame({"owner": sums.owner, "row": sums.row}).join(cells, on="row")
        owner, cell = joined["owner"].to_numpy(), joined["cell"].to_numpy()
        caps = np.broadcast_to(member.cap_numbers(cell), len(cell))
        return {
            quantity: Sums(member.shape, owner, cell, weights[caps])
            for quantity, weights in quantity_weights(member, self.paired).items()
        }
