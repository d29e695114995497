"""One [[query]]: a metric, with the keys and the filter that make its cells."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from functools import cached_property
from hashlib import sha256
from math import prod

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask
from stream_attr.core.calendar import Period
from stream_attr.core.columns import Kind
from stream_attr.core.filters import ANY_VALUE as ANY_VALUE
from stream_attr.core.models import Model
from stream_attr.core.policy import ONE, Policy
from stream_attr.release.keys import KeyTable, crossed, find_rows
from stream_attr.release.metric import Metric

MAX_VALUE_CAP = 10**15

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
    metric: Metric
    by: tuple[str, ...] = ()
    keys: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    share: Fraction = Fraction(1)
    value_min: Fraction = Fraction(0)
    value_cap: Fraction = Fraction(0)
    # Declares some fields' keys together, in place of `keys`.
    key_table: KeyTable | None = None
    # The edges of each path key in `by`. Its labels are in `keys`.
    buckets: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    # None where the query follows the rule of [attribution].
    model: Model | None = None

    @property
    def declared(self) -> bool:
        return all(reference in self.keys or reference in self.listed_fields for reference in self.by)

    @property
    def listed_fields(self) -> tuple[str, ...]:
        return self.key_table.fields if self.key_table else ()

    @property
    def key_fields(self) -> tuple[str, ...]:
        """The fields in the key of a cell."""
        return *self.by, *self.metric.own_keys

    @property
    def key_count(self) -> int:
        """How many keys of `by` are declared."""
        return prod(map(len, self.keys.values())) * (len(self.key_table) if self.key_table else 1)

    @property
    def declared_cells(self) -> int:
        return self.metric.cell_count(self) if self.declared else 0

    def declared_keys(self) -> pl.DataFrame:
        """A column for each field in `by`, and a row for each key, in the order of the configuration."""
        listed = {name: self.keys[name] for name in self.by if name in self.keys}
        return crossed(self.key_table.frame if self.key_table else pl.DataFrame(), listed).select(self.by)

    def declares(self, keys: pl.DataFrame) -> Mask:
        """Marks the keys that have no undeclared value in a field whose keys are declared."""
        keep = np.ones(keys.height, dtype=np.bool_)
        for reference, values in self.keys.items():
            keep &= keys[reference].is_in(list(values)).to_numpy()
        if self.key_table:
            keep &= find_rows(self.key_table.frame, keys) >= 0
        return keep

    def released_in(self, period: Period, windows: range) -> Ints:
        """Those of the windows that have its cells."""
        numbers = np.arange(windows.start, windows.stop)
        if not self.metric.by_epoch:
            return numbers
        return numbers[np.equal(period.last_windows(period.epoch_numbers(period.windows.edges(numbers))), numbers)]

    def tallied(self, what: str) -> str:
        """The name of one of its counts in a run's tally."""
        return f"query {self.name}: {what}"

    @property
    def caps(self) -> tuple[Fraction, ...]:
        """The keys' own caps, and last the query's, so that a cap number of -1 means that one."""
        return *(self.key_table.caps if self.key_table else ()), self.value_cap

    def cap_numbers(self, keys: pl.DataFrame) -> Ints:
        """Each key's position in `caps`. Where all keys have one cap, a single number stands for them all."""
        if not self.key_table or not self.key_table.caps:
            return np.array([-1])
        return np.append(self.key_table.cap_of_row, -1)[find_rows(self.key_table.frame, keys)]

    @cached_property
    def value_grid(self) -> int:
        """Grid steps in a value of 1."""
        return self.metric.grid(self)

    def on_grid(self, limit: Fraction) -> int:
        """Rounded towards 0, so that it never raises the sensitivity."""
        return int(limit * self.value_grid)

    @cached_property
    def sensitivities(self) -> tuple[int, ...]:
        """For each of `caps`, the most that one step of credit moves a total."""
        return self.metric.sensitivities(self)

    @property
    def sensitivity(self) -> int:
        return max(self.sensitivities)

    def moved(self, policy: Policy) -> int:
        """The most that one unit moves the totals in an epoch, in units of ONE × the sensitivity."""
        return sum(self.metric.budgets(self, policy).values())

    @cached_property
    def own_budget(self) -> str:
        """The name of a budget that no other query draws on. Changing what the query counts makes a new one."""
        terms = [self.name, self.metric.name, asdict(self.metric), self.by, self.where]
        return sha256(json.dumps(terms, sort_keys=True, default=str).encode()).hexdigest()[:32]

    @property
    def steps_per_unit(self) -> int:
        return ONE * self.value_grid

    @property
    def event_fields(self) -> list[tuple[Kind, str]]:
        return [locate(reference) for reference in (*self.by, *self.where) if reference not in self.buckets]

    def fields(self, kind: Kind) -> set[str]:
        names = {name for owner, name in self.event_fields if owner == kind} | self.metric.fields(kind)
        return names | self.model.impression_fields if self.model and kind == "impression" else names
