"""When state stops mattering. Forgetting it then changes no result, so replay agrees without forgetting anything.

The guarantee rests on this too. Stores drop events in slices, so how long an old event lingers depends on other users'.
"""

from collections.abc import Callable

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.config.plans import Plan, Timeline
from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import EARLIEST, FOREVER, NEVER, SECOND
from stream_attr.core.policy import Policy
from stream_attr.stepping.counters import HeldBudgets


def oldest_needed(config: Config, instant: int) -> int:
    """Under one plan, no event dated before this can affect a conversion that counts at or after `instant`."""
    return _oldest(config, instant, lambda _: config.policy.accept_late)


def needed_by(timeline: Timeline, plan: Plan, instant: int) -> int:
    """The same for a plan that follows others, whose late events may be older than it would accept."""

    def lateness(since: int) -> int:
        return max(each.config.policy.accept_late for each in timeline.onward(since) if each.since <= plan.since)

    return _oldest(plan.config, instant, lateness)


def _oldest(config: Config, instant: int, lateness: Callable[[int], int]) -> int:
    """`lateness` says how far behind its arrival an event may be dated, if it has arrived since the given time."""
    policy, period = config.policy, config.period
    if instant >= period.end:
        return instant
    oldest = max(instant - policy.accept_late, period.start) - config.design.history
    if policy.enforcement == "admission":
        if period.epochs is None or oldest < EARLIEST:
            return NEVER
        # Whether an impression was admitted depends on all that arrived before it in its epoch.
        opens = period.epochs.edge(int(period.epoch_numbers(np.array([oldest]))[0]))
        oldest = opens - lateness(opens)
    # Any of those may be a copy of an event that arrived this early.
    original = max(oldest - policy.id_memory, NEVER)
    return max(original - lateness(original), NEVER)


def history_needed(timeline: Timeline, instant: int) -> int:
    """The same, under the plan that holds at `instant` and all later ones."""
    if instant >= timeline.period.end:
        return instant
    return min(
        max(needed_by(timeline, plan, max(instant, plan.since)), plan.history_from) for plan in timeline.onward(instant)
    )


def slice_length(config: Config) -> int:
    """History is filed and dropped in slices of time. Half the span that is needed balances seeks against disk."""
    span = config.period.start - oldest_needed(config, config.period.start)
    return FOREVER if span > FOREVER // 2 else max(span // 2, SECOND)


def budget_expiry(timeline: Timeline, scopes: pl.DataFrame) -> Ints:
    """The instant that each scope's budget is filed under. No change of plan moves it, or the budget would refill.

    From then on no conversion can be credited to the scope in that epoch, or depend on what it spent. The exception
    is the first end, if the end was moved later: see `first_end_expiry`.
    """
    expiry = np.empty(scopes.height, dtype=np.int64)
    epochs = scopes["epoch"].to_numpy()
    for epoch in np.unique(epochs).tolist():
        rows = epochs == epoch
        start, end = _epoch_span(timeline, epoch)
        policy = timeline.at(start).config.policy
        expiry[rows] = min(end, timeline.first_end) if start < timeline.first_end else end
        if policy.unit == "impression":
            reach = policy.longest_lookback + policy.accept_late + 1
            expiry[rows] = np.minimum(expiry[rows], scopes["timestamp"].to_numpy()[rows] + reach)
    return expiry


def lapses(timeline: Timeline, instant: int) -> dict[int, int]:
    """The earlier epochs whose budgets a longer lookback can ask for after they have expired, with when they do.

    Only admission reads an earlier epoch's budgets. When a store gets round to dropping them must not matter.
    """
    plan, period = timeline.at(instant), timeline.period
    carried = _carried(plan.config.policy)
    if period.epochs is None or all(_carried(each.config.policy) >= carried for each in timeline.plans):
        return {}
    reached = period.epoch_numbers(np.array([max(instant - carried, period.start), max(plan.since - 1, period.start)]))
    spans = {epoch: _epoch_span(timeline, epoch) for epoch in range(int(reached[0]), int(reached[1]) + 1)}
    held = first_end_expiry(timeline)
    return {epoch: min(end, held) if start < timeline.first_end else end for epoch, (start, end) in spans.items()}


def held_budgets(timeline: Timeline) -> HeldBudgets:
    return HeldBudgets(timeline.first_end, first_end_expiry(timeline))


def first_end_expiry(timeline: Timeline) -> int:
    """When the budgets that are filed under the measurement's first end really expire."""
    first, period = timeline.first_end, timeline.period
    if period.end <= first:
        return first
    epoch = int(period.epoch_numbers(np.array([first - 1]))[0])
    return min(_epoch_span(timeline, epoch)[1], period.end)


def _epoch_span(timeline: Timeline, epoch: int) -> tuple[int, int]:
    """From the epoch's first window until its budgets stop mattering."""
    period = timeline.period
    if period.epochs is None:
        return period.start, FOREVER
    edges = period.epochs.edges(np.array([epoch, epoch + 1]))
    start, end = period.windows.edges(period.windows.numbers(edges - 1) + 1).tolist()
    return start, min(end + _carried(timeline.at(start).config.policy), FOREVER)


def _carried(policy: Policy) -> int:
    """An epoch's count of admitted conversions also says which of its impressions were admitted, so it outlives it."""
    return policy.longest_lookback + policy.accept_late if policy.enforcement == "admission" else 0
