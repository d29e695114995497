"""tune against fixed choices, on the generator of Aksu et al., "Summary Reports Optimization in the Privacy Sandbox
Attribution Reporting API". Settings are chosen on one period and judged on the next."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.config.load import build_config
from stream_attr.config.model import Config
from stream_attr.core.calendar import DAY
from stream_attr.core.columns import event_schema
from stream_attr.tune.log import TuningLog
from stream_attr.tune.optimise import Tuner


class Market(NamedTuple):
    power: float
    conversions_per_impression: float
    mu: float
    sigma: float
    # Our choice of where the power law ends. It gives about 100,000 and 30,000 conversions.
    most_impressions: int


MARKETS = {"real estate": Market(1.03, 10, 0.87, 0.43, 254), "travel": Market(1.14, 10, 1.95, 1.14, 70)}
_SLICES = {"campaign": 16, "geography": 8, "category": 2}


class Comparison(NamedTuple):
    tuned: float
    hindsight: float
    fixed: dict[str, float]


def settings() -> Config:
    keys = {f"impression.{field}": [str(n) for n in range(count)] for field, count in _SLICES.items()}
    sliced = {"by": list(keys), "keys": keys}
    document = {
        "name": "accuracy",
        "privacy": {"unit": "impression", "epsilon": 1},
        "release": {"start": "2026-01-01", "end": "2026-01-31", "window": "30d"},
        "query": [{"name": "count", **sliced}, {"name": "value", "metric": "value", "value_cap": 1, **sliced}],
    }
    return build_config(document, Path())


def one_period(market: Market, config: Config, seed: int) -> TuningLog:
    random = np.random.default_rng(seed)
    sizes = np.arange(1, market.most_impressions + 1)
    chances = sizes**-market.power
    slices = np.repeat(np.arange(256), random.choice(sizes, 256, p=chances / chances.sum()))
    users = np.arange(len(slices))
    converting = np.repeat(users, random.poisson(market.conversions_per_impression, len(users)))
    fields = dict(zip(_SLICES, np.unravel_index(slices, list(_SLICES.values())), strict=True))
    impressions = pl.DataFrame({"id": users, "user_id": users, **fields}).with_columns(timestamp=config.period.start)
    conversions = pl.DataFrame(
        {
            "id": np.arange(len(converting)),
            "user_id": converting,
            "timestamp": config.period.start + random.integers(1, 29 * DAY, len(converting)),
            "value": random.lognormal(market.mu, market.sigma, len(converting)),
        }
    )
    schemas = event_schema("impression", _SLICES), event_schema("conversion")
    impressions, conversions = (
        frame.with_columns(advertiser_id=0, publisher_id=0).select(schema.names()).cast(schema)
        for frame, schema in zip((impressions, conversions), schemas, strict=True)
    )
    return TuningLog(config, [(impressions, conversions)])


def compare(past: TuningLog, future: TuningLog, epsilons: list[int]) -> dict[int, Comparison]:
    config, chooser, judge = past.config, Tuner(past), Tuner(future)
    count, value = config.queries
    per_impression = np.bincount(np.unique(past.batches[0][1]["user_id"].to_numpy(), return_inverse=True)[1])
    results = {}
    for epsilon in map(Fraction, epsilons):
        chosen, fixed = chooser.best(config.policy, epsilon), {}
        for percentile in (95, 99):
            cap = Fraction(float(np.percentile(past.truths[1].values, percentile)))
            for bound, label in (
                (1, "bound 1"),
                (int(np.percentile(per_impression, percentile)), f"p{percentile} bound"),
            ):
                choice = judge.evaluate(
                    replace(config.policy, bound=bound), [count, replace(value, value_cap=cap)], epsilon
                )
                fixed[f"{label}, p{percentile} cap"] = choice.error.rmsre
        tuned = judge.evaluate(chosen.policy, chosen.queries, epsilon).error.rmsre
        results[int(epsilon)] = Comparison(tuned, judge.best(config.policy, epsilon).error.rmsre, fixed)
    return results


def accuracy(pairs: int = 5) -> None:
    config, epsilons = settings(), [1, 2, 4, 8, 16, 32, 64]
    for name, market in MARKETS.items():
        runs = [
            compare(one_period(market, config, 2 * n), one_period(market, config, 2 * n + 1), epsilons)
            for n in range(pairs)
        ]
        for epsilon in epsilons:
            tuned = np.mean([run[epsilon].tuned for run in runs])
            fixed = {label: np.mean([run[epsilon].fixed[label] for run in runs]) for label in runs[0][epsilon].fixed}
            gap = max(run[epsilon].tuned / run[epsilon].hindsight - 1 for run in runs)
            others = "; ".join(f"{label} {error:.3f}" for label, error in fixed.items())
            print(
                f"{name}, ε = {epsilon}: tuned {tuned:.3f}, {1 - tuned / min(fixed.values()):.0%} below the best "
                "fixed choice, "
                f"at most {gap:.1%} above hindsight ({others})",
                flush=True,
            )
