"""Cuts a design's keys down to those that the audit's logs use, so that it can be released thousands of times."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from stream_attr.core.columns import Kind
from stream_attr.release.design import Design
from stream_attr.release.keys import KeyTable
from stream_attr.release.matching import field_text
from stream_attr.release.query import Query, locate

# A joint plan depends on its keys, so a design this small is attacked as it is.
_FEW_CELLS = 64


def narrowed(design: Design, impressions: pl.DataFrame, conversions: pl.DataFrame) -> Design:
    """The other cells hold the same in a log and in the adjacent one, so leaving them out hides nothing."""
    if design.joint and design.cells_per_window <= _FEW_CELLS:
        return design
    events: dict[Kind, pl.DataFrame] = {"impression": impressions, "conversion": conversions}
    fields = {reference: locate(reference) for q in design.queries for reference in q.by if reference not in q.buckets}
    used = {reference: set(field_text(events[kind][name])) for reference, (kind, name) in fields.items()}
    return replace(design, queries=tuple(_narrowed(query, used) for query in design.queries))


def _narrowed(query: Query, used: Mapping[str, set[str]]) -> Query:
    keys = {
        reference: tuple(value for value in values if value in used.get(reference, values)) or values[:1]
        for reference, values in query.keys.items()
    }
    return replace(query, keys=keys, key_table=_narrowed_table(query.key_table, used) if query.key_table else None)


def _narrowed_table(table: KeyTable, used: Mapping[str, set[str]]) -> KeyTable:
    occurs = np.all([column.is_in(list(used[column.name])).to_numpy() for column in table.frame], axis=0)
    rows = np.flatnonzero(occurs).tolist() or [0]
    return replace(
        table,
        columns=tuple(tuple(column[row] for row in rows) for column in table.columns),
        cap_numbers=tuple(table.cap_numbers[row] for row in rows) if table.caps else (),
    )
