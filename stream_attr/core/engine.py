"""The attribution system, as replay, the stream and the audit all run it.

A batch must hold every event that its due conversions depend on. A log may be cut into batches by user,
in any order, or by the conversions' time, oldest first, with `spent` carrying the budgets across.
A batch with late events must first be cut by `arrivals.in_rounds`.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, assert_never

import numpy as np
import polars as pl

from stream_attr.core.admission import admit
from stream_attr.core.arrays import Ints, Mask, cover_counts
from stream_attr.core.batch import Conversions
from stream_attr.core.bounding import bound_ranges, bound_triples, count_conversions
from stream_attr.core.budgets import Budgets, SpentLookup
from stream_attr.core.calendar import FOREVER, Period
from stream_attr.core.columns import PAIR, Kind, counted_times, event_order, find_copies, take, with_names
from stream_attr.core.credit import Triples, give_credit
from stream_attr.core.filters import withheld
from stream_attr.core.models import Model
from stream_attr.core.numbering import number_rows
from stream_attr.core.paths import PathRanges, find_ranges
from stream_attr.core.policy import ONE, SCOPE_FIELDS, Policy

TRIPLE_FIELDS = (
    "impression_id",
    "conversion_id",
    "weight",
    *PAIR,
    "publisher_id",
    "impression_time",
    "conversion_time",
)


class CreditedPaths(NamedTuple):
    policy: Policy
    ranges: PathRanges
    # The conversions that have a path and are within the bound.
    chosen: Mask
    # As `count_conversions` gives them, up to the outer bound. All are 0 where conversions are not counted.
    ordinals: Ints


@dataclass
class Attribution:
    period: Period
    impressions: pl.DataFrame
    conversions: pl.DataFrame
    # Computed as they are read, and readable once: multi-touch paths can be far larger than the log.
    triples: Iterable[Triples]
    charges: list[tuple[pl.DataFrame, Ints]]
    tally: Counter[str]
    # None where the unit holds only part of a path: its bound then covers nothing but `triples`.
    paths: CreditedPaths | None

    def triples_under(self, model: Model) -> Iterator[Triples]:
        """The same conversions' credit by another rule."""
        assert self.paths
        return give_credit(model.applied_to(self.paths.policy), self.impressions, self.paths.ranges, self.paths.chosen)

    @cached_property
    def windows(self) -> Ints:
        """The window in which each conversion counts."""
        return self.period.windows.numbers(counted_times(self.conversions))

    @cached_property
    def path_lengths(self) -> Ints:
        assert self.paths
        return self.paths.ranges.path_lengths()

    @cached_property
    def _named(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        impressions = with_names(self.impressions).select(
            "publisher_id", impression_id="id", impression_time="timestamp"
        )
        return impressions, with_names(self.conversions).select(*PAIR, conversion_id="id", conversion_time="timestamp")

    def describe(self, triples: Triples) -> pl.DataFrame:
        impressions, conversions = self._named
        frame = take(impressions, triples.impression).hstack(take(conversions, triples.conversion))
        return frame.with_columns(weight=pl.Series(triples.credit / ONE)).select(TRIPLE_FIELDS)


def attribute(
    policy: Policy,
    period: Period,
    impressions: pl.DataFrame,
    conversions: pl.DataFrame,
    *,
    due: Mask | None = None,
    spent: SpentLookup | None = None,
) -> Attribution:
    """Conversions that are not `due` only serve to recognise copies."""
    tally: Counter[str] = Counter()
    conversions = reportable(policy, period, "conversion", conversions, due, tally)
    impressions, copies = impressions.rechunk(), _copies(policy, impressions, "impression", tally)
    unused = copies | withheld(impressions, policy.holdout)
    impressions = impressions.filter(~unused) if unused.any() else impressions
    conversion_pair, pair = number_rows(conversions.select(PAIR), impressions)
    epoch = period.epoch_numbers(counted_times(conversions))
    ordered = Conversions.arrange(conversions, conversion_pair, epoch)
    start, stop = find_ranges(policy, impressions, pair, ordered.frame["timestamp"].to_numpy(), ordered.pair)
    on_path = start < stop
    has_path = cover_counts(start[on_path], stop[on_path], conversions.height) > 0
    _count_misses(impressions, pair, ordered, has_path, tally)

    budgets = Budgets(policy.outer_bound, spent)
    chosen, admitted = has_path, on_path
    if policy.enforcement == "admission":
        admitted, chosen = admit(policy, period, impressions, ordered, budgets)
    rows = np.flatnonzero(on_path)
    rows = event_order(impressions, pair, rows)
    impressions = take(impressions, rows)
    ranges = PathRanges(np.arange(len(rows)), start[rows], stop[rows], conversions.height).where(admitted[rows])

    paths = None
    if policy.impression_only_unit:
        triples, credited = _credit_within_touches(policy, impressions, ordered, ranges, chosen, budgets)
    else:
        ordinals = np.zeros(conversions.height, dtype=np.int64)
        if policy.counts_conversions:
            ordinals = count_conversions(policy.unit, ordered, chosen, budgets)
            chosen = (ordinals > 0) & (ordinals <= policy.bound)
        paths = CreditedPaths(policy, ranges, chosen & (ranges.path_lengths() > 0), ordinals)
        triples, credited = give_credit(policy, impressions, ranges, paths.chosen), int(paths.chosen.sum())
    tally["attributed"] = credited
    tally["dropped_by_bound"] = int(has_path.sum()) - credited
    return Attribution(period, impressions, ordered.frame, triples, budgets.charges, tally, paths)


def out_of_budget(policy: Policy, period: Period, conversions: pl.DataFrame, spent: SpentLookup) -> Mask:
    """Marks conversions that get no credit and cost nothing, whatever their paths. They need no history."""
    if not policy.user_unit or conversions.is_empty():
        return np.zeros(conversions.height, dtype=np.bool_)
    epoch = pl.Series("epoch", period.epoch_numbers(counted_times(conversions)))
    scopes = conversions.select(SCOPE_FIELDS[policy.unit]).with_columns(epoch)
    return Budgets(policy.outer_bound, spent).remaining(lambda: scopes, scopes.height) < ONE


def _credit_within_touches(
    policy: Policy,
    impressions: pl.DataFrame,
    conversions: Conversions,
    ranges: PathRanges,
    chosen: Mask,
    budgets: Budgets,
) -> tuple[Iterator[Triples], int]:
    """For the units that hold only impressions: the triples, and how many conversions they cover."""
    match policy.enforcement:
        case "post":
            unbounded = give_credit(policy, impressions, ranges, chosen)
            kept = bound_triples(policy.unit, impressions, conversions, unbounded, budgets)
            return iter([kept]), len(np.unique(kept.conversion))
        case "pre":
            ranges = bound_ranges(policy.unit, impressions, conversions, ranges, budgets)
        case "admission":
            pass
        case _:
            assert_never(policy.enforcement)
    chosen = chosen & (ranges.path_lengths() > 0)
    return give_credit(policy, impressions, ranges, chosen), int(chosen.sum())


def _copies(policy: Policy, events: pl.DataFrame, kind: Kind, tally: Counter[str]) -> Mask:
    copies = find_copies(events, kind, policy.id_memory)
    tally[f"duplicate_{kind}s"] = int(copies.sum())
    return copies


def reportable(
    policy: Policy, period: Period, kind: Kind, events: pl.DataFrame, due: Mask | None, tally: Counter[str]
) -> pl.DataFrame:
    """The due events that lie in the period and are no copies."""
    wanted = ~_copies(policy, events, kind, tally)
    if due is not None:
        tally[f"duplicate_{kind}s"] = int((due & ~wanted).sum())
        wanted &= due
    within = (events["timestamp"].to_numpy() >= period.start) & (counted_times(events) < period.end)
    tally["outside_period"] = int((wanted & ~within).sum())
    wanted &= within
    return (events if wanted.all() else events.filter(wanted)).rechunk()


def _count_misses(
    impressions: pl.DataFrame, pair: Ints, conversions: Conversions, has_path: Mask, tally: Counter[str]
) -> None:
    # The spare last slot takes the impressions whose pair is -1.
    earliest = np.full(len(has_path) + 1, FOREVER)
    np.minimum.at(earliest, pair, impressions["timestamp"].to_numpy())
    ages = (conversions.frame["timestamp"].to_numpy() - earliest[conversions.pair])[~has_path]
    tally["unattributed"] = len(ages)
    tally["missed_by_tie"] = int((ages == 0).sum())
    tally["missed_by_lookback"] = int((ages > 0).sum())
