"""The rows that a selection asks for, as files and programs get them."""

import polars as pl

from stream_attr.release.rows import ROWS
from stream_attr.reports.adjust import ADJUSTED
from stream_attr.reports.facts import Facts
from stream_attr.reports.ratios import ratio_rows
from stream_attr.reports.released import Released
from stream_attr.reports.selection import Selection
from stream_attr.reports.sums import add_up, adjusted, as_rows, grouped


def report_table(released: Released, selection: Selection, *, with_release: bool = False) -> pl.DataFrame:
    columns = ["owner", *ROWS, *(ADJUSTED if selection.adjust else ())]
    if selection.sum_over:
        rows = grouped(released, selection.sum_over)
        sums = adjusted(released, rows, add=True) if selection.adjust else add_up(released, rows)
        return _marked(released, as_rows(sums).select(*columns, "cells", "leaves_out_keys"))
    rows = adjusted(released, released.rows, add=False) if selection.adjust else released.rows
    return _marked(released, rows.select(*columns, *(["release"] if with_release else [])))


def ratio_table(released: Released, selection: Selection, facts: Facts | None) -> pl.DataFrame:
    return _marked(released, ratio_rows(released, selection.sum_over, facts))


def _marked(released: Released, rows: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(released.incomplete(rows["window_start"], rows["window_end"]))
