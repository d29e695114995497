"""The rows that a selection asks for, as files and programs get them."""

import polars as pl

from stream_attr.release.metrics import metric_named
from stream_attr.release.rows import ROWS
from stream_attr.reports.adjust import ADJUSTED
from stream_attr.reports.epochs import Notes, mark_repeats
from stream_attr.reports.facts import Facts
from stream_attr.reports.fits import refitted
from stream_attr.reports.ratios import ratio_rows
from stream_attr.reports.released import Released
from stream_attr.reports.selection import Selection
from stream_attr.reports.studies import RETURN, caused_returns, study_rows
from stream_attr.reports.sums import GROUP, add_up, adjusted, as_rows, grouped


def report_table(
    released: Released, selection: Selection, *, with_release: bool = False, notes: Notes | None = None
) -> pl.DataFrame:
    """`notes` gets the reasons why some sums do not count distinct people."""
    columns = ["owner", *ROWS, *(ADJUSTED if selection.adjust else ())]
    if selection.sum_over:
        sums = as_rows(_sums(released, selection, set() if notes is None else notes))
        return _marked(released, sums.select(*columns, "cells", "leaves_out_keys", "not_distinct"))
    rows = adjusted(released, released.rows, add=False) if selection.adjust else released.rows
    return _marked(released, rows.select(*columns, *(["release"] if with_release else [])))


def _sums(released: Released, selection: Selection, notes: Notes) -> pl.DataFrame:
    fitted = [number for number, each in enumerate(released.measures) if metric_named(each.metric).is_fitted]
    rows = grouped(released.only(~pl.col("measure").is_in(fitted)) if fitted else released, selection.sum_over)
    sums = adjusted(released, rows, add=True) if selection.adjust else add_up(released, rows)
    sums = mark_repeats(released, rows, sums, GROUP, notes)
    if released.basis["channel"].is_null().all():
        return sums
    return pl.concat([sums, refitted(released, selection.sum_over)], how="diagonal")


def ratio_table(released: Released, selection: Selection, facts: Facts | None) -> pl.DataFrame:
    found = (rows_of(released, selection.sum_over, facts) for rows_of in (ratio_rows, caused_returns))
    return _marked(released, pl.concat(found))


def lift_table(released: Released, selection: Selection, facts: Facts | None, notes: Notes) -> pl.DataFrame:
    studies = study_rows(released, selection.sum_over, facts, notes)
    return _marked(released, studies.drop("measure", "spend", *(() if facts else RETURN)))


def _marked(released: Released, rows: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(released.incomplete(rows["window_start"], rows["window_end"]))
