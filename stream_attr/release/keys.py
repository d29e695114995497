"""Keys as tables of text, and as the JSON objects that rows publish. Null stands for "the rest"."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.core.columns import json_object, json_string
from stream_attr.core.numbering import number_rows


@dataclass(frozen=True)
class KeyTable:
    """The distinct combinations of some fields' values that a query publishes, in their order."""

    fields: tuple[str, ...]
    columns: tuple[tuple[str, ...], ...]
    # The distinct value caps, and each row's position among them. Both are empty where the query's cap holds for all.
    caps: tuple[Fraction, ...] = ()
    cap_numbers: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.columns[0])

    @cached_property
    def frame(self) -> pl.DataFrame:
        return text_frame(dict(zip(self.fields, self.columns, strict=True)))

    @cached_property
    def cap_of_row(self) -> Ints:
        return np.array(self.cap_numbers, dtype=np.int64)


def text_frame(columns: Mapping[str, Sequence[str | None]]) -> pl.DataFrame:
    return pl.DataFrame([pl.Series(name, values, pl.String) for name, values in columns.items()])


def crossed(keys: pl.DataFrame, values: Mapping[str, Sequence[str]]) -> pl.DataFrame:
    """Each key with every combination of these fields' values. A frame without columns stands for the empty key."""
    for name, listed in values.items():
        column = text_frame({name: listed})
        keys = keys.join(column, how="cross", maintain_order="left_right") if keys.width else column
    return keys


def find_rows(table: pl.DataFrame, wanted: pl.DataFrame) -> Ints:
    """The position in `table`, whose rows are distinct, of each wanted row. It is -1 where there is none."""
    wanted = wanted[table.columns]
    own, theirs = number_rows(table, wanted.fill_null(""))
    position = np.full(table.height + 1, -1)
    position[own] = np.arange(table.height)
    found: Ints = position[theirs]
    for column in wanted:
        if column.has_nulls():
            found[column.is_null().to_numpy()] = -1
    return found


def key_text(by: Sequence[str], values: Sequence[pl.Expr]) -> pl.Expr:
    members = zip(by, values, strict=True)
    return json_object([(reference, json_string(value).fill_null("null")) for reference, value in members])


def spell_keys(by: Sequence[str], keys: pl.DataFrame) -> pl.Series:
    """The JSON of each row. Without fields there is one key, the empty one."""
    return keys.select(key=key_text(by, [pl.lit(keys[reference]) for reference in by])).to_series()


def spell_each_once(by: Sequence[str], keys: pl.DataFrame) -> pl.Expr:
    """The same, for rows among which keys repeat."""
    if not by:
        return pl.lit("{}")
    values = keys[list(by)]
    numbers, _ = number_rows(values)
    sample = np.empty(numbers.max(initial=-1) + 1, dtype=np.int64)
    sample[numbers] = np.arange(len(numbers))
    return pl.lit(spell_keys(by, values[sample]).gather(numbers))


def parse_keys(by: Sequence[str], texts: pl.Series) -> pl.DataFrame:
    if not by:
        return pl.DataFrame()
    return texts.str.json_decode(pl.Struct(dict.fromkeys(by, pl.String))).struct.unnest()
