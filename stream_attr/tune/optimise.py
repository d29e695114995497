"""Searches bounds one by one. For each, the caps and the shares are the best on their grids."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from stream_attr.config.key_table import SMALLEST_RANGE
from stream_attr.config.model import Config
from stream_attr.core.arrays import Floats
from stream_attr.core.policy import ENFORCEMENTS, UNITS, Policy
from stream_attr.core.validity import constant, judge
from stream_attr.release.query import Query
from stream_attr.tune.error import Error, QueryErrors
from stream_attr.tune.grids import COARSE_BOUNDS, COARSE_CAPS
from stream_attr.tune.log import TuningLog

_SHARE_STEPS = 20
# How far past the best bound so far to look before giving up.
_PATIENCE = 2.5
# No cap is chosen for the sake of fewer conversions than this, so that one order cannot set it.
_FEWEST_AT_CAP = 10


@dataclass(frozen=True)
class Choice:
    policy: Policy
    epsilon: Fraction
    queries: tuple[Query, ...]
    errors: tuple[Error, ...]

    @property
    def error(self) -> Error:
        return Error.pooled(self.errors)


def tied_caps(config: Config) -> list[list[int]]:
    """The positions of queries that get one cap. Joint values add up only while they are clipped alike."""
    ties: dict[object, list[int]] = {}
    for position, query in enumerate(config.queries):
        member = config.design.members.get(position)
        ties.setdefault(member.cap_rule.name if member and query.metric.sums_values else position, []).append(position)
    return list(ties.values())


class Tuner:
    """A joint plan divides ε by itself, so there the shares stay as they are."""

    def __init__(self, log: TuningLog) -> None:
        self._log, self._config = log, log.config
        config, truths = log.config, log.truths
        self._ties = tied_caps(config)
        self._caps: list[list[Fraction]] = [[] for _ in config.queries]
        for positions in self._ties:
            values = max((truths[position].values for position in positions), key=len)
            for position in positions:
                self._caps[position] = _candidate_caps(config.queries[position], values)
        # A joint query has the noise that so many times its share would give it alone.
        scales = zip(replace(config, joint=False).calibrations(), config.calibrations(), strict=True)
        self._gains = [Fraction(alone.scale, planned.scale) for alone, planned in scales]
        self._delta = config.delta / max(sum(not query.declared for query in config.queries), 1)
        self._known: dict[tuple[object, ...], list[QueryErrors]] = {}

    def _errors(self, policy: Policy, caps: Sequence[Sequence[Fraction]]) -> list[QueryErrors]:
        parts = zip(self._config.queries, self._log.truths, self._log.credit(policy), caps, strict=True)
        return [QueryErrors(*part) for part in parts]

    def _tables(
        self, policy: Policy, errors: Sequence[QueryErrors], epsilon: Fraction, shares: Sequence[Sequence[Fraction]]
    ) -> list[tuple[Floats, Floats]]:
        """Each query's bias and noise, with a row for each of its `shares` of the whole."""
        moved, epsilon = constant(policy) * policy.bound, epsilon * (1 - self._config.profile_share)
        return [
            own.table(moved, [epsilon * share * gain for share in tried], self._delta)
            for own, gain, tried in zip(errors, self._gains, shares, strict=True)
        ]

    def evaluate(self, policy: Policy, queries: Sequence[Query], epsilon: Fraction) -> Choice:
        """The error of given caps and shares."""
        errors = self._errors(policy, [[query.value_cap] for query in queries])
        tables = zip(self._tables(policy, errors, epsilon, _own_shares(queries)), errors, strict=True)
        found = tuple(Error(float(bias[0, 0]), float(noise[0, 0]), own.cells) for (bias, noise), own in tables)
        return Choice(policy, epsilon, tuple(queries), found)

    def best(self, policy: Policy, epsilon: Fraction) -> Choice:
        best = self._best_at(replace(policy, bound=1), epsilon)
        # Admission credits nothing until the bound covers an impression and a conversion, which may take a while.
        least = 32 if policy.enforcement == "admission" else 1
        for bound in COARSE_BOUNDS[1:] if policy.unit != "conversion" else ():
            if bound > max(best.policy.bound * _PATIENCE + 1, least):
                break
            best = min(best, self._best_at(replace(policy, bound=bound), epsilon), key=lambda each: each.error.rmsre)
        return best

    def _best_at(self, policy: Policy, epsilon: Fraction) -> Choice:
        # Where a scope holds whole paths, bounding before and after attribution give the same credit.
        key = (
            policy.unit,
            policy.enforcement if policy.impression_only_unit else policy.enforcement == "admission",
            policy.bound,
        )
        if key not in self._known:
            self._known[key] = self._errors(policy, self._caps)
        known, queries = self._known[key], list(self._config.queries)
        if self._config.joint or len(queries) == 1:
            tables, rows = self._tables(policy, known, epsilon, _own_shares(queries)), [0] * len(queries)
        else:
            steps = _SHARE_STEPS * math.ceil(len(queries) / 5)
            shares = [Fraction(step, steps) for step in range(1, steps + 1)]
            tables = self._tables(policy, known, epsilon, [shares] * len(queries))
            rows = [taken - 1 for taken in _divide([(bias + noise).min(axis=1) for bias, noise in tables], steps)]
            queries = [replace(query, share=shares[row]) for query, row in zip(queries, rows, strict=True)]
        chosen = [(bias[row], noise[row]) for (bias, noise), row in zip(tables, rows, strict=True)]
        errors: dict[int, Error] = {}
        for positions in self._ties:
            cap = int(np.sum([chosen[position] for position in positions], axis=(0, 1)).argmin())
            for position in positions:
                bias, noise = chosen[position]
                queries[position] = replace(queries[position], value_cap=known[position].caps[cap])
                errors[position] = Error(float(bias[cap]), float(noise[cap]), known[position].cells)
        return Choice(policy, epsilon, tuple(queries), tuple(errors[position] for position in sorted(errors)))

    def alternatives(self, epsilon: Fraction) -> Iterator[Choice]:
        """The best for each unit and enforcement point that the queries allow."""
        config = self._config
        for unit in UNITS:
            for enforcement in ENFORCEMENTS if unit != "conversion" else ENFORCEMENTS[1:2]:
                policy = replace(config.policy, unit=unit, enforcement=enforcement)
                refused = any(query.metric.refusal(query, policy) for query in config.queries)
                if (
                    isinstance(judge(policy), int)
                    and not refused
                    and (policy.counts_conversions or not policy.profiled)
                ):
                    yield self.best(policy, epsilon)


def _own_shares(queries: Sequence[Query]) -> list[list[Fraction]]:
    total = sum(query.share for query in queries)
    return [[query.share / total] for query in queries]


def _candidate_caps(query: Query, values: Floats) -> list[Fraction]:
    """Caps that are in a table stay as they are."""
    values = np.sort(values[values > max(float(query.value_min), 0)])
    if not query.metric.sums_values or len(query.caps) > 1 or len(values) < _FEWEST_AT_CAP:
        return [query.value_cap]
    least = max(query.value_min + SMALLEST_RANGE, Fraction(float(np.quantile(values, 0.02))) / 4)
    allowed = [cap for cap in COARSE_CAPS if cap >= least]
    return allowed[: bisect_left(allowed, values[-_FEWEST_AT_CAP]) + 1] or [query.value_cap]


def _divide(costs: Sequence[np.ndarray], steps: int) -> list[int]:
    """Gives each query at least one step, where `costs[query][n - 1]` is its error with n of them."""
    least = np.append(0.0, np.full(steps, np.inf))
    used, given = np.ogrid[: steps + 1, 1 : steps + 1]
    picks = []
    for cost in costs:
        options = np.where(given <= used, least[np.maximum(used - given, 0)] + cost, np.inf)
        picks.append(options.argmin(axis=1) + 1)
        least = options.min(axis=1)
    shares: list[int] = []
    for pick in reversed(picks):
        shares.insert(0, int(pick[steps - sum(shares)]))
    return shares
