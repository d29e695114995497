"""Contribution bounding before attribution (Algorithm 2) and after it (Algorithm 1)."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask, expand, first_above, ranks, running_totals, stable_order, sum_by
from stream_attr.core.batch import Conversions, Scopes
from stream_attr.core.budgets import Budgets
from stream_attr.core.credit import Triples
from stream_attr.core.paths import PathRanges
from stream_attr.core.policy import ONE, Unit


def count_conversions(unit: Unit, conversions: Conversions, has_path: Mask, budgets: Budgets) -> Ints:
    """Each conversion's number in its scope and epoch, from 1. It is 0 without a path, and past the budget.

    Where a whole path lies in one scope, a conversion costs exactly 1, so the two algorithms agree.
    """
    scopes = Scopes.of_conversions(unit, conversions)
    earlier = budgets.bound - budgets.remaining(scopes.names, scopes.count) // ONE
    rows = conversions.time_order[has_path[conversions.time_order]]
    scope = scopes.number[rows]
    ordinals = np.zeros(len(has_path), dtype=np.int64)
    ordinals[rows] = earlier[scope] + ranks(scope) + 1
    ordinals[ordinals > budgets.bound] = 0
    budgets.charge(scopes.names, np.bincount(scopes.number[ordinals > 0], minlength=scopes.count) * ONE)
    return ordinals


def bound_ranges(
    unit: Unit, impressions: pl.DataFrame, conversions: Conversions, ranges: PathRanges, budgets: Budgets
) -> PathRanges:
    """Algorithm 2: a scope pays 1 for each path that it is on, and leaves the paths that it cannot pay for."""
    ranges = ranges.split(conversions.opens_epoch)
    scopes = Scopes.of_touches(unit, impressions, ranges.impression, conversions, ranges.start)
    allowed = budgets.remaining(scopes.names, scopes.count) // ONE
    stop = np.minimum(ranges.stop, ranges.start + allowed[scopes.number])
    if unit == "impression":
        budgets.charge(scopes.names, sum_by(scopes.number, stop - ranges.start, scopes.count) * ONE)
        return ranges.ending_at(stop)
    scope, conversion = _paths_entered(scopes.number, ranges.start, stop, ranges.size)
    order = stable_order(conversions.time_rank[conversion])
    scope, time_rank = scope[order], conversions.time_rank[conversion[order]]
    paid = ranks(scope) < allowed[scope]
    last_paid = np.full(scopes.count, -1)
    np.maximum.at(last_paid, scope[paid], time_rank[paid])
    budgets.charge(scopes.names, np.bincount(scope[paid], minlength=scopes.count) * ONE)
    return ranges.ending_at(first_above(conversions.time_rank, ranges.start, stop, last_paid[scopes.number]))


def _paths_entered(scope: Ints, start: Ints, stop: Ints, size: int) -> tuple[Ints, Ints]:
    """Each distinct (scope, conversion) in the ranges, which come in order of their start."""
    order = stable_order(scope)
    scope, start, stop = scope[order], start[order], stop[order]
    shift = scope * (size + 1)
    covered = np.maximum.accumulate(np.concatenate(([0], stop + shift)))[:-1] - shift
    owner, conversion = expand(np.maximum(start, covered), stop)
    return scope[owner], conversion


def bound_triples(
    unit: Unit, impressions: pl.DataFrame, conversions: Conversions, batches: Iterable[Triples], budgets: Budgets
) -> Triples:
    """Algorithm 1: a triple stays if its scope can pay for all of it."""
    nothing = np.empty(0, dtype=np.int64)
    triples = Triples(*(np.concatenate(column) for column in zip((nothing,) * 3, *batches, strict=True)))
    order = stable_order(conversions.time_rank[triples.conversion])
    triples = Triples(*(column[order] for column in triples))
    scopes = Scopes.of_touches(unit, impressions, triples.impression, conversions, triples.conversion)
    remaining = budgets.remaining(scopes.names, scopes.count)
    kept = running_totals(scopes.number, triples.credit) <= remaining[scopes.number]
    left = remaining - sum_by(scopes.number[kept], triples.credit[kept], scopes.count)
    # A small share can still fit after a larger one did not. Only refused policies get here.
    for row in np.flatnonzero(~kept & (triples.credit <= left[scopes.number])).tolist():
        if triples.credit[row] <= left[scopes.number[row]]:
            left[scopes.number[row]] -= triples.credit[row]
            kept[row] = True
    budgets.charge(scopes.names, remaining - left)
    return triples.where(kept)
