"""Rows as JSON Lines, CSV and a table for the terminal."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO, Any, NamedTuple

import polars as pl

from stream_attr.core.columns import json_object, json_string
from stream_attr.release.metrics.reach import AT_LEAST
from stream_attr.reports.keys import fields_of, key_columns

REPORT_FORMAT = 1
_TIMES = ("window_start", "window_end")
_FORMULA = r"^[=+\-@\t\r]"
_WIDEST_KEY = 60
_EXACT = "exact, NOT private"


class _Estimate(NamedTuple):
    title: str
    # How to format it, unless that is like the value.
    spec: str = ""


# By their columns, each of which has a `_low` and a `_high`.
_ESTIMATES = {
    "adjusted": _Estimate("adjusted"),
    "relative": _Estimate("relative lift", "+.1%"),
    "return_on_spend": _Estimate("return on spend", ",.2f"),
}


def _once_a_run(column: pl.Series, spell: Callable[[pl.Expr], pl.Expr]) -> pl.Series:
    """Neighbouring rows mostly share their query, times and noise, so each run of equal values is spelled once."""
    values = column.rle().struct.field("value")
    spelled = pl.select(spell(pl.lit(values))).to_series().alias(column.name)
    return spelled if len(values) == len(column) else spelled.gather(column.rle_id())


def _iso(instants: pl.Expr) -> pl.Expr:
    return instants.cast(pl.Datetime("us")).dt.strftime("%Y-%m-%dT%H:%M:%S%.fZ")


def iso_text(column: pl.Series) -> pl.Series:
    return _once_a_run(column, _iso)


def json_lines(frame: pl.DataFrame, times: Sequence[str] = _TIMES) -> pl.Series:
    """One object for each row. A column named `key` is JSON already."""
    members = []
    for name, dtype in frame.schema.items():
        if name in times:
            value = pl.lit(_once_a_run(frame[name], lambda instants: '"' + _iso(instants) + '"'))
        elif dtype == pl.String and name != "key":
            value = pl.lit(_once_a_run(frame[name], json_string))
        else:
            value = pl.col(name).cast(pl.String)
        members.append((name, value.fill_null("null")))
    return frame.select(json_object([*members, ("format", pl.lit(str(REPORT_FORMAT)))])).to_series()


def write_jsonl(rows: pl.DataFrame, file: IO[bytes]) -> None:
    json_lines(rows).to_frame().write_csv(file, include_header=False, quote_style="never")


def inert(text: pl.Expr) -> pl.Expr:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    formula = text.str.contains(_FORMULA) & ~text.str.contains(r"^-[0-9]+(\.[0-9]+)?$")
    return pl.when(formula).then("'" + text).otherwise(text)


def flattened(rows: pl.DataFrame, fields: Sequence[str] | None = None) -> pl.DataFrame:
    """With a column for each key field in place of `key`. `fields` are those of the table that `rows` is part of."""
    keys = key_columns(rows["key"], fields_of(rows) if fields is None else fields)
    at = rows.get_column_index("key")
    return pl.DataFrame([*rows.get_columns()[:at], *keys, *rows.get_columns()[at + 1 :]])


def typed(rows: pl.DataFrame, fields: Sequence[str] | None = None) -> pl.DataFrame:
    """For programs and databases: flat, and with times in UTC."""
    return flattened(rows, fields).with_columns(pl.col(_TIMES).cast(pl.Datetime("us", "UTC")))


def write_csv(rows: pl.DataFrame, file: IO[bytes], *, header: bool = True, fields: Sequence[str] | None = None) -> None:
    flat = flattened(rows, fields)
    # Looking at each distinct text is much faster than rewriting every row, and few tables need that.
    texts = [
        inert(pl.lit(column)).alias(column.name)
        for column in flat
        if column.dtype == pl.String and column.unique().str.contains(_FORMULA).any()
    ]
    flat = flat.with_columns(*texts, *(iso_text(flat[name]) for name in _TIMES), format=pl.lit(REPORT_FORMAT))
    flat.write_csv(file, include_header=header)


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
    estimates = [title for name, own in _ESTIMATES.items() if name in rows for title in (own.title, "95% interval")]
    value = "added" if "verdict" in rows else "value"
    lines, remarks = [("query", "from", "to", "key", value, "95% interval", *estimates)], [""]
    spelled = rows.with_columns(iso_text(rows[name]).str.replace("T00:00:00Z", "") for name in _TIMES)
    for row in spelled.iter_rows(named=True):
        key = printable(", ".join(_key_words(*member) for member in json.loads(row["key"]).items()))
        query = f"{row['ratio']} = {row['query']}" if "ratio" in row else row["query"]
        shown_key = key if len(key) <= _WIDEST_KEY else key[: _WIDEST_KEY - 3] + "..."
        lines.append((printable(query), row["window_start"], row["window_end"], shown_key or "(all)", *_figures(row)))
        remarks.append(", ".join(_remarks(row)))
    aligned = align(lines, 4).split("\n")[:-1]
    width = max(map(len, aligned))
    return "".join(f"{line:{width}}  {text}".rstrip() + "\n" for line, text in zip(aligned, remarks, strict=True))


def _key_words(field: str, value: str | None) -> str:
    return "(all others)" if value is None else f"at least {value}" if field == AT_LEAST else value or "(none)"


def _figures(row: Mapping[str, Any]) -> list[str]:
    """The value and its interval, then those of any further estimates."""
    usual = ",.4f" if "ratio" in row else ",.1f" if row["private"] else ",.2f"

    def spelled(spec: str, *names: str) -> list[str]:
        if row[names[0]] is None:
            return ["", ""]
        value, low, high = (format(row[name], spec) for name in names)
        # A study has a sampling error even without noise.
        return [value, f"{low} to {high}" if row["private"] or "verdict" in row else _EXACT]

    found = spelled(usual, "value", "ci_low", "ci_high")
    for name, own in _ESTIMATES.items():
        found += spelled(own.spec or usual, name, f"{name}_low", f"{name}_high") if name in row else []
    return found


def _remarks(row: Mapping[str, Any]) -> Iterator[str]:
    if "verdict" in row:
        yield from (row["verdict"], *["arms out of balance"] * row["imbalanced"], *[_EXACT] * (not row["private"]))
    elif row["value"] is None:
        yield "lost in noise" if row["private"] else "nothing to divide by"
    elif row["private"] and row["ci_low"] <= 0 <= row["ci_high"]:
        yield "within noise"
    if row.get("not_distinct"):
        yield "not distinct people"
    if row.get("leaves_out_keys"):
        yield "leaves out some keys" if "ratio" in row else "leaves out withheld keys"
    if row.get("incomplete"):
        yield "may be incomplete"
