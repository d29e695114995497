"""What the ads added, for each lift study and key, and the return on spend that they caused."""

from collections.abc import Collection

import polars as pl

from stream_attr.release.estimates.lift import EMPTY_ARM, TOO_SMALL, estimate_lift
from stream_attr.reports.basis import whole_key
from stream_attr.reports.clicks import of_any_kind
from stream_attr.reports.epochs import Notes, mark_repeats
from stream_attr.reports.facts import Facts
from stream_attr.reports.ratios import RATIOS
from stream_attr.reports.released import Measure, Released
from stream_attr.reports.sums import GROUP, as_rows, by_key, by_time, time_sum

ADDED = ("value", "ci_low", "ci_high")
RELATIVE = ("relative", "relative_low", "relative_high")
RETURN = ("return_on_spend", "return_on_spend_low", "return_on_spend_high")
_ARMS = ("test_users", "test_outcome", "control_users", "control_outcome")
_STUDY = ["owner", "measure", "query", "private", "start", "end"]
STUDIES = pl.Schema(
    {"owner": pl.String(), "measure": pl.Int64(), "query": pl.String()}
    | {"window_start": pl.Int64(), "window_end": pl.Int64(), "key": pl.String()}
    | dict.fromkeys((*ADDED, *RELATIVE, *_ARMS), pl.Float64())
    | {"verdict": pl.String(), "imbalanced": pl.Boolean(), "private": pl.Boolean(), "not_distinct": pl.Boolean()}
    | dict.fromkeys(("spend", *RETURN), pl.Float64())
)


def study_rows(released: Released, over: Collection[str], facts: Facts | None, notes: Notes) -> pl.DataFrame:
    """`spend` is null unless the study is of value, and the facts cover all of its keys and days."""
    cells = released.basis.filter(pl.col("channel").is_null())
    if cells.is_empty():
        return STUDIES.to_frame()
    cells = by_key(by_time(cells, time_sum(over), released.zone), over)
    shares = {number: _holdout_share(released, number) for number in cells["release"].unique()}
    share = pl.col("release").replace_strict(shares, return_dtype=pl.Float64)
    cells = cells.with_columns(
        # A key that a plan added later has fewer epochs.
        start=pl.col("window_start").min().over(GROUP),
        end=pl.col("window_end").max().over(GROUP),
        share=pl.when(share.n_unique().over(GROUP) == 1).then(share),
    )
    parts = []
    for own in cells.partition_by("measure", "share"):
        measure = released.measures[own["measure"][0]]
        found = estimate_lift(own.with_columns(key=whole_key("shown")), _STUDY, measure.value_cap, own["share"][0])
        found = mark_repeats(released, own, found.rename({"key": "shown"}), GROUP, notes)
        parts.append(found.join(_spend(released, own, measure, facts), on=GROUP, how="left", maintain_order="left"))
    known = (pl.col("spend") > 0) & ~pl.col("verdict").is_in([TOO_SMALL, EMPTY_ARM])
    returns = {
        name: pl.when(known).then(pl.col(added) / pl.col("spend")).round_sig_figs(9)
        for name, added in zip(RETURN, ADDED, strict=True)
    }
    return as_rows(pl.concat(parts)).with_columns(**returns).select(STUDIES.names())


def caused_returns(released: Released, over: Collection[str], facts: Facts | None) -> pl.DataFrame:
    """As rows of ratios."""
    if facts is None:
        return RATIOS.to_frame()
    studies = study_rows(released, over, facts, set()).drop_nulls("spend")
    return studies.with_columns(
        **dict(zip(ADDED, RETURN, strict=True)),
        ratio=pl.lit("caused_return_on_spend"),
        query=pl.col("query") + " / spend",
        leaves_out_keys=False,
    ).select(RATIOS.names())


def _holdout_share(released: Released, release: int) -> float | None:
    config = released.terms[release].config
    return float(config.policy.holdout_share) if config and config.policy.holdout_share else None


def _spend(released: Released, cells: pl.DataFrame, measure: Measure, facts: Facts | None) -> pl.DataFrame:
    rows = cells.select(*GROUP, "release", "window_start", "window_end", "key").unique(maintain_order=True)
    none = rows.select(*GROUP, spend=pl.lit(None, pl.Float64)).clear()
    if not (facts and measure.value_cap and "spend" in facts.amounts):
        return none
    attached = facts.attach(rows.with_columns(needed=pl.len().over(GROUP)), of_any_kind(measure.where))
    if attached.is_empty():
        return none
    attached = attached.filter(pl.col("matched").sum().over(GROUP) == pl.col("needed"))
    if facts.dated:
        return facts.sums(attached, GROUP).select(none.columns)
    # Each epoch has the whole amount, which is for all the time that is shown.
    shown = released.rows.group_by("owner").agg(start=pl.col("window_start").min(), end=pl.col("window_end").max())
    whole = attached.join(shown, on=shown.columns, how="semi").unique([*GROUP, "key"])
    return whole.group_by(GROUP).agg(pl.col("spend").sum())
