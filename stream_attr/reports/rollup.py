"""Sums of released cells. They cost no privacy, but their noise is no longer Laplace."""

import json
import math
from collections.abc import Collection
from functools import lru_cache

import numpy as np
import polars as pl

from stream_attr.release.calibration import CONFIDENCE
from stream_attr.release.rows import ROWS

WINDOWS = "windows"
KEYS = "keys"
# Where the characteristic function is sampled, for a sum scaled to variance 1.
_STEP = 0.02
_POINTS = (np.arange(5000) + 0.5) * _STEP


@lru_cache(maxsize=4096)
def margin_of_sum(terms: tuple[tuple[float, int], ...]) -> float:
    """Half the width of the interval for a sum of independent Laplace noises, given as (scale, count)."""
    terms = tuple(term for term in terms if term[0])
    if sum(count for _, count in terms) <= 1:
        return sum(scale for scale, _ in terms) * -math.log(1 - CONFIDENCE)
    spread = math.sqrt(sum(2 * scale**2 * count for scale, count in terms))
    characteristic = np.exp(-sum(count * np.log1p((scale / spread * _POINTS) ** 2) for scale, count in terms))
    # P(|sum| ≤ x) is 2/π times the integral of sin(xt) φ(t) / t. Newton's method from the normal's answer inverts it.
    margin = 1.96
    for _ in range(5):
        covered = 2 / math.pi * _STEP * float(np.sum(np.sin(margin * _POINTS) / _POINTS * characteristic))
        margin += (CONFIDENCE - covered) / (
            2 / math.pi * _STEP * float(np.sum(np.cos(margin * _POINTS) * characteristic))
        )
    return margin * spread


def roll_up(rows: pl.DataFrame, over: Collection[str]) -> pl.DataFrame:
    """Sums over WINDOWS, KEYS or single key fields. `cells` says how many went into each sum."""
    if KEYS in over:
        rows = rows.with_columns(key=pl.lit("{}"))
    elif fields := set(over) - {WINDOWS}:
        shortened = {
            key: json.dumps(
                {name: value for name, value in json.loads(key).items() if name not in fields}, ensure_ascii=False
            )
            for key in rows["key"].unique()
        }
        rows = rows.with_columns(pl.col("key").replace(shortened))
    if WINDOWS in over:
        rows = rows.with_columns(pl.col("window_start").min().over("query"), pl.col("window_end").max().over("query"))
    cell = ["query", "window_start", "window_end", "key", "private"]
    by_scale = rows.group_by(*cell, "noise_scale", maintain_order=True).agg(
        pl.col("value").sum(), pl.col("epsilon").max(), cells=pl.len().cast(pl.Int64)
    )
    sums = by_scale.group_by(cell, maintain_order=True).agg(
        pl.col("value", "cells").sum(),
        pl.col("epsilon", "noise_scale").max(),
        terms=pl.format("{}:{}", "noise_scale", "cells").str.join(" "),
    )
    margins = {terms: margin_of_sum(_parse_terms(terms)) for terms in sums["terms"].unique()}
    margin = pl.col("terms").replace_strict(margins, default=0.0, return_dtype=pl.Float64)
    value = pl.col("value")
    sums = sums.with_columns(value.round(9), ci_low=(value - margin).round(6), ci_high=(value + margin).round(6))
    return sums.select(*ROWS, "cells")


def _parse_terms(terms: str) -> tuple[tuple[float, int], ...]:
    return tuple((float(scale), int(count)) for scale, count in (term.split(":") for term in terms.split()))
