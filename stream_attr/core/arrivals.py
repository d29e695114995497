"""Late events: those dated before what had been attributed when they arrived.

Such an event has that watermark in the column ARRIVAL, which is null for all others. Its own time still decides
which paths it lies on. Its arrival decides everything else: its window and epoch, its place in line for the budget,
and whether it is the first of its id. A conversion never sees an impression that arrived after it.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask, first_above, group_edges, opens_run
from stream_attr.core.calendar import NEVER
from stream_attr.core.columns import ARRIVAL, counted_times, has_late
from stream_attr.core.numbering import number_rows


def mark_late(events: pl.DataFrame, watermark: int) -> pl.DataFrame:
    arrival = pl.when(pl.col("timestamp") < watermark).then(pl.lit(watermark, pl.Int64))
    return events.with_columns(arrival.alias(ARRIVAL))


def arrival_order(impressions: pl.DataFrame, conversions: pl.DataFrame) -> tuple[Ints, Ints]:
    """Numbers that order the events of both kinds by arrival, then by time. Equal numbers are simultaneous."""
    own = [events["timestamp"].to_numpy() for events in (impressions, conversions)]
    if not has_late(impressions) and not has_late(conversions):
        return own[0], own[1]
    times, counted = np.concatenate(own), np.append(counted_times(impressions), counted_times(conversions))
    order = np.lexsort((times, counted))
    numbers = np.empty(len(order), dtype=np.int64)
    numbers[order] = np.cumsum(opens_run(counted[order], times[order]))
    return numbers[: impressions.height], numbers[impressions.height :]


def in_rounds(
    impressions: pl.DataFrame, conversions: pl.DataFrame, due: Mask
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame, Mask]]:
    """Cuts a batch so that `attribute` can take each part in turn, with the budgets carried across.

    Each user's due conversions are cut wherever a late event of theirs arrived. Within a part, order by time is
    order of arrival, and every impression has arrived before every due conversion.
    """
    if not due.any() or not (has_late(impressions) or has_late(conversions)):
        yield impressions, conversions, due
        return
    conversion_user, impression_user = number_rows(conversions.select("user_id"), impressions)
    counted = counted_times(conversions)
    first_due = int(counted[due].min())
    user = np.append(impression_user, conversion_user)
    arrival = np.append(_arrivals(impressions), _arrivals(conversions))
    cutting = (arrival > first_due) & (user >= 0)
    cuts = np.unique(np.stack([user[cutting], arrival[cutting]]), axis=1)
    # The spare last slot takes the impressions of users who have no conversion.
    edges = np.append(group_edges(cuts[0], int(conversion_user.max()) + 1), 0)

    def round_of(users: Ints, instants: Ints) -> Ints:
        return np.asarray(first_above(cuts[1], edges[users], edges[users + 1], instants) - edges[users])

    impression_round = round_of(impression_user, arrival[: impressions.height])
    conversion_round = round_of(conversion_user, counted)
    for number in np.unique(conversion_round[due]).tolist():
        now = due & (conversion_round == number)
        taking_part = np.zeros(len(edges) - 1, dtype=np.bool_)
        taking_part[conversion_user[now]] = True
        theirs = taking_part[conversion_user]
        arrived = taking_part[impression_user] & (impression_round <= number)
        yield impressions.filter(arrived), conversions.filter(theirs), now[theirs]


def _arrivals(events: pl.DataFrame) -> Ints:
    return events[ARRIVAL].fill_null(NEVER).to_numpy() if ARRIVAL in events else np.full(events.height, NEVER)
