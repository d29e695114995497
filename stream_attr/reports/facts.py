"""A table of public facts, such as spend, that released sums are divided by.

A row of the table is about one day and some key fields. Without a date it is about all the time that is shown.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from stream_attr.config.inputs import Dialect, InputSettings
from stream_attr.config.model import Config
from stream_attr.errors import InputError, excerpt
from stream_attr.events.formats.registry import Source, blaming, read_pieces
from stream_attr.events.table import Request, as_text
from stream_attr.events.values.numbers import read_numbers
from stream_attr.events.values.reading import Reading
from stream_attr.events.values.times import read_times
from stream_attr.release.matching import matches
from stream_attr.release.metrics import metric_named
from stream_attr.reports.clicks import of_any_kind
from stream_attr.reports.dates import calendar_span, for_instants, opens_day
from stream_attr.reports.keys import OWN_FIELDS, fields_of, key_columns, same_field
from stream_attr.reports.released import Filter, Measure, Released

_AMOUNTS = ("spend", "impressions", "clicks")
_DATE = "date"
_KEY_NUMBER = " key number"
_MOST_ROWS = 10_000_000


@dataclass(frozen=True)
class Facts:
    # The amounts, the key fields as `same_field` spells them, and a number for each distinct key. It may have a
    # `date`, the start of a day, and is then sorted by that.
    table: pl.DataFrame
    zone: str
    # For the operator.
    notes: Sequence[str] = ()

    @property
    def amounts(self) -> list[str]:
        return [name for name in _AMOUNTS if name in self.table]

    @property
    def dated(self) -> bool:
        return _DATE in self.table

    def lacking(self, by: Sequence[str], where: Filter) -> list[str]:
        """The fields that a query needs and the table lacks. Spend cannot depend on what was later bought."""
        needed = [*map(same_field, by), *(field for field, _ in where if not field.startswith("conversion."))]
        return [field for field in needed if field not in self.table]

    def attach(self, rows: pl.DataFrame, where: Filter) -> pl.DataFrame:
        """One query's rows for the days that the table covers, with a column for each amount.

        `matched` says whether the table has a row's key. Without dates, every window gets the key's whole amount.
        """
        by = fields_of(rows)
        if self.lacking(by, where):
            return rows.clear()
        table, known = self.table, self._keys
        if _DATE in table:
            first, end = table[_DATE][0], calendar_span(table[_DATE][-1], "day", self.zone)[1]
            rows = rows.filter(pl.col("window_start") >= first, pl.col("window_end") <= end)
        for field, allowed in where:
            known = known.filter(matches(known[field], allowed)) if field in known else known
        if rows.is_empty():
            return rows
        # Which row a fact belongs to depends on the declared keys. `declared` is the first release with the same ones.
        declared = rows.group_by("release").agg(pl.col("key").unique(maintain_order=True).str.join(""))
        declared = declared.select("release", declared=pl.col("release").min().over("key"))
        rows = rows.join(declared, on="release", maintain_order="left")
        examples = rows.filter(pl.col("release") == pl.col("declared")).select("declared", "key").unique()
        places = pl.concat(
            _places(known, own["key"], by).with_columns(declared=pl.lit(release, pl.Int64))
            for (release,), own in examples.partition_by("declared", as_dict=True).items()
        )
        listed = places.select("declared", "key").unique().with_columns(matched=True)
        rows = rows.join(listed, on=["declared", "key"], how="left", maintain_order="left")
        if _DATE in table:
            windows = rows.select("window_start", "window_end", "declared").unique().sort("window_start")
            table = table.filter(pl.col(_DATE).is_between(windows["window_start"][0], windows["window_end"][-1]))
            table = table.join_asof(windows, left_on=_DATE, right_on="window_start")
            table = table.filter(pl.col(_DATE) < pl.col("window_end")).join(places, on=["declared", _KEY_NUMBER])
        else:
            table = table.join(places, on=_KEY_NUMBER)
        row = ["key", "window_start" if _DATE in table else "declared"]
        sums = table.group_by(row).agg(pl.col(self.amounts).sum())
        rows = rows.join(sums, on=row, how="left", maintain_order="left").drop("declared")
        return rows.with_columns(pl.col(self.amounts).fill_null(0.0), pl.col("matched").fill_null(False))

    @cached_property
    def _keys(self) -> pl.DataFrame:
        return self.table.filter(pl.col(_KEY_NUMBER).is_first_distinct()).drop(_DATE, *_AMOUNTS, strict=False)

    def sums(self, rows: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
        """The amounts of each group of attached rows that is made of whole facts. A fact is never cut in two."""
        if self.dated:
            start, end = (for_instants(rows[name], lambda at: opens_day(at, self.zone)) for name in ("start", "end"))
            return rows.filter((start & end).cast(pl.Boolean)).group_by(by).agg(pl.col(self.amounts).sum())
        # Without dates, a group needs all of its owner's windows, and the same facts in each.
        amounts = pl.col(self.amounts)
        windows = rows.group_by(*by, "window_start", "shown_windows").agg(amounts.sum().round_sig_figs(12))
        whole = (pl.len() == pl.col("shown_windows")) & pl.all_horizontal(amounts.n_unique() == 1)
        return windows.filter(whole.over(by)).group_by(by).agg(amounts.first())


def spent_on(measure: Measure) -> Filter:
    """The filter for a measure's facts. The same spend buys an ad's views and its clicks."""
    return of_any_kind(measure.where) if metric_named(measure.metric).counts_impressions else measure.where


def _places(known: pl.DataFrame, keys: pl.Series, by: Sequence[str]) -> pl.DataFrame:
    """For each key of the facts, the `key` of the row that counts it: its own, or else a row for all the others."""
    spelled, named = key_columns(keys, by), dict[str, list[str]]()
    for name in by:
        named.setdefault(same_field(name), []).append(name)
    rows = keys.to_frame("key").with_columns(
        **{field: spelled.select(pl.coalesce(names)).to_series() for field, names in named.items()}
    )
    shapes = rows.select(pl.col(field).is_not_null() for field in named).unique().rows() if named else [()]
    found = []
    for shape in sorted(shapes, key=lambda shape: (sum(shape), shape), reverse=True):
        given = dict(zip(named, shape, strict=True))
        alike = rows.filter(True, *(pl.col(field).is_not_null() == has for field, has in given.items()))
        on = [field for field, has in given.items() if has]
        pairs = known.join(alike, on=on) if on else known.join(alike, how="cross")
        found.append(pairs.select(_KEY_NUMBER, "key"))
    return pl.concat(found).unique(_KEY_NUMBER, keep="first")


def read_facts(given: str | os.PathLike[str] | pl.DataFrame, released: Released, config: Config) -> Facts:
    source = Source("the frame of facts", given) if isinstance(given, pl.DataFrame) else Source(str(given), Path(given))
    references = [*fields_of(released.rows), *(field for measure in released.measures for field, _ in measure.where)]
    # A column may be called `impression.campaign`, or just `campaign`.
    spellings = {reference.partition(".")[2]: same_field(reference) for reference in references if "." in reference}
    spellings |= {reference: same_field(reference) for reference in references if reference not in OWN_FIELDS}
    spellings |= {"day": _DATE, "cost": "spend"} | {name: name for name in (_DATE, *_AMOUNTS)}
    with blaming(source):
        columns, doubt_points = _read_columns(source, list(spellings))
        found = {spellings[name]: columns[name] for name in spellings if name in columns}
        if not found.keys() & set(_AMOUNTS):
            raise InputError("It has no rows with spend, impressions or clicks. Give a column one of these names.")
        dialect = replace(config.inputs["conversion"].dialect, timezone=released.zone, time_format=None)
        table = pl.DataFrame({name: _parsed(name, column, dialect, doubt_points) for name, column in found.items()})
    fields = [name for name in table.columns if name not in (_DATE, *_AMOUNTS)]
    table = table.with_row_index(_KEY_NUMBER).with_columns(pl.col(_KEY_NUMBER).first().over(fields or pl.lit(0)))
    facts = Facts(table.sort(_DATE, maintain_order=True) if _DATE in table else table, released.zone)
    return replace(facts, notes=_notes(facts, source.label, released))


def _read_columns(source: Source, names: Sequence[str]) -> tuple[dict[str, pl.Series], bool]:
    parts, doubt_points, line, height = [], False, 1, 0
    for piece in read_pieces(source, Request(tuple(names)), InputSettings()):
        table, line = piece.parse(), line + piece.skipped
        for broken in table.broken:
            if not table.is_filler(broken.original):
                raise InputError(f"On line {line + broken.line}, {broken.detail}.")
        if (height := height + table.height) > _MOST_ROWS:
            raise InputError(f"It has over {_MOST_ROWS:,} rows. Add them up by day and key first.")
        parts.append(pl.DataFrame({name: _plain(column) for name, column in table.columns.items()}))
        doubt_points, line = doubt_points or table.doubt_points, line + table.lines
    whole = pl.concat([part for part in parts if part.height] or [pl.DataFrame()], how="diagonal_relaxed")
    if whole.width:
        whole = whole.filter(pl.any_horizontal(pl.all().cast(pl.String) != ""))
    return {column.name: column for column in whole if column.null_count() < len(column)}, doubt_points


def _plain(column: pl.Series) -> pl.Series:
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return column
    return as_text(column).str.strip_chars().str.normalize("NFC")


def _parsed(name: str, column: pl.Series, dialect: Dialect, doubt_points: bool) -> pl.Series:
    if name == _DATE:
        days = _settled(
            column,
            "date_order",
            lambda order: read_times(column, replace(dialect, date_order=order), 0),
            "Write dates as 2026-01-31, and leave out any row of totals.",
        )
        return for_instants(days, lambda instant: calendar_span(instant, "day", dialect.timezone)[0])
    if name in _AMOUNTS:
        remedy = "Write numbers as 1234.50."
        return _settled(column, "decimal", lambda mark: read_numbers(column, mark, doubt_points), remedy)
    return as_text(column).fill_null("")


def _settled(column: pl.Series, setting: str, read: Callable[[str | None], Reading], remedy: str) -> pl.Series:
    """Rows such as 13/01/2026 or 12,50 settle how the doubtful ones are read, if they all agree."""
    reading = read(None)
    proofs = {value for proved, value in reading.evidence if proved == setting and value != "assumed"}
    if len(proofs) == 1:
        reading = read(proofs.pop())
    for reason, faulty in reading.faults.items():
        if faulty.any():
            value = column[int(np.argmax(faulty))]
            problem = "can be read in two ways" if reason.startswith("ambiguous") else "cannot be read"
            raise InputError(f"{excerpt(value or '')} in the column {column.name!r} {problem}. {remedy}")
    return pl.Series(reading.values)


def _notes(facts: Facts, label: str, released: Released) -> list[str]:
    notes = []
    if not facts.dated:
        notes.append(f"Note: {label} has no `date`, so its amounts are taken to be for all the windows shown together.")
    for (number,), rows in sorted(released.rows.select("measure", "key").partition_by("measure", as_dict=True).items()):
        measure = released.measures[number]
        if metric_named(measure.metric).adds_up and (lacking := facts.lacking(fields_of(rows), spent_on(measure))):
            notes.append(f"Note: {label} has no column for {lacking[0]}, so {measure.query!r} is not divided by it.")
    return notes
