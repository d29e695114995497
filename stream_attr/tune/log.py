"""The log to tune on, and what each policy credits to each cell of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.arrays import Floats, Ints
from stream_attr.core.calendar import FOREVER, Period
from stream_attr.core.engine import attribute
from stream_attr.core.policy import ONE, Policy
from stream_attr.errors import InputError
from stream_attr.events.reader import Progress, in_parallel, open_logs
from stream_attr.release.clipping import float_caps
from stream_attr.release.matching import Matcher, credit_by_model, only_declared
from stream_attr.release.metrics.credit import CreditMetric
from stream_attr.release.query import Query
from stream_attr.runs.options import require_both_kinds
from stream_attr.runs.reading import read_checked
from stream_attr.runs.rejected import RejectedRows
from stream_attr.runs.replay.intake import ReplayIntake

COUNT_TAU = 5.0


@dataclass(frozen=True)
class Credit:
    """One query's triples, added up where cell and value agree. For distinct users, each is one user's."""

    cell: Ints
    weight: Floats
    value: Floats
    # The count that a threshold sees.
    count: Floats
    # The key's own cap, where a table gives caps.
    cap: Floats


@dataclass(frozen=True)
class Truth:
    """One query without bound, caps or noise, in the cells that are not empty."""

    cells: pl.Series
    totals: Floats
    empty_cells: int
    tau: float
    values: Floats
    # Where a table gives caps: the sum of the squares of Δ over all cells, the empty ones too.
    squared_caps: float


class TuningLog:
    def __init__(self, config: Config, batches: Sequence[tuple[pl.DataFrame, pl.DataFrame]]) -> None:
        self.batches = batches
        self.config = replace(
            config, period=_period_of(config.period, pl.concat(each["timestamp"] for _, each in batches))
        )
        unbounded = replace(config.policy, unit="conversion", enforcement="post", profiled=False)
        tables = self._tables(unbounded)
        if not any(table.height for table in tables):
            raise InputError(
                "Nothing in the log is attributed to a cell of any query. `stream-attr replay --exact` says why."
            )
        self.truths = [self._truth(query, table) for query, table in zip(config.queries, tables, strict=True)]

    def credit(self, policy: Policy) -> list[Credit]:
        queries = zip(self.config.queries, self.truths, self._tables(policy), strict=True)
        return [_credit(query, truth.cells, table) for query, truth, table in queries]

    def _truth(self, query: Query, table: pl.DataFrame) -> Truth:
        cells = table["cell"].unique().sort()
        credit = _credit(query, cells, table)
        totals = np.bincount(credit.cell, credit.weight * credit.value, len(cells)).astype(float)
        declared = query.declared_cells * self.config.period.windows_closed(FOREVER)
        values = table.unique("conversion")["value"].to_numpy()
        typical = next(
            (size for each in (values, values[values != 0]) if len(each) and (size := abs(np.median(each)))), 1.0
        )
        caps = query.cap_numbers(query.declared_keys() if query.key_table else pl.DataFrame())
        deltas = np.array(query.sensitivities, dtype=float)[caps]
        return Truth(
            cells,
            totals,
            max(declared - len(cells), 0),
            COUNT_TAU * (typical if query.metric.sums_values else 1),
            values,
            float(np.mean(deltas**2)) / query.value_grid**2 * declared,
        )

    def _tables(self, policy: Policy) -> list[pl.DataFrame]:
        config = self.config
        schema = {
            "cell": pl.UInt64,
            "user": pl.UInt64,
            "conversion": pl.Int64,
            "value": pl.Float64,
            "weight": pl.Float64,
            "cap": pl.Float64,
        }

        def work(number: int) -> list[list[pl.DataFrame]]:
            attribution = attribute(policy, config.period, *self.batches[number])
            conversions = attribution.conversions
            windows, users = (
                config.period.windows.numbers(conversions["timestamp"].to_numpy()),
                conversions["user_id"].hash(),
            )
            parts: list[list[pl.DataFrame]] = [[pl.DataFrame(schema=schema)] for _ in config.queries]
            for model, triples in credit_by_model(attribution, config.queries):
                matcher = Matcher(attribution, triples)
                for query, own in zip(config.queries, parts, strict=True):
                    if query.model != model:
                        continue
                    kept, keys = only_declared(query, matcher.matching(query))
                    # An estimate of error can afford to name cells and users by their hashes.
                    columns = [
                        pl.DataFrame([pl.Series("window", windows[kept.conversion]), *keys]).hash_rows(),
                        users.gather(kept.conversion),
                        kept.conversion + (number << 32),
                        conversions["value"].gather(kept.conversion),
                        kept.credit / ONE,
                        np.full(len(kept.credit), float_caps(query)[query.cap_numbers(keys)]),
                    ]
                    own.append(pl.DataFrame(dict(zip(schema, columns, strict=True))))
            return parts

        found = list(in_parallel(work, range(len(self.batches))))
        return [
            pl.concat(part for parts in found for part in parts[position]) for position in range(len(config.queries))
        ]


def _credit(query: Query, cells: pl.Series, table: pl.DataFrame) -> Credit:
    assert isinstance(query.metric, CreditMetric)
    sums = table.group_by("cell", *query.metric.tuned_by).agg(pl.col("weight").sum(), pl.col("cap").first())
    # Bounding before attribution can move credit to a cell that is truly empty. Those are numbered after the others.
    known = sums["cell"].is_in(cells.implode()).to_numpy()
    cell = np.where(known, np.searchsorted(cells.to_numpy(), sums["cell"].to_numpy()), len(cells))
    stray = np.unique(sums["cell"].to_numpy()[~known], return_inverse=True)[1]
    cell[~known] += stray
    count = sums["weight"].to_numpy()
    value = sums["value"].to_numpy() if query.metric.sums_values else np.ones(sums.height)
    return Credit(cell, query.metric.tuned_weights(count), value, count, sums["cap"].to_numpy())


def _period_of(period: Period, times: pl.Series) -> Period:
    """The configured period, unless the log is from another time or the period has no end."""
    if times.is_empty() or (period.end < FOREVER and times.is_between(period.start, period.end, closed="left").any()):
        return period
    # A few stray dates must not stretch the period over years of empty windows.
    first, last = (int(edge) for edge in np.quantile(times.to_numpy(), [0.0005, 0.9995], method="nearest"))
    windows = period.windows
    start = period.start if first <= period.start <= last else windows.floor(first)
    return replace(period, start=start, end=windows.ceiling(last + 1))


def read_log(config: Config, given: dict[str, Sequence[Any]], rejected: RejectedRows, progress: Progress) -> TuningLog:
    require_both_kinds(given)
    # Admission per user is among the policies compared, and it needs every impression of a converting user.
    reading = replace(config, policy=replace(config.policy, unit="user", enforcement="admission"))
    with open_logs(config, given) as logs:
        intake = ReplayIntake(reading, logs, FOREVER)
        read_checked(reading, logs, intake, rejected, progress)
        return TuningLog(config, [intake.load(batch)[:2] for batch in intake.buckets.batches()])
