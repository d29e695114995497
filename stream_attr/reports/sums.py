"""Groups released rows for adding up: by the calendar, and by what is left of their keys.

Noise is tied to a row's own window and key, so those columns stay as they are. A group is named by new ones:
`start` and `end` for its time, and `shown` for its key.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import get_args

import polars as pl

from stream_attr.reports.adjust import ADJUSTED, adjust
from stream_attr.reports.basis import folded_steps
from stream_attr.reports.dates import Grain, calendar_span, for_instants
from stream_attr.reports.keys import only_own_fields, without_fields
from stream_attr.reports.released import Released
from stream_attr.reports.rollup import KEYS, WINDOWS, sum_rows

TIME_SUMS = (*get_args(Grain), WINDOWS)
SERIES = ("owner", "measure")
GROUP = (*SERIES, "start", "end", "shown")
NO_KEY = "{}"
_SUM = (*GROUP, "query", "private")


def by_time(rows: pl.DataFrame, over: str | None, zone: str) -> pl.DataFrame:
    """A window belongs to the week or month in which it starts. A group spans only the windows that it has."""
    if over is None:
        return rows.with_columns(start="window_start", end="window_end")
    if over == WINDOWS:
        return spanning(rows, [])
    grain: Grain = "week" if over == "week" else "month"
    opens = for_instants(rows["window_start"], lambda instant: calendar_span(instant, grain, zone)[0])
    return spanning(rows.with_columns(start=opens), ["start"])


def spanning(rows: pl.DataFrame, part: Collection[str]) -> pl.DataFrame:
    group = [*SERIES, *part]
    return rows.with_columns(start=pl.col("window_start").min().over(group), end=pl.col("window_end").max().over(group))


def by_key(rows: pl.DataFrame, over: Collection[str]) -> pl.DataFrame:
    keys = rows["label" if "label" in rows else "key"]
    return rows.with_columns(
        shown=only_own_fields(keys) if KEYS in over else without_fields(keys, set(over) - set(TIME_SUMS))
    )


def time_sum(over: Collection[str]) -> str | None:
    return next((each for each in TIME_SUMS if each in over), None)


def calendar_sum(over: Collection[str]) -> Grain | None:
    return next((each for each in get_args(Grain) if each in over), None)


def folded(released: Released) -> Released:
    """Adds up the rows that differ only in their window, and counts them in `windows`.

    Such rows have the same plan and noise, so a sum over all windows is the same as that of the rows themselves.
    """
    rows, firsts = released.rows, dict[int, int]()
    plans = {number: firsts.setdefault(id(terms), number) for number, terms in released.terms.items()}
    rows = rows.with_columns(
        plan=pl.col("release").replace(plans), windows="windows" if "windows" in rows else pl.lit(1, pl.Int64)
    )
    sums = rows.group_by(*SERIES, "plan", "key", "noise_scale", maintain_order=True).agg(
        pl.col("value", "ci_low", "ci_high", "windows").sum(),
        pl.col("window_start").min(),
        pl.col("window_end", "epsilon").max(),
        pl.col("query", "private", "thresholded", "release").first(),
    )
    return replace(released, rows=sums.select(rows.drop("plan").columns), basis=folded_steps(released.basis))


def grouped(released: Released, over: Collection[str]) -> pl.DataFrame:
    rows = by_key(by_time(released.rows, time_sum(over), released.zone), over)
    if time_sum(over) is None:
        return rows
    # A key that a plan added later has fewer windows. One that a threshold left out was still asked for.
    own = {"start": pl.col("window_start").min(), "end": pl.col("window_end").max()}
    asked = pl.col("thresholded").any().over(GROUP)
    return rows.with_columns(
        pl.when(asked).then(name).otherwise(edge.over(GROUP)).alias(name) for name, edge in own.items()
    )


def add_up(released: Released, rows: pl.DataFrame) -> pl.DataFrame:
    """A row for each GROUP, in the order of their first rows."""
    return sum_rows(rows, _SUM, released.descriptions)


def adjusted(released: Released, rows: pl.DataFrame, *, add: bool) -> pl.DataFrame:
    """The rows, or with `add` their `add_up`, with ADJUSTED."""
    if released.profile is None or rows.is_empty():
        plain = add_up(released, rows) if add else rows
        return plain.with_columns(pl.lit(None, pl.Float64).alias(name) for name in ADJUSTED)
    return adjust(rows, released.profile, released.descriptions, _SUM if add else None)


def as_rows(sums: pl.DataFrame) -> pl.DataFrame:
    """Gives each group's time and key the names that they have in a released row."""
    return sums.rename({"start": "window_start", "end": "window_end", "shown": "key"})
