"""Tells the operator about refunds and an order's lines, which are read as conversions and as copies of one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

_SAMPLE_ROWS = 8192
_ORDER = ("id", "user_id", "advertiser_id")


@dataclass
class OrderNotes:
    """The sample is the rows whose ids have the lowest hashes, so it has all rows of an order, whatever their files."""

    negative: int = 0
    # The hash of an order's id, user and advertiser as `order`, with each row's `value` and `rank`.
    sample: pl.DataFrame | None = None

    @classmethod
    def of(cls, conversions: pl.DataFrame) -> Self:
        values = conversions["value"].to_numpy()
        rows = np.flatnonzero(conversions["id"].is_not_null().to_numpy() & (values != 0))
        if not len(rows):
            return cls(int((values < 0).sum()))
        ranks = conversions["id"].hash().to_numpy()[rows]
        lowest = np.argpartition(ranks, _SAMPLE_ROWS)[:_SAMPLE_ROWS] if len(rows) > _SAMPLE_ROWS else slice(None)
        some = pl.DataFrame([conversions[name].gather(rows[lowest]) for name in (*_ORDER, "value")])
        own = [pl.Series("rank", ranks[lowest]), some[_ORDER].hash_rows().alias("order"), some["value"]]
        return cls(int((values < 0).sum()), pl.DataFrame(own))

    def merge(self, other: Self) -> None:
        self.negative += other.negative
        if samples := [each for each in (self.sample, other.sample) if each is not None]:
            both = pl.concat(samples, rechunk=True)
            self.sample = both[np.argsort(both["rank"].to_numpy(), kind="stable")[:_SAMPLE_ROWS]]

    def notes(self) -> Iterator[str]:
        if self.negative:
            yield (
                f"{self.negative:,} conversions have a negative value. A refund is not taken off the ads that its "
                "order credited: it is a conversion of its own, and may follow a later ad. For sales before refunds, "
                "leave such rows out with input.conversions.where."
            )
        if self.sample is None or self.sample["order"].n_unique() == self.sample.height:
            return
        value = pl.col("value")
        orders = self.sample.group_by("order").agg(
            signs=(value.min() < 0) & (value.max() > 0), amounts=value.abs().n_unique() > 1
        )
        among = f"of {orders.height:,} sampled conversion ids"
        if signs := orders["signs"].sum():
            yield (
                f"{signs:,} {among} have copies that differ in sign. Only the earliest row of an id counts, so these "
                "refunds are dropped as duplicates, and sales are those before refunds."
            )
        if amounts := (orders["amounts"] & ~orders["signs"]).sum():
            yield (
                f"{amounts:,} {among} are on rows with different values, as an order's lines are. One row of an id "
                "counts and values are not added up, so sales are too low. Map `value` to the order's total."
            )
