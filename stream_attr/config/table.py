"""Typed access to one table of settings, with errors that name the setting."""

import math
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, time
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar
from zoneinfo import ZoneInfo, available_timezones

from stream_attr.core.calendar import DAY, FOREVER, SECOND, Span, to_instant
from stream_attr.errors import ConfigError, excerpt, suggestion

Choice = TypeVar("Choice", bound=str)
_SPAN = re.compile(r"(\d{1,15}(?:\.\d{1,9})?) ?(ms|s|m|h|d|w|mo)", re.ASCII)
_FIXED_UNITS = {"ms": 1000, "s": SECOND, "m": 60 * SECOND, "h": 3600 * SECOND, "d": DAY, "w": 7 * DAY}
_LONGEST_SPAN = 36_600 * DAY


class FromEnvironment(str):
    """A value that is text only because the environment has no other type."""


def clean(text: str) -> str:
    """The form that event fields take too, so that equal-looking text is equal."""
    return unicodedata.normalize("NFC", text.strip())


class Table:
    def __init__(self, name: str, values: Mapping[str, Any], folder: Path, known: Iterable[str] | None = None) -> None:
        self.name = name
        self.values = values
        self._folder = folder
        for key in values if known is not None else ():
            if known is not None and key not in known:
                raise ConfigError(f"Unknown setting {excerpt(self.label(key))}. {suggestion(key, known)}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def label(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def wrong(self, key: str, expected: str) -> ConfigError:
        if key not in self:
            return ConfigError(f"{self.label(key)} is missing. Set it to {expected}.")
        return ConfigError(f"{self.label(key)} must be {expected}, not {excerpt(self.values[key])}.")

    def typed(self, key: str, default: Any = None) -> Any:
        """The value, with text from the environment read as TOML where it is TOML."""
        value = self.values.get(key, default)
        if isinstance(value, FromEnvironment):
            try:
                return tomllib.loads(f"value = {value}")["value"]
            except (ValueError, RecursionError):
                pass
        return value

    def table(self, key: str, known: Iterable[str] | None = None) -> "Table":
        value = self.typed(key, {})
        if not isinstance(value, dict):
            raise self.wrong(key, "a table")
        return Table(self.label(key), value, self._folder, known)

    def flattened(self, key: str) -> "Table":
        """A table whose keys hold dots, whether or not they were quoted."""

        def leaves(prefix: str, values: Mapping[str, Any]) -> Iterable[tuple[str, Any]]:
            for name, value in values.items():
                yield from (
                    leaves(f"{prefix}{name}.", value) if isinstance(value, dict) else [(clean(prefix + name), value)]
                )

        return Table(self.label(key), dict(leaves("", self.table(key).values)), self._folder)

    def text(self, key: str, default: str | None = None) -> str:
        value = self.values.get(key, default)
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            raise self.wrong(key, "text in quotes")
        return clean(value)

    def optional_text(self, key: str) -> str | None:
        return self.text(key) if key in self else None

    def secret(self, key: str) -> str | None:
        value = self.values.get(key)
        if value is not None and not isinstance(value, FromEnvironment):
            variable = "STREAM_ATTR_" + self.label(key).replace(".", "__").upper()
            raise ConfigError(f"{self.label(key)} is a secret. Remove it from the file and set {variable}.")
        return None if value is None else str(value)

    def choice(self, key: str, options: Sequence[Choice], default: Choice | None = None) -> Choice:
        value = self.values.get(key, default)
        for option in options:
            if isinstance(value, str) and option.lower() == value.strip().lower():
                return option
        error = self.wrong(key, f"one of {', '.join(map(repr, options))}")
        hint = suggestion(value, options) if isinstance(value, str) else ""
        raise ConfigError(f"{error} {hint}") if hint.startswith("Did") else error

    def optional_choice(self, key: str, options: Sequence[Choice]) -> Choice | None:
        return self.choice(key, options) if key in self else None

    def flag(self, key: str) -> bool:
        value = self.typed(key, False)
        if not isinstance(value, bool):
            raise self.wrong(key, "true or false, without quotes")
        return value

    def number(self, key: str, low: float, high: float, default: float | None = None) -> Fraction:
        value = as_fraction(self.typed(key, default))
        if value is None or not Fraction(str(low)) <= value <= Fraction(str(high)):
            raise self.wrong(key, f"a number from {low:g} to {high:g}, without quotes")
        return value

    def whole(self, key: str, low: int, high: int, default: int | None = None) -> int:
        value = as_fraction(self.typed(key, default))
        if value is None or value.denominator != 1 or not low <= value <= high:
            raise self.wrong(key, f"a whole number from {low} to {high:,}, without quotes")
        return int(value)

    def texts(self, key: str) -> tuple[str, ...]:
        """One value or a list, as the text that an event would hold."""
        value = self.typed(key)
        if not isinstance(value, list):
            value = [self.values.get(key)]
        if not all(isinstance(item, str | bool) or as_fraction(item) is not None for item in value):
            raise self.wrong(key, "text, a number or a list of them")
        return tuple(clean(item) if isinstance(item, str) else str(item).lower().removesuffix(".0") for item in value)

    def path(self, key: str, default: str | None = None) -> Path:
        """Relative to the file that names it, so that the working directory never chooses another ledger or state."""
        self.text(key, default)
        value = self.values.get(key, default)
        return Path(value).absolute() if isinstance(value, FromEnvironment) else self._folder / value

    def optional_path(self, key: str) -> Path | None:
        return self.path(key) if key in self else None

    def span(self, key: str, default: str | None = None, *, zero: bool = False) -> Span:
        value = self.values.get(key, default)
        if match := _SPAN.fullmatch(value.strip()) if isinstance(value, str) else None:
            count, unit = Fraction(match[1]), match[2]
            span = None
            if unit == "mo" and count.denominator == 1:
                span = Span(int(count), "mo")
            elif unit in ("d", "w") and count.denominator == 1:
                span = Span(int(count) * (7 if unit == "w" else 1), "d")
            elif unit != "mo" and count * _FIXED_UNITS[unit] % 1000 == 0:
                span = Span(int(count * _FIXED_UNITS[unit]), "us")
            if span and (0 if zero else 1) <= span.nominal <= _LONGEST_SPAN:
                return span
        raise self.wrong(key, 'a duration such as "30d", from 1 ms to 100 years, in ms, s, m, h, d, w or mo')

    def duration(self, key: str, default: str | None = None, *, zero: bool = False, endless: bool = False) -> int:
        if endless and str(self.values.get(key, default)).strip().lower() == "none":
            return FOREVER
        span = self.span(key, default, zero=zero)
        if span.unit == "mo":
            raise self.wrong(key, 'a fixed duration such as "30d" (months differ in length)')
        return span.nominal

    def zone(self, key: str, default: str) -> str:
        name = self.text(key, default)
        if name == "UTC":
            return name
        zones = {zone.lower(): zone for zone in available_timezones() - {"localtime", "Factory"}}
        if name.lower() not in zones:
            hint = suggestion(name, zones.values())
            hint = hint if hint.startswith("Did") else ""
            raise ConfigError(f"""{self.wrong(key, 'an IANA time zone such as "Europe/Berlin"')} {hint}""")
        return zones[name.lower()]

    def instant(self, key: str, zone: str) -> int:
        value = self.typed(key)
        try:
            value = datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
        except ValueError:
            value = None
        if isinstance(value, date) and not isinstance(value, datetime):
            value = datetime.combine(value, time())
        if not isinstance(value, datetime) or not 1900 <= value.year < 3000:
            raise self.wrong(key, "a time such as 2026-01-01T00:00:00Z, in the years 1900 to 2999")
        return to_instant(value if value.tzinfo else value.replace(tzinfo=ZoneInfo(zone)))


def as_fraction(value: object) -> Fraction | None:
    """The decimal that was written, not the binary number nearest to it."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    if isinstance(value, int):
        return Fraction(value) if abs(value) < 10**40 else None
    return Fraction(repr(value)) if math.isfinite(value) else None
