"""All that decides what is measured and how much noise it gets. Replay, nightly runs and the stream share it."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import polars as pl

from stream_attr.core.calendar import FOREVER, Period
from stream_attr.core.columns import KINDS, Kind
from stream_attr.core.policy import ONE, Policy, Rule
from stream_attr.core.validity import constant
from stream_attr.errors import ConfigError, excerpt
from stream_attr.release import direct
from stream_attr.release.calibration import Calibration, calibrate
from stream_attr.release.joint import answers
from stream_attr.release.joint.group import Group, Member, form_groups
from stream_attr.release.joint.plan import JointPlan
from stream_attr.release.joint.planner import make_plans
from stream_attr.release.joint.stored import encode_plans
from stream_attr.release.measurement import Measurement
from stream_attr.release.metrics.credit import CreditMetric
from stream_attr.release.profile import Profile
from stream_attr.release.query import Query
from stream_attr.release.rows import MAX_CELLS
from stream_attr.release.totals import totals_of


@dataclass(frozen=True)
class Design:
    policy: Policy
    period: Period
    queries: tuple[Query, ...]
    epsilon: Fraction | None
    delta: Fraction
    joint: bool = False
    profile_share: Fraction = Fraction(0)
    # Whether the settings were chosen on raw data. It changes what the guarantee says, and no number.
    tuned: bool = False

    @property
    def total_epsilon(self) -> Fraction:
        if self.epsilon is None:
            raise ConfigError("privacy.epsilon is missing. Set it, as in epsilon = 1.0 under [privacy].")
        return self.epsilon

    @property
    def query_epsilon(self) -> Fraction:
        """What the profile leaves."""
        return self.total_epsilon * (1 - self.profile_share)

    @cached_property
    def profile(self) -> Profile | None:
        return Profile(self.policy, self.period, self.queries) if self.profile_share else None

    @property
    def cells_per_window(self) -> int:
        sizes = (
            self.members[position].row_count if position in self.members else query.declared_cells
            for position, query in enumerate(self.queries)
        )
        return max(1, sum(sizes))

    @cached_property
    def wakes_on(self) -> frozenset[Kind]:
        """The events that a driver must stop at. Conversions are among them in any plan, since they get credit."""
        return frozenset[Kind]({"conversion"}).union(*(query.metric.wakes_on for query in self.queries))

    @cached_property
    def needs(self) -> frozenset[Kind]:
        """The events that a job must be given. One that measures only audiences needs no conversions."""
        needed = frozenset[Kind]().union(*(query.metric.needs for query in self.queries))
        return frozenset(KINDS) if self.profile_share else needed

    @property
    def credits(self) -> bool:
        """Whether anything that is released draws on the budget of attributed credit."""
        return bool(self.profile_share) or any(each.metric.draws_on_credit(each, self.policy) for each in self.queries)

    def notes(self) -> Iterator[str]:
        """For `check`."""
        for query in self.queries:
            yield from (f"Query {excerpt(query.name)} {note}" for note in query.metric.notes(query, self.policy))

    def summary_notes(self, tally: Mapping[str, int]) -> Iterator[str]:
        """For the operator, from the tally of `measure`. These are raw data."""
        for query in self.queries:
            yield from query.metric.summary_notes(query, tally)

    @cached_property
    def history(self) -> int:
        """How long before such an event another one can still matter."""
        return max(self.policy.longest_lookback, *(query.metric.history(self.policy) for query in self.queries))

    @property
    def reads_values(self) -> bool:
        return any(query.metric.reads_values for query in self.queries)

    @property
    def only_credit(self) -> bool:
        """Whether a conversion that gets no credit adds to no query."""
        return all(isinstance(query.metric, CreditMetric) for query in self.queries)

    def check_size(self) -> None:
        """A period with an end must fit in one replay, and any other must fit window by window."""
        count = self.period.windows_closed(FOREVER) if self.period.end < FOREVER else 1
        if (cells := count * self.cells_per_window) <= MAX_CELLS:
            return
        if self.cells_per_window > MAX_CELLS:
            raise ConfigError(
                f'With the rows for "the rest", the keys make {self.cells_per_window:,} cells a window, over the '
                f"limit of {MAX_CELLS:,}. Declare fewer keys."
            )
        raise ConfigError(
            f"{count:,} windows make {cells:,} cells, over the limit of {MAX_CELLS:,} for one replay. Use longer "
            "windows, a shorter period or fewer keys; keys_from lists only the combinations that exist. `advance` "
            "and `worker` release window by window, and need no release.end."
        )

    def rule_of(self, query: Query) -> Rule:
        return (query.model or self.policy).rule

    @cached_property
    def groups(self) -> list[Group]:
        return form_groups(self.queries) if self.joint else []

    @cached_property
    def members(self) -> dict[int, Member]:
        """The joint queries, by their positions."""
        return {member.position: member for group in self.groups for member in group.members}

    @cached_property
    def plans(self) -> list[JointPlan]:
        return make_plans(self.groups, self.queries, self.query_epsilon, constant(self.policy) * self.policy.bound)

    @cached_property
    def _calibrations(self) -> list[Calibration]:
        calibrations = calibrate(self.policy, self.queries, self.query_epsilon, self.delta)
        for plan in self.plans:
            for member in plan.group.members:
                scale = math.ceil(math.sqrt(plan.relative_noise(member)) * ONE * member.query.sensitivity)
                alone = calibrations[member.position]
                calibrations[member.position] = replace(alone, epsilon=plan.epsilon, scale=scale, joint=True)
        return calibrations

    def calibrations(self) -> list[Calibration]:
        """Refuses a design that has no guarantee."""
        return list(self._calibrations)

    def draw(self, windows: range, totals: pl.DataFrame, *, exact: bool) -> pl.DataFrame:
        """The rows of these windows. Unless they are exact, each call draws new noise."""
        cells = self._exact_rows(windows, totals) if exact else self._private_rows(windows, totals)
        rows = {position: self._rows(query, cells[position]) for position, query in enumerate(self.queries)}
        if self.profile:
            epsilon = None if exact else self.total_epsilon * self.profile_share
            rows[len(self.queries)] = self.profile.rows(epsilon, windows, totals)
        return pl.concat(rows.values())

    def _rows(self, query: Query, cells: pl.DataFrame) -> pl.DataFrame:
        if query.metric.by_epoch:
            epochs = self.period.epoch_numbers(cells["window_start"].to_numpy())
            cells = cells.with_columns(window_start=pl.Series(self.period.epoch_starts(epochs)))
        return query.metric.rows(query, cells)

    def _exact_rows(self, windows: range, totals: pl.DataFrame) -> dict[int, pl.DataFrame]:
        return {
            position: answers.exact_rows(self.members[position], self.period, windows, totals)
            if position in self.members
            else direct.exact_rows(query, self.period, windows, totals_of(totals, position, windows))
            for position, query in enumerate(self.queries)
        }

    def _private_rows(self, windows: range, totals: pl.DataFrame) -> dict[int, pl.DataFrame]:
        rows = {
            position: direct.private_rows(calibration, self.period, windows, totals_of(totals, position, windows))
            for position, calibration in enumerate(self._calibrations)
            if not calibration.joint
        }
        for plan in self.plans:
            rows |= answers.private_rows(plan, self.period, windows, totals)
        return rows

    def measurements(self, windows: range, totals: pl.DataFrame) -> Iterator[Measurement]:
        """The exact numbers to which `draw` adds noise, but for thresholded queries. The audit compares them."""
        for position, calibration in enumerate(self._calibrations):
            if not calibration.joint and not calibration.threshold:
                released = calibration.query.released_in(self.period, windows)
                yield direct.measurement(calibration, released, totals_of(totals, position, windows))
        for plan in self.plans:
            yield from (answers.measurement(plan, member, windows, totals)[0] for member in plan.measured)
        if self.profile:
            yield from self.profile.measurements(self.total_epsilon * self.profile_share, windows, totals)

    def describe(self, *, exact: bool) -> dict[str, Any]:
        """What a reader of the rows needs to know of their noise, as JSON. The ledger stores it with them."""
        queries = [
            {
                "name": query.name,
                "metric": query.metric.name,
                "by": list(query.by),
                "where": {reference: list(values) for reference, values in query.where.items()},
                "rule": self.rule_of(query),
                "thresholded": not query.declared and not exact,
                "joint": position in self.members,
            }
            | _own_settings(query)
            for position, query in enumerate(self.queries)
        ]
        joint = self._stored_plans if self.groups and not exact else None
        profile = self.profile.describe([] if exact else self._calibrations) if self.profile else None
        return {"queries": queries, "joint": joint, "profile": profile, "tuned_on_raw_data": self.tuned}

    @cached_property
    def _stored_plans(self) -> dict[str, Any]:
        return encode_plans(self.plans)


def _own_settings(query: Query) -> dict[str, Any]:
    """Absent for a metric that has none, whose releases are then described as they always were."""
    settings = json.loads(json.dumps(asdict(query.metric), default=float))
    return {"settings": settings} if settings else {}
