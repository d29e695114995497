"""The [input] table: how other logs' shapes map to events."""

import codecs

import polars as pl

from stream_attr.config.model import Dialect, InputSettings
from stream_attr.config.table import Table
from stream_attr.core.columns import KINDS, REQUIRED, Kind
from stream_attr.errors import ConfigError, excerpt, suggestion

DIALECT_KEYS = ("timezone", "time_format", "date_order", "repeated_hour", "decimal", "encoding", "delimiter")
MAPPING_KEYS = ("where", "columns", "constants", "header")
UNIX_FORMATS = {"unix_s": 10**9, "unix_ms": 10**6, "unix_us": 10**3, "unix_ns": 1}
COMPACT_FORMAT = "yyyyMMddHHmmssSSS"


def read_inputs(root: Table) -> dict[Kind, InputSettings]:
    table = root.table("input", (*DIALECT_KEYS, "impressions", "conversions"))
    shared = _dialect(table, Dialect())
    return {kind: _input(table.table(f"{kind}s", (*DIALECT_KEYS, *MAPPING_KEYS)), kind, shared) for kind in KINDS}


def _input(table: Table, kind: Kind, shared: Dialect) -> InputSettings:
    where, columns, constants = (table.flattened(key) for key in ("where", "columns", "constants"))
    for mapped in (columns, constants):
        for name in mapped.values:
            # Any other name is metadata, so only a near miss of a required field can be told to be a slip.
            unmapped = [field for field in REQUIRED[kind] if field not in columns and field not in constants]
            if any(field.removesuffix("_id") == name.lower().removesuffix("id").rstrip("_") for field in unmapped):
                raise ConfigError(
                    f"{mapped.name} sets {excerpt(name)}, which is no field. {suggestion(name, unmapped)}"
                )
    for name in columns.values:
        if name in constants:
            raise ConfigError(f"{table.name} has {excerpt(name)} in both columns and constants. Remove one.")
    for listing in (where, columns):
        for name in listing.values:
            if not listing.texts(name) or (listing is columns and not all(listing.texts(name))):
                raise listing.wrong(name, "at least one name or value")
    for name in constants.values:
        if len(constants.texts(name)) != 1:
            raise constants.wrong(name, "a single value")
    return InputSettings(
        dialect=_dialect(table, shared),
        where={name: where.texts(name) for name in where.values},
        columns={name: columns.texts(name) for name in columns.values},
        constants={name: constants.texts(name)[0] for name in constants.values},
        header=table.texts("header") or None if "header" in table else None,
    )


def _dialect(table: Table, inherited: Dialect) -> Dialect:
    delimiter = table.values.get("delimiter", inherited.delimiter)
    if delimiter is not None and (not isinstance(delimiter, str) or delimiter not in list(",;\t|: ~^\x01\x1f")):
        raise table.wrong("delimiter", r'one character: "," ";" "\t" "|" ":" " " "~" "^" "\u0001" or "\u001f"')
    return Dialect(
        timezone=table.zone("timezone", inherited.timezone),
        time_format=_time_format(table) if "time_format" in table else inherited.time_format,
        date_order=table.optional_choice("date_order", ("dmy", "mdy")) or inherited.date_order,
        repeated_hour=table.optional_choice("repeated_hour", ("earlier", "later")) or inherited.repeated_hour,
        decimal=table.optional_choice("decimal", (".", ",")) or inherited.decimal,
        encoding=_encoding(table) if "encoding" in table else inherited.encoding,
        delimiter=None if delimiter is None else str(delimiter),
    )


def _encoding(table: Table) -> str:
    name = table.text("encoding")
    try:
        b"abcd".decode(name, "replace")
    except (LookupError, ValueError):
        raise table.wrong("encoding", 'a text encoding such as "cp1252" or "utf-16"') from None
    return codecs.lookup(name).name


def _time_format(table: Table) -> str:
    pattern = table.text("time_format")
    if pattern in UNIX_FORMATS or pattern == COMPACT_FORMAT:
        return pattern
    # In Python's notation %f is a fraction of a second; Polars spells that %.f.
    pattern = pattern.replace(".%f", "%.f").replace("%z", "%#z")
    try:
        pl.Series(["0"]).str.to_datetime(pattern, strict=False)
    except (pl.exceptions.PolarsError, ValueError):
        pattern = ""
    if not any(directive in pattern for directive in ("%Y", "%y", "%F", "%D", "%G", "%+", "%c")) or "%Z" in pattern:
        raise table.wrong(
            "time_format",
            f'a pattern with a year and no %Z, such as "%d.%m.%Y %H:%M", or one of {", ".join(UNIX_FORMATS)}',
        )
    return pattern
