"""Spells out what Kafka Connect packs into JSON: a decimal is an integer in base64, and a time is a count."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import DAY, EARLIEST, LATEST, SECOND
from stream_attr.events.records.json_types import JsonType
from stream_attr.events.table import Table
from stream_attr.events.values.connect_types import DECIMAL, MOST_PLACES, TIMES, Counted, Ticks, spell_decimal
from stream_attr.events.values.roles import AS_PART_OF_TIME, AS_TEXT, AS_TIME, Role, TypedRequest, stand_in

# Up to 15 bytes, which hold 35 digits.
_BASE64 = r"^(?:[A-Za-z0-9+/]{4}){0,4}[A-Za-z0-9+/]{2}(?:[A-Za-z0-9+/]{2}|[A-Za-z0-9+/]=|==)$"
# In base64 these would be negative amounts of half a million units or more, and a rare few even of those.
_PLAIN_AMOUNT = r"^(?:[0-9]+(?:[eE][0-9]+)?|(?i:null|none))$"
# From 1981 to 2099, the size of a Unix time tells its unit.
_PLAIN_FROM, _PLAIN_UNTIL = 347_155_200 * SECOND, 4_102_444_800 * SECOND
# As Avro's are spelled.
_PATTERNS = {
    Counted.INSTANT: "%Y-%m-%dT%H:%M:%S%.6fZ",
    Counted.WALL_CLOCK: "%Y-%m-%dT%H:%M:%S%.6f",
    Counted.DATE: "%Y-%m-%d",
}
_NUMBERS = ("int", "float", "double", "number")
# Some rows of a table, and the type of each column in them.
Group = tuple[Ints, Mapping[str, JsonType | None]]


def spell_out(
    table: Table,
    groups: Sequence[Group],
    records: Callable[[Ints], pl.Series],
    request: TypedRequest,
    *,
    enveloped: bool,
) -> Table:
    """`records` gives the text of some rows. Version 0.2 knew a few types in an envelope, and none in a JSON Schema."""
    columns, former = dict(table.columns), dict(table.former)
    for name, column in table.columns.items():
        by_type: dict[JsonType, list[Ints]] = defaultdict(list)
        for rows, types in groups if column.dtype == pl.String and column.null_count() < table.height else ():
            if found := types.get(name):
                by_type[found].append(rows)
        then = former.get(name, column)
        for found, parts in by_type.items():
            rows = np.concatenate(parts)
            if (spelled := _spelled(column, rows, found, name, records, request)) is not None:
                columns[name] = columns[name].clone().scatter(rows, spelled)
                if request.wants_former and enveloped and _was_spelled(found, name, request):
                    raw = column.gather(rows)
                    then = then.clone().scatter(rows, raw.zip_with(_is_long(raw), spelled))
        if request.wants_former and columns[name] is not column and not then.equals(columns[name]):
            former[name] = then
    return replace(table, columns=columns, former=former)


def _was_spelled(found: JsonType, name: str, request: TypedRequest) -> bool:
    if found.name == DECIMAL:
        return Role.AMOUNT in request.roles_of(name)
    is_debeziums_date = found.name.startswith("io.debezium.") and found.name.endswith(("Date", "Timestamp"))
    return is_debeziums_date and name in request.local_times


def _spelled(
    column: pl.Series,
    rows: Ints,
    found: JsonType,
    name: str,
    records: Callable[[Ints], pl.Series],
    request: TypedRequest,
) -> pl.Series | None:
    """None if the values are right as they stand."""
    roles, ticks = request.roles_of(name), TIMES.get(found.name)
    if found.scale is not None:
        return _decimals(column.gather(rows), found, lambda some: records(rows[some]), as_amount=Role.AMOUNT in roles)
    if ticks:
        good_for = AS_PART_OF_TIME if ticks.counted is Counted.TIME_OF_DAY else AS_TIME
    elif found.base == "boolean" or (found.base == "bytes" and name not in request.in_base64):
        good_for = AS_TEXT
    elif found.name and found.base.startswith(_NUMBERS) and not request.wants_former:
        good_for = AS_PART_OF_TIME
    else:
        return None
    text = column.gather(rows)
    if named := stand_in(str(found), good_for, roles):
        return text.set(text.is_not_null(), named)
    if not ticks:
        return None
    in_utc = ticks.counted is Counted.INSTANT or (
        ticks.counted is Counted.WALL_CLOCK and name not in request.local_times
    )
    return _times(text, ticks, as_unix_time=in_utc and roles <= {Role.TIME, Role.STATED_TIME})


def _decimals(text: pl.Series, found: JsonType, records: Callable[[Ints], pl.Series], *, as_amount: bool) -> pl.Series:
    assert found.scale is not None
    # With decimal.format = NUMERIC the amount is a bare number, and 1000 only looks like base64.
    packed = text.is_not_null().to_numpy(writable=True)
    if len(unsure := np.flatnonzero(text.str.contains("^[0-9]+$").fill_null(False).to_numpy())):
        packed[unsure] = _is_quoted(text.gather(unsure), found.key, records(unsure))
    spelled = text
    if as_amount and abs(found.scale) < MOST_PLACES:
        spelled = from_base64(text, found.scale).zip_with(pl.Series(packed), text)
        packed &= _is_long(text).to_numpy()
    if len(rows := np.flatnonzero(packed)):
        some = text.gather(rows)
        digits = {each: spell_decimal(each, found.scale) for each in some.unique()}
        if as_amount:
            digits = {each: value and _without_point(value) for each, value in digits.items()}
        spelled = spelled.clone().scatter(rows, some.replace_strict(digits, return_dtype=pl.String).fill_null(some))
    return spelled


def _is_long(text: pl.Series) -> pl.Series:
    """Longer than `_BASE64` allows."""
    return (text.str.len_bytes() > 20).fill_null(False)


def _without_point(digits: str) -> str:
    whole, _, fraction = digits.partition(".")
    return f"{whole}{fraction}e-{len(fraction)}"


def _is_quoted(text: pl.Series, key: str, records: pl.Series) -> np.ndarray:
    quoted = pl.repeat(False, len(text), eager=True)
    for start in [f'"{key}"{colon}"' for colon in (":", ": ", " : ")] if key else ['"']:
        if not quoted.all():
            member = start + text + '"'
            quoted |= pl.select(pl.lit(records).str.contains(pl.lit(member), literal=True)).to_series().fill_null(False)
    return quoted.to_numpy()


def _times(text: pl.Series, ticks: Ticks, *, as_unix_time: bool) -> pl.Series | None:
    count = pl.lit(text).cast(pl.Int64, strict=False).cast(pl.Int128)
    micros = pl.select((count * DAY // ticks.in_a_day).cast(pl.Int64, strict=False)).to_series()
    if ticks.counted is Counted.TIME_OF_DAY:
        size = pl.lit(micros).abs()
        hours = (size // (3600 * SECOND)).cast(pl.String).str.zfill(2)
        sign = pl.when(pl.lit(micros) < 0).then(pl.lit("-")).otherwise(pl.lit(""))
        rest = (size % DAY).cast(pl.Datetime("us")).dt.strftime(":%M:%S%.f")
        return pl.select(pl.concat_str(sign, hours, rest)).to_series().fill_null(text)
    wanted = micros.is_between(EARLIEST, LATEST)
    if as_unix_time:
        # The number is read sooner than text, and alike.
        wanted &= ~micros.is_between(_PLAIN_FROM, _PLAIN_UNTIL)
    if not wanted.any():
        return None
    pattern = _PATTERNS[Counted.INSTANT if as_unix_time else ticks.counted]
    return micros.set(~wanted.fill_null(False), None).cast(pl.Datetime("us")).dt.strftime(pattern).fill_null(text)


def from_base64(text: pl.Series, scale: int) -> pl.Series:
    """Big-endian signed integers as `1000e-2`, which reads the same under either decimal mark. Other text stays."""
    digits = pl.when(pl.lit(text).str.contains(_BASE64)).then(pl.lit(text)).str.decode("base64", strict=False)
    hexadecimal = digits.bin.encode("hex")
    padded = (
        pl.when(hexadecimal >= "8")
        .then(hexadecimal.str.pad_start(32, "f"))
        .otherwise(hexadecimal.str.pad_start(32, "0"))
    )
    number = padded.str.decode("hex").bin.reinterpret(dtype=pl.Int128, endianness="big")
    # With a minus in it, the result is never taken for base64 again.
    exponent = f"e-{scale}" if scale >= 0 else "0" * -scale + "e-0"
    return pl.select(pl.concat_str(number, pl.lit(exponent)).fill_null(pl.lit(text))).to_series()


def from_base64_unless_plain(text: pl.Series, scale: int) -> pl.Series:
    """For a column that has no schema, in which 1250 is an amount though it is base64 too."""
    return text.zip_with(text.str.contains(_PLAIN_AMOUNT).fill_null(True), from_base64(text, scale))


def looks_like_base64(text: str) -> bool:
    return bool(re.fullmatch(_BASE64, text)) and not text.islower()
