"""How a `where` and `attribution.holdout` test an event's fields."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from stream_attr.core.arrays import Mask

ANY_VALUE = "*"


def field_text(column: pl.Series) -> pl.Series:
    """A field as keys and filters see it."""
    if column.dtype == pl.Int64:
        return column.cast(pl.Datetime("us")).dt.strftime("%Y-%m-%dT%H:%M:%S%.fZ")
    if column.dtype == pl.Float64:
        return column.cast(pl.String).str.strip_suffix(".0")
    return column.fill_null("")


def matches(text: pl.Series, allowed: Sequence[str]) -> pl.Series:
    listed = text.is_in(list(allowed))
    return listed | (text != "") if ANY_VALUE in allowed else listed


def passing(events: pl.DataFrame, conditions: Sequence[tuple[str, Sequence[str]]]) -> Mask:
    """Marks the events in which each of these fields has one of its values."""
    keep = np.ones(events.height, dtype=np.bool_)
    for name, allowed in conditions:
        keep &= matches(field_text(events[name]), allowed).fill_null(False).to_numpy()
    return keep


def withheld(impressions: pl.DataFrame, holdout: Mapping[str, Sequence[str]]) -> Mask:
    """Marks the rows of ads that a control group was not shown."""
    return passing(impressions, list(holdout.items())) if holdout else np.zeros(impressions.height, dtype=np.bool_)
