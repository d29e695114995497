"""report.html: one self-contained page of released values."""

import json
from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from html import escape
from importlib.resources import files
from typing import Any

import polars as pl

from stream_attr.reports.guarantee import NOT_PRIVATE
from stream_attr.reports.rollup import KEYS, WINDOWS, roll_up
from stream_attr.reports.text import REPORT_FORMAT, iso_text


def as_page(name: str, guarantee: Sequence[str], rows: pl.DataFrame) -> str:
    style, script = (
        files(__package__).joinpath(asset).read_text(encoding="utf-8") for asset in ("page.css", "page.js")
    )
    queries = ",".join(_query_json(part) for part in rows.partition_by("query", maintain_order=True))
    # Inside a script element only "<" can end the data, and JSON can spell it another way.
    data = f"[{queries}]".replace("<", "\\u003c")
    policy = f"default-src 'none'; style-src '{_source_hash(style)}'; script-src '{_source_hash(script)}'"
    tone, badge = (
        ("private", "Differentially private") if NOT_PRIVATE not in guarantee else ("exact", "Exact: NOT private")
    )
    details = "".join(f"<p>{escape(paragraph)}</p>" for paragraph in guarantee[1:])
    return f"""<!doctype html>
<html lang="en" data-format="{REPORT_FORMAT}"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(name)}: conversion report</title><style>{style}</style></head>
<body><header><h1>{escape(name)}</h1>
<span class="badge {tone}">{badge}</span></header>
<section class="guarantee"><p>{escape(guarantee[0]) if guarantee else "Nothing has been released yet."}</p>
{f"<details><summary>Budgets, bounds and noise</summary>{details}</details>" if details else ""}</section>
<main><noscript>The charts need JavaScript. reports.csv holds the same values.</noscript></main>
<script type="application/json" id="data">{data}</script>
<script>{script}</script></body></html>
"""


def _source_hash(source: str) -> str:
    return "sha256-" + b64encode(sha256(source.encode()).digest()).decode()


def _query_json(rows: pl.DataFrame) -> str:
    """Cells go in as columns of positions and numbers, which keeps a large report small."""
    by_window = roll_up(rows, [KEYS]).sort("window_start").with_row_index("window")
    by_key = roll_up(rows, [WINDOWS]).with_row_index("slice")
    cells = rows.join(by_window.select("window_start", "window_end", "window"), on=["window_start", "window_end"])
    cells = cells.join(by_key.select("key", "slice"), on="key").sort("window", "slice")

    def array(column: pl.Series) -> str:
        return f"[{column.cast(pl.String).str.join(',').item()}]"

    def series(frame: pl.DataFrame) -> str:
        margin = ((frame["ci_high"] - frame["ci_low"]) / 2).round_sig_figs(5)
        return f'"value":{array(frame["value"])},"margin":{array(margin)}'

    plain: dict[str, Any] = {
        "name": rows["query"][0],
        "starts": iso_text(by_window["window_start"]).to_list(),
        "ends": iso_text(by_window["window_end"]).to_list(),
    }
    return (
        f'{json.dumps(plain)[:-1]},"keys":{array(by_key["key"])},'
        f'"total":{{{series(roll_up(rows, [KEYS, WINDOWS]))}}},'
        f'"byWindow":{{{series(by_window)}}},"bySlice":{{{series(by_key)}}},'
        f'"cells":{{"window":{array(cells["window"])},"slice":{array(cells["slice"])},{series(cells)}}}}}'
    )
