"""What a kind of measurement must say about itself. `metrics/` has one module for each kind.

A metric turns events into exact totals by cell, and later the noisy cells into rows. In between, nothing depends on
the metric: replay, nightly runs and the stream add up totals, store them and draw their noise in one way. So no code
outside `metrics/` tests a metric's name. It asks the metric instead.

The guarantee rests on one promise, which each metric makes for itself. Removing one privacy unit changes a query's
totals in one epoch by at most ONE × its sensitivity × the sum of its `budgets`, added up over all cells and windows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from math import prod
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import polars as pl

from stream_attr.core.columns import KINDS, Kind
from stream_attr.core.policy import Policy
from stream_attr.errors import ConfigError
from stream_attr.release.keys import crossed

if TYPE_CHECKING:
    from stream_attr.core.engine import Attribution
    from stream_attr.release.event_batch import EventBatch
    from stream_attr.release.joint.group import Member
    from stream_attr.release.matching import Matcher
    from stream_attr.release.query import Query

# The budget that `privacy.bound` limits: a unit's attributed credit. All queries on credit share it.
CREDIT_BUDGET = "credit"


class Settings(Protocol):
    """A [[query]] table. A missing or wrong value raises an error that names it."""

    def __contains__(self, key: str) -> bool: ...

    def typed(self, key: str, default: Any = None) -> Any: ...

    def wrong(self, key: str, expected: str) -> ConfigError: ...

    def number(self, key: str, low: float, high: float, default: float | None = None) -> Fraction: ...

    def whole(self, key: str, low: int, high: int, default: int | None = None) -> int: ...


class Accumulator(ABC):
    """Adds up one query over one batch of events. `member` is the query's place in a joint plan, if it has one."""

    def __init__(self, batch: EventBatch, position: int, query: Query, member: Member | None) -> None:
        self.batch, self.position, self.query, self.member = batch, position, query, member

    def add(self, matcher: Matcher) -> None:  # noqa: B027
        """Takes some of the batch's triples, under the query's rule. A metric that reads no credit ignores them."""

    def add_paths(self, attribution: Attribution) -> None:  # noqa: B027
        """Takes some of the batch's conversions with their paths, before any rule has divided their credit."""

    @abstractmethod
    def finish(self) -> list[pl.DataFrame]:
        """Frames of `TOTALS`, in which ONE × the query's grid stands for 1. Called once, after the last triples."""


@dataclass(frozen=True)
class Metric(ABC):
    """A subclass's fields are the settings that only it has. Every default below is the one that claims least."""

    # As `metric` spells it in a [[query]] table and in stored releases.
    name: ClassVar[str]
    # What a report's reader calls its figures.
    title: ClassVar[str]
    accumulator: ClassVar[type[Accumulator]]
    # The events that add to its cells as the watermark passes them. Drivers keep and load only what those need.
    wakes_on: ClassVar[frozenset[Kind]] = frozenset({"conversion"})
    # The events without which it counts nothing.
    needs: ClassVar[frozenset[Kind]] = frozenset(KINDS)
    # Whether its cells cover a whole epoch. Their totals lie in the epoch's last window, and are released with it.
    by_epoch: ClassVar[bool] = False
    # The fields that its rows' keys have beyond `by`. They tell kinds of figure apart, so no sum may drop them.
    own_fields: ClassVar[tuple[str, ...]] = ()

    # Whether its total is attributed credit: a number of conversions.
    sums_credit: ClassVar[bool] = False
    # Whether its total is the conversions' values. Its queries then read that field, and have caps.
    sums_values: ClassVar[bool] = False
    # Whether its total is a number of impressions, or of the people whom they reached in the epoch.
    counts_impressions: ClassVar[bool] = False
    counts_reach: ClassVar[bool] = False
    # Whether its basis rows compare two arms, for `estimates.lift`, or are a chain's steps, for `estimates.markov`.
    is_study: ClassVar[bool] = False
    is_fitted: ClassVar[bool] = False
    # Whether a sum of its rows, over keys or windows, means what one row does. Distinct people do not add up.
    adds_up: ClassVar[bool] = False
    # Whether its total equals the count that selects undeclared keys, so that one draw of noise serves both.
    selects_by_total: ClassVar[bool] = False
    # Why a joint plan cannot fit it and the profile cannot adjust it. None for a plain sum over triples.
    why_alone: ClassVar[str | None] = "its metric is not a sum of attributed credit"

    @classmethod
    def read(cls, settings: Settings) -> Self:
        return cls()

    @classmethod
    def sum_note(cls, *, keys: bool, windows: bool, epochs: bool) -> str | None:
        """Why a sum that crosses these does not mean what one row does. It follows "a sum of" and the query's name."""
        return None if cls.adds_up else "counts a user once for each row that they are in."

    @property
    def own_keys(self) -> Mapping[str, tuple[str, ...]]:
        """Fields that divide each key of `by` into several cells, with their values."""
        return {}

    def cells(self, query: Query) -> pl.DataFrame:
        """The keys of the cells that get noise, where the query's keys are declared."""
        return crossed(query.declared_keys(), self.own_keys)

    def cell_count(self, query: Query) -> int:
        return query.key_count * prod(map(len, self.own_keys.values()))

    def refusal(self, query: Query, policy: Policy) -> str | None:
        """Why its promise does not hold under this policy, and what to change. It follows the query's name."""
        return None

    def needing_keys(self, query: Query) -> str | None:
        """The refusal of a metric that has no threshold for undeclared keys."""
        if query.declared:
            return None
        missing = next(reference for reference in query.by if reference not in query.keys)
        return (
            f'has the metric "{self.name}", which needs declared keys. List them, as in '
            f'keys = {{ "{missing}" = [...] }}, or name a table of them in keys_from.'
        )

    def fields(self, kind: Kind) -> set[str]:
        """The optional fields that it reads, beyond those of the query's keys and filter."""
        return set()

    def history(self, policy: Policy) -> int:
        """How long before a waking event another event can still affect what it adds."""
        return policy.longest_lookback

    @abstractmethod
    def budgets(self, query: Query, policy: Policy) -> Mapping[str, int]:
        """The budgets that it draws on, with the most that one unit can move through each in an epoch.

        A budget is CREDIT_BUDGET or `query.own_budget`. The query's ε is divided among them in proportion.
        """

    def draws_on_credit(self, query: Query, policy: Policy) -> bool:
        """Unlike `budgets`, this must also answer for a policy without a guarantee, which runs only as exact."""
        return CREDIT_BUDGET in self.budgets(query, policy)

    def grid(self, query: Query) -> int:
        """The steps into which its totals divide a value of 1, beyond the ONE steps of credit."""
        return 1

    def sensitivities(self, query: Query) -> tuple[int, ...]:
        """For each of `query.caps`, the most that one step of a budget moves a total."""
        return (1,)

    def rows(self, query: Query, cells: pl.DataFrame) -> pl.DataFrame:
        """The rows to release, from a row of `ROWS` for each cell. It sees noisy values only, so it costs no ε.

        Where the rows are not the cells, the cells follow them `as_basis`.
        """
        return cells

    @property
    def reads_values(self) -> bool:
        return self.sums_values

    @property
    def has_basis(self) -> bool:
        return self.is_study or self.is_fitted

    def notes(self, query: Query, policy: Policy) -> Iterator[str]:
        """What `check` should point out. Each follows the query's name."""
        return iter(())

    def summary_notes(self, query: Query, tally: Mapping[str, int]) -> Iterator[str]:
        """For the operator, from what its accumulators put in `batch.tally`. These are raw data."""
        return iter(())

    @abstractmethod
    def words(self, query: Query) -> str:
        """What it measures, for the guarantee. It names no key and no key's cap."""
