"""Searches bounds one by one. For each, the caps and the shares are the best on their grids."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from stream_attr.core.policy import ENFORCEMENTS, MAX_BOUND, UNITS, Policy
from stream_attr.core.validity import constant, judge
from stream_attr.release.query import MAX_VALUE_CAP, Query
from stream_attr.tune.error import Error, QueryErrors
from stream_attr.tune.history import History, Truth

_SHARE_STEPS = 200
_CAP_STEPS = 90
# How far past the best bound so far to look before giving up.
_PATIENCE = 2.5


@dataclass(frozen=True)
class Choice:
    policy: Policy
    epsilon: Fraction
    queries: tuple[Query, ...]
    errors: tuple[Error, ...]

    @property
    def error(self) -> Error:
        return Error.pooled(self.errors)


class Tuner:
    def __init__(self, history: History) -> None:
        self._history, self._config = history, history.config
        self._caps = [
            _candidate_caps(query, truth) for query, truth in zip(self._config.queries, history.truths, strict=True)
        ]
        self._delta = self._config.delta / max(sum(not query.declared for query in self._config.queries), 1)
        self._known: dict[tuple[object, ...], list[QueryErrors]] = {}

    def _errors(self, policy: Policy, caps: Sequence[Sequence[Fraction]]) -> list[QueryErrors]:
        parts = zip(self._config.queries, self._history.truths, self._history.credit(policy), caps, strict=True)
        return [QueryErrors(*part) for part in parts]

    def evaluate(self, policy: Policy, queries: Sequence[Query], epsilon: Fraction) -> Choice:
        """The error of given caps and shares."""
        shares, errors = sum(query.share for query in queries), []
        for query, own in zip(queries, self._errors(policy, [[query.value_cap] for query in queries]), strict=True):
            bias, noise = own.table(constant(policy) * policy.bound, [epsilon * query.share / shares], self._delta)
            errors.append(Error(float(bias[0, 0]), float(noise[0, 0]), own.cells))
        return Choice(policy, epsilon, tuple(queries), tuple(errors))

    def best(self, policy: Policy, epsilon: Fraction) -> Choice:
        tried = {1: self._best_at(replace(policy, bound=1), epsilon)}

        def leader() -> int:
            return min(tried, key=lambda bound: (tried[bound].error.rmsre, bound))

        bound = 1
        # Admission credits nothing until the bound covers an impression and a conversion, which may take a while.
        least = 32 if policy.enforcement == "admission" else 1
        while policy.unit != "conversion" and bound < min(max(leader() * _PATIENCE + 1, least), MAX_BOUND // 2):
            bound = max(bound + 1, round(bound * 1.3))
            tried[bound] = self._best_at(replace(policy, bound=bound), epsilon)
        while policy.unit != "conversion":
            centre = leader()
            sides = (
                max((each for each in tried if each < centre), default=centre),
                min((e for e in tried if e > centre), default=centre),
            )
            if not (between := {(centre + side) // 2 for side in sides} - tried.keys()):
                break
            tried |= {each: self._best_at(replace(policy, bound=each), epsilon) for each in between}
        return tried[leader()]

    def _best_at(self, policy: Policy, epsilon: Fraction) -> Choice:
        # Where a scope holds whole paths, bounding before and after attribution give the same credit.
        key = (
            policy.unit,
            policy.enforcement if policy.impression_only_unit else policy.enforcement == "admission",
            policy.bound,
        )
        if key not in self._known:
            self._known[key] = self._errors(policy, self._caps)
        queries = self._known[key]
        steps = 1 if len(queries) == 1 else max(_SHARE_STEPS, 8 * len(queries))
        epsilons = [epsilon * step / steps for step in range(1, steps + 1)]
        tables = [own.table(constant(policy) * policy.bound, epsilons, self._delta) for own in queries]
        shares = _divide([(bias + noise).min(axis=1) for bias, noise in tables], steps)
        chosen, errors = [], []
        for own, (bias, noise), share in zip(queries, tables, shares, strict=True):
            cap = int((bias + noise)[share - 1].argmin())
            chosen.append(replace(own.query, value_cap=own.caps[cap], share=Fraction(share, steps)))
            errors.append(Error(float(bias[share - 1, cap]), float(noise[share - 1, cap]), own.cells))
        return Choice(policy, epsilon, tuple(chosen), tuple(errors))

    def alternatives(self, epsilon: Fraction) -> Iterator[Choice]:
        """The best for each valid unit and enforcement point."""
        for unit in UNITS:
            for enforcement in ENFORCEMENTS if unit != "conversion" else ENFORCEMENTS[1:2]:
                policy = replace(self._config.policy, unit=unit, enforcement=enforcement)
                if isinstance(judge(policy), int):
                    yield self.best(policy, epsilon)


def _candidate_caps(query: Query, truth: Truth) -> list[Fraction]:
    values = truth.values[truth.values > max(float(query.value_min), 0)]
    if query.metric != "value" or not len(values):
        return [query.value_cap]
    low, high = np.quantile(values, [0.02, 0.9995])
    grid = [
        *np.geomspace(low / 4, high, _CAP_STEPS),
        *np.geomspace(high, max(values), 6),
        *np.quantile(values, [0.25, 0.5, 0.75, 0.9]),
    ]
    # Three digits are enough, and a cap should not repeat one conversion's exact value.
    rounded = {Fraction(f"{cap:.3g}") for cap in grid} | {Fraction(f"{max(values) * 1.01:.3g}")}
    return sorted(cap for cap in rounded if query.value_min + Fraction(1, 10_000) <= cap <= MAX_VALUE_CAP) or [
        query.value_cap
    ]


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
