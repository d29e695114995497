"""Decides how a damaged stream or nightly job may go on. It reads and changes nothing: the drivers gather the facts.

A job *continues* if every shard still has its budgets, and a history that cannot defeat them. Otherwise it *restarts*,
with budgets that know nothing of what was released. A restarted job is a second run of the measurement. It may report
on an epoch that the first run has reported on only if that epoch is charged again, so the rest of the epoch is
otherwise withheld. docs/proofs.md has the argument.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.core.policy import Policy
from stream_attr.ledger.terms import Mark

# The reasons of marks, for a report's reader.
EVENTS_LOST = "Some earlier events were lost, so conversions that they led to may be missing."
BUDGETS_LOST = "The record of spent budgets was lost, so these were not released."
SUMS_LOST = "The sums for these were lost, so they were not released."
ROWS_LOST = "These were released, but their rows were lost with the ledger."


@dataclass(frozen=True)
class ShardFacts:
    """What is left of one shard. A nightly job is a single shard."""

    # The stored budgets are as they were committed.
    budgets_intact: bool = False
    # Attributing the events again gave budgets with the recorded checksum.
    budgets_reproduced: bool = False
    # The stored history lacks no event.
    history_intact: bool = False
    # The history that was read again from the inputs has exactly the events of the one that was lost.
    history_reproduced: bool = False
    # Ids of counted conversions are lost, and the driver would accept a late copy of one.
    ids_lost: bool = False


@dataclass(frozen=True)
class Facts:
    timeline: Timeline
    exact: bool
    # Anyone may have seen values of the time before this instant.
    released_until: int
    # The first window that is neither released nor withheld.
    next_window: int
    shards: Sequence[ShardFacts]
    # The spans of time whose reports may lack events.
    incomplete: Sequence[Mark] = ()
    # The sums of the windows before this one are lost for good.
    sums_lost_before: int = 0
    # Nothing but a missing or unreadable log keeps the driver from rebuilding its state without loss.
    log_missing: bool = False


@dataclass(frozen=True)
class Option:
    """One sound way to go on."""

    restart: bool
    # The first window that will be released.
    next_window: int
    marks: tuple[Mark, ...]
    # Set if the epoch of this instant is charged again.
    recharge_at: int | None = None
    # It gives up reports that putting a log back would save.
    avoidable_loss: bool = False


def decide(facts: Facts) -> list[Option]:
    """The options, of which there is at least one. The one that costs no ε comes first, if there is one."""
    period = facts.timeline.period
    at_once = Option(not can_continue(facts), facts.next_window, _without_redundant(facts.incomplete))
    if not at_once.restart:
        options = [_withholding(facts, at_once, facts.sums_lost_before, SUMS_LOST)]
    elif (free_from := _restart_is_free_from(facts)) <= period.windows.edge(facts.next_window):
        options = [at_once]
    else:
        options = [replace(at_once, recharge_at=facts.released_until - 1)]
        if free_from < period.end:
            options.insert(0, _withholding(facts, at_once, period.windows.number(free_from - 1) + 1, BUDGETS_LOST))
    return [
        replace(each, avoidable_loss=facts.log_missing and each.next_window > facts.next_window) for each in options
    ]


def can_continue(facts: Facts) -> bool:
    return all(_shard_can_continue(facts, shard) for shard in facts.shards)


def bound_rests_on_history(policy: Policy) -> bool:
    """Whether intact budgets are not enough to go on with, once impressions have vanished in mid-epoch.

    Under `post`, such an impression could hand its conversions to any number of others. Under `admission`, it would
    free its place for another, since admitted impressions are counted from the history. With the `impression` unit,
    one that is read again may get another name, and with it a full budget.
    """
    under_post = policy.enforcement == "post" and policy.impression_only_unit
    return under_post or policy.enforcement == "admission" or policy.unit == "impression"


def influence_ends(timeline: Timeline, instant: int) -> int:
    """From when on no impression dated before `instant` can earn credit, so that losing one changes no report."""
    policies = [plan.config.policy for plan in timeline.onward(instant)]
    return min(instant + max(each.longest_lookback + each.accept_late for each in policies), FOREVER)


def _shard_can_continue(facts: Facts, shard: ShardFacts) -> bool:
    # The unit and the enforcement never change, so any plan's policy tells.
    if not shard.history_intact and bound_rests_on_history(facts.timeline.latest.policy):
        return shard.history_reproduced and shard.budgets_reproduced
    may_count_twice = shard.ids_lost and _late_copies_count_for(facts) > 0
    return (shard.budgets_intact or shard.budgets_reproduced) and not may_count_twice


def _late_copies_count_for(facts: Facts) -> int:
    """The unit `conversion` has no budgets. Only a stored id keeps a late copy out of a second window."""
    policies = [plan.config.policy for plan in facts.timeline.onward(facts.released_until)]
    return max(each.accept_late for each in policies) if policies[0].unit == "conversion" else 0


def _restart_is_free_from(facts: Facts) -> int:
    """From this instant on, a run with full budgets costs nothing more."""
    period, released_until = facts.timeline.period, facts.released_until
    if facts.exact or not period.start < released_until < period.end:
        return NEVER
    if facts.timeline.latest.policy.unit == "conversion":
        return released_until + _late_copies_count_for(facts) * any(shard.ids_lost for shard in facts.shards)
    return period.epochs.edge(period.epochs.number(released_until - 1) + 1) if period.epochs else FOREVER


def _withholding(facts: Facts, option: Option, next_window: int, reason: str) -> Option:
    if next_window <= option.next_window:
        return option
    start, end = map(facts.timeline.period.windows.edge, (option.next_window, next_window))
    later = [replace(mark, start=max(mark.start, end)) for mark in option.marks]
    marks = _without_redundant([Mark("withheld", start, end, reason), *later])
    return replace(option, next_window=next_window, marks=marks)


def _without_redundant(marks: Iterable[Mark]) -> tuple[Mark, ...]:
    """Drops the marks that cover no time, or no more than an earlier one does."""
    kept: list[Mark] = []
    for mark in marks:
        covered = any(it.kind == mark.kind and it.start <= mark.start and mark.end <= it.end for it in kept)
        if mark.start < mark.end and not covered:
            kept.append(mark)
    return tuple(kept)
