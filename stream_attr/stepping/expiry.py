"""When an event or a budget stops mattering, so that a running measurement may forget it.

Forgetting must change no result. Replay, which forgets nothing, then agrees with nightly runs and the stream. The
guarantee needs this too: stores drop events in slices of time, so how long one user's old event lingers depends on
other users' events.

An event matters while it can lie on a path, decide an admission, or be the original of a copy. A budget matters until
its epoch ends, and under admission for as long as that epoch's impressions can lie on a path.
"""

from collections.abc import Callable

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.config.plans import Plan, Timeline
from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import EARLIEST, FOREVER, NEVER, SECOND
from stream_attr.stepping.counters import HeldBudgets


def oldest_needed(config: Config, instant: int) -> int:
    """Under one plan, no event dated before this can affect an event that counts at or after `instant`."""
    return _oldest(config, instant, lambda _: config.policy.accept_late)


def needed_by(timeline: Timeline, plan: Plan, instant: int) -> int:
    """`oldest_needed` for a plan that follows others. Those may have accepted later events than this plan would."""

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
        opens = period.epochs.edge(period.epoch_number(oldest))
        oldest = opens - lateness(opens)
    # An event dated `oldest` may be a copy, and its original may have arrived up to id_memory earlier.
    original = max(oldest - policy.id_memory, NEVER)
    return max(original - lateness(original), NEVER)


def history_needed(timeline: Timeline, instant: int) -> int:
    """No event dated before this is needed by the plan that holds at `instant`, or by any later plan."""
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

    From that instant on, nothing can draw on the scope's budget for that epoch, or depend on what it spent. The one
    exception is `HeldBudgets`.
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
    """The earlier epochs whose budgets the plan at `instant` may read after they have expired, with each expiry.

    Only admission reads an earlier epoch's budgets, and only a plan with a longer lookback than that epoch's reads them
    so late. A store drops expired budgets when it gets round to it, so a step must treat them as gone either way.
    """
    plan, period = timeline.at(instant), timeline.period
    carried = plan.config.policy.admission_memory
    if period.epochs is None or all(each.config.policy.admission_memory >= carried for each in timeline.plans):
        return {}
    reached = period.epoch_numbers(np.array([max(instant - carried, period.start), max(plan.since - 1, period.start)]))
    spans = {epoch: _epoch_span(timeline, epoch) for epoch in range(int(reached[0]), int(reached[1]) + 1)}
    held = held_budgets(timeline).until
    return {epoch: min(end, held) if start < timeline.first_end else end for epoch, (start, end) in spans.items()}


def held_budgets(timeline: Timeline) -> HeldBudgets:
    first, period = timeline.first_end, timeline.period
    if period.end <= first:
        return HeldBudgets(first, first)
    return HeldBudgets(first, min(_epoch_span(timeline, period.epoch_number(first - 1))[1], period.end))


def _epoch_span(timeline: Timeline, epoch: int) -> tuple[int, int]:
    """The start of the epoch's first window, and the instant at which the epoch's budgets stop mattering."""
    period = timeline.period
    if period.epochs is None:
        return period.start, FOREVER
    start, end = (period.windows.ceiling(period.epochs.edge(number)) for number in (epoch, epoch + 1))
    return start, min(end + timeline.at(start).config.policy.admission_memory, FOREVER)
