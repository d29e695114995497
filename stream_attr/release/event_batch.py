"""What a metric is given: some users' events, and what earlier batches kept for those users."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import polars as pl

from stream_attr.core.arrays import Ints, Mask
from stream_attr.core.calendar import Period
from stream_attr.core.columns import Kind
from stream_attr.core.engine import reportable
from stream_attr.core.policy import Policy
from stream_attr.release.clipping import Clipping

# The first column in the name of a number that is carried under a query's own budget.
OWN_BUDGET = "budget"


class Carried(Protocol):
    """Whole numbers that last from one batch to the next. All start at 0.

    A row of a frame names each. It must have the column `user_id`, by which an erasure finds a user's numbers.
    """

    def spent(self, scopes: pl.DataFrame) -> Ints:
        """These last for their `epoch`. Those of a query's own budget have its name, and then the unit's fields."""

    def spend(self, scopes: pl.DataFrame, amounts: Ints) -> None: ...

    def counted(self, cells: pl.DataFrame) -> Ints:
        """These last for their `window`, and are named by their query's position first."""

    def count(self, cells: pl.DataFrame, amounts: Ints) -> None: ...


@dataclass
class EventBatch:
    """It holds every event that its due events depend on. A user's batches come in order of time."""

    policy: Policy
    period: Period
    events: Mapping[Kind, pl.DataFrame]
    # For each kind in `Design.wakes_on`, the events to count now. None in a replay, where all are due.
    due: Mapping[Kind, Mask] | None
    # None in a replay, where no batch follows that has the same users.
    carried: Carried | None
    # For the operator's summary, by query: the triples whose keys are not declared, and what the caps took.
    undeclared: Counter[str] = field(default_factory=Counter)
    clipped: Clipping = field(default_factory=Clipping)
    # For the summary too: what became of the conversions, and each query's own counts.
    tally: Counter[str] = field(default_factory=Counter)
    _counting: dict[Kind, pl.DataFrame] = field(default_factory=dict)

    def counting(self, kind: Kind) -> pl.DataFrame:
        """The due events that lie in the period and are no copies. Each is in this frame in exactly one batch."""
        if kind not in self._counting:
            due, tally = None if self.due is None else self.due[kind], Counter[str]()
            self._counting[kind] = reportable(self.policy, self.period, kind, self.events[kind], due, tally)
            # Attribution finds the same copies, if it runs.
            self.tally[f"duplicate_{kind}s"] = self.tally[f"duplicate_{kind}s"] or tally[f"duplicate_{kind}s"]
        return self._counting[kind]
