"""The [input] table: how other logs' shapes map to events."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from stream_attr.config.cleaning import Cleaning, read_cleaning
from stream_attr.config.file_format import FILE_FORMAT_KEYS, FileFormat, read_file_format
from stream_attr.config.later import LATER, stable_repr
from stream_attr.config.table import Table
from stream_attr.config.time_pattern import read_pattern
from stream_attr.core.columns import KINDS, REQUIRED, Kind
from stream_attr.errors import ConfigError, excerpt, suggestion

DIALECT_KEYS = (
    "timezone",
    "time_format",
    "date_order",
    "repeated_hour",
    "unix_times",
    "whole_days",
    "decimal",
    *FILE_FORMAT_KEYS,
)
MAPPING_KEYS = ("where", "columns", "constants", "header", "header_from", "from_path", "clean")
_LONGEST_HEADER = 1 << 20
UNIX_FORMATS = {"unix_s": 10**9, "unix_ms": 10**6, "unix_us": 10**3, "unix_ns": 1}
COMPACT_FORMAT = "yyyyMMddHHmmssSSS"
_ONLY_OF = {"publisher_id": "impression", "priority": "impression", "value": "conversion"}


@dataclass(frozen=True)
class Dialect:
    """How a log spells things. None leaves the question open."""

    timezone: str = "UTC"
    time_format: str | None = None
    date_order: str | None = None
    repeated_hour: str | None = None
    decimal: str | None = None
    # "local" if Unix times count the wall clock of `timezone`.
    unix_times: str | None = field(default=None, metadata=LATER)
    # "end" if a time at midnight stands for some time on that day.
    whole_days: str | None = field(default=None, metadata=LATER)

    def __repr__(self) -> str:
        return stable_repr(self)


@dataclass(frozen=True)
class InputSettings:
    dialect: Dialect = Dialect()
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    constants: Mapping[str, str] = field(default_factory=dict)
    header: tuple[str, ...] | None = None
    file_format: FileFormat = field(default_factory=FileFormat)
    clean: Mapping[str, Cleaning] = field(default_factory=dict)
    # Not a setting: config/id_reading.py says when placeholders are ids and a change feed's updates are events.
    first_reading: bool = False
    # Nor is this: ids are spelled as `Table.former` has them. Nightly runs store a digest of the repr, which must hold.
    keeps_former_ids: bool = field(default=False, repr=False)
    # Columns whose value is the one of these words that a file's path has.
    from_path: Mapping[str, tuple[str, ...]] = field(default_factory=dict, metadata=LATER)

    def __repr__(self) -> str:
        return stable_repr(self)

    def cleaning(self, name: str) -> Cleaning:
        return Cleaning() if name in self.constants else self.clean.get(name, Cleaning())


def read_inputs(root: Table) -> dict[Kind, InputSettings]:
    table = root.table("input", (*DIALECT_KEYS, "clean", "impressions", "conversions"))
    shared = InputSettings(
        _dialect(table, Dialect()), file_format=read_file_format(table, FileFormat()), clean=read_cleaning(table, {})
    )
    return {kind: _input(table.table(f"{kind}s", (*DIALECT_KEYS, *MAPPING_KEYS)), kind, shared) for kind in KINDS}


def _input(table: Table, kind: Kind, shared: InputSettings) -> InputSettings:
    where, columns, constants = (table.flattened(key) for key in ("where", "columns", "constants"))
    from_path = table.flattened("from_path")
    for mapped in (columns, constants):
        for name in mapped.values:
            # Any other name is metadata, so only a near miss of a required field can be told to be a slip.
            unmapped = [each for each in REQUIRED[kind] if each not in columns and each not in constants]
            if any(each.removesuffix("_id") == name.lower().removesuffix("id").rstrip("_") for each in unmapped):
                raise ConfigError(
                    f"{mapped.name} sets {excerpt(name)}, which is no field. {suggestion(name, unmapped)}"
                )
    for name in columns.values:
        if name in constants:
            raise ConfigError(f"{table.name} has {excerpt(name)} in both columns and constants. Remove one.")
    for listing in (where, columns, from_path):
        for name in listing.values:
            if not listing.texts(name) or (listing is not where and not all(listing.texts(name))):
                raise listing.wrong(name, "at least one name or value")
    for name in constants.values:
        if len(constants.texts(name)) != 1:
            raise constants.wrong(name, "a single value")
    inherited = {name: steps for name, steps in shared.clean.items() if _ONLY_OF.get(name, kind) == kind}
    clean = read_cleaning(table, inherited)
    _check_cleaned_names(table, kind, clean, columns)
    return InputSettings(
        clean=clean,
        dialect=_dialect(table, shared.dialect),
        file_format=read_file_format(table, shared.file_format),
        where={name: where.texts(name) for name in where.values},
        columns={name: columns.texts(name) for name in columns.values},
        constants={name: constants.texts(name)[0] for name in constants.values},
        header=_header(table),
        from_path={name: from_path.texts(name) for name in from_path.values},
    )


def _header(table: Table) -> tuple[str, ...] | None:
    if "header_from" not in table:
        return table.texts("header") or None if "header" in table else None
    if "header" in table:
        raise ConfigError(f"{table.name} has both header and header_from. Remove one.")
    path, label = table.path("header_from"), table.label("header_from")
    try:
        with path.open("rb") as file:
            data = file.read(_LONGEST_HEADER + 1)
    except OSError as error:
        raise ConfigError(f"{label} names {path}, which cannot be read: {error.strerror}. Correct the path.") from None
    if len(data) > _LONGEST_HEADER or not (names := names_in(data)):
        raise ConfigError(
            f"{label} names {path}, which is no header. It must list the columns in UTF-8, on one line or one a line."
        )
    return names


def names_in(header_file: bytes) -> tuple[str, ...]:
    """Empty if the file is anything but a list of names."""
    try:
        lines = header_file.decode("utf-8-sig").strip("\r\n").splitlines()
    except UnicodeDecodeError:
        return ()
    if len(lines) == 1:
        lines = lines[0].split(max("\t,;|", key=lines[0].count))
    elif any(re.search("[\t,;|]", line) for line in lines):
        return ()
    return tuple(name.strip(' "') for name in lines)


def _check_cleaned_names(table: Table, kind: Kind, clean: Mapping[str, Cleaning], columns: Table) -> None:
    """Steps under a column's name, where the field's was meant, would do nothing and nobody would notice."""

    def squeezed(name: str) -> str:
        return "".join(filter(str.isalnum, name.lower()))

    meant = {squeezed(column): name for name in columns.values for column in columns.texts(name)}
    for name in (*REQUIRED[kind], "id", "value"):
        meant |= {squeezed(name): name, squeezed(name.removesuffix("_id")): name}
    for name, steps in clean.items():
        if steps.changes_values and name not in columns and (proper := meant.get(squeezed(name), name)) != name:
            raise ConfigError(
                f"`clean` takes the names of fields, and in {table.name} {excerpt(name)} stands for {proper}. Write "
                f"{proper} instead, or if it is a field of its own, name its column in `columns`."
            )


def _dialect(table: Table, inherited: Dialect) -> Dialect:
    return Dialect(
        timezone=table.zone("timezone", inherited.timezone),
        time_format=_time_format(table) if "time_format" in table else inherited.time_format,
        date_order=table.optional_choice("date_order", ("dmy", "mdy")) or inherited.date_order,
        repeated_hour=table.optional_choice("repeated_hour", ("earlier", "later")) or inherited.repeated_hour,
        decimal=table.optional_choice("decimal", (".", ",")) or inherited.decimal,
        unix_times=table.optional_choice("unix_times", ("utc", "local")) or inherited.unix_times,
        whole_days=table.optional_choice("whole_days", ("start", "end")) or inherited.whole_days,
    )


def _time_format(table: Table) -> str:
    pattern = table.text("time_format")
    if pattern in UNIX_FORMATS or pattern == COMPACT_FORMAT:
        return pattern
    if (translated := read_pattern(pattern)) is None:
        raise table.wrong(
            "time_format",
            'a pattern with a year, such as "%d.%m.%Y %H:%M" or "dd.MM.yyyy HH:mm", or one of '
            f"{', '.join(UNIX_FORMATS)}",
        )
    return translated
