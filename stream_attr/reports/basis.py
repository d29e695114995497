"""Basis rows as a report holds them: the noisy cells of studies, and the steps of chains.

Their `key` is cut down to the query's `by`, so that filters and sums treat it like any other. The rest of it is in
`cell`. A chain's `channel` is the last field of that key. A fit needs all of its channels, so a filter on that field
removes no step: it sets the `owner` of the other channels' steps to null. Steps are fitted together only within one
`pool`, which is their owner unless the channel decides who that is.
"""

import json
from collections.abc import Mapping, Sequence

import polars as pl

from stream_attr.reports.keys import MEMBER, OWN_FIELDS, field_values, same_field

_LAST_TWO = rf"^(?<by>.*?)(?:, )?(?<cell>{MEMBER}, {MEMBER}\}})$"


def with_cells(rows: pl.DataFrame, fitted: Sequence[int]) -> pl.DataFrame:
    """`fitted` are the numbers of the measures whose cells are steps."""
    keys = rows.select(pl.col("key").unique())
    keys = keys.hstack(keys["key"].str.extract_groups(_LAST_TWO).struct.unnest()).with_columns(pl.col("by") + "}")
    lasts = {by: same_field(["", *json.loads(by)][-1]) for by in keys["by"].unique()}
    keys = keys.with_columns(last=pl.col("by").replace(lasts))
    found = rows.join(keys, on="key", maintain_order="left")
    channel = pl.when(pl.col("measure").is_in(fitted)).then("last")
    return found.with_columns(key="by", channel=channel, pool="owner").drop("by", "last")


def whole_key(column: str) -> pl.Expr:
    """A column of keys with each row's `cell` put back."""
    opening = pl.col(column).str.strip_suffix("}")
    return pl.when(opening == "{").then(opening).otherwise(opening + ", ") + pl.col("cell")


def selected(basis: pl.DataFrame, where: Mapping[str, Sequence[str]], split_by: str | None) -> pl.DataFrame:
    """A filter on a study's arm or total leaves no basis, since an estimate needs them all."""
    if basis.is_empty() or OWN_FIELDS & where.keys():
        return basis.clear()
    for name, values in where.items():
        passes = pl.lit(field_values(basis, name).is_in(values).fill_null(False))
        basis = basis.with_columns(owner=pl.when(passes).then("owner")).filter(passes | _is_channel(name))
    if split_by is not None:
        value = pl.lit(field_values(basis, split_by))
        pool = pl.when(_is_channel(split_by)).then("pool").otherwise(value)
        basis = basis.with_columns(owner=pl.when(pl.col("owner").is_not_null()).then(value), pool=pool)
    return basis.drop_nulls("pool")


def _is_channel(field: str) -> pl.Expr:
    return pl.col("channel").eq_missing(same_field(field))


def folded_steps(basis: pl.DataFrame) -> pl.DataFrame:
    """Adds up the steps that differ only in their window, and counts them in `windows`."""
    steps = basis.drop_nulls("channel")
    if "windows" not in steps:
        steps = steps.with_columns(windows=pl.lit(1, pl.Int64))
    added = {
        "value": pl.col("value").sum(),
        "windows": pl.col("windows").sum(),
        "window_start": pl.col("window_start").min(),
        "window_end": pl.col("window_end").max(),
    }
    # Only steps with equal noise are added, so `noise_scale` stays that of one window.
    same = ["owner", "pool", "measure", "key", "cell", "noise_scale", "epsilon", "private"]
    sums = steps.group_by(same, maintain_order=True).agg(pl.exclude(*same, *added).first(), **added)
    return sums.select(steps.columns)
