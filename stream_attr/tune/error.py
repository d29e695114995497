"""Expected RMSRE_τ: the root mean, over all cells, of (bias² + noise variance) / max(τ, truth)²."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from stream_attr.core.arrays import Floats
from stream_attr.core.policy import ONE
from stream_attr.release.calibration import calibrate_query
from stream_attr.release.query import Query
from stream_attr.tune.log import Credit, Truth


@dataclass(frozen=True)
class Error:
    """Sums over cells."""

    bias: float
    noise: float
    cells: int

    @property
    def rmsre(self) -> float:
        return float(np.sqrt((self.bias + self.noise) / self.cells))

    @property
    def parts(self) -> tuple[float, float]:
        """Their squares add up to the square of `rmsre`."""
        return float(np.sqrt(self.bias / self.cells)), float(np.sqrt(self.noise / self.cells))

    @staticmethod
    def pooled(errors: Sequence["Error"]) -> "Error":
        return Error(sum(e.bias for e in errors), sum(e.noise for e in errors), sum(e.cells for e in errors))


class QueryErrors:
    """One query's error under one policy, for each of some caps and any part of ε."""

    def __init__(self, query: Query, truth: Truth, credit: Credit, caps: Sequence[Fraction]) -> None:
        self.query, self.caps = query, caps
        self.cells = len(truth.totals) + truth.empty_cells
        size = max(len(truth.totals), int(credit.cell.max(initial=-1)) + 1)
        totals = np.pad(truth.totals, (0, size - len(truth.totals)))
        self._weights = 1 / np.maximum(truth.tau, np.abs(totals)) ** 2
        weight_of_empty = max(self.cells - size, 0) / truth.tau**2
        self._withheld = totals**2 * self._weights
        self._counts = np.bincount(credit.cell, credit.count, size)
        low, by_key = float(query.value_min), len(query.caps) > 1
        biases = []
        for cap in caps:
            values = credit.value
            if query.metric.sums_values:
                values = np.clip(values, low, credit.cap if by_key else float(cap))
            squares = (np.bincount(credit.cell, credit.weight * values, size) - totals) ** 2 * self._weights
            biases.append(squares.sum(keepdims=True) if query.declared else squares)
        self._biases = np.array(biases)
        self._sensitivities = np.array(
            [max(abs(low), abs(float(cap))) if query.metric.sums_values else 1 for cap in caps]
        )
        # The weight of the noise over all cells, for each cap.
        self._exposures = self._sensitivities**2 * (self._weights.sum() + weight_of_empty)
        if by_key:
            squares = np.zeros(size)
            squares[credit.cell] = np.maximum(abs(low), np.abs(credit.cap)) ** 2
            self._exposures = np.array([self._weights @ squares + (truth.squared_caps - squares.sum()) / truth.tau**2])

    def table(self, moved: int, epsilons: Sequence[Fraction], delta: Fraction) -> tuple[Floats, Floats]:
        """Bias and noise, with a row for each ε and a column for each cap."""
        if self.query.declared:
            noise = 2 * (moved / np.array(epsilons, dtype=float)[:, None]) ** 2 * self._exposures
            return np.broadcast_to(self._biases[:, 0], noise.shape), noise
        rows = [self._thresholded(moved, epsilon, delta) for epsilon in epsilons]
        return np.array([bias for bias, _ in rows]), np.array([noise for _, noise in rows])

    def _thresholded(self, moved: int, epsilon: Fraction, delta: Fraction) -> tuple[Floats, Floats]:
        """A withheld cell counts as a report of 0."""
        threshold = calibrate_query(self.query, moved, epsilon, delta).threshold
        assert threshold
        scale = threshold.scale / ONE
        margin = (self._counts - threshold.least_count / ONE) / scale
        tail = np.exp(-np.abs(margin)) / 2
        shown = np.where(margin > 0, 1 - tail, tail) * np.minimum(self._counts, 1)
        return self._biases @ shown + self._withheld @ (1 - shown), 2 * (scale * self._sensitivities) ** 2 * (
            self._weights @ shown
        )
