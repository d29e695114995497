"""One step through time: measures the events that the watermark has passed, and changes nothing yet.

A running measurement has a history of events, counters for its budgets and open sums, and a cursor. An event that the
plan wakes on is *pending* while it lies at or after the cursor. A step takes the next pending events below the
watermark, loads their users' history, and measures them. It returns the next cursor, the changes to the counters and
the totals of the windows that it closed.

A step lies within one plan. Its result depends only on the history and the counters, so the caller may commit the
result, or throw it away and take the step again.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import polars as pl

from stream_attr.config.id_reading import began_before_0_3
from stream_attr.config.plans import Timeline
from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import NEVER
from stream_attr.core.columns import KINDS
from stream_attr.core.engine import out_of_budget
from stream_attr.release.clipping import Clipping
from stream_attr.release.measure import TripleSink, measure
from stream_attr.release.totals import merge
from stream_attr.stepping.counters import BUDGET, USER_CREDIT, Counters, KeyValueReader, Sweep
from stream_attr.stepping.cursor import Cursor
from stream_attr.stepping.expiry import budget_expiry, held_budgets, lapses


class History(Protocol):
    """Stored events, with the column ROUTE. A late event is pending at its arrival, not at its own time."""

    def pending(self, first: Cursor, watermark: int, limit: int) -> tuple[pl.DataFrame, Cursor]:
        """About `limit` pending events from `first` on and below the watermark, and the cursor that follows them."""

    def load(self, pending: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """The impressions and conversions that the pending ones depend on, in batches of whole users."""


class StepLimits(NamedTuple):
    """How much one step takes on."""

    events: int
    expired_keys: int
    # Whether to pass over the conversions of users who have spent their bound. The tally then lacks those conversions.
    skip_spent: bool


@dataclass
class Step:
    following: Cursor
    # New values of the counters, by key. None deletes a key.
    changes: dict[bytes, bytes | None]
    closed_totals: pl.DataFrame
    sweep: Sweep
    # For the operator's summary.
    tally: Counter[str]
    undeclared: Counter[str]
    clipped: Clipping
    # As lines of JSON. Only a `Stepper` fills them in.
    triples: Sequence[bytes] = ()


@dataclass(frozen=True)
class _Carried:
    """Files what the metrics carry between batches in the counters, under the instant at which it expires."""

    timeline: Timeline
    counters: Counters
    # Epochs whose budgets have expired. They read as unspent, whether or not the store has dropped them yet.
    lapsed: list[int]

    def spent(self, scopes: pl.DataFrame) -> Ints:
        amounts = self.counters.read(BUDGET, scopes, budget_expiry(self.timeline, scopes))
        return amounts * ~np.isin(scopes["epoch"].to_numpy(), self.lapsed) if self.lapsed else amounts

    def spend(self, scopes: pl.DataFrame, amounts: Ints) -> None:
        self.counters.add(BUDGET, scopes, budget_expiry(self.timeline, scopes), amounts)

    def counted(self, cells: pl.DataFrame) -> Ints:
        return self.counters.read(USER_CREDIT, cells, self.window_ends(cells))

    def count(self, cells: pl.DataFrame, amounts: Ints) -> None:
        self.counters.add(USER_CREDIT, cells, self.window_ends(cells), amounts)

    def window_ends(self, cells: pl.DataFrame) -> Ints:
        return self.timeline.period.window_ends(cells["window"].to_numpy())


def tags_counters(timeline: Timeline) -> bool:
    return not began_before_0_3(timeline.reading)


def take_step(
    timeline: Timeline,
    store: KeyValueReader,
    history: History,
    first: Cursor,
    watermark: int,
    swept: bytes,
    limits: StepLimits,
    on_triples: TripleSink | None,
) -> Step:
    plan = timeline.at(first.time)
    design = plan.config.design
    # The step stops where an earlier epoch's budgets lapse, so that all of it reads them as spent or as unspent.
    lapsing = lapses(timeline, first.time)
    lapsed = [epoch for epoch, expiry in lapsing.items() if expiry <= first.time]
    stop = min(watermark, timeline.next_change(first.time), *(at for at in lapsing.values() if at > first.time))
    pending, following = history.pending(first, stop, limits.events)
    counters = Counters(store, following.time, held_budgets(timeline), tagged=tags_counters(timeline))
    carried = _Carried(timeline, counters, lapsed)
    totals: list[pl.DataFrame] = []
    tally, undeclared, clipped = Counter[str](), Counter[str](), Clipping()

    def usable(events: pl.DataFrame) -> pl.DataFrame:
        """Older events may still be stored, but only by chance, so the plan must not see them."""
        return events.filter(pl.col("timestamp") >= plan.history_from) if plan.history_from > NEVER else events

    if limits.skip_spent and design.only_credit:
        # The most active users have the longest histories, and are the first to spend their bound.
        pending = pending.filter(~out_of_budget(design.policy, design.period, pending, carried.spent))
    for loaded in history.load(pending):
        events = dict(zip(KINDS, map(usable, loaded), strict=True))
        due = {kind: first.reached_by(events[kind]) & ~following.reached_by(events[kind]) for kind in design.wakes_on}
        impressions, conversions = (timeline.arrange(kind, events[kind]) for kind in KINDS)
        measured = measure(design, impressions, conversions, due=due, carried=carried, on_triples=on_triples)
        counters.forget_reads()
        totals += measured.totals
        tally.update(measured.tally)
        undeclared.update(measured.undeclared)
        clipped.update(measured.clipped)
    sweep = counters.sweep(swept, limits.expired_keys)
    closed = sweep.totals
    if totals:
        summed = merge(totals)
        closed = pl.concat([closed, counters.add_sums(summed, carried.window_ends(summed))])
    return Step(following, counters.changes, closed, sweep, tally, undeclared, clipped)
