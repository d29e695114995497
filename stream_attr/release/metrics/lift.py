"""`lift`: the people and their outcomes in the two arms of a randomised holdout.

A unit's first row with an advertiser and key in the epoch makes it a *member* of that key's study, and fixes its arm.
Its outcome t, from 0 to 1, is what it then converts within that row's lookback and the epoch. It adds (1 − t)²,
2t(1 − t) and t² to its arm's cells. Those add up to 1, and a unit is a member at most `bound` times, so removing it
moves the totals by at most `bound`.

The totals lie in the epoch's last window from the start. A new member adds the cells of t = 0, and each conversion adds
the change that it makes. Those changes are safe only as one sum with the first, so nothing may release or move them
before the epoch ends: `stepping/changes.py` holds a study and the end of its epoch in place.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask
from stream_attr.core.columns import KINDS, PAIR, counted_times
from stream_attr.core.filters import passing, withheld
from stream_attr.core.paths import lookbacks_of
from stream_attr.core.policy import ONE, Policy
from stream_attr.release.audience import ADVERTISER, Audience, conditions
from stream_attr.release.basis import PART, as_basis
from stream_attr.release.calibration import CONFIDENCE, LAPLACE_MARGIN
from stream_attr.release.estimates.lift import ARM, ARMS, PARTS
from stream_attr.release.metric import Settings
from stream_attr.release.metrics.audience import AudienceMetric, AudienceSums, names_advertiser
from stream_attr.release.query import MAX_VALUE_CAP, Query

TOTAL, USERS, OUTCOME = "total", "users", "outcome"
# The flags in a member's carried number. The rest of it is the time of the first row.
_IN_BOTH, _CONTROL, _FLAGS = 1, 2, 4
# In caps: the most that one conversion and one member's sum count for, so that the sum can be carried.
_LARGEST_CONVERSION, _LARGEST_SUM = 1000, 10**7


class _Entries(NamedTuple):
    """Some members of an audience, each with what its first row fixed."""

    audience: Audience
    # One row of each.
    rows: Ints
    # The time of the first row and the flags.
    member: Ints
    # How late that row came, and how much shorter than the longest its lookback is. Most are 0, which is not stored.
    delay: Ints
    shortfall: Ints

    @property
    def control(self) -> Mask:
        return np.asarray(self.member & _CONTROL > 0)


class _LiftSums(AudienceSums):
    def finish(self) -> list[pl.DataFrame]:
        entries, conversions = self._enrol(), self._conversions()
        totals = [self._changes(entries, None, np.zeros(len(entries.rows), dtype=np.int64))]
        if conversions.height:
            totals.append(self._convert(self._recall(conversions) if self.batch.carried else entries, conversions))
        return totals

    @property
    def _metric(self) -> "Lift":
        assert isinstance(self.query.metric, Lift)
        return self.query.metric

    def _audience(self, impressions: pl.DataFrame) -> Audience:
        """A row whose type has no lookback could have no outcome, so it is left out."""
        if not isinstance(lookbacks := lookbacks_of(self.batch.policy, impressions), int):
            impressions = impressions.filter(lookbacks >= 0)
        return Audience(self.batch, self.query, impressions, [ADVERTISER])

    def _enrol(self) -> _Entries:
        """The members that this batch's impressions make."""
        policy, audience = self.batch.policy, self._audience(self.batch.counting("impression"))
        members, events = audience.join(self._metric.bound), audience.events(["timestamp", *policy.impression_fields])
        control, times = withheld(events, policy.holdout), events["timestamp"].to_numpy()
        new = members.joined & (members.stored == 0)
        rows, member = members.first[new], members.stored.copy()
        member[new] = (times[rows] - self.batch.period.start + 1) * _FLAGS + control[rows] * _CONTROL
        counting = members.joined[members.number]
        member[members.number[counting & (control != (member & _CONTROL > 0)[members.number])]] |= _IN_BOTH
        shortfall = policy.longest_lookback - np.broadcast_to(lookbacks_of(policy, events), len(times))[rows]
        entries = _Entries(audience, rows, member[new], audience.times[rows] - times[rows], shortfall)
        audience.carry(members.first, "member", member - members.stored)
        audience.carry(rows, "delay", entries.delay)
        audience.carry(rows, "shortfall", entries.shortfall)
        self.record(audience, int((~counting).sum()))
        counts = {"in both": (member ^ members.stored) & _IN_BOTH, "test": ~entries.control, "control": entries.control}
        self.batch.tally.update({self.query.tallied(what): int(marks.sum()) for what, marks in counts.items()})
        return entries

    def _conversions(self) -> pl.DataFrame:
        """The due ones, each with its `amount` of t on the query's grid."""
        conversions, cap = self.batch.counting("conversion"), self._metric.value_cap
        conversions = conversions.filter(passing(conversions, conditions(self.query, "conversion")))
        counted, amounts = counted_times(conversions), np.ones(conversions.height)
        if cap:
            limit = float(cap) * _LARGEST_CONVERSION
            amounts = np.rint(conversions["value"].to_numpy().clip(-limit, limit) * ONE / float(cap))
        return conversions.select(*PAIR, "timestamp").with_columns(
            counted=pl.Series(counted),
            epoch=pl.Series(self.batch.period.epoch_numbers(counted)),
            amount=pl.Series(amounts.astype(np.int64)).cast(pl.Int128),
        )

    def _recall(self, conversions: pl.DataFrame) -> _Entries:
        """The members that these conversions may count for. Each one's first row is in the batch, and names its key."""
        impressions = self.batch.events["impression"].join(conversions, on=PAIR, how="semi")
        epochs = self.batch.period.epoch_numbers(counted_times(impressions))
        audience = self._audience(impressions.filter(np.isin(epochs, conversions["epoch"].unique().to_numpy())))
        members = audience.members()
        rows, member = members.first[members.joined], members.stored[members.joined]
        return _Entries(audience, rows, member, audience.recall(rows, "delay"), audience.recall(rows, "shortfall"))

    def _convert(self, entries: _Entries, conversions: pl.DataFrame) -> pl.DataFrame:
        policy, audience, grid = self.batch.policy, entries.audience, self.query.value_grid
        since = entries.member // _FLAGS - 1 + self.batch.period.start
        members = audience.events(PAIR, entries.rows).with_columns(
            epoch=pl.Series(audience.epoch[entries.rows]),
            arrived=pl.Series(since + entries.delay),
            first=pl.Series(since + (not policy.include_simultaneous)),
            last=pl.Series(since + policy.longest_lookback - entries.shortfall),
        )
        matched = members.with_row_index("member").join(conversions, on=[*PAIR, "epoch"])
        within = pl.col("timestamp").is_between("first", "last") & (pl.col("counted") >= pl.col("arrived"))
        sums = matched.filter(within).group_by("member").agg(pl.col("amount").sum())
        entries = _Entries(audience, *(column[sums["member"].to_numpy()] for column in entries[1:]))
        # A negative value can take back part of a sum that is past the cap, so the sum itself is carried.
        limit = grid * _LARGEST_SUM if self._metric.value_cap else grid
        before = audience.recall(entries.rows, "outcome")
        summed = sums.select((pl.col("amount") + pl.Series(before)).clip(-limit, limit).cast(pl.Int64))
        after = summed.to_series().to_numpy()
        audience.carry(entries.rows, "outcome", after - before)
        return self._changes(entries, before.clip(0, grid), after.clip(0, grid))

    def _changes(self, entries: _Entries, before: Ints | None, after: Ints) -> pl.DataFrame:
        """The totals by which these members' cells change, as their t goes from `before` to `after`."""
        # A new member's t is 0, which adds to the first cell only.
        parts = self._metric.parts if before is not None else self._metric.parts[:1]
        amounts = (
            self._cells(after, parts) if before is None else self._cells(after, parts) - self._cells(before, parts)
        )
        own = np.concatenate([entries.control * len(self._metric.parts) + place for place in range(len(parts))])
        rows = np.tile(entries.rows, len(parts))
        windows = self.batch.period.last_windows(entries.audience.epoch[rows])
        return entries.audience.totals(self.position, rows, windows, own, amounts)

    def _cells(self, outcomes: Ints, parts: tuple[str, ...]) -> pl.Series:
        """One part after another. They are exact, so that all of a member's add up to ONE × the grid."""
        grid = self.query.value_grid
        rest = grid - outcomes
        factors = {"low": (rest, rest), "middle": (2 * outcomes, rest), "high": (outcomes, outcomes)}
        left, right = (np.concatenate([factors[part][side] for part in parts]) for side in (0, 1))
        return pl.Series(left * (ONE // grid)).cast(pl.Int128) * pl.Series(right).cast(pl.Int128)


@dataclass(frozen=True)
class Lift(AudienceMetric):
    # None for a study of converters.
    value_cap: Fraction | None = None

    name = "lift"
    title = "Lift study"
    accumulator = _LiftSums
    wakes_on = needs = frozenset(KINDS)
    own_fields = (ARM, TOTAL)
    by_epoch = is_study = True

    @classmethod
    def read(cls, settings: Settings) -> Self:
        bound = cls.read_bound(settings, "pairs of advertiser and key whose study one unit joins")
        if "value_min" in settings and settings.number("value_min", -MAX_VALUE_CAP, MAX_VALUE_CAP):
            raise settings.wrong("value_min", "0 in a study, which clips each person's outcome to 0..value_cap")
        return cls(bound, settings.number("value_cap", 0.0001, MAX_VALUE_CAP) if "value_cap" in settings else None)

    @property
    def parts(self) -> tuple[str, ...]:
        """Where t is 0 or 1, the middle cell is always 0, and measuring it would only add noise."""
        return tuple(part for part, weight in PARTS.items() if self.value_cap or weight.is_integer())

    @property
    def own_keys(self) -> Mapping[str, tuple[str, ...]]:
        return {ARM: ARMS, PART: self.parts}

    def refusal(self, query: Query, policy: Policy) -> str | None:
        if reason := super().refusal(query, policy):
            return reason
        if not policy.holdout:
            return (
                "compares those who saw the ads with a control group, and attribution.holdout is missing. Set it to "
                'the fields that mark a withheld impression, as in holdout = { arm = "control" }.'
            )
        return self.needing_keys(query)

    @property
    def reads_values(self) -> bool:
        return self.value_cap is not None

    def history(self, policy: Policy) -> int:
        return policy.longest_lookback

    def grid(self, query: Query) -> int:
        return ONE if self.value_cap else 1

    def sensitivities(self, query: Query) -> tuple[int, ...]:
        return (query.value_grid,)

    def rows(self, query: Query, cells: pl.DataFrame) -> pl.DataFrame:
        """For each arm its people and their outcome, with intervals for the noise alone, and then the cells."""
        count, cap = len(self.parts), float(self.value_cap or 1)
        arms, values = cells.gather_every(count), cells["value"].to_numpy().reshape(-1, count)
        stem = pl.col("key").str.strip_suffix(f'"{PART}": "{self.parts[0]}"}}')
        totals = []
        for total, weights in ((USERS, np.ones(count)), (OUTCOME, np.array([PARTS[p] for p in self.parts]) * cap)):
            value, margin = pl.Series(values @ weights), pl.col("noise_scale") * _MARGINS[total, count] * weights.max()
            amounts = {"value": pl.lit(value), "ci_low": -margin + value, "ci_high": margin + value}
            totals.append(
                arms.with_row_index("arm").with_columns(
                    *(amount.round(6).alias(name) for name, amount in amounts.items()),
                    (pl.col("noise_scale") * float(np.linalg.norm(weights))).round_sig_figs(10),
                    key=stem + f'"{TOTAL}": "{total}"}}',
                )
            )
        return pl.concat([pl.concat(totals).sort("arm", maintain_order=True).drop("arm"), as_basis(cells)])

    @classmethod
    def sum_note(cls, *, keys: bool, windows: bool, epochs: bool) -> str | None:
        return "counts a person once for each key and epoch whose study they are in." if keys or epochs else None

    def notes(self, query: Query, policy: Policy) -> Iterator[str]:
        yield "shows what the ads caused only if the platform drew the control group at random."
        if len(set(policy.lookbacks.values())) > 1:
            yield (
                "follows each person for the lookback of their first row's type. Unless both arms have the same "
                "types, that alone makes them differ. Give the query a `where` on one type."
            )
        if not names_advertiser(query) and (policy.unit == "user_advertiser" or self.bound > 1):
            yield "counts a person once for each advertiser. To study each one apart, add advertiser_id to `by`."

    def summary_notes(self, query: Query, tally: Mapping[str, int]) -> Iterator[str]:
        yield from super().summary_notes(query, tally)
        test, control, both = (tally.get(query.tallied(what), 0) for what in (*ARMS, "in both"))
        if both:
            yield (
                f"{both:,} people were in both arms of {query.name!r}. Each stays in the arm of their first row, "
                "which makes the lift look smaller than it is. Check that the platform keeps its control group apart."
            )
        if bool(test) != bool(control):
            yield (
                f"All {test + control:,} people who joined {query.name!r} are in the {ARMS[not test]} arm. Check "
                "attribution.holdout; values must match exactly, in letter case too."
            )

    def words(self, query: Query) -> str:
        outcome = f"value, each person's clipped to 0 to {float(self.value_cap):g}" if self.value_cap else "converters"
        return f"people and {outcome}, in each arm, with each unit in its first {self.bound:,} studies"


def _margin(tail: Callable[[float], float]) -> float:
    """The x at which `tail`, the chance that some noise is beyond ±x, leaves the interval's confidence."""
    margin = LAPLACE_MARGIN
    for _ in range(50):
        margin += math.log(tail(margin) / (1 - CONFIDENCE))
    return margin


# By a row's total and the number of cells, in scales of the noise of its heaviest cell.
_MARGINS = {
    (OUTCOME, 2): LAPLACE_MARGIN,
    (OUTCOME, 3): _margin(lambda x: (4 * math.exp(-x) - math.exp(-2 * x)) / 3),
    (USERS, 2): _margin(lambda x: math.exp(-x) * (1 + x / 2)),
    (USERS, 3): _margin(lambda x: math.exp(-x) * (1 + 5 * x / 8 + x**2 / 8)),
}
