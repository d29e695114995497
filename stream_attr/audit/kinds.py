"""Attacks the queries whose totals are not sums of attributed credit, such as reach, lift and the steps of paths.

How far the credit moves says nothing of those. Each is held to its own part of ε instead, by how far its totals move.
Nothing here knows what a metric counts: the logs just do more of everything than its settings allow.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace
from fractions import Fraction
from itertools import product
from typing import Any, NamedTuple

import polars as pl

from stream_attr.audit.logs import Event, Log, LogFactory
from stream_attr.audit.releases import totals_of_log
from stream_attr.config.model import Config
from stream_attr.config.plans import plan_settings
from stream_attr.release.metrics.audience import AudienceMetric
from stream_attr.release.metrics.credit import CreditMetric
from stream_attr.release.query import Query
from stream_attr.release.totals import CELL

_WINDOWS = 3


class QueryFindings(NamedTuple):
    name: str
    # The most that a pair of logs loses in one epoch, over the query's own ε.
    share: Fraction


def beyond_credit(query: Query) -> bool:
    return not isinstance(query.metric, CreditMetric)


def within_bound(query: Query, largest: int) -> Query:
    metric = query.metric
    if isinstance(metric, AudienceMetric) and metric.bound > largest:
        return replace(query, metric=replace(metric, bound=largest))
    return query


def largest_setting(query: Query) -> int:
    """Of the whole numbers among its metric's settings. A unit must do more than this to meet every limit."""
    values = [each if isinstance(each, tuple) else (each,) for each in asdict(query.metric).values()]
    return max((value for each in values for value in each if isinstance(value, int)), default=1)


def one_of_each_kind(config: Config, largest: int) -> list[tuple[Query, dict[str, Any]]]:
    """A query for each metric beyond credit, with a [[query]] table that lacks only its keys, filter and share."""
    found = {}
    for query, table in zip(config.queries, plan_settings(config)["query"], strict=True):
        if beyond_credit(query):
            small, settings = within_bound(query, largest), asdict(query.metric)
            own = {key: value for key, value in table.items() if key in settings}
            own |= {key: value for key, value in asdict(small.metric).items() if value != settings[key]}
            found[type(query.metric)] = small, {"name": query.metric.name, "metric": query.metric.name, **own}
    return list(found.values())


def greedy_logs(factory: LogFactory, largest: int) -> Iterator[Log]:
    """One user who sees ads under many keys, often, and converts after each. No bound is above `largest`."""
    config = factory.config
    sizes = [largest_setting(query) for query in config.queries if beyond_credit(query)]
    if not sizes:
        return
    # The longest path that a query can ask for is of 1,000 impressions.
    repeats, many = min(max(sizes), 1000) + 1, range(2 * min(max(sizes), largest) + 1)
    starts = [edge for number in range(_WINDOWS) if (edge := config.period.windows.edge(number)) < config.period.end]
    # Publisher, advertiser and the other fields: each alone, all together, and every combination of a few.
    places = [[(n * p, n * a, n * k) for n in many] for p, a, k in product((0, 1), repeat=3)]
    places.append(list(product(range(3), range(3), range(3))))
    for number, visits in enumerate(places):
        log: list[Event] = []
        for n, (publisher, advertiser, key) in enumerate(visits):
            time = starts[n * len(starts) // len(visits) * (number % 2)] + 2 * n * factory.tick
            seen = Event(time, publisher, advertiser, key=key, copies=repeats)
            # The arm of the first row is the one that counts, so both take their turn.
            held = seen._replace(time=time + factory.tick * (-1 if n % 2 else 1), withheld=True, copies=1)
            bought = Event(time + factory.tick, advertiser=advertiser, key=key, quarters=(4, 1, 9, -2)[n % 4])
            log += [seen, *[held] * bool(config.policy.holdout), bought._replace(copies=config.policy.bound)]
        yield tuple(log)


def audit_queries(factory: LogFactory, logs: list[Log]) -> list[QueryFindings]:
    design = factory.config.design
    attacked = {position: each for position, each in enumerate(design.calibrations()) if beyond_credit(each.query)}
    # The other queries would only take time.
    queries, farthest = tuple(each.query for each in attacked.values()), [0] * len(attacked)
    alone = replace(design, queries=queries, joint=False, profile_share=Fraction(0))
    for log in logs if attacked else ():
        ours, theirs = (totals_of_log(factory, alone, log, adjacent=side) for side in (False, True))
        moved = pl.concat([ours, theirs.with_columns(pl.col("total") * -1)]).group_by(CELL).sum()
        # The epoch is worked out here, and not taken from the code under test.
        epochs, starts = design.period.epochs, design.period.windows.edges(moved["window"].to_numpy())
        moved = moved.with_columns(pl.col("total").abs(), epoch=pl.Series(epochs.numbers(starts)) if epochs else 0)
        for place, _, total in moved.group_by("query", "epoch").agg(pl.col("total").sum()).rows():
            farthest[place] = max(farthest[place], total)
    return [
        QueryFindings(each.query.name, Fraction(total, each.scale) / each.epsilon)
        for each, total in zip(attacked.values(), farthest, strict=True)
    ]
