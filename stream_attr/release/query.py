"""What a report asks of the attributed credit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from math import prod
from typing import Literal

from stream_attr.core.columns import Kind
from stream_attr.core.policy import ONE

Metric = Literal["count", "value", "users"]
ANY_VALUE = "*"
# With these grids, two billion conversions at the cap add up within 128 bits.
MAX_VALUE_CAP = 10**15
_MAX_CAP_WITH_SIX_DECIMALS = 10**12

SHORT_FIELDS: dict[str, Kind] = {"publisher_id": "impression", "advertiser_id": "conversion"}


def locate(reference: str) -> tuple[Kind, str]:
    """The kind of event and the field that `impression.type` or `publisher_id` refers to."""
    if reference in SHORT_FIELDS:
        return SHORT_FIELDS[reference], reference
    kind, _, name = reference.partition(".")
    return "impression" if kind == "impression" else "conversion", name


@dataclass(frozen=True)
class Query:
    name: str
    metric: Metric = "count"
    by: tuple[str, ...] = ()
    keys: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    share: Fraction = Fraction(1)
    value_min: Fraction = Fraction(0)
    value_cap: Fraction = Fraction(0)

    @property
    def declared(self) -> bool:
        return all(reference in self.keys for reference in self.by)

    @property
    def declared_cells(self) -> int:
        return prod(len(self.keys[reference]) for reference in self.by) if self.declared else 0

    @property
    def value_grid(self) -> int:
        """Grid steps in a value of 1."""
        if self.metric != "value":
            return 1
        return 10**6 if max(abs(self.value_min), abs(self.value_cap)) <= _MAX_CAP_WITH_SIX_DECIMALS else 10**4

    @property
    def value_range(self) -> tuple[int, int]:
        """The clipping range on the grid, rounded towards 0 so that it never raises the sensitivity."""
        return int(self.value_min * self.value_grid), int(self.value_cap * self.value_grid)

    @property
    def sensitivity(self) -> int:
        """The most that one step of credit moves the totals."""
        return max(map(abs, self.value_range)) if self.metric == "value" else 1

    @property
    def steps_per_unit(self) -> int:
        return ONE * self.value_grid

    def fields(self, kind: Kind) -> set[str]:
        return {name for owner, name in map(locate, (*self.by, *self.where)) if owner == kind}
