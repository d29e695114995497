"""Reads released rows back."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.records import Release
from stream_attr.release.rows import ROWS


@dataclass(frozen=True)
class RowFilter:
    """The windows that start from `since` and before `until`, of some queries or of all."""

    queries: Sequence[str] = ()
    since: int = NEVER
    until: int = FOREVER


def visible_releases(ledger: Ledger, first: int = 0) -> list[Release]:
    """Only a stream's newest release can be hidden."""
    return [release for release in ledger.releases(first) if release.visible]


def stored_rows(
    ledger: Ledger, releases: Sequence[Release], wanted: RowFilter, *, superseded: bool = False
) -> pl.DataFrame:
    """With a `release` column. A later release supersedes the earlier rows of its queries and period."""
    releases = [each for each in releases if each.end > wanted.since]
    parts: list[pl.DataFrame] = []
    newest_end = NEVER
    for release, rows in zip(releases, ledger.rows(releases), strict=True):
        if release.start < newest_end and not superseded:
            overlaps = (pl.col("window_start") < release.end) & (pl.col("window_end") > release.start)
            parts = [pl.concat(parts).filter(~(overlaps & pl.col("query").is_in(rows["query"].unique().to_list())))]
        newest_end = max(newest_end, release.end)
        parts.append(rows.with_columns(release=pl.lit(release.number, pl.Int64)))
    rows = pl.concat([pl.DataFrame(schema={**ROWS, "release": pl.Int64}), *parts])
    rows = rows.filter(pl.col("window_start").is_between(wanted.since, wanted.until, closed="left"))
    return rows.filter(pl.col("query").is_in(wanted.queries)) if wanted.queries else rows
