"""Each query's part of ε and δ, its noise and its threshold. All rounding favours privacy.

A query's metric says how far one unit can move its totals: `moved` times its sensitivity. Laplace noise whose scale
is that distance over the query's ε hides the move. Where keys are not declared, the set of rows could show a unit too,
so a key is published only if its noisy count passes a threshold. δ is the chance that this fails to hide the unit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from stream_attr.core.policy import ONE, Policy
from stream_attr.core.validity import constant
from stream_attr.errors import ConfigError
from stream_attr.release.measurement import scale_for
from stream_attr.release.query import Query

CONFIDENCE = 0.95
# Half the width of the interval, in scales of Laplace noise.
LAPLACE_MARGIN = -math.log(1 - CONFIDENCE)
# Raises a threshold by far more than the rounding error of the logarithms that it is computed from.
_SAFETY = 1 + 1e-9


@dataclass(frozen=True)
class Threshold:
    """An undeclared key is published if its count, with noise of `scale`, reaches `least_count`. Both are in steps."""

    scale: int
    least_count: int
    delta: Fraction


@dataclass(frozen=True)
class Calibration:
    query: Query
    epsilon: Fraction
    # The scale of the noise, in steps of the query's grid, for the keys with the greatest cap.
    scale: int
    threshold: Threshold | None
    # Whether a joint plan fits the query. `epsilon` is then that of all queries in the plan, and `scale` is the root
    # mean square of the scales of the query's declared keys.
    joint: bool = False

    @property
    def noise_scale(self) -> float:
        return float(f"{self.scale / self.query.steps_per_unit:.10g}")

    @property
    def margin(self) -> float:
        """Half the width of the interval."""
        return self.noise_scale * LAPLACE_MARGIN


def calibrate(policy: Policy, queries: Sequence[Query], epsilon: Fraction, delta: Fraction) -> list[Calibration]:
    # A policy without a constant is refused even if no query draws on credit.
    constant(policy)
    undeclared = [query for query in queries if not query.declared]
    if undeclared and not delta:
        query = undeclared[0]
        missing = next(reference for reference in query.by if reference not in query.keys)
        raise ConfigError(
            f"Query {query.name!r} declares no keys for {missing}, so its rows would show which keys occur "
            "in the data. "
            f'List them, as in keys = {{ "{missing}" = [...] }}, or set privacy.delta above 0 to publish only the keys '
            "that pass a threshold."
        )
    parts = zip(queries, divide(queries, epsilon, delta), strict=True)
    return [calibrate_query(query, query.moved(policy), *part) for query, part in parts]


def divide(queries: Sequence[Query], epsilon: Fraction, delta: Fraction) -> list[tuple[Fraction, Fraction]]:
    """Each query's ε, by its share, and its δ. The queries with undeclared keys have equal parts of δ."""
    shares, undeclared = sum(query.share for query in queries), sum(not query.declared for query in queries)
    return [(epsilon * query.share / shares, Fraction() if query.declared else delta / undeclared) for query in queries]


def calibrate_query(query: Query, moved: int, epsilon: Fraction, delta: Fraction) -> Calibration:
    # Undeclared keys are selected by a noisy count. Unless that is the published number too, each gets half of ε.
    each = epsilon if query.declared or query.metric.selects_by_total else epsilon / 2
    threshold = None if query.declared else _threshold(moved, scale_for(moved, 1, each), delta)
    return Calibration(query, epsilon, scale_for(moved, query.sensitivity, each), threshold)


def _threshold(moved: int, scale: int, delta: Fraction) -> Threshold:
    """The least threshold T with moved × P(noise ≥ T − 1 − moved) ≤ δ."""
    # For a whole k ≥ 0, P(noise ≥ k) = exp(−k / scale) / (1 + exp(−1 / scale)).
    exponent = math.log(moved) - math.log(delta) - math.log1p(math.exp(-1 / scale))
    tail = max(0, math.ceil(scale * exponent * _SAFETY) + 1)
    return Threshold(scale, (1 + moved) * ONE + tail, delta)
