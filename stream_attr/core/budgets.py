"""What each scope has spent of its bound, and what a batch adds to that."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.core.policy import ONE

# Takes one row per scope (its fields, then `epoch`) and gives the credit that earlier batches spent.
SpentLookup = Callable[[pl.DataFrame], Ints]
# Naming scopes is costly, and a log attributed in one batch never needs it.
ScopeNames = Callable[[], pl.DataFrame]


@dataclass
class Budgets:
    bound: int
    lookup: SpentLookup | None = None
    charges: list[tuple[pl.DataFrame, Ints]] = field(default_factory=list)

    def remaining(self, scopes: ScopeNames, count: int) -> Ints:
        full = np.full(count, self.bound * ONE)
        return full - self.lookup(scopes()) if self.lookup else full

    def charge(self, scopes: ScopeNames, credit: Ints) -> None:
        if self.lookup:
            rows = np.flatnonzero(credit)
            self.charges.append((scopes()[rows], credit[rows]))
