"""Reads the rows that cover a whole epoch, as those of a lift study do.

Such a row is stored with the epoch's last window, so it can start long before its release does. Like any other row it
is selected by its start, however the epoch was cut into releases.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.reading import RowFilter, stored_rows
from stream_attr.ledger.records import Release
from stream_attr.ledger.terms import Terms
from stream_attr.release.basis import basis_name

_START, _END = pl.col("window_start"), pl.col("window_end")


class Closing(NamedTuple):
    """A release that ends some epochs, with the time that those cover, and its queries that have a row for each."""

    release: Release
    start: int
    end: int
    queries: list[str]


def closings(releases: Sequence[Release], terms: Sequence[Terms]) -> list[Closing]:
    found = []
    for release, each in zip(releases, terms, strict=True):
        if each.config and (names := [query.name for query in each.config.queries if query.metric.by_epoch]):
            period = each.config.period
            start, end = period.epoch_starts(period.epoch_numbers(np.array([release.start, release.end]))).tolist()
            found.append(Closing(release, start, release.end if release.end >= period.end else end, names))
    return found


class EpochRows:
    """Spans must be read in order of time. Only the epochs that they have reached are in memory."""

    def __init__(self, ledger: Ledger, listed: Sequence[Closing], *, superseded: bool) -> None:
        self._ledger, self._superseded = ledger, superseded
        self._names = {each.release.number: [*each.queries, *map(basis_name, each.queries)] for each in listed}
        self._closings = [each for each in listed if each.start < each.end]
        self._unread = deque(sorted(self._closings, key=lambda each: each.start))
        self._held: list[pl.DataFrame] = []

    def amend(self, rows: pl.DataFrame, span: RowFilter) -> pl.DataFrame:
        """The rows that were read for a span, with the epochs' rows that start in it in place of those that came."""
        if not self._names:
            return rows
        while self._unread and self._unread[0].start < span.until:
            if (closing := self._unread.popleft()).end > span.since:
                self._held.append(self._read(closing))
        listed = [(number, name) for number in rows["release"].unique() for name in self._names.get(number, ())]
        came = pl.DataFrame(listed, {"release": pl.Int64, "query": pl.String}, orient="row")
        due = [each.filter(_START.is_between(span.since, span.until, closed="left")) for each in self._held]
        self._held = [later for each in self._held if (later := each.filter(span.until <= _START)).height]
        return pl.concat([rows.join(came, on=came.columns, how="anti", maintain_order="left"), *due], rechunk=True)

    def _read(self, closing: Closing) -> pl.DataFrame:
        number = closing.release.number
        rows = stored_rows(self._ledger, [closing.release], RowFilter(self._names[number]))
        for later in () if self._superseded else self._closings:
            if later.release.number > number and later.start < closing.end and closing.start < later.end:
                again = pl.col("query").is_in(self._names[later.release.number])
                rows = rows.filter(~(again & (later.end > _START) & (later.start < _END)))
        return rows
