"""Follows a dotted path through typed lists, maps and structs, as json/record.py does through JSON."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.events.formats.header import locate
from stream_attr.events.table import as_text
from stream_attr.events.values.inner_text import position_in_list

# A column of single values, and the path that is left to follow in it as JSON text, if any.
Found = tuple[pl.Series, str | None]


class _Pairs(NamedTuple):
    """All rows' pairs, one after another."""

    keys: pl.Series
    values: pl.Series
    row_ends: Ints


class PathFinder:
    """Serves one table. It unpacks each list of pairs once, however many paths lead through it."""

    def __init__(self) -> None:
        self._pairs: dict[int, tuple[pl.Series, _Pairs]] = {}

    def follow(self, column: pl.Series, path: str | None, comma_decimal: bool) -> Found | None:
        """None if the column's type has no single value at that path."""
        dtype = column.dtype
        if path is None:
            return None if dtype.is_nested() or isinstance(dtype, pl.Map | pl.Object) else (column, None)
        if dtype in (pl.String, pl.Binary, pl.Null):
            return column if dtype == pl.String else as_text(column), path
        if isinstance(dtype, pl.Struct):
            field = locate([field.name for field in dtype.fields], path)
            return field and self.follow(column.struct[field.position], field.path, comma_decimal)
        if not isinstance(dtype, pl.List | pl.Array | pl.Map):
            return None
        head, dot, rest = path.partition(".")
        if (position := position_in_list(head)) is not None and not isinstance(dtype, pl.Map):
            return self.follow(
                _as_list(column).list.get(position, null_on_oob=True), rest if dot else None, comma_decimal
            )
        if (value := self._value_of(column, head)) is None:
            return None
        if isinstance(value.dtype, pl.Struct) and not dot:
            return _first_typed_value(value, comma_decimal)
        return self.follow(value, rest if dot else None, comma_decimal)

    def _value_of(self, column: pl.Series, key: str) -> pl.Series | None:
        if id(column) not in self._pairs:
            lists = _as_list(column)
            pairs = lists.explode(empty_as_null=False, keep_nulls=False)
            if not isinstance(pairs.dtype, pl.Struct) or not {"key", "value"} <= set(pairs.struct.fields):
                return None
            keys, ends = pairs.struct["key"], np.cumsum(lists.list.len().fill_null(0).to_numpy(), dtype=np.int64)
            if keys.dtype.is_nested():
                return None
            # Holding the column keeps its id from being used again.
            self._pairs[id(column)] = column, _Pairs(as_text(keys), pairs.struct["value"], ends)
        keys, values, ends = self._pairs[id(column)][1]
        matches = np.flatnonzero(keys.eq_missing(key).to_numpy())[::-1]
        # Of a row's pairs with this key, the first is written last.
        chosen = np.full(len(column), -1)
        chosen[np.searchsorted(ends, matches, side="right")] = matches
        return values.gather(pl.Series(chosen).set(pl.Series(chosen < 0), None))


def _as_list(column: pl.Series) -> pl.Series:
    if isinstance(column.dtype, pl.Map):
        return column.map.entries()
    return column.arr.to_list() if isinstance(column.dtype, pl.Array) else column


def _first_typed_value(value: pl.Series, comma_decimal: bool) -> Found | None:
    """GA4 keeps a value in one of `string_value`, `int_value` and so on."""
    parts = [part for part in value.struct.unnest() if part.name.endswith("_value") and not part.dtype.is_nested()]
    texts = [
        as_text(part).str.replace(".", ",", literal=True) if comma_decimal and part.dtype.is_float() else as_text(part)
        for part in [part for part in parts if part.null_count() < len(part)] or parts[:1]
    ]
    return (pl.select(pl.coalesce(texts)).to_series(), None) if texts else None
