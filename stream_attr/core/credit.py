"""The attribution rules. Each conversion's credit is whole numbers that add up to exactly ONE."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import accumulate
from math import factorial
from typing import Literal, NamedTuple, assert_never

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats, Ints, Mask, cover_maximum, opens_run, running_totals
from stream_attr.core.paths import PathRanges
from stream_attr.core.policy import ANY_TYPE, ONE, U_SHAPE, Policy, Positions

_MultiTouch = Literal["uniform", "time_decay", "u_shaped", "positional"]
# Leaves room to add up 2**27 decay factors in 64 bits; a factor below its reciprocal earns less than a grid step.
_DECAY_GRID = 2**36
_LN_2 = 0.6931471805599453
_EXPONENTIAL_SERIES = [1 / factorial(power) for power in range(11, -1, -1)]


class Triples(NamedTuple):
    """Row numbers of impressions and conversions, with their credit."""

    impression: Ints
    conversion: Ints
    credit: Ints

    def where(self, keep: Mask) -> "Triples":
        return self if keep.all() else Triples(self.impression[keep], self.conversion[keep], self.credit[keep])


def give_credit(policy: Policy, impressions: pl.DataFrame, ranges: PathRanges, chosen: Mask) -> Iterator[Triples]:
    """The chosen conversions' triples, by conversion and then by impression."""
    rows = np.arange(impressions.height)
    match policy.rule:
        case "last_touch":
            yield _winners(rows, ranges, chosen)
        case "first_touch":
            yield _winners(rows[::-1], ranges, chosen)
        case "priority":
            yield _winners(np.argsort(_priorities(policy, impressions).to_numpy(), kind="stable"), ranges, chosen)
        case "uniform" | "time_decay" | "u_shaped" | "positional":
            for impression, conversion in ranges.paths(chosen):
                yield _shares(policy.rule, policy, impressions["timestamp"].to_numpy(), impression, conversion)
        case _:
            assert_never(policy.rule)


def _shares(rule: _MultiTouch, policy: Policy, times: Ints, impression: Ints, conversion: Ints) -> Triples:
    opens = opens_run(conversion)
    path = np.cumsum(opens) - 1
    edges = np.append(np.flatnonzero(opens), len(opens))
    count, length = np.arange(1, len(path) + 1) - edges[path], np.diff(edges)[path]
    # Rounding the running total, not each share, is what makes a path add up.
    match rule:
        case "uniform":
            so_far = _portion(ONE, count, length)
        case "time_decay":
            so_far = _decayed(times[impression], path, edges[1:][path] - 1, policy.half_life)
        case "u_shaped":
            so_far = _by_position(U_SHAPE, count, length)
        case "positional":
            so_far = _by_position(policy.positions, count, length)
        case _:
            assert_never(rule)
    credit = np.where(opens, so_far, np.diff(so_far, prepend=0))
    return Triples(impression, conversion, credit).where(credit > 0)


def _winners(by_merit: Ints, ranges: PathRanges, chosen: Mask) -> Triples:
    """Each conversion goes to the impression on its path that comes last in `by_merit`."""
    merit = np.empty_like(by_merit)
    merit[by_merit] = np.arange(len(merit))
    best = cover_maximum(ranges.start, ranges.stop, merit[ranges.impression], ranges.size)
    conversion = np.flatnonzero(chosen & (best >= 0))
    return Triples(by_merit[best[conversion]], conversion, np.full(len(conversion), ONE))


def _priorities(policy: Policy, impressions: pl.DataFrame) -> pl.Series:
    if policy.priorities is None:
        return impressions["priority"]
    other = policy.priorities.get(ANY_TYPE, -np.inf)
    return impressions["type"].replace_strict(dict(policy.priorities), default=other, return_dtype=pl.Float64)


def _portion(total: int, count: Ints, length: Ints) -> Ints:
    """floor(total × count / length), without the overflow."""
    whole, rest = np.divmod(total, length)
    portion: Ints = whole * count + rest * count // length
    return portion


def _decayed(times: Ints, path: Ints, last: Ints, half_life: int) -> Ints:
    # Ages count from the newest impression, so that no path underflows to nothing.
    factors = decay_factors((times[last] - times) / half_life)
    totals = running_totals(path, factors)
    so_far: Ints = np.rint(totals / totals[last] * ONE).astype(np.int64)
    return so_far


def decay_factors(half_lives: Floats) -> Ints:
    """2**-x on the grid. The last bit of `np.exp2` varies with the processor, and a replay's totals must not."""
    whole = np.rint(half_lives)
    exponent, factors = (whole - half_lives) * _LN_2, np.zeros(len(half_lives))
    for coefficient in _EXPONENTIAL_SERIES:
        factors *= exponent
        factors += coefficient
    return np.rint(np.ldexp(factors * _DECAY_GRID, -np.minimum(whole, 64).astype(np.int32))).astype(np.int64)


def _by_position(positions: Positions, count: Ints, length: Ints) -> Ints:
    if positions.first_middle_last is None:
        so_far = _portion(ONE, count, length)
    else:
        first, middle, last = positions.first_middle_last
        head, body, _ = _running_credit((first, middle, last))
        of_two = _running_credit((first, last))[0] if first + last else ONE // 2
        so_far = head + _portion(body - head, count - 1, np.maximum(length - 2, 1))
        so_far = np.where(count == length, ONE, np.where(length == 2, of_two, so_far))
    for listed, weights in positions.by_length.items():
        rows = np.flatnonzero(length == listed)
        so_far[rows] = np.array(_running_credit(weights))[count[rows] - 1]
    return so_far


def _running_credit(weights: Sequence[Fraction]) -> list[int]:
    total = sum(weights)
    return [int(part * ONE / total) for part in accumulate(weights)]
