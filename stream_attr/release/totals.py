"""Exact totals by query, window and key. These are raw data until noise is added."""

import io
from collections.abc import Iterable
from hashlib import sha256

import polars as pl

from stream_attr.core.numbering import number_rows
from stream_attr.errors import InputError

CELL = ["query", "window", "key"]
# `query` is a position in the settings. `key` is a JSON object, or for a joint query the number of a cell in its
# table. `credit` is the count that selects undeclared keys, and that pairs a value with its count.
TOTALS = pl.Schema(
    {"query": pl.Int64(), "window": pl.Int64(), "key": pl.String(), "total": pl.Int128(), "credit": pl.Int128()}
)
_MAX_TOTAL = 1e38
_FEWEST_TO_NUMBER = 10_000


def merge(parts: Iterable[pl.DataFrame]) -> pl.DataFrame:
    totals = pl.concat([TOTALS.to_frame(), *parts], rechunk=True)
    if totals["total"].cast(pl.Float64).abs().sum() > _MAX_TOTAL:
        raise InputError("The totals are too large to add up exactly. Lower value_cap, or use a larger currency unit.")
    if totals.height < _FEWEST_TO_NUMBER:
        return totals.group_by(CELL).sum()
    # Grouping by numbers is several times faster than by long text.
    numbered = totals.with_columns(number=pl.Series(number_rows(totals.select("key"))[0]))
    sums = numbered.group_by("query", "window", "number").agg(pl.col("key").first(), pl.col("total", "credit").sum())
    return sums.select(TOTALS.names())


def totals_of(totals: pl.DataFrame, query: int, windows: range) -> pl.DataFrame:
    return totals.filter(pl.col("query") == query, pl.col("window").is_between(windows.start, windows.stop - 1))


def totals_digest(totals: pl.DataFrame) -> str:
    """Ledgers store this digest, so the way in which it is computed must never change."""
    text = io.BytesIO()
    rank = pl.col("key").cast(pl.Enum(totals["key"].unique().sort())).to_physical()
    totals.sort("query", "window", rank).write_csv(text, include_header=False, quote_style="never")
    return sha256(text.getbuffer()).hexdigest()
