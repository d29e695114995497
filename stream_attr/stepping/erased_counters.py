"""Finds the counters of users who are being erased."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_attr.config.plans import Timeline
from stream_attr.core.arrays import Mask
from stream_attr.core.calendar import NEVER
from stream_attr.core.columns import PAIR, with_names
from stream_attr.core.policy import SCOPE_FIELDS
from stream_attr.ledger.erasures import Erasures
from stream_attr.stepping.counters import BUDGET, KEY_BYTES, SUM, TAG, counter_keys, table_of, user_tags
from stream_attr.stepping.expiry import budget_expiry, history_needed
from stream_attr.stepping.step import tags_counters


def belong_to(
    timeline: Timeline, instant: int, keys: NDArray[np.bytes_], users: pl.Series, impressions: pl.DataFrame
) -> Mask:
    """Marks the `keys` of these users. `impressions` are their stored ones, once attribution has reached `instant`."""
    grid = np.ascontiguousarray(keys, f"S{KEY_BYTES}").view(np.uint8).reshape(-1, KEY_BYTES)
    tags = np.ascontiguousarray(grid[:, TAG]).view(f"S{TAG.stop - TAG.start}").ravel()
    found = _among(tags, user_tags(users)) & (grid[:, TAG.start - 1] != SUM[0])
    if not tags_counters(timeline):
        found |= _among(keys, _untagged_keys(timeline, instant, users, impressions))
    return np.asarray(found)


def tagged_in(erased: Erasures, keys: list[bytes]) -> Mask:
    """Marks the `keys` of the users whose tags are erased."""
    return np.asarray((erased.times(key[TAG] for key in keys) > NEVER) & [table_of(key) != SUM for key in keys])


def may_leave_budgets(timeline: Timeline, instant: int) -> bool:
    """Whether a user can have a budget that nothing leads to any more. It holds no id, and expires with its epoch."""
    period, unit = timeline.period, timeline.latest.policy.unit
    opens = period.epochs.floor(max(instant - 1, period.start)) if period.epochs else period.start
    forgotten = history_needed(timeline, instant) > history_needed(timeline, opens)
    return not tags_counters(timeline) and unit in SCOPE_FIELDS and unit != "user" and forgotten


def _untagged_keys(timeline: Timeline, instant: int, users: pl.Series, impressions: pl.DataFrame) -> list[bytes]:
    """The keys of a name that began before version 0.3 do not show their user, so each possible one is worked out."""
    period, unit = timeline.period, timeline.latest.policy.unit
    if unit == "conversion":
        return []
    if unit == "impression":
        scopes = with_names(impressions).select(*PAIR, "publisher_id", "timestamp", "id")
    else:
        scopes = users.to_frame("user_id") if unit == "user" else impressions.select(SCOPE_FIELDS[unit]).unique()
    since = history_needed(timeline, instant) if timeline.latest.policy.enforcement == "admission" else instant - 1
    first, last = period.epoch_numbers(np.maximum([since, instant], period.start)).tolist()
    scopes = scopes.join(pl.DataFrame({"epoch": range(first, last + 1)}), how="cross")
    return counter_keys(BUDGET, scopes, budget_expiry(timeline, scopes), tagged=False)


def _among(values: NDArray[np.bytes_], wanted: list[bytes]) -> Mask:
    ordered = np.sort(np.array(wanted, values.dtype))
    return (
        np.asarray(ordered[np.searchsorted(ordered[:-1], values)] == values)
        if wanted
        else np.zeros(len(values), np.bool_)
    )
