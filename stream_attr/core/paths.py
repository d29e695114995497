"""Which impressions lie on which conversion's path.

With conversions sorted by (user, advertiser) and time, an impression is on the paths of a *range* of consecutive
conversions. Ranges cost the sum of the counts of both kinds of event, where paths spelled out would cost their product.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask, cover_counts, expand, first_above, group_edges, stable_order
from stream_attr.core.policy import ANY_TYPE, Policy

_TOUCHES_PER_BATCH = 1 << 20


@dataclass(frozen=True)
class PathRanges:
    """Impression `impression[k]` is on the paths of conversions `start[k]:stop[k]`, of `size` conversions in all.

    Impressions of one user and advertiser are numbered, and listed here, oldest first.
    """

    impression: Ints
    start: Ints
    stop: Ints
    size: int

    def where(self, keep: Mask) -> "PathRanges":
        rows = np.flatnonzero(keep & (self.start < self.stop))
        return PathRanges(self.impression[rows], self.start[rows], self.stop[rows], self.size)

    def ending_at(self, stop: Ints) -> "PathRanges":
        return PathRanges(self.impression, self.start, stop, self.size).where(stop > self.start)

    def path_lengths(self) -> Ints:
        return cover_counts(self.start, self.stop, self.size)

    def split(self, opens: Mask) -> "PathRanges":
        """Cuts ranges before each conversion that `opens` marks."""
        run = np.cumsum(opens) - 1
        edges = np.append(np.flatnonzero(opens), self.size)
        owner, piece = expand(run[self.start], run[self.stop - 1] + 1)
        start, stop = np.maximum(self.start[owner], edges[piece]), np.minimum(self.stop[owner], edges[piece + 1])
        return PathRanges(self.impression[owner], start, stop, self.size)

    def paths(self, chosen: Mask) -> Iterator[tuple[Ints, Ints]]:
        """The chosen conversions' whole paths, as (impression, conversion) columns, in batches of bounded size."""
        conversions = np.flatnonzero(chosen)
        position = np.concatenate(([0], np.cumsum(chosen)))
        start, stop = position[self.start], position[self.stop]
        totals = np.cumsum(cover_counts(start, stop, len(conversions)))
        low = 0
        while low < len(conversions):
            done = int(totals[low - 1]) if low else 0
            high = max(low + 1, int(np.searchsorted(totals, done + _TOUCHES_PER_BATCH, side="right")))
            owner, conversion = expand(np.maximum(start, low), np.minimum(stop, high))
            order = stable_order(conversion)
            yield self.impression[owner[order]], conversions[conversion[order]]
            low = high


def find_ranges(
    policy: Policy, impressions: pl.DataFrame, impression_pairs: Ints, conversion_times: Ints, conversion_pairs: Ints
) -> tuple[Ints, Ints]:
    """Each impression's first and past-the-last conversion. A pair of -1 has no conversions."""
    edges = np.append(group_edges(conversion_pairs, 0), 0)
    low, high = edges[impression_pairs], edges[impression_pairs + 1]
    times = impressions["timestamp"].to_numpy()
    start = first_above(conversion_times, low, high, times - policy.include_simultaneous)
    return start, first_above(conversion_times, start, high, times + lookbacks_of(policy, impressions))


def lookbacks_of(policy: Policy, impressions: pl.DataFrame) -> Ints | int:
    """One number if it holds for all. It is -1 for a type that earns no credit."""
    if set(policy.lookbacks) == {ANY_TYPE}:
        return policy.lookbacks[ANY_TYPE]
    other = policy.lookbacks.get(ANY_TYPE, -1)
    return impressions["type"].replace_strict(dict(policy.lookbacks), default=other, return_dtype=pl.Int64).to_numpy()
