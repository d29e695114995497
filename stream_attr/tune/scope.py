"""The part of a configuration that `tune` can improve: the queries on attributed credit."""

from dataclasses import replace
from fractions import Fraction

from stream_attr.config.model import Config
from stream_attr.errors import ConfigError
from stream_attr.release.calibration import divide
from stream_attr.release.metrics.credit import CreditMetric


def tunable(config: Config) -> Config:
    """Only those queries, with the ε and δ that they have beside the others."""
    if config.design.only_credit:
        return config
    parts = zip(config.queries, divide(config.queries, config.total_epsilon, config.delta), strict=True)
    kept = [(query, *part) for query, part in parts if isinstance(query.metric, CreditMetric)]
    if not kept:
        raise ConfigError("tune chooses limits for queries on attributed conversions, and this file has none.")
    queries, epsilons, deltas = zip(*kept, strict=True)
    return replace(config, queries=queries, epsilon=sum(epsilons, Fraction()), delta=sum(deltas, Fraction()))
