"""How far the engine's output moves between each log and its adjacent one."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from stream_attr.audit.logs import Log, LogFactory
from stream_attr.core import engine
from stream_attr.core.arrays import Floats, Ints
from stream_attr.core.policy import ONE

_STEPS = 4


def distances(factory: LogFactory, logs: Sequence[Log], *, in_steps: bool = False) -> Floats:
    """In units of the bound, in the epoch where it is largest. `in_steps` carries budgets along as a stream does."""
    parts = [
        credit.with_columns(pl.col("credit") * (-1 if adjacent else 1))
        for adjacent in (False, True)
        for credit in attributed(factory, logs, adjacent=adjacent, in_steps=in_steps)
    ]
    found = np.zeros(len(logs))
    if parts:
        moved = pl.concat(parts).group_by(pl.exclude("credit")).sum()
        # The epoch is worked out here, and not taken from the engine under test.
        epochs = factory.config.period.epochs
        moved = moved.with_columns(epoch=pl.Series(epochs.numbers(moved["time"].to_numpy())) if epochs else 0)
        sums = moved.group_by("user", "epoch").agg(pl.col("credit").abs().sum())
        np.maximum.at(found, sums["user"].to_numpy(), sums["credit"].to_numpy() / (ONE * factory.config.policy.bound))
    return found


def attributed(
    factory: LogFactory, logs: Sequence[Log], *, adjacent: bool, in_steps: bool = False
) -> Iterator[pl.DataFrame]:
    config, spent = factory.config, Counter[tuple[object, ...]]()
    impressions, conversions = factory.frames(logs, adjacent=adjacent)
    rank = pl.col("timestamp").rank("dense").over("user_id")
    step = conversions.select((rank - 1).clip(upper_bound=_STEPS - 1) if in_steps else rank * 0).to_series().to_numpy()

    def lookup(scopes: pl.DataFrame) -> Ints:
        return np.array([spent[scope] for scope in scopes.iter_rows()], dtype=np.int64)

    for number in np.unique(step):
        attribution = engine.attribute(
            config.policy,
            config.period,
            impressions,
            conversions,
            due=step == number,
            spent=lookup if in_steps else None,
        )
        for scopes, credit in attribution.charges:
            spent.update(dict(zip(scopes.iter_rows(), credit.tolist(), strict=True)))
        ours = attribution.conversions.select(user=pl.col("user_id").cast(pl.Int64), time="timestamp", conversion="id")
        for triples in attribution.triples:
            impression = attribution.impressions["id"].gather(triples.impression)
            yield ours[triples.conversion].with_columns(impression=impression, credit=pl.Series(triples.credit))
