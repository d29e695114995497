"""Rows as JSON Lines, CSV and a table for the terminal."""

import json
import re
from collections.abc import Sequence
from typing import IO

import polars as pl

from stream_attr.core.columns import json_object, json_string

REPORT_FORMAT = 1
_TIMES = ("window_start", "window_end")
_WIDEST_KEY = 60


def iso_text(column: pl.Series) -> pl.Series:
    distinct = column.unique()
    spelled = distinct.cast(pl.Datetime("us")).dt.strftime("%Y-%m-%dT%H:%M:%S%.fZ")
    return column.replace_strict(distinct, spelled, return_dtype=pl.String) if len(column) else column.cast(pl.String)


def json_lines(frame: pl.DataFrame, times: Sequence[str] = _TIMES) -> pl.Series:
    """One object for each row. A column named `key` is JSON already."""
    members = []
    for name, dtype in frame.schema.items():
        if name in times:
            value = pl.concat_str(pl.lit('"'), pl.lit(iso_text(frame[name])), pl.lit('"'))
        else:
            value = json_string(pl.col(name)) if dtype == pl.String and name != "key" else pl.col(name).cast(pl.String)
        members.append((name, value.fill_null("null")))
    return frame.select(json_object([*members, ("format", pl.lit(str(REPORT_FORMAT)))])).to_series()


def write_jsonl(rows: pl.DataFrame, file: IO[bytes]) -> None:
    json_lines(rows).to_frame().write_csv(file, include_header=False, quote_style="never")


def inert(text: pl.Expr) -> pl.Expr:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    formula = text.str.contains(r"^[=+\-@\t\r]") & ~text.str.contains(r"^-[0-9]+(\.[0-9]+)?$")
    return pl.when(formula).then("'" + text).otherwise(text)


def key_fields(keys: pl.Series) -> pl.DataFrame:
    """A column for each field in the JSON keys."""
    distinct = keys.unique(maintain_order=True)
    fields = pl.DataFrame([json.loads(key) for key in distinct], infer_schema_length=None)
    if not fields.width:
        return pl.DataFrame()
    return keys.to_frame("key").join(fields.with_columns(key=distinct), on="key", maintain_order="left").drop("key")


def write_csv(rows: pl.DataFrame, file: IO[bytes], *, header: bool = True, fields: Sequence[str] = ()) -> None:
    """`fields` are key columns to have even where no row uses them."""
    keys = key_fields(rows["key"])
    names = list(dict.fromkeys([*fields, *keys.columns]))
    frame = rows.select(
        inert(pl.col("query")).alias("query"),
        *(iso_text(rows[name]) for name in _TIMES),
        *(inert(pl.lit(keys[name]) if name in keys else pl.lit(None, pl.String)).alias(name) for name in names),
        pl.exclude("query", "key", *_TIMES),
        format=pl.lit(REPORT_FORMAT),
    )
    frame.head(rows.height).write_csv(file, include_header=header)


def printable(text: str) -> str:
    """No control characters for a terminal to obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", lambda match: ascii(match[0])[1:-1], text)


def align(lines: Sequence[Sequence[str]], text_columns: int) -> str:
    """The first columns go to the left and the rest, being numbers, to the right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.ljust if position < text_columns else str.rjust for position in range(len(widths))]
    return "".join(
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, line, widths, strict=True)).rstrip() + "\n"
        for line in lines
    )


def as_table(rows: pl.DataFrame) -> str:
    lines = [("query", "from", "to", "key", "value", "95% interval", "")]
    spelled = rows.with_columns(iso_text(rows[name]).str.replace("T00:00:00Z", "") for name in _TIMES)
    for row in spelled.iter_rows(named=True):
        key = printable(", ".join(value or "(none)" for value in json.loads(row["key"]).values())) or "(all)"
        interval = f"{row['ci_low']:,.1f} to {row['ci_high']:,.1f}" if row["private"] else "exact, NOT private"
        lines.append(
            (
                printable(row["query"]),
                row["window_start"],
                row["window_end"],
                key if len(key) <= _WIDEST_KEY else key[: _WIDEST_KEY - 3] + "...",
                f"{row['value']:,.1f}" if row["private"] else f"{row['value']:,.2f}",
                interval,
                "within noise" if row["private"] and row["ci_low"] <= 0 <= row["ci_high"] else "",
            )
        )
    return align(lines, 4)
