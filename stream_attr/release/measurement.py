"""The step from exact sums to noisy ones. Every published number is computed from what `Measurement.noisy` gives."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.core.policy import ONE
from stream_attr.release import noise
from stream_attr.release.noise import Wide

# A whole multiple comes within one part in this of any number, which is as close as a float can tell.
_RESOLUTION = 2**53


class Measurement(NamedTuple):
    """Whole numbers, and the scale of the noise that each gets. Changing one by d loses d / scale of privacy."""

    steps: Wide
    scale: int

    def noisy(self) -> Wide:
        return np.asarray(self.steps + noise.discrete_laplace(self.scale, len(self.steps)))


def scale_for(moved: int, sensitivity: int, epsilon: Fraction) -> int:
    """The scale for totals that one unit changes by at most `moved` × ONE × `sensitivity`."""
    return math.ceil(moved * ONE * sensitivity / epsilon)


class Stretch:
    """Lets cells with different sensitivities share one scale of noise.

    Each cell is multiplied by the greatest whole number that keeps its sensitivity within `common`. In its own
    units, its noise then follows its own sensitivity, and rounding only adds to it.
    """

    def __init__(self, sensitivities: Sequence[int]) -> None:
        limit = max(sensitivities) * _RESOLUTION
        self.common = 1
        for sensitivity in set(sensitivities):
            self.common = math.lcm(self.common, sensitivity)
            if self.common > limit:
                self.common = limit
                break
        self._factors = np.array([self.common // sensitivity for sensitivity in sensitivities], dtype=object)

    def factors(self, numbers: Ints) -> Wide:
        """For cells whose sensitivities have these positions."""
        return np.asarray(self._factors[numbers])


def wide(column: pl.Series) -> Wide:
    narrow = column.cast(pl.Int64, strict=False)
    return np.array(column.to_list(), dtype=object) if narrow.has_nulls() else narrow.to_numpy().astype(object)
