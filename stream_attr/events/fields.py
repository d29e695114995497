"""Takes one field out of a table: joins its columns and takes its `clean` steps. A row affects only itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.config.inputs import InputSettings
from stream_attr.core.arrays import Ints, Mask
from stream_attr.events.table import Table
from stream_attr.events.values.digits import plain_digits
from stream_attr.events.values.placeholders import is_placeholder
from stream_attr.events.values.text import clean_text
from stream_attr.release.matching import matches

ID_FIELDS = ("user_id", "id")
# Budgets are kept under these.
BUDGET_FIELDS = (*ID_FIELDS, "advertiser_id", "publisher_id")


class Cells(NamedTuple):
    # Text with null for empty, or a typed column of times or numbers.
    column: pl.Series
    # The rows that are empty because they held a placeholder, or a value named in `missing`. None if there is none.
    blanked: Mask | None
    # Whether a former spelling was kept where today's differs.
    kept_former: bool = False


class Field:
    def __init__(self, name: str, settings: InputSettings, *, is_text: bool) -> None:
        self.name, self.is_text = name, is_text
        self.cleaning = settings.cleaning(name)
        self._constant = settings.constants.get(name)
        self._own = settings.columns.get(name, (name,)) if self._constant is None else ()
        self.columns = (*self._own, *self.cleaning.fallback)
        self._named = name in settings.columns
        self._placeholders = name in ID_FIELDS and not settings.first_reading
        self._keeps_former = name in BUDGET_FIELDS and settings.keeps_former_ids
        self._decimal_comma = settings.dialect.decimal == "," and not is_text and name != "timestamp"

    def required(self, *, needed: bool) -> list[tuple[str, tuple[str, ...]]]:
        """The columns that a file must have, each with those that will do in its place.

        They are those that the settings name, and its own if nothing can stand in. A column that was renamed is a
        fallback, so a file needs only one of a field's choices.
        """
        fallback = self.cleaning.fallback
        stands_alone = not fallback and self.cleaning.default is None
        own = self._own if self._named or (needed and stands_alone) else ()
        return [(name, fallback) for name in own] + [(name, (*self._own[:1], *fallback)) for name in fallback]

    def read(self, table: Table, rows: Ints | None = None) -> Cells:
        """Of some rows, or of all. A number's default is left to whoever reads the number."""
        cells = self._read(table, rows)
        if not self._keeps_former or table.former.keys().isdisjoint(self.columns):
            return cells
        column, blanked, _ = self._read(as_formerly(table), rows)
        # A row that was unusable for want of this field has spent no budget. One without an event's id may have.
        if self.name != "id":
            unread = column.is_null().to_numpy() & (True if blanked is None else ~blanked)
            column = cells.column.zip_with(pl.Series(unread), column)
            if cells.blanked is not None:
                blanked = (cells.blanked & unread) | (False if blanked is None else blanked)
        return Cells(column, blanked, not column.equals(cells.column))

    def _read(self, table: Table, rows: Ints | None) -> Cells:
        count = table.height if rows is None else len(rows)
        choices = [
            [
                column if rows is None or count == table.height else column.rechunk().gather(rows)
                for name in names
                if (column := table.columns.get(name)) is not None
            ]
            for names in (self._own, *((name,) for name in self.cleaning.fallback))
        ]
        # Half of a joined field is none of it.
        choices = choices[1:] if len(choices[0]) < len(self._own) else choices
        choices = [parts for parts in choices if parts]
        if not choices:
            text = self._constant or (self.cleaning.default if self.is_text else None)
            return Cells(pl.repeat(text, count, dtype=pl.String, eager=True), None)
        if self._stays_typed(choices):
            return Cells(_first_filled([parts[0] for parts in choices]), None)
        blanked: list[pl.Series] = []
        column = _first_filled([self._join([self._text(part, table, blanked) for part in parts]) for parts in choices])
        empty = np.logical_or.reduce([each.to_numpy() for each in blanked]) if blanked else None
        if empty is not None:
            empty &= column.is_null().to_numpy()
        if self.cleaning.case:
            column = column.str.to_lowercase() if self.cleaning.case == "lower" else column.str.to_uppercase()
        if self.cleaning.default is not None and self.is_text:
            column = column.fill_null(self.cleaning.default)
        return Cells(column, empty)

    def excluded(self, table: Table) -> Mask:
        column = self.read(table).column
        text = column if column.dtype == pl.String else clean_text(column)
        found = is_among(text, self.cleaning.exclude)
        if self._keeps_former and table.former:
            today = self._read(table, None).column
            found |= is_among(today, self.cleaning.exclude) & today.is_not_null()
        return found.to_numpy()

    def _stays_typed(self, choices: list[list[pl.Series]]) -> bool:
        dtype = choices[0][0].dtype
        alike = all(len(parts) == 1 and parts[0].dtype == dtype for parts in choices)
        return not self.is_text and dtype != pl.String and alike and not self.cleaning.missing

    def _text(self, column: pl.Series, table: Table, blanked: list[pl.Series]) -> pl.Series:
        text = text_of(column, table)
        if self.cleaning.digits:
            written, text = text, plain_digits(text)
            if text.null_count() > written.null_count():
                blanked.append(text.is_null() & written.is_not_null())
        nothing = is_placeholder(text) if self._placeholders and not column.dtype.is_numeric() else None
        if self.cleaning.missing:
            named = is_among(text, self.cleaning.missing) & text.is_not_null()
            nothing = named if nothing is None else nothing | named
        if nothing is not None and nothing.any():
            blanked.append(nothing := nothing.fill_null(False))
            text = text.set(nothing, None)
        if self._decimal_comma and column.dtype.is_numeric():
            text = text.str.replace(".", ",", literal=True)
        return text

    def _join(self, parts: list[pl.Series]) -> pl.Series:
        if len(parts) == 1:
            return parts[0]
        if self.name == "timestamp":
            return pl.select(pl.concat_str(parts, separator=" ")).to_series()
        # The escapes keep ("a|b", "c") apart from ("a", "b|c").
        escaped = [part.str.replace_many({"\\": "\\\\", "|": "\\|"}) for part in parts]
        return pl.select(pl.concat_str(escaped, separator="|")).to_series()


def as_formerly(table: Table) -> Table:
    """The table as version 0.2 read it."""
    return replace(table, columns=table.columns | table.former, former={}, plain=False)


def text_of(column: pl.Series, table: Table) -> pl.Series:
    return column if table.plain and column.dtype == pl.String else clean_text(column)


def is_among(text: pl.Series, values: Sequence[str]) -> pl.Series:
    """In any letter case. "" stands for empty, and "*" for anything else."""
    values = [value.lower() for value in values]
    text = text.fill_null("")
    if any(value != value.upper() for value in values):
        text = text.str.to_lowercase()
    # A frame with gaps saves its whole numbers as 1.0.
    return matches(text, [*values, *(f"{value}.0" for value in values if value.removeprefix("-").isdecimal())])


def _first_filled(columns: list[pl.Series]) -> pl.Series:
    if len(columns) == 1:
        return columns[0]
    return pl.select(
        pl.coalesce(each.fill_nan(None) if each.dtype.is_float() else each for each in columns)
    ).to_series()
