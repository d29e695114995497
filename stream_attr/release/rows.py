"""Released rows: one per cell, with noise unless they are marked exact."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from stream_attr.core.calendar import Period
from stream_attr.core.policy import ONE
from stream_attr.release.calibration import Calibration
from stream_attr.release.noise import Wide, discrete_laplace, uniform_below
from stream_attr.release.query import Query
from stream_attr.release.totals import key_text

ROWS = pl.Schema(
    {
        "query": pl.String(),
        "window_start": pl.Int64(),
        "window_end": pl.Int64(),
        "key": pl.String(),
        "value": pl.Float64(),
        "ci_low": pl.Float64(),
        "ci_high": pl.Float64(),
        "noise_scale": pl.Float64(),
        "epsilon": pl.Float64(),
        "private": pl.Boolean(),
    }
)
MAX_CELLS = 10_000_000


def private_rows(
    calibrations: Sequence[Calibration], period: Period, windows: range, totals: pl.DataFrame
) -> pl.DataFrame:
    parts = []
    for position, calibration in enumerate(calibrations):
        query, selection = calibration.query, calibration.selection
        cells = _cells(query, position, windows, totals)
        noisy = _wide(cells["total"]) + discrete_laplace(calibration.scale, cells.height)
        if selection:
            counts = _wide(cells["credit"])
            judged = noisy if query.metric == "count" else counts + discrete_laplace(selection.scale, cells.height)
            # Keeping a key with probability min(1, count) limits how many keys one unit can bring in.
            keep = (uniform_below(ONE, cells.height) < counts) & (judged >= selection.threshold)
            cells, noisy = cells.filter(keep), noisy[keep]
        parts.append(_rows(query, period, cells, noisy, calibration))
    return pl.concat(parts)


def exact_rows(queries: Sequence[Query], period: Period, windows: range, totals: pl.DataFrame) -> pl.DataFrame:
    parts = []
    for position, query in enumerate(queries):
        cells = _cells(query, position, windows, totals)
        parts.append(_rows(query, period, cells, _wide(cells["total"]), None))
    return pl.concat(parts)


def _wide(column: pl.Series) -> Wide:
    narrow = column.cast(pl.Int64, strict=False)
    return np.array(column.to_list(), dtype=object) if narrow.has_nulls() else narrow.to_numpy().astype(object)


def _cells(query: Query, position: int, windows: range, totals: pl.DataFrame) -> pl.DataFrame:
    """In an order that depends on the keys alone: the order of rows is published too."""
    found = totals.filter(pl.col("query") == position, pl.col("window").is_between(windows.start, windows.stop - 1))
    if not query.declared:
        return found.sort("window", "key")
    keys = pl.DataFrame({"one": [1]})
    for number, reference in enumerate(query.by):
        keys = keys.join(
            pl.DataFrame({f"key{number}": query.keys[reference]}), how="cross", maintain_order="left_right"
        )
    keys = keys.with_columns(key=key_text(query.by, [pl.col(name) for name in keys.columns[1:]])).select("key")
    grid = pl.DataFrame({"window": np.arange(windows.start, windows.stop)})
    grid = grid.join(keys, how="cross", maintain_order="left_right")
    return grid.join(found, on=["window", "key"], how="left", maintain_order="left").fill_null(0)


def _rows(query: Query, period: Period, cells: pl.DataFrame, steps: Wide, noise: Calibration | None) -> pl.DataFrame:
    values = (steps / query.steps_per_unit).astype(np.float64)
    margin, decimals = (noise.margin, 6) if noise else (0.0, 9)
    windows = cells["window"].to_numpy()
    frame = pl.DataFrame(
        {
            "window_start": period.windows.edges(windows),
            "window_end": period.window_ends(windows),
            "key": cells["key"],
            "value": values.round(decimals),
            "ci_low": (values - margin).round(decimals),
            "ci_high": (values + margin).round(decimals),
        }
    )
    return frame.with_columns(
        query=pl.lit(query.name),
        noise_scale=pl.lit(noise.noise_scale if noise else 0.0),
        epsilon=pl.lit(float(noise.epsilon) if noise else None, pl.Float64),
        private=pl.lit(noise is not None),
    ).select(ROWS.names())
