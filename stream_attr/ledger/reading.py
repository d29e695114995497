"""Reads released rows back, decoding only the releases and the windows that are asked for.

A release holds the rows of the windows that start within it. A later release *supersedes* the earlier rows of its own
queries that overlap its period.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.ledger import records
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.records import Release
from stream_attr.release.rows import ROWS

_START, _END = pl.col("window_start"), pl.col("window_end")


@dataclass(frozen=True)
class RowFilter:
    """The windows that start from `since` and before `until`, of some queries or of all."""

    queries: Sequence[str] = ()
    since: int = NEVER
    until: int = FOREVER

    def reaches(self, release: Release) -> bool:
        return max(release.start, self.since) < min(release.end, self.until)


def visible_releases(ledger: Ledger, first: int = 0) -> list[Release]:
    """Only a stream's newest release can be hidden."""
    return [release for release in ledger.releases(first) if release.visible]


def stored_rows(
    ledger: Ledger, releases: Sequence[Release], wanted: RowFilter, *, superseded: bool = False
) -> pl.DataFrame:
    """With a `release` column."""
    return RowReader(ledger, releases, superseded=superseded).read(wanted)


class RowReader:
    """Reads some releases, one span of time after another. A release that several spans share is fetched once."""

    def __init__(self, ledger: Ledger, releases: Sequence[Release], *, superseded: bool = False) -> None:
        self._ledger, self._releases = ledger, releases
        self._kept: dict[int, bytes] = {}
        self._queries: dict[int, list[str]] = {}
        # Those that go back over the period of an earlier one.
        self._again: list[Release] = []
        newest_end = NEVER
        for release in () if superseded else releases:
            if release.start < newest_end:
                self._again.append(release)
            newest_end = max(newest_end, release.end)

    def read(self, wanted: RowFilter) -> pl.DataFrame:
        """With a `release` column."""
        reached = [each for each in self._releases if wanted.reaches(each)]
        parts, kept = [pl.DataFrame(schema={**ROWS, "release": pl.Int64})], {}
        for release, data in zip(reached, self._fetch(reached), strict=True):
            if release.end > wanted.until:
                kept[release.number] = data
            conditions = list(self._conditions(release, wanted))
            rows = pl.scan_parquet(data).filter(conditions).collect() if conditions else pl.read_parquet(data)
            parts.append(rows.with_columns(release=pl.lit(release.number, pl.Int64)))
        self._kept = kept
        return pl.concat(parts, rechunk=True)

    def cuts(self, wanted: RowFilter, rows: int) -> list[int]:
        """Instants with about this many stored rows between them. The shortest release of a plan stands for all."""
        reached = sorted(filter(wanted.reaches, self._releases), key=lambda each: each.end - each.start)
        rates: dict[int, float] = {}
        changes = []
        for release, terms in zip(reached, self._ledger.terms(reached), strict=True):
            if id(terms) not in rates:
                (data,) = self._fetch([release])
                self._kept = {release.number: data}
                rates[id(terms)] = pl.scan_parquet(data).select(pl.len()).collect().item() / (
                    release.end - release.start
                )
            rate = rates[id(terms)]
            changes += [(max(release.start, wanted.since), rate), (min(release.end, wanted.until), -rate)]
        if not changes:
            return []
        instants, steps = np.array(sorted(changes)).T
        so_far = np.append(0, np.cumsum(np.cumsum(steps)[:-1].clip(0) * np.diff(instants)))
        return [int(each) for each in np.interp(np.arange(rows, so_far[-1], rows), so_far, instants)]

    def _conditions(self, release: Release, wanted: RowFilter) -> Iterator[pl.Expr]:
        if release.start < wanted.since or release.end > wanted.until:
            # A study's rows start with their epoch, which may be before their release does.
            yield _START.clip(lower_bound=release.start).is_between(wanted.since, wanted.until, closed="left")
        if wanted.queries:
            yield pl.col("query").is_in(wanted.queries)
        for later in self._again:
            if later.number > release.number and later.start < release.end and release.start < later.end:
                yield ~((later.end > _START) & (later.start < _END) & pl.col("query").is_in(self._queries_of(later)))

    def _queries_of(self, release: Release) -> list[str]:
        """A query whose threshold withheld every key was released too."""
        if release.number not in self._queries:
            (data,), (terms,) = self._fetch([release]), self._ledger.terms([release])
            answered = pl.scan_parquet(data).select("query").unique().collect()["query"]
            asked = (query["name"] for query in (terms.design or {}).get("queries", ()))
            self._queries[release.number] = [*answered, *asked]
        return self._queries[release.number]

    def _fetch(self, releases: Sequence[Release]) -> Iterator[bytes]:
        fetched = self._ledger.encoded_rows([each for each in releases if each.number not in self._kept])
        for release in releases:
            if (data := self._kept.get(release.number)) is None:
                data = next(fetched)
                if records.checksum(data) != release.checksum:
                    # This raises the ledger's own error.
                    records.decode_rows(data, release)
            yield data
