"""What a kind of measurement must say about itself. `metrics/` has one module for each kind.

A metric turns events into exact totals by cell, and later the noisy cells into rows. In between, nothing depends on
the metric: replay, nightly runs and the stream add up totals, store them and draw their noise in one way. So no code
outside `metrics/` tests a metric's name. It asks the metric instead.

The guarantee rests on one promise, which each metric makes for itself. Removing one privacy unit changes a query's
totals in one epoch by at most ONE × its sensitivity × the sum of its `budgets`, added up over all cells and windows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol, Self

import polars as pl

from stream_attr.core.columns import Kind
from stream_attr.core.policy import Policy

if TYPE_CHECKING:
    from stream_attr.release.event_batch import EventBatch
    from stream_attr.release.joint.group import Member
    from stream_attr.release.matching import Matcher
    from stream_attr.release.query import Query

# The budget that `privacy.bound` limits: a unit's attributed credit. All queries on credit share it.
CREDIT_BUDGET = "credit"


class Settings(Protocol):
    """A [[query]] table. A missing or wrong value raises an error that names it."""

    def whole(self, key: str, low: int, high: int, default: int | None = None) -> int: ...


class Accumulator(ABC):
    """Adds up one query over one batch of events. `member` is the query's place in a joint plan, if it has one."""

    def __init__(self, batch: EventBatch, position: int, query: Query, member: Member | None) -> None:
        self.batch, self.position, self.query, self.member = batch, position, query, member

    def add(self, matcher: Matcher) -> None:  # noqa: B027
        """Takes some of the batch's triples, under the query's rule. A metric that reads no credit ignores them."""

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
    # Fields that divide each key of `by` into several cells, with their values.
    own_keys: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    # Whether its total is attributed credit: a number of conversions.
    sums_credit: ClassVar[bool] = False
    # Whether its total is the conversions' values. Its queries then read that field, and have caps.
    sums_values: ClassVar[bool] = False
    # Whether a sum of its rows, over keys or windows, means what one row does. Distinct people do not add up.
    adds_up: ClassVar[bool] = False
    # Whether its total equals the count that selects undeclared keys, so that one draw of noise serves both.
    selects_by_total: ClassVar[bool] = False
    # Why a joint plan cannot fit it and the profile cannot adjust it. None for a plain sum over triples.
    why_alone: ClassVar[str | None] = "its metric is not a sum of attributed credit"

    @classmethod
    def read(cls, settings: Settings) -> Self:
        return cls()

    def refusal(self, query: Query, policy: Policy) -> str | None:
        """Why its promise does not hold under this policy, and what to change. It follows the query's name."""
        return None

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

    def grid(self, query: Query) -> int:
        """The steps into which its totals divide a value of 1, beyond the ONE steps of credit."""
        return 1

    def sensitivities(self, query: Query) -> tuple[int, ...]:
        """For each of `query.caps`, the most that one step of a budget moves a total."""
        return (1,)

    def rows(self, query: Query, cells: pl.DataFrame) -> pl.DataFrame:
        """The rows to release, from a row of `ROWS` for each cell. It sees noisy values only, so it costs no ε."""
        return cells

    @abstractmethod
    def words(self, query: Query) -> str:
        """What it measures, for the guarantee. It names no key and no key's cap."""
