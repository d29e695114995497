"""Reads a column of times. Each value is judged by itself and by the settings alone."""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial

import numpy as np
import polars as pl

from stream_attr.config.inputs import COMPACT_FORMAT, UNIX_FORMATS, Dialect
from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import DAY, EARLIEST, LATEST, SECOND
from stream_attr.core.columns import integers
from stream_attr.events.table import as_text
from stream_attr.events.values.civil import (
    AMBIGUOUS_DATE,
    AMBIGUOUS_ZONE,
    NO_OFFSET,
    REPEATED_HOUR,
    SKIPPED_HOUR,
    UNREADABLE,
    Civil,
    localize,
    to_instants,
)
from stream_attr.events.values.patterns import read_by_pattern
from stream_attr.events.values.reading import Reading
from stream_attr.events.values.whole_days import at_end_of_day
from stream_attr.events.values.written_times import read_fixed_iso, read_written
from stream_attr.events.values.zones import read_with_zones, with_year_before_time

# Without a stated unit, a number below 10**11 is in seconds, and each further thousandfold is the next unit.
_UNIT_EDGES = np.array([10**11, 10**14, 10**17])
_NANOSECONDS = np.array(list(UNIX_FORMATS.values()))
# In a report on later years, a Unix time before 1980 is something else, such as a spreadsheet's day number.
_YEAR_1980 = 315_532_800 * SECOND
# A spreadsheet shows a long number as 1.76723E+12, and saves it so, hours away from the truth.
_SHORTENED = re.compile(r"\d\.\d{0,5}E\+\d\d")
# A spreadsheet counts days from 1899-12-30. These are the years 1982 to 2064.
_FIRST_DAY_NUMBER, _LAST_DAY_NUMBER, _DAY_NUMBER_OF_1970 = 30_000, 60_000, 25_569
_MARKS = {
    "skipped_hour": SKIPPED_HOUR,
    "repeated_hour": REPEATED_HOUR,
    "ambiguous_date": AMBIGUOUS_DATE,
    "ambiguous_zone": AMBIGUOUS_ZONE,
}


def read_times(column: pl.Series, dialect: Dialect, period_start: int) -> Reading:
    reading = Reading(np.empty(0))
    modern = period_start > _YEAR_1980
    if column.dtype in (pl.Datetime, pl.Date):
        instants = column.cast(pl.Datetime("us"), strict=False).to_physical().fill_null(UNREADABLE).to_numpy()
        instants = instants if getattr(column.dtype, "time_zone", None) else localize(instants, dialect)
    elif dialect.time_format and "%" in dialect.time_format:
        instants = _read_pattern(as_text(column), dialect, dialect.time_format)
    else:
        instants = _read_any(column, dialect, modern, reading.evidence)
    if dialect.whole_days == "end":
        instants = at_end_of_day(instants, dialect.timezone)
    reading.values = instants
    if len(instants) and (instants.min() < EARLIEST or instants.max() >= LATEST):
        reading.faults = {reason: instants == mark for reason, mark in _MARKS.items()}
        reading.faults["bad_timestamp"] = (instants < EARLIEST) | (instants >= LATEST)
    return reading


def is_shortened(text: str) -> bool:
    return bool(_SHORTENED.fullmatch(text))


def _read_any(column: pl.Series, dialect: Dialect, modern: bool, evidence: set[tuple[str, str]]) -> Ints:
    column = column if column.dtype.is_integer() else as_text(column)
    if column.dtype == pl.String and len(column) and ":" in (column[0] or ""):
        instants = read_fixed_iso(column, dialect)
        if (instants != UNREADABLE).all():
            return instants
    whole = column.cast(pl.Int64, strict=False)
    if not whole.has_nulls():
        return _read_integers(whole.to_numpy(), dialect, modern)
    instants = np.full(len(column), UNREADABLE)
    numeric = whole.is_not_null().to_numpy()
    instants[numeric] = _read_integers(whole.drop_nulls().to_numpy(), dialect, modern)
    readers: list[Callable[[pl.Series], Ints]] = [
        lambda text: read_fixed_iso(text, dialect),
        lambda text: _read_decimals(text, dialect, modern),
        lambda text: read_with_zones(text, dialect, partial(_read_spelled, evidence=evidence)),
        lambda text: read_written(text, dialect, evidence),
        lambda text: read_with_zones(with_year_before_time(text), dialect, partial(read_written, evidence=evidence)),
        lambda text: read_written(with_year_before_time(text), dialect, evidence),
    ]
    for reader in readers:
        rows = np.flatnonzero(~numeric & (instants == UNREADABLE))
        if len(rows):
            instants[rows] = reader(as_text(column if len(rows) == len(column) else column.gather(rows)))
    return instants


def _read_spelled(text: pl.Series, dialect: Dialect, evidence: set[tuple[str, str]]) -> Ints:
    instants = read_fixed_iso(text, dialect)
    if len(rows := np.flatnonzero(instants == UNREADABLE)):
        instants[rows] = read_written(text.gather(rows), dialect, evidence)
    return instants


def _read_integers(numbers: Ints, dialect: Dialect, modern: bool) -> Ints:
    if dialect.time_format == COMPACT_FORMAT:
        return _read_compact(numbers, dialect)
    low, high = (int(numbers.min()), int(numbers.max())) if len(numbers) else (0, 0)
    if dialect.time_format is None and dialect.unix_times != "local" and _YEAR_1980 // 1000 <= low <= high < 10**13:
        return numbers * 1000
    instants = _from_unix(numbers, 0, dialect, modern)
    for digits in () if dialect.time_format else (8, 12, 14, 17) if modern else (14, 17):
        # As Unix times, numbers of these lengths that open with a recent year lie before 1977 or after 2500.
        first, last = 1970 * 10 ** (digits - 4), 2100 * 10 ** (digits - 4)
        if low < last and high >= first:
            rows = np.flatnonzero((numbers >= first) & (numbers < last))
            instants[rows] = _read_compact(numbers[rows] * 10 ** (17 - digits), dialect)
    return instants


def _from_unix(whole: Ints, billionths: Ints | int, dialect: Dialect, modern: bool) -> Ints:
    if dialect.time_format in UNIX_FORMATS:
        unit = np.full(len(whole), UNIX_FORMATS[dialect.time_format])
    else:
        unit = _NANOSECONDS[np.searchsorted(_UNIT_EDGES, np.abs(whole), side="right")]
    instants = np.where(unit == 1, whole // 1000, whole * (unit // 1000) + billionths * unit // 10**12)
    sensible = np.abs(whole * (unit / 1000)) < LATEST
    if modern and not dialect.time_format:
        sensible &= instants > _YEAR_1980
    instants = np.where(sensible, instants, UNREADABLE)
    if dialect.unix_times == "local":
        instants[sensible] = localize(instants[sensible], dialect)
    is_day = (whole >= _FIRST_DAY_NUMBER) & (whole < _LAST_DAY_NUMBER)
    if modern and not dialect.time_format and is_day.any():
        # A spreadsheet keeps milliseconds, and what its fraction says beyond them is rounding.
        milliseconds = (billionths * (DAY // 1000) + 10**9 // 2) // 10**9
        wall = (np.where(is_day, whole, 0) - _DAY_NUMBER_OF_1970) * DAY + milliseconds * 1000
        instants[is_day] = localize(wall[is_day], dialect)
    return instants


def _read_compact(numbers: Ints, dialect: Dialect) -> Ints:
    month, day, hour, minute, second = (numbers // 10**shift % 100 for shift in (11, 9, 7, 5, 3))
    offset = np.full(len(numbers), NO_OFFSET)
    return to_instants(
        Civil(numbers // 10**13, month, day, hour, minute, second, numbers % 1000 * 1000, offset), dialect
    )


def _read_decimals(text: pl.Series, dialect: Dialect, modern: bool) -> Ints:
    exponents = np.flatnonzero(text.str.contains(r"^[0-9]\.?[0-9]{0,25}[eE]\+?[01]?[0-9]$").fill_null(False).to_numpy())
    if len(exponents):
        text = text.clone().scatter(
            exponents, pl.Series([_spelled_out(n) for n in text.gather(exponents)], dtype=pl.String)
        )
    parts = text.str.extract_groups(r"^([0-9]{1,19})[.,]([0-9]*)$").struct.unnest()
    whole = parts["1"].cast(pl.Int64, strict=False)
    billionths = integers(parts["2"].fill_null("").str.pad_end(9, "0").str.head(9))
    numbers = whole.fill_null(0).to_numpy()
    instants = np.where(
        billionths == 0, _read_integers(numbers, dialect, modern), _from_unix(numbers, billionths, dialect, modern)
    )
    return np.where(whole.is_null().to_numpy(), UNREADABLE, instants)


def _spelled_out(number: str) -> str | None:
    if _SHORTENED.fullmatch(number):
        return None
    return format(Decimal(number), ".9f")


def _read_pattern(text: pl.Series, dialect: Dialect, pattern: str) -> Ints:
    instants = read_by_pattern(text, dialect, pattern)
    # A time that ends in Z can only be ISO, whatever the pattern is for the others.
    rows = np.flatnonzero((instants == UNREADABLE) & text.str.ends_with("Z").fill_null(False).to_numpy())
    if len(rows):
        instants[rows] = read_written(text.gather(rows), dialect, set())
    return instants
