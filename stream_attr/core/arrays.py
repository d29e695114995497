"""Vectorised steps over groups and ranges of rows."""

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Hashes = NDArray[np.uint64]

_LOW_BITS = 2**32 - 1


def stable_order(groups: Ints) -> Ints:
    """A stable argsort of numbers below 2**31. Sorting packed words is several times faster than argsort."""
    packed = (groups << 32) | np.arange(len(groups))
    packed.sort()
    return packed & _LOW_BITS


def opens_run(*columns: Ints) -> Mask:
    """Marks each row that differs from the one before it."""
    opens = np.zeros(len(columns[0]), dtype=np.bool_)
    opens[:1] = True
    for column in columns:
        opens[1:] |= column[1:] != column[:-1]
    return opens


def number_groups(major: Ints, minor: Ints) -> tuple[Ints, Ints]:
    """Dense numbers for the distinct (major, minor), in sorted order, and the first row of each."""
    span = int(np.ptp(minor)) + 1 if len(minor) else 1
    if span == 1:
        order = stable_order(major)
    elif (int(major.max()) + 1) * span < 2**31:
        order = stable_order(major * span + (minor - minor.min()))
    else:
        order = stable_order(minor - minor.min())
        order = order[stable_order(major[order])]
    opens = opens_run(major[order], minor[order])
    numbers = np.empty(len(order), dtype=np.int64)
    numbers[order] = np.cumsum(opens) - 1
    return numbers, order[opens]


def running_totals(groups: Ints, amounts: Ints) -> Ints:
    """For each row, the sum of its group's amounts up to and including it."""
    order = stable_order(groups)
    ordered = amounts[order]
    # The sum over all groups may wrap around; the differences taken from it are still exact.
    totals = np.cumsum(ordered)
    opens = opens_run(groups[order])
    result = np.empty(len(order), dtype=np.int64)
    result[order] = totals - (totals - ordered)[opens][np.cumsum(opens) - 1]
    return result


def ranks(groups: Ints) -> Ints:
    """For each row, how many rows of its group come before it."""
    return running_totals(groups, np.ones(len(groups), dtype=np.int64)) - 1


def sum_by(groups: Ints, amounts: Ints, size: int) -> Ints:
    sums = np.zeros(size, dtype=np.int64)
    np.add.at(sums, groups, amounts)
    return sums


def group_edges(groups: Ints, size: int) -> Ints:
    """Once rows are sorted by group, group g lies in `edges[g]:edges[g + 1]`."""
    return np.concatenate(([0], np.cumsum(np.bincount(groups, minlength=size))))


def expand(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Every member of every range, beside the number of its range."""
    lengths = np.maximum(stops - starts, 0)
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (starts - np.cumsum(lengths) + lengths)[owners]


def first_above(values: Ints, starts: Ints, stops: Ints, limits: Ints) -> Ints:
    """In each sorted range of `values`, the first position whose value exceeds the limit, or else its stop."""
    found = starts.copy()
    rows = np.flatnonzero(starts < stops)
    low, high, limits = starts[rows], stops[rows], limits[rows]
    while len(rows):
        middle = (low + high) >> 1
        above = values[middle] > limits
        low, high = np.where(above, low, middle + 1), np.where(above, middle, high)
        found[rows] = low
        left = np.flatnonzero(low < high)
        rows, low, high, limits = rows[left], low[left], high[left], limits[left]
    return found


def cover_counts(starts: Ints, stops: Ints, size: int) -> Ints:
    """For each position, how many ranges hold it."""
    return np.cumsum(np.bincount(starts, minlength=size + 1) - np.bincount(stops, minlength=size + 1))[:size]


def cover_maximum(starts: Ints, stops: Ints, scores: Ints, size: int) -> Ints:
    """For each position, the highest score of the non-empty ranges that hold it, or -1.

    Two blocks of a power-of-two length cover each range, and blocks are halved level by level,
    so the cost does not grow with the ranges' total length.
    """
    best = np.full(size, -1, dtype=np.int64)
    levels = np.frexp(stops - starts)[1] - 1
    for level in range(int(levels.max(initial=-1)), -1, -1):
        block = 1 << level
        best[block:] = np.maximum(best[block:], best[:-block])
        rows = np.flatnonzero(levels == level)
        np.maximum.at(best, starts[rows], scores[rows])
        if level:
            np.maximum.at(best, stops[rows] - block, scores[rows])
    return best
