"""What the ads added, from the noisy cells of a study's two arms.

A person with the outcome t, from 0 to 1, adds (1 − t)², 2t(1 − t) and t² to their arm's cells. So the cells give the
number of people, the sum of t and the sum of its squares. The estimate is the test arm's sum, less what its people
would have had at the control arm's mean. Its variance is that of sampling plus that of the noise, both to first order.
"""

from collections.abc import Sequence
from fractions import Fraction
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats, Mask
from stream_attr.release.basis import PART
from stream_attr.release.calibration import CONFIDENCE

ARM, ARMS = "arm", ("test", "control")
# Each cell, and its weight in the sum of t.
PARTS = {"low": 0.0, "middle": 0.5, "high": 1.0}
INCREASE, DECREASE, UNCLEAR, TOO_SMALL, EMPTY_ARM = "increase", "decrease", "no clear effect", "too small", "empty arm"
POWER = 0.8
_Z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
# Arms that were drawn as meant are this far from their shares once in a thousand studies.
_Z_IMBALANCE = NormalDist().inv_cdf(1 - 0.001 / 2)
# A count within this many standard deviations of its noise may be nothing.
_NOISE_DEVIATIONS = 4
# The normal interval needs about this many converters, and as many others, in the smaller arm.
_FEWEST = 10
_CELL = rf'^(?<key>.*?)(?:, )?"{ARM}": "(?<arm>\w+)", "{PART}": "(?<part>\w+)"\}}$'
_WEIGHTS = np.array([*PARTS.values()])


class _Arm(NamedTuple):
    """A row for each study, and a column for each of PARTS."""

    cells: Floats
    variances: Floats

    @property
    def people(self) -> Floats:
        return np.asarray(self.cells.sum(axis=1))

    @property
    def outcome(self) -> Floats:
        return np.asarray(self.cells @ _WEIGHTS)

    @property
    def mean(self) -> Floats:
        return self.outcome / self.people

    @property
    def is_empty(self) -> Mask:
        return np.asarray(self.people <= np.maximum(_NOISE_DEVIATIONS * np.sqrt(self.variances.sum(axis=1)), 0.5))

    @property
    def spread(self) -> Floats:
        """The variance of one person's t, within what its mean allows."""
        mean = self.mean.clip(0, 1)
        spread = np.clip(self.cells[:, -1] / self.people - mean**2, 0, mean * (1 - mean))
        return np.asarray(spread * self.people / np.maximum(self.people - 1, 1))

    def variance_around(self, mean: Floats) -> Floats:
        """Of the sum over its people of t − mean."""
        noise = (self.variances * (_WEIGHTS - mean[:, None]) ** 2).sum(axis=1)
        return np.asarray(self.people * self.spread + noise)


def estimate_lift(
    basis: pl.DataFrame, groups: Sequence[str], cap: float | None, holdout_share: Fraction | float | None
) -> pl.DataFrame:
    """A row for each group and key. Basis rows that agree in `groups` and in their key are added first."""
    cells = basis.select(*groups, "value", "noise_scale", cell=pl.col("key").str.extract_groups(_CELL)).unnest("cell")
    amounts = {"cell": pl.col("value"), "variance": 2 * pl.col("noise_scale") ** 2}
    sums = cells.group_by(*groups, pl.col("key") + "}", maintain_order=True).agg(
        amount.filter(arm=arm, part=part).sum().alias(f"{what} {arm} {part}")
        for what, amount in amounts.items()
        for arm in ARMS
        for part in PARTS
    )
    test, control = (
        _Arm(*(sums.select(f"{what} {arm} {part}" for part in PARTS).to_numpy() for what in amounts)) for arm in ARMS
    )
    unit, empty = cap or 1.0, test.is_empty | control.is_empty
    with np.errstate(divide="ignore", invalid="ignore"):
        added, margin = _added(test, control)
        estimates = {"value": added * unit, "ci_low": (added - margin) * unit, "ci_high": (added + margin) * unit}
        estimates |= _relative(test, control)
        verdicts = [empty, _too_small(test, control), added > margin, added < -margin]
    counts = {
        f"{name}_{what}": amount
        for name, arm in zip(ARMS, (test, control), strict=True)
        for what, amount in (("users", arm.people), ("outcome", arm.outcome * unit))
    }
    numbers = counts | {name: np.where(empty, np.nan, amount) for name, amount in estimates.items()}
    return sums.select(*groups, "key").with_columns(
        *(pl.Series(name, amount.round(6), nan_to_null=True) for name, amount in numbers.items()),
        verdict=pl.Series(np.select(verdicts, [EMPTY_ARM, TOO_SMALL, INCREASE, DECREASE], UNCLEAR), dtype=pl.String),
        imbalanced=pl.Series(_imbalanced(test, control, holdout_share)),
    )


def _added(test: _Arm, control: _Arm) -> tuple[Floats, Floats]:
    """The estimate, and half the width of its interval."""
    base, ratio = control.mean, test.people / control.people
    variance = test.variance_around(base) + ratio**2 * control.variance_around(base)
    return test.outcome - test.people * base, _Z * np.sqrt(variance)


def _relative(test: _Arm, control: _Arm) -> dict[str, Floats]:
    """The ratio of the means less 1, with Fieller's interval. That has no ends unless the control's mean is above 0."""
    ours, theirs = test.mean, control.mean
    own, other = (_Z**2 * arm.variance_around(arm.mean) / arm.people**2 for arm in (test, control))
    room = np.where((theirs > 0) & (theirs**2 > other), theirs**2 - other, np.nan)
    root = np.sqrt(own * room + other * ours**2)
    return {
        "relative": np.where(np.isnan(room), np.nan, ours / theirs - 1),
        "relative_low": (ours * theirs - root) / room - 1,
        "relative_high": (ours * theirs + root) / room - 1,
    }


def _too_small(test: _Arm, control: _Arm) -> Mask:
    """Judged by both arms together, so that the difference between them has no say in whether it is shown."""
    both = _Arm(test.cells + control.cells, test.variances + control.variances)
    outcome, smaller = both.outcome, np.minimum(test.people, control.people) / both.people
    # As many converters with equal outcomes would have this sum and this sum of squares.
    converters = outcome**2 / np.maximum(both.cells[:, -1], outcome**2 / both.people)
    enough = np.minimum(converters, both.people - outcome) * smaller >= _FEWEST
    return np.asarray(~(enough & (outcome > _NOISE_DEVIATIONS * np.sqrt(both.variances @ _WEIGHTS**2))))


def _imbalanced(test: _Arm, control: _Arm, holdout_share: Fraction | float | None) -> Mask:
    if holdout_share is None:
        return np.zeros(len(test.cells), dtype=np.bool_)
    share, people = float(holdout_share), np.maximum(test.people + control.people, 0)
    noise = share**2 * test.variances.sum(axis=1) + (1 - share) ** 2 * control.variances.sum(axis=1)
    distance = np.abs((1 - share) * control.people - share * test.people)
    return np.asarray(distance > _Z_IMBALANCE * np.sqrt(people * share * (1 - share) + noise))


def detectable_lift(people: int, base_rate: float, holdout_share: float, scale: float, *, capped: bool) -> float | None:
    """The least relative lift that a study finds with the chance POWER, or None if it is too small to find any.

    With a cap, `base_rate` is the mean outcome over the cap. Outcomes are taken to vary as much as that mean allows.
    """
    if not 0 < base_rate < 1:
        return None

    def arm(share: float, rates: Floats) -> _Arm:
        cells = np.stack([1 - rates, 0 * rates, rates], axis=1) * people * share
        return _Arm(cells, np.array([[1, capped, 1]]) * 2.0 * scale**2)

    rates = base_rate + np.geomspace(1e-7, 1, 4000) * (1 - base_rate)
    test, control = arm(1 - holdout_share, rates), arm(holdout_share, np.array([base_rate]))
    if (test.is_empty | control.is_empty).any():
        return None
    added, margin = _added(test, control)
    found = (added >= margin * (1 + NormalDist().inv_cdf(POWER) / _Z)) & ~_too_small(test, control)
    return float(rates[found][0] / base_rate - 1) if found.any() else None
