"""Bounding by admission: in each epoch, only a scope's first events of either kind enter attribution.

The admitted events are a prefix of the scope's epoch, in order of arrival. If k of them are conversions, the
impressions among them are the first (bound − k), so k is all that a later batch needs to be told.
"""

from functools import cache

import numpy as np
import polars as pl

from stream_attr.core.arrays import Mask, first_above, group_edges, number_groups, ranks
from stream_attr.core.arrivals import arrival_order
from stream_attr.core.batch import Conversions
from stream_attr.core.budgets import Budgets
from stream_attr.core.calendar import Period
from stream_attr.core.columns import counted_times, event_order
from stream_attr.core.numbering import number_rows
from stream_attr.core.policy import ONE, SCOPE_FIELDS, Policy


def admit(
    policy: Policy, period: Period, impressions: pl.DataFrame, conversions: Conversions, budgets: Budgets
) -> tuple[Mask, Mask]:
    """Marks the admitted impressions and the admitted conversions."""
    admitted = np.ones(conversions.frame.height, dtype=np.bool_)
    if policy.unit not in SCOPE_FIELDS:
        return np.ones(impressions.height, dtype=np.bool_), admitted
    fields = SCOPE_FIELDS[policy.unit]
    times, conversion_times = arrival_order(impressions, conversions.frame)
    keys, epoch = impressions.select(fields), period.epoch_numbers(counted_times(impressions))
    if not policy.impression_only_unit:
        keys, epoch = pl.concat([keys, conversions.frame.select(fields)]), np.append(epoch, conversions.epoch)
    scope, first = number_groups(number_rows(keys)[0], epoch)
    impression_scope, conversion_scope = scope[: impressions.height], scope[impressions.height :]

    @cache
    def names() -> pl.DataFrame:
        return keys[first].with_columns(epoch=pl.Series(epoch[first]))

    order = event_order(impressions, impression_scope, times=times)
    edges = group_edges(impression_scope, len(first))
    allowed = budgets.remaining(names, len(first)) // ONE
    if not policy.impression_only_unit:
        low, high = edges[conversion_scope], edges[conversion_scope + 1]
        latest = conversion_times - (not policy.include_simultaneous)
        earlier = first_above(times[order], low, high, latest) - low
        earlier[conversions.time_order] += ranks(conversion_scope[conversions.time_order])
        admitted = earlier < allowed[conversion_scope]
        counts = np.bincount(conversion_scope[admitted], minlength=len(first))
        budgets.charge(names, counts * ONE)
        allowed = allowed - counts
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - edges[impression_scope[order]]
    return rank < allowed[impression_scope], admitted
