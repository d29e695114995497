"""Attacks a measurement that runs window after window, through the code that nightly runs and the stream share.

A window released at ε loses at most ε · d / (C0 · r), where d is how far its credit moves between adjacent logs. The
audit adds that up over each epoch, and compares it with what the ledger would have charged. Where a plan has queries
beyond credit, the loss is instead how far each query's totals move, over the scale of its noise.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import polars as pl

from stream_attr.audit.budgets import budget_schedules
from stream_attr.audit.logs import LogFactory
from stream_attr.audit.releases import privacy_loss
from stream_attr.audit.schedules import (
    ADJACENT,
    WINDOWS,
    ArrivingLog,
    Schedule,
    arriving_logs,
    schedules,
    short_calendar,
)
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
from stream_attr.release.profile import PROFILE_POSITION
from stream_attr.release.totals import CELL, merge
from stream_attr.stepping.changes import plan_change
from stream_attr.stepping.cursor import ROUTE, Cursor
from stream_attr.stepping.expiry import history_needed

_NIGHT = " night"
# By the number of a pair of logs, and by epoch.
Amounts = defaultdict[tuple[str, int], Fraction]


@dataclass(frozen=True)
class RunningFindings:
    schedule: str
    pairs_tried: int
    # The farthest that a pair's credit moves in one epoch, in units of the bound.
    distance: float
    # The most that a pair loses in one epoch, over the ε that the epoch is charged. None without a guarantee.
    share_of_charge: Fraction | None


class _Run(NamedTuple):
    # The plan that was accepted for each window, and the window's epoch.
    plans: list[Config]
    epochs: list[int]
    # For each pair of logs and each window, how far its credit moved.
    moved: list[tuple[str, int, int]]
    totals: pl.DataFrame


def audit_running(config: Config) -> list[RunningFindings]:
    factory = short_calendar(config)
    logs = arriving_logs(factory)
    events = _logs_and_adjacent(factory, logs)
    private = isinstance(validity.judge(config.policy), int)
    found = []
    for schedule in schedules(factory):
        run = _run(schedule, events, private)
        share = _share_of_charge(run, _credit_losses(run)) if private else None
        found.append(RunningFindings(schedule.name, len(logs), _farthest(run), share))
    for schedule, logs in budget_schedules(config, factory) if private else ():
        run = _run(schedule, _logs_and_adjacent(factory, logs), private)
        found.append(RunningFindings(schedule.name, len(logs), _farthest(run), _share_by_totals(run, len(logs))))
    return found


def _logs_and_adjacent(factory: LogFactory, logs: Sequence[ArrivingLog]) -> dict[Kind, pl.DataFrame]:
    nights = {f"{user} {place:05}": night for user, each in enumerate(logs) for place, night in enumerate(each.nights)}
    night = pl.format("{} {}", "user_id", pl.col("id").str.head(5)).replace_strict(nights).alias(_NIGHT)
    whole, adjacent = (factory.frames([each.log for each in logs], adjacent=side) for side in (False, True))
    return {
        kind: pl.concat([ours.with_columns(night), theirs.with_columns(night, pl.col("user_id") + ADJACENT)])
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
        route = pl.lit(0, pl.UInt32).alias(ROUTE)
        yield self._events["impression"].with_columns(route), pending.with_columns(route)


def _run(schedule: Schedule, events: dict[Kind, pl.DataFrame], private: bool) -> _Run:
    totals = []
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
            totals += [
                each.closed_totals for each in steps_until(timeline, store, history, attributed, watermark, note)
            ]
            attributed = watermark
    starts, epochs = [timeline.period.windows.edge(window) for window in range(WINDOWS)], timeline.period.epochs
    plans = [timeline.at(start).config for start in starts]
    return _Run(plans, [epochs.number(start) if epochs else 0 for start in starts], _moved(credit), merge(totals))


def _farthest(run: _Run) -> float:
    distances = Amounts(Fraction)
    for user, window, moved in run.moved:
        distances[user, run.epochs[window]] += Fraction(moved, ONE * run.plans[window].policy.bound)
    return float(max(distances.values(), default=0))


def _credit_losses(run: _Run) -> Amounts:
    losses = Amounts(Fraction)
    for user, window, moved in run.moved:
        plan = run.plans[window]
        covered = ONE * plan.policy.bound * validity.constant(plan.policy)
        losses[user, run.epochs[window]] += plan.total_epsilon * moved / covered
    return losses


def _share_by_totals(run: _Run, pairs: int) -> Fraction:
    """Of the epoch's charge, or of one query's own ε if that is more: another query could hide its excess."""
    profile, totals = (run.totals.filter((pl.col("query") == PROFILE_POSITION) == side) for side in (True, False))
    user = pl.col("key").str.extract(r'^\{"[^"]*": "([^"]*)"')
    sign = pl.when(user.str.ends_with(ADJACENT)).then(-1).otherwise(1)
    signed = totals.with_columns(pl.col("total") * sign, key=pl.col("key").str.replace(ADJACENT + '"', '"'))
    moved = signed.group_by(CELL).sum().group_by("query", "window", user).agg(pl.col("total").abs().sum())
    calibrations = [plan.calibrations() for plan in run.plans]
    losses, by_query = Amounts(Fraction), defaultdict[tuple[str, int, str], Fraction](Fraction)
    for position, window, pair, total in moved.rows():
        calibration, epoch = calibrations[window][position], run.epochs[window]
        losses[pair, epoch] += Fraction(total, calibration.scale)
        by_query[pair, epoch, calibration.query.name] += Fraction(total, calibration.scale)
    # The profile is not by user. A lone log's adjacent one adds nothing to it, so there all of it is the difference.
    for (window,), own in profile.partition_by("window", as_dict=True).items() if pairs == 1 else ():
        losses["0", run.epochs[window]] += privacy_loss(run.plans[window].design, [own, own.clear()])
    allowed = Amounts(Fraction)
    for epoch, listed in zip(run.epochs, calibrations, strict=True):
        for each in listed:
            allowed[each.query.name, epoch] = max(allowed[each.query.name, epoch], each.epsilon)
    shares = [loss / allowed[name, epoch] for (_, epoch, name), loss in by_query.items()]
    return max([_share_of_charge(run, losses), *shares])


def _share_of_charge(run: _Run, losses: Amounts) -> Fraction:
    period = run.plans[0].period
    charges: list[accounting.Charge] = []
    for window, plan in enumerate(run.plans):
        span = period.windows.edge(window), period.windows.edge(window + 1)
        charges = accounting.extended(charges, Terms.of(plan, (), exact=False).charge(plan.name, *span))
    starts = {epoch: (period.epochs.edge(epoch) if period.epochs else period.start) for _, epoch in losses}
    charged = {epoch: accounting.costliest_epoch(charges, start, start + 1).epsilon for epoch, start in starts.items()}
    return max((loss / charged[epoch] for (_, epoch), loss in losses.items()), default=Fraction())


def _moved(credit: list[pl.DataFrame]) -> list[tuple[str, int, int]]:
    """For each pair of logs and each window, the sum of the differences in credit."""
    if not credit:
        return []
    user = pl.col("user_id")
    sign = pl.when(user.str.ends_with(ADJACENT)).then(-1).otherwise(1)
    signed = pl.concat(credit).with_columns(user.str.strip_suffix(ADJACENT), pl.col("credit") * sign)
    by_triple = signed.group_by(pl.exclude("credit")).sum()
    return by_triple.group_by("user_id", "window").agg(pl.col("credit").abs().sum()).rows()
