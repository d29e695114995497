"""Follows paths into the text of another format's column: JSON, a URL or a list."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from stream_attr.errors import excerpt
from stream_attr.events.formats.json.lines import parse_block
from stream_attr.events.formats.json.texts import join_json_texts, other_texts
from stream_attr.events.table import Request, Table
from stream_attr.events.values.inner_text import values_in


def select_columns(table: Table, found: Mapping[str, tuple[pl.Series, str | None]], request: Request) -> Table:
    """`found` has each name's column, and the path that is left to follow in that column's text, if any."""
    columns = {name: column for name, (column, _) in found.items()}
    carriers = {id(column): column for column, path in found.values() if path is not None}
    plain, faults = table.plain, dict[int, tuple[str, str]]()
    for carrier in carriers.values():
        paths = {name: path for name, (column, path) in found.items() if column is carrier and path is not None}
        inner = parse_block(*join_json_texts(carrier), request.renamed(paths), known_utf8=True, lists=True)
        for row, reason, detail, _ in inner.broken:
            faults.setdefault(row, (reason, f"in the text that should hold {excerpt(next(iter(paths)))}: {detail}"))
        # A broken row takes a neighbour's values until it is rejected below.
        rows = np.searchsorted(inner.starts(), np.arange(table.height))
        others = other_texts(carrier)
        for name, path in paths.items():
            column = inner.columns[path]
            columns[name] = column.extend_constant(None, 1).gather(rows) if inner.broken else column
            if others is not None and name not in request.json_only:
                columns[name], plain = columns[name].fill_null(values_in(others, path)), False
        plain = plain and inner.plain
    return replace(table, columns=columns, plain=plain).rejecting(faults)
