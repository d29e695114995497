"""Attacks a measurement that runs window after window, through the code that nightly runs and the stream share.

A window released at ε loses at most ε · d / (C0 · r), where d is how far its credit moves between adjacent logs. The
audit adds that up over each epoch, and compares it with what the ledger would have charged.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import polars as pl

from stream_attr.audit.logs import LogFactory
from stream_attr.audit.schedules import WINDOWS, ArrivingLog, Schedule, arriving_logs, schedules, short_calendar
from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core import validity
from stream_attr.core.arrivals import mark_late
from stream_attr.core.calendar import NEVER
from stream_attr.core.columns import KINDS, Kind, counted_times
from stream_attr.core.credit import Triples
from stream_attr.core.engine import Attribution
from stream_attr.core.policy import ONE
from stream_attr.errors import ConfigError
from stream_attr.ledger import accounting
from stream_attr.ledger.terms import Terms
from stream_attr.nightly.counters import CounterStore
from stream_attr.nightly.night import steps_until
from stream_attr.stepping.changes import plan_change
from stream_attr.stepping.cursor import ROUTE, Cursor
from stream_attr.stepping.expiry import history_needed

# Marks the user of the adjacent log, so that both logs go through one run.
_ADJACENT = "'"
_NIGHT = " night"


@dataclass(frozen=True)
class RunningFindings:
    schedule: str
    pairs_tried: int
    # The farthest that a pair's credit moves in one epoch, in units of the bound.
    distance: float
    # The most that a pair loses in one epoch, over the ε that the epoch is charged. None without a guarantee.
    share_of_charge: Fraction | None


def audit_running(config: Config) -> list[RunningFindings]:
    factory = short_calendar(config)
    logs = arriving_logs(factory)
    events = _logs_and_adjacent(factory, logs)
    private = isinstance(validity.judge(config.policy), int)
    return [_findings(each.name, *_run(each, events, private), len(logs), private) for each in schedules(factory)]


def _logs_and_adjacent(factory: LogFactory, logs: Sequence[ArrivingLog]) -> dict[Kind, pl.DataFrame]:
    nights = {f"{user} {place:05}": night for user, each in enumerate(logs) for place, night in enumerate(each.nights)}
    night = pl.format("{} {}", "user_id", pl.col("id").str.head(5)).replace_strict(nights).alias(_NIGHT)
    whole, adjacent = (factory.frames([each.log for each in logs], adjacent=side) for side in (False, True))
    return {
        kind: pl.concat([ours.with_columns(night), theirs.with_columns(night, pl.col("user_id") + _ADJACENT)])
        for kind, ours, theirs in zip(KINDS, whole, adjacent, strict=True)
    }


class RunningHistory:
    """Events in memory. If it is `forgetful`, it drops each as soon as any store may."""

    def __init__(self, timeline: Timeline, *, forgetful: bool = True) -> None:
        self._forgetful = forgetful
        self._events = {kind: timeline.schema(kind).to_frame() for kind in KINDS}

    def take_in(self, timeline: Timeline, kind: Kind, events: pl.DataFrame, watermark: int) -> None:
        accepted = mark_late(events.filter(pl.col("timestamp") >= timeline.accepts_from(watermark)), watermark)
        oldest = history_needed(timeline, watermark) if self._forgetful else NEVER
        kept = self._events[kind].filter(pl.col("timestamp") >= oldest)
        self._events[kind] = pl.concat([timeline.arrange(kind, each) for each in (kept, accepted)])

    def pending(self, first: Cursor, watermark: int, limit: int) -> tuple[pl.DataFrame, Cursor]:
        return self._events["conversion"], Cursor(watermark, 0)

    def load(self, pending: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        yield self._events["impression"], pending.with_columns(pl.lit(0, pl.UInt32).alias(ROUTE))


def _run(schedule: Schedule, events: dict[Kind, pl.DataFrame], private: bool) -> tuple[Timeline, list[pl.DataFrame]]:
    """The plans that were accepted, and the credit in each window."""
    timeline, store, watermark = Timeline.begin(schedule.plans[0]), CounterStore(), NEVER
    history, credit, attributed = RunningHistory(timeline, forgetful=not schedule.stalls), [], NEVER

    def note(attribution: Attribution, triples: Triples) -> None:
        named = ["impression_id"] * schedule.with_ids + ["impression_time", "publisher_id", "conversion_id"]
        windows = timeline.period.windows.numbers(counted_times(attribution.conversions))[triples.conversion]
        found = attribution.describe(triples).select("user_id", *named)
        credit.append(found.with_columns(window=pl.Series(windows), credit=pl.Series(triples.credit)))

    for night in range(WINDOWS):
        # To refuse a change is a sound answer to it.
        with suppress(ConfigError):
            if night in schedule.plans:
                change = plan_change(timeline, schedule.plans[night], watermark, exact=not private)
                timeline = change.timeline if change else timeline
        for kind in KINDS:
            arrived = events[kind].filter(pl.col(_NIGHT) == night)
            if kind == "impression" and not schedule.with_ids:
                arrived = arrived.with_columns(id=pl.lit(None, pl.String))
            history.take_in(timeline, kind, arrived, watermark)
        watermark = min(timeline.period.windows.edge(night + 1), timeline.period.end)
        if not schedule.stalls or night == WINDOWS - 1:
            list(steps_until(timeline, store, history, attributed, watermark, note))
            attributed = watermark
    return timeline, credit


def _findings(name: str, timeline: Timeline, credit: list[pl.DataFrame], pairs: int, private: bool) -> RunningFindings:
    period, edge = timeline.period, timeline.period.windows.edge
    plans = [timeline.at(edge(window)).config for window in range(WINDOWS)]
    distances, losses = (defaultdict[tuple[str, int], Fraction](Fraction) for _ in range(2))
    for user, window, moved in _moved(credit):
        plan, epoch = plans[window], period.epochs.number(edge(window)) if period.epochs else 0
        distance = Fraction(moved, ONE * plan.policy.bound)
        distances[user, epoch] += distance
        if private:
            losses[user, epoch] += plan.total_epsilon * distance / validity.constant(plan.policy)
    farthest = float(max(distances.values(), default=0))
    if not private:
        return RunningFindings(name, pairs, farthest, None)
    charges: list[accounting.Charge] = []
    for window, plan in enumerate(plans):
        charge = Terms.of(plan, (), exact=False).charge(plan.name, edge(window), edge(window + 1))
        charges = accounting.extended(charges, charge)
    spans = {epoch: (period.epochs.edge(epoch) if period.epochs else period.start) for _, epoch in losses}
    charged = {epoch: accounting.costliest_epoch(charges, start, start + 1).epsilon for epoch, start in spans.items()}
    shares = (loss / charged[epoch] for (_, epoch), loss in losses.items())
    return RunningFindings(name, pairs, farthest, max(shares, default=Fraction()))


def _moved(credit: list[pl.DataFrame]) -> list[tuple[str, int, int]]:
    """For each pair of logs and each window, the sum of the differences in credit."""
    if not credit:
        return []
    user = pl.col("user_id")
    sign = pl.when(user.str.ends_with(_ADJACENT)).then(-1).otherwise(1)
    signed = pl.concat(credit).with_columns(user.str.strip_suffix(_ADJACENT), pl.col("credit") * sign)
    by_triple = signed.group_by(pl.exclude("credit")).sum()
    return by_triple.group_by("user_id", "window").agg(pl.col("credit").abs().sum()).rows()
