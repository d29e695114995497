"""A query that is measured by itself: each row is one exact total with one draw of noise."""

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats, Ints
from stream_attr.core.calendar import Period
from stream_attr.core.policy import ONE
from stream_attr.release.calibration import CONFIDENCE, Calibration
from stream_attr.release.keys import spell_keys
from stream_attr.release.measurement import Measurement, Stretch, wide
from stream_attr.release.noise import Wide, uniform_below
from stream_attr.release.query import Query
from stream_attr.release.rows import make_rows


def exact_rows(query: Query, period: Period, windows: range, totals: pl.DataFrame) -> pl.DataFrame:
    cells = _cells(query, query.released_in(period, windows), totals)
    values = (wide(cells["total"]) / query.steps_per_unit).astype(np.float64)
    return make_rows(query.name, period, cells["window"].to_numpy(), cells["key"], values)


def private_rows(calibration: Calibration, period: Period, windows: range, totals: pl.DataFrame) -> pl.DataFrame:
    """`totals` are the query's own, in these windows."""
    query, threshold = calibration.query, calibration.threshold
    cells = _cells(query, query.released_in(period, windows), totals)
    caps = _cap_numbers(cells)
    exact, factors = _stretched(calibration, cells)
    noisy = exact.noisy()
    if threshold:
        counts = wide(cells["credit"])
        judged = noisy if query.metric.selects_by_total else Measurement(counts, threshold.scale).noisy()
        # Keeping a key with probability min(1, count) limits how many keys one unit can bring in.
        keep = (uniform_below(ONE, cells.height) < counts) & (judged >= threshold.least_count)
        cells, noisy = cells.filter(keep), noisy[keep]
    values = (noisy / (factors * query.steps_per_unit)).astype(np.float64)
    scales = calibration.noise_scale * np.array([each / query.sensitivity for each in query.sensitivities])[caps]
    rows = make_rows(query.name, period, cells["window"].to_numpy(), cells["key"], values, scales, calibration.epsilon)
    if threshold and query.metric.selects_by_total:
        least = lowest_given_selection(values, threshold.least_count / ONE, calibration.noise_scale)
        return rows.with_columns(ci_low=pl.Series(least.round(6)))
    return rows


def measurement(calibration: Calibration, windows: Ints, totals: pl.DataFrame) -> Measurement:
    return _stretched(calibration, _cells(calibration.query, windows, totals))[0]


def _stretched(calibration: Calibration, cells: pl.DataFrame) -> tuple[Measurement, Wide]:
    query, stretch = calibration.query, Stretch(calibration.query.sensitivities)
    factors = stretch.factors(_cap_numbers(cells))
    # The common sensitivity is a multiple of the greatest, which is the one that the calibration covers.
    return Measurement(wide(cells["total"]) * factors, calibration.scale * stretch.common // query.sensitivity), factors


def lowest_given_selection(values: Floats, threshold: float, scale: float) -> Floats:
    """The lower end of the interval of counts that are shown only because they reached the threshold.

    It is the true count m at which P(noisy ≥ value | noisy ≥ threshold) is the interval's tail. For every m up to
    the threshold that chance is the same, `beyond`, so a value near the threshold rules none of them out.
    """
    tail = (1 - CONFIDENCE) / 2
    beyond = np.exp(-np.maximum(values - threshold, 0) / scale)
    lowest = values + scale * np.log(tail + np.sqrt(tail * np.maximum(tail - beyond, 0)))
    return np.where(beyond < tail, lowest, 0.0)


def _cells(query: Query, windows: Ints, totals: pl.DataFrame) -> pl.DataFrame:
    """The query's cells, in an order that depends on the keys alone: the order of rows is published too."""
    if not query.declared:
        return totals.sort("window", "key")
    declared = query.metric.cells(query)
    keys = spell_keys(declared.columns, declared).to_frame()
    if len(query.caps) > 1:
        keys = keys.with_columns(cap=pl.Series(query.cap_numbers(declared)))
    grid = pl.DataFrame({"window": windows})
    grid = grid.join(keys, how="cross", maintain_order="left_right")
    return grid.join(totals, on=["window", "key"], how="left", maintain_order="left").fill_null(0)


def _cap_numbers(cells: pl.DataFrame) -> Ints:
    return cells["cap"].to_numpy() if "cap" in cells else np.array([-1])
