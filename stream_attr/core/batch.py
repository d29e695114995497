"""One batch of events, numbered and ordered for attribution."""

from dataclasses import dataclass
from functools import cache, cached_property

import polars as pl

from stream_attr.core.arrays import Ints, Mask, number_groups, opens_run, stable_order
from stream_attr.core.budgets import ScopeNames
from stream_attr.core.columns import PAIR, event_order, take, with_names
from stream_attr.core.numbering import number_rows
from stream_attr.core.policy import SCOPE_FIELDS, Unit


@dataclass(frozen=True)
class Conversions:
    """Sorted by pair and time. `time_rank` orders one user's conversions by time, across advertisers."""

    frame: pl.DataFrame
    user: Ints
    pair: Ints
    time_rank: Ints
    epoch: Ints

    @classmethod
    def arrange(cls, frame: pl.DataFrame, pair: Ints, epoch: Ints) -> "Conversions":
        user, _ = number_rows(frame.select("user_id"))
        time_order = event_order(frame, user)
        time_rank = stable_order(pair[time_order])
        order = time_order[time_rank]
        return cls(take(frame, order), user[order], pair[order], time_rank, epoch[order])

    @cached_property
    def time_order(self) -> Ints:
        return stable_order(self.time_rank)

    @cached_property
    def opens_epoch(self) -> Mask:
        return opens_run(self.pair, self.epoch)


@dataclass(frozen=True)
class Scopes:
    """The scope and epoch, as one dense number, of each of some rows."""

    number: Ints
    count: int
    names: ScopeNames

    @classmethod
    def of_conversions(cls, unit: Unit, conversions: Conversions) -> "Scopes":
        number, first = number_groups(conversions.user if unit == "user" else conversions.pair, conversions.epoch)
        return cls(number, len(first), _names(conversions.frame, unit, first, conversions.epoch[first]))

    @classmethod
    def of_touches(
        cls, unit: Unit, impressions: pl.DataFrame, impression: Ints, conversions: Conversions, conversion: Ints
    ) -> "Scopes":
        """For the units that hold only impressions. The epoch is the conversion's."""
        owner = impression
        if unit != "impression":
            publisher, _ = number_rows(impressions.select("publisher_id"))
            holder = conversions.user if unit == "user_publisher" else conversions.pair
            owner, _ = number_groups(holder[conversion], publisher[impression])
        epoch = conversions.epoch[conversion]
        number, first = number_groups(owner, epoch)
        return cls(number, len(first), _names(impressions, unit, impression[first], epoch[first]))


def _names(events: pl.DataFrame, unit: Unit, rows: Ints, epoch: Ints) -> ScopeNames:
    @cache
    def names() -> pl.DataFrame:
        if unit == "impression":
            fields = with_names(events).select(*PAIR, "publisher_id", "timestamp", "id")
        else:
            fields = events.select(SCOPE_FIELDS[unit])
        return fields[rows].with_columns(epoch=pl.Series(epoch))

    return names
