"""Adds up what releases cost one privacy unit.

Every run starts with full budgets, so it costs its ε once in each of its epochs that it reports on, or once
in all without epochs. A conversion lies in one window, so runs with that unit add up only where they overlap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import FOREVER, NEVER, Schedule, iso

_LISTED_CHARGES = 10


@dataclass(frozen=True)
class Charge:
    """One replay, or one stream so far."""

    name: str
    unit: str
    epsilon: Fraction
    delta: Fraction
    start: int
    end: int
    epochs: Schedule | None

    def times_within(self, low: Ints, high: Ints, instant: Ints) -> Ints:
        """How often the reports from `low` to `high` charge a unit; for a conversion, one at `instant`."""
        if self.unit == "conversion":
            return ((self.start <= instant) & (instant < self.end)).astype(np.int64)
        low, high = np.maximum(low, self.start), np.minimum(high, self.end)
        times = (low < high).astype(np.int64)
        if self.epochs:
            rows = np.flatnonzero(times)
            times[rows] += self.epochs.numbers(high[rows] - 1) - self.epochs.numbers(low[rows])
        return times


@dataclass(frozen=True)
class Total:
    """The cost of the epoch from `start` to `end`."""

    epsilon: Fraction
    delta: Fraction
    start: int
    end: int
    parts: tuple[tuple[Charge, int], ...]

    def headline(self) -> str:
        cost = f"ε = {float(self.epsilon):g}" + (f", δ = {float(self.delta):g}" if self.delta else "")
        return f"{cost} " + (
            "over all time" if self.end == FOREVER else f"in the epoch {iso(self.start)} to {iso(self.end)}"
        )

    def lines(self) -> list[str]:
        lines = [
            f"ε = {float(charge.epsilon * times):g} by {charge.name!r} for {iso(charge.start)} to {iso(charge.end)}"
            f" (unit {charge.unit})"
            for charge, times in self.parts[-_LISTED_CHARGES:]
        ]
        if len(self.parts) > _LISTED_CHARGES:
            lines.insert(0, f"{len(self.parts) - _LISTED_CHARGES} earlier releases, and")
        if len({charge.unit for charge, _ in self.parts}) > 1:
            lines.append(
                "These protect different units. Each holds for its own unit; the sum is a tally, not a guarantee."
            )
        return lines


def costliest_epoch(charges: Sequence[Charge], start: int, end: int) -> Total:
    """The highest total of any charge's epoch that overlaps `start` to `end`."""
    candidates = [
        _epochs_of(charge, charges, start, end)
        for charge in {(c.epochs, c.epochs and c.end): c for c in charges}.values()
    ]
    low, high, instant = np.unique(np.hstack(candidates), axis=1)
    times = np.stack([charge.times_within(low, high, instant) for charge in charges], axis=1)
    _, distinct = np.unique(times, axis=0, return_index=True)

    def total(row: int) -> Total:
        parts = [(charge, count) for charge, count in zip(charges, times[row].tolist(), strict=True) if count]
        epsilon = sum((charge.epsilon * count for charge, count in parts), Fraction())
        delta = sum((charge.delta * count for charge, count in parts), Fraction())
        return Total(
            epsilon, delta, int(low[row]), int(high[row]), tuple(sorted(parts, key=lambda part: part[0].start))
        )

    return max(map(total, distinct.tolist()), key=lambda found: found.epsilon)


def _epochs_of(owner: Charge, charges: Sequence[Charge], start: int, end: int) -> Ints:
    """Rows of epoch start, epoch end, and an instant at which the charges that cover a conversion may change."""
    instants = np.array([start, *{c.start for c in charges if c.unit == "conversion" and start < c.start < end}])
    if owner.epochs is None:
        return np.stack([np.full_like(instants, NEVER), np.full_like(instants, FOREVER), instants])
    last = owner.epochs.number(owner.end - 1)
    inner = np.arange(max(owner.epochs.number(start) + 1, 0), min(owner.epochs.number(end - 1), last) + 1)
    instants = np.append(instants, owner.epochs.edges(inner))
    numbers = owner.epochs.numbers(instants)
    used = (numbers >= 0) & (numbers <= last)
    return np.stack([owner.epochs.edges(numbers), owner.epochs.edges(numbers + 1), instants])[:, used]
