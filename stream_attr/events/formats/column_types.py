"""Gives a typed column the values that its declared type means, where Polars' own reading falls short.

A column may be nested, and has one declaration for each of its leaves. A leaf of a type that is no id, time or amount
becomes a *refusal*: an empty column whose type carries the name, so that only a path which ends there is refused.
"""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import polars as pl

DATE, INSTANT, UUID, VARIANT, WIDE_DECIMAL = "DATE", "INT96", "UUID", "VARIANT", "wide DECIMAL"
_REFUSAL = "\0"
_PLAIN_EXTENSIONS = {"arrow.json": None, "arrow.uuid": UUID}


class Declared(NamedTuple):
    name: str
    scale: int = 0


class Spelling(NamedTuple):
    # As version 0.2 read it.
    former_ids: bool = False
    former_times: bool = False
    decimal_comma: bool = False


def count_leaves(dtype: Any) -> int:
    if isinstance(dtype, pl.Struct):
        return sum(count_leaves(field.dtype) for field in dtype.fields)
    if isinstance(dtype, pl.Map):
        return count_leaves(dtype.key) + count_leaves(dtype.value)
    if isinstance(dtype, pl.BaseExtension):
        return count_leaves(dtype.ext_storage())
    return count_leaves(dtype.inner) if isinstance(dtype, pl.List | pl.Array) else 1


def refused_type(dtype: pl.DataType) -> str | None:
    names = dtype.categories.to_list() if isinstance(dtype, pl.Enum) and len(dtype.categories) == 2 else [None]
    return names[1] if names[0] == _REFUSAL else None


def retyped(column: pl.Series, declared: Sequence[Declared | None], spelling: Spelling) -> pl.Series:
    """The column itself if nothing in it needs a change. Without declarations, Polars' types alone decide."""
    change = _change(pl.first(), column.dtype, iter(declared) if declared else repeat(None), spelling)
    return column if change is None else column.to_frame().select(change).to_series().alias(column.name)


def _change(column: pl.Expr, dtype: Any, leaves: Iterator[Declared | None], spelling: Spelling) -> pl.Expr | None:
    if isinstance(dtype, pl.Struct):
        changes = {
            each.name: _change(column.struct[n], each.dtype, leaves, spelling) for n, each in enumerate(dtype.fields)
        }
        changed = [change.alias(name) for name, change in changes.items() if change is not None]
        return column.struct.with_fields(changed) if changed else None
    if isinstance(dtype, pl.Map):
        entry = pl.Struct({"key": dtype.key, "value": dtype.value})
        entries = _change(column.map.entries(), pl.List(entry), leaves, spelling)
        return None if entries is None else entries.list.to_map()
    if isinstance(dtype, pl.List | pl.Array):
        inner = _change(pl.element(), dtype.inner, leaves, spelling)
        return None if inner is None else (column.arr.to_list() if dtype == pl.Array else column).list.eval(inner)
    declared = [next(leaves) for _ in range(count_leaves(dtype))]
    if not isinstance(dtype, pl.BaseExtension):
        return _change_leaf(column, dtype, declared[0], spelling)
    name, stored = _PLAIN_EXTENSIONS.get(dtype.ext_name(), dtype.ext_name()), column.ext.storage()
    change = _change_leaf(stored, dtype.ext_storage(), Declared(name) if name else None, spelling)
    return stored if change is None else change


def _change_leaf(column: pl.Expr, dtype: Any, declared: Declared | None, spelling: Spelling) -> pl.Expr | None:
    name = "Duration" if dtype == pl.Duration else declared.name if declared else None
    if name is None:
        return None
    if name == INSTANT:
        is_local = dtype == pl.Datetime and not dtype.time_zone
        return column.dt.replace_time_zone("UTC") if is_local and not spelling.former_times else None
    if name == DATE:
        return column.dt.date() if dtype == pl.Datetime and not spelling.former_ids else None
    if name == UUID:
        digits = column.bin.encode("hex")
        groups = (digits.str.slice(*group) for group in ((0, 8), (8, 4), (12, 4), (16, 4), (20, 12)))
        return None if spelling.former_ids else pl.concat_str(groups, separator="-")
    if declared and name == WIDE_DECIMAL:
        spell = partial(_decimals, declared.scale, "," if spelling.decimal_comma else ".")
        return column.map_batches(spell, pl.String, is_elementwise=True)
    return column.is_null().cast(pl.String).cast(pl.Enum([_REFUSAL, name]), strict=False)


def _decimals(scale: int, mark: str, column: pl.Series) -> pl.Series:
    def spell(value: bytes) -> str:
        digits = format(Decimal(f"{int.from_bytes(value, signed=True)}e-{scale}"), "f")
        return digits.rstrip("0").removesuffix(".").replace(".", mark) if scale else digits

    # A longer value is past any precision that is accepted, and one that is no number makes its row unusable.
    texts = [None if value is None else spell(value) if len(value) <= 64 else "NaN" for value in column]
    return pl.Series(texts, dtype=pl.String)
