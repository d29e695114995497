"""`users`: distinct users with credit in a cell.

A user adds the lesser of 1 and their credit there, so that a sliver of credit adds only a sliver. What each user has
added to each cell is carried from batch to batch, until the cell's window closes.
"""

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats
from stream_attr.core.policy import ONE
from stream_attr.release.metrics.credit import CreditMetric, CreditSums
from stream_attr.release.query import Query
from stream_attr.release.totals import CELL, TOTALS


class _UserSums(CreditSums):
    apart = ("user_id",)

    def merged(self) -> pl.DataFrame:
        return pl.concat(self.parts).group_by(*CELL, "user_id").sum()

    def finish(self) -> list[pl.DataFrame]:
        if not self.parts:
            return []
        users, carried = self.merged(), self.batch.carried
        added = users["credit"].clip(upper_bound=ONE).cast(pl.Int64).to_numpy()
        if carried:
            cells = users.select(*CELL, "user_id")
            added = np.minimum(added, ONE - carried.counted(cells))
            carried.count(cells.filter(added > 0), added[added > 0])
        return [users.with_columns(total=pl.Series(added).cast(pl.Int128)).select(TOTALS.names())]


class Users(CreditMetric):
    name = "users"
    title = "Converting users"
    accumulator = _UserSums
    why_alone = "distinct users do not add up over keys"
    tuned_by = ("user",)

    def tuned_weights(self, credit: Floats) -> Floats:
        return np.minimum(credit, 1)

    def words(self, query: Query) -> str:
        return "distinct users, each counted as their credit up to 1"
