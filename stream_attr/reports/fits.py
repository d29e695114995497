"""Data-driven credit over several windows or keys. Fits do not add up, so the steps are added and fitted again."""

from collections.abc import Collection

import polars as pl

from stream_attr.release.basis import PART
from stream_attr.release.estimates.markov import FIRST, LAST, NEXT, fit_paths
from stream_attr.reports.basis import whole_key
from stream_attr.reports.keys import MEMBER, VALUE, same_field, without_fields
from stream_attr.reports.released import Released
from stream_attr.reports.rollup import KEYS
from stream_attr.reports.sums import by_time, time_sum

_FIT = ["pool", "measure", "query", "private", "start", "end"]
_LAST_MEMBER = rf"(?:, )?{MEMBER}\}}$"
_ENDS = [f'"{PART}": "{part}", "{NEXT}": null}}' for part in (FIRST, LAST)]


def refitted(released: Released, over: Collection[str]) -> pl.DataFrame:
    """A row for each GROUP, with the columns of a sum."""
    steps = released.basis.drop_nulls("channel")
    if "windows" not in steps:
        steps = steps.with_columns(windows=pl.lit(1, pl.Int64))
    steps = by_time(steps.with_columns(reader="owner", owner="pool"), time_sum(over), released.zone)
    parts = steps.partition_by("measure", "channel", as_dict=True)
    return pl.concat(_refitted(own, str(channel), over) for (_, channel), own in parts.items())


def _refitted(steps: pl.DataFrame, channel: str, over: Collection[str]) -> pl.DataFrame:
    summed = set(map(same_field, over))
    if KEYS in over:
        shown = "{" + pl.col("key").str.extract(rf"({MEMBER}\}})$")
    else:
        shown = pl.lit(without_fields(steps["key"], summed - {channel}))
    steps = steps.with_columns(shown=shown).with_columns(chain=_without_channel("shown"))
    # A key that a plan added later has fewer windows.
    chain = [*_FIT, "chain"]
    steps = steps.with_columns(
        start=pl.col("window_start").min().over(chain), end=pl.col("window_end").max().over(chain)
    )
    adds_channels = KEYS in over or channel in summed
    if adds_channels and steps["reader"].eq_missing(steps["pool"]).all():
        # All channels together have the conversions, which is the fit of a chain with one channel.
        lone = pl.col("shown").str.replace(rf"{VALUE}\}}$", "null}")
        steps = steps.filter(pl.col("cell").is_in(_ENDS)).with_columns(shown=lone)
    cells = steps.with_columns(pl.col("noise_scale") * pl.col("windows").sqrt(), key=whole_key("shown"))
    readers = (
        steps.filter(pl.col("reader").is_not_null(), cell=_ENDS[0])
        .group_by(*_FIT, "shown")
        .agg(pl.col("epsilon").max(), owner=pl.col("reader").first(), cells=pl.col("windows").sum())
    )
    fits = fit_paths(cells, _FIT).rename({"key": "shown"}).join(readers, on=[*_FIT, "shown"], maintain_order="left")
    if adds_channels:
        # The errors of one fit's channels are not independent, so their sum allows for the worst.
        fits = fits.group_by("owner", *_FIT, _without_channel("shown"), maintain_order=True).agg(
            pl.col("value", "ci_low", "ci_high", "noise_scale", "cells").sum(), pl.col("epsilon").max()
        )
    return fits.drop("pool").with_columns(leaves_out_keys=False, not_distinct=False)


def _without_channel(column: str) -> pl.Expr:
    return pl.col(column).str.replace(_LAST_MEMBER, "}")
