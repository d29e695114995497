"""Says why a value is unusable, and which setting would read it."""

import re

from stream_attr.core.columns import Kind
from stream_attr.errors import as_setting, excerpt
from stream_attr.events.records.spelling import looks_like_base64
from stream_attr.events.table import MAX_EVENT_BYTES
from stream_attr.events.values.numbers import decimal_mark_of
from stream_attr.events.values.roles import type_stood_for
from stream_attr.events.values.times import is_shortened

# What databases write in place of a time.
_NO_TIME = re.compile(r"(?i)[0 :T./-]+|\\N|[(<]?(?:null|none|nat|nan|n/?a|undefined|not set)[)>]?")
_NOT_OF_TYPE = {
    "bad_timestamp": (
        "which is not read as a time; name another column, or the date and the time of day as two, or if it is a "
        'number that counts from 1970, set input.time_format to its unit, such as "unix_ms"'
    ),
    "bad_number": "which is not read as an amount; name another column, or have it written as a number or a decimal",
}
_REMEDIES = {
    "ambiguous_date": (
        'could have the day or the month first; set input.date_order to "dmy" or "mdy", or input.time_format'
    ),
    "ambiguous_zone": (
        'ends in an abbreviation that several zones use; set input.timezone to the one meant, such as "Asia/Kolkata"'
    ),
    "skipped_hour": "does not exist in its time zone, whose clocks skipped that hour; check input.timezone",
    "repeated_hour": 'came twice when the clocks went back; set input.repeated_hour to "earlier" or "later"',
    "ambiguous_number": 'could have a decimal mark or a thousands separator; set input.decimal to "." or ","',
    "too_large": f"is over the limit of {MAX_EVENT_BYTES:,} bytes for the fields that are read",
}


def about_empty(kind: Kind, field: str, columns: tuple[str, ...], placeholder: bool) -> str:
    other = 'fallback = "COLUMN"' if field in ("user_id", "timestamp") else 'default = "VALUE"'
    return (
        f"{excerpt(', '.join(columns or (field,)))} is {'a placeholder' if placeholder else 'missing or empty'}; under "
        f'[input.{kind}s.clean], {field} = {{ {other} }} fills it, and {{ exclude = [""] }} leaves such rows out'
        + (" (ids are never joined: someone with one in each column is two users)" if field == "user_id" else "")
    )


def about_value(kind: Kind, field: str, value: object, reason: str, time_format: str | None) -> str:
    if reason in ("bad_timestamp", "bad_number") and (type_name := type_stood_for(str(value))):
        return f"{field} is of the type {excerpt(type_name)}, {_NOT_OF_TYPE[reason]}"
    if reason == "bad_timestamp":
        remedy = _about_time(kind, str(value), time_format)
    elif reason in ("bad_number", "not_finite"):
        remedy = _about_number(kind, field, str(value), reason)
    else:
        remedy = _REMEDIES[reason]
    return f"{field} {excerpt(value)} {remedy}"


def _about_time(kind: Kind, text: str, time_format: str | None) -> str:
    table = f"under [input.{kind}s.clean]"
    if is_shortened(text):
        return "is a number that a spreadsheet has shortened; export it again as yyyy-mm-dd hh:mm:ss"
    if time_format and not _NO_TIME.fullmatch(text):
        return "is no real time in the form of input.time_format; correct that setting, or remove it"
    if _NO_TIME.fullmatch(text):
        return (
            f"stands for no time; to leave such rows out, set timestamp = {{ exclude = [{as_setting(text)}] }} {table}"
        )
    if re.fullmatch(r"[0-9]{1,9}", text):
        return 'is too small for a recent time; if it counts seconds, set input.time_format = "unix_s"'
    if re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:$|[T ][0-9:.]+Z?$)", text):
        return "names a day or an hour that does not exist, or a year that is out of range; correct the row"
    return 'is not a time in a known form; set input.time_format to its pattern, such as "%d.%m.%y %H:%M"'


def _about_number(kind: Kind, field: str, text: str, reason: str) -> str:
    table = f"under [input.{kind}s.clean]"
    if reason == "bad_number" and looks_like_base64(text):
        return (
            f"is not a number; if it is a Debezium or Kafka Connect decimal with two places, set {field} = "
            f"{{ base64_scale = 2 }} {table}, or decimal.handling.mode = string in the connector"
        )
    if reason == "bad_number" and (mark := decimal_mark_of(text)):
        return f'is not a number under input.decimal; set that to "{mark}", or remove it'
    problem = "is not a number" if reason == "bad_number" else "is NaN or infinite"
    return f"{problem}; to read it as empty, set {field} = {{ missing = [{as_setting(text)}] }} {table}"
