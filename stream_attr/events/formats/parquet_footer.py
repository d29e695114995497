"""Reads the declared types from a Parquet file's footer, since Polars does not tell them.

Polars gives an INT96 instant as a local time and a UUID as bytes, and one column of a type that it lacks makes it
refuse the whole file. For those files we make a footer without the annotations that it cannot take. The footer is a
FileMetaData of parquet.thrift, in Thrift's compact protocol, and the schema is its second field.
"""

import base64
import re
from typing import Any, NamedTuple

from stream_attr.errors import InputError
from stream_attr.events.formats.column_types import DATE, INSTANT, UUID, VARIANT, WIDE_DECIMAL, Declared

_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
# The fields of FileMetaData and of SchemaElement.
_SCHEMA = 2
_PHYSICAL, _LENGTH, _CHILDREN, _CONVERTED, _SCALE, _PRECISION, _LOGICAL = 1, 2, 5, 6, 7, 8, 10
_INT96, _DECIMAL = 3, 5
_CONVERTED_TYPES = {6: DATE, 9: INSTANT, 10: INSTANT, 20: "BSON", 21: "INTERVAL"}
_LOGICAL_TYPES = {6: DATE, 13: "BSON", 14: UUID, 16: VARIANT, 17: "GEOMETRY", 18: "GEOGRAPHY"}
_READ_BY_POLARS = {1, 2, 3, 4, 5, 7, 8, 10, 11, 12, 15}
_LONGEST_DECIMAL = 64
_ARROW_KEY = b"\x0cARROW:schema\x18"
_ODD_OFFSET = re.compile(rb"[+-]\d\d:?[1-5]\d\0")


class _Field(NamedTuple):
    kind: int
    value: Any
    start: int
    end: int


class Footer(NamedTuple):
    # Equal for files that have the same columns in the same order, with the same types.
    layout: bytes
    # One for each leaf of the schema, in order. None where Polars' type says it all.
    declared: tuple[Declared | None, ...]
    # What Polars must be given in place of the footer, if anything.
    replacement: bytes | None


class _Schema(NamedTuple):
    # The footer up to the schema's end, as it is and as Polars can take it.
    written: bytes
    plain: bytes
    declared: tuple[Declared | None, ...]


# A folder's files mostly share one schema, which spares each the parsing.
_last: list[_Schema] = []


def read_footer(footer: bytes) -> Footer:
    try:
        schema = next((each for each in _last[:1] if footer.startswith(each.written)), None) or _read_schema(footer)
        _last[:] = [schema]
        if schema.plain == schema.written and not _has_odd_offset(footer):
            return Footer(schema.written, schema.declared, None)
    except (IndexError, KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise InputError("It cannot be read as Parquet (its footer is damaged). Copy or export it again.") from None
    # Arrow's own copy of the schema would bring the types back.
    rest = footer[len(schema.written) :].replace(_ARROW_KEY, _ARROW_KEY.lower())
    return Footer(schema.written, schema.declared, schema.plain + rest)


def _has_odd_offset(footer: bytes) -> bool:
    """Polars knows no zone such as +05:30."""
    if (at := footer.rfind(_ARROW_KEY)) < 0:
        return False
    return bool(_ODD_OFFSET.search(base64.b64decode(_value(footer, at + len(_ARROW_KEY), _BINARY)[0])))


def _read_schema(footer: bytes) -> _Schema:
    fields, _ = _struct(footer, 0, until=_SCHEMA)
    declared: list[Declared | None] = []
    plain, at = [], 0
    # For each group that is open, how many children are to come, and what it declares for all that is in it.
    groups: list[tuple[int, Declared | None]] = [(1, None)]
    for element in fields[_SCHEMA].value:
        values = {number: field.value for number, field in element.value.items()}
        while not groups[-1][0]:
            groups.pop()
        left, inherited = groups.pop()
        groups.append((left - 1, inherited))
        own = _declared(values)
        if own and own.name not in (DATE, INSTANT, UUID):
            plain += [footer[at : element.start], _without_annotations(footer, element.value)]
            at = element.end
        if _PHYSICAL in values and not values.get(_CHILDREN):
            declared.append(inherited or own)
        else:
            groups.append((values.get(_CHILDREN, 0), inherited or own))
    end = fields[_SCHEMA].end
    return _Schema(footer[:end], b"".join([*plain, footer[at:end]]), tuple(declared))


def _declared(element: dict[int, Any]) -> Declared | None:
    logical = next(iter(element.get(_LOGICAL, ())), None)
    if element.get(_PHYSICAL) == _INT96:
        return Declared(INSTANT)
    if _DECIMAL in (logical, element.get(_CONVERTED)):
        stated = element[_LOGICAL][_DECIMAL].value if logical else None
        scale, digits = (stated[1].value, stated[2].value) if stated else (element.get(_SCALE, 0), element[_PRECISION])
        if not 0 <= scale <= digits <= 2 * _LONGEST_DECIMAL:
            return Declared(f"DECIMAL({digits}, {scale})")
        return Declared(WIDE_DECIMAL, scale) if digits > 38 or element.get(_LENGTH, 0) > 16 else None
    if logical is None:
        name = _CONVERTED_TYPES.get(element.get(_CONVERTED, 0))
        return Declared(name) if name else None
    return None if logical in _READ_BY_POLARS else Declared(_LOGICAL_TYPES.get(logical, f"logical type {logical}"))


def _without_annotations(footer: bytes, element: dict[int, _Field]) -> bytes:
    kept = (
        bytes([field.kind, 2 * number]) + footer[field.start : field.end]
        for number, field in element.items()
        if number < _CONVERTED
    )
    return b"".join(kept) + b"\0"


def _struct(data: bytes, at: int, until: int | None = None) -> tuple[dict[int, _Field], int]:
    fields, number = dict[int, _Field](), 0
    while until not in fields and data[at]:
        step, kind = divmod(data[at], 16)
        number, start = (number + step, at + 1) if step else _value(data, at + 1, _I16)
        value, at = (kind == _TRUE, start) if kind in (_TRUE, _FALSE) else _value(data, start, kind)
        fields[number] = _Field(kind, value, start, at)
    return fields, at + 1


def _value(data: bytes, at: int, kind: int) -> tuple[Any, int]:
    if kind == _STRUCT:
        return _struct(data, at)
    if kind in (_TRUE, _FALSE, _BYTE, _DOUBLE):
        return data[at], at + (8 if kind == _DOUBLE else 1)
    if kind in (_LIST, _SET):
        count, inner = divmod(data[at], 16)
        count, at = _varint(data, at + 1) if count == 15 else (count, at + 1)
        items = []
        for _ in range(count):
            value, end = _value(data, at, inner)
            items.append(_Field(inner, value, at, end))
            at = end
        return items, at
    number, at = _varint(data, at)
    if kind == _BINARY:
        return data[at : at + number], at + number
    if kind not in (_I16, _I32, _I64):
        raise ValueError(kind)
    return (number >> 1) ^ -(number & 1), at


def _varint(data: bytes, at: int) -> tuple[int, int]:
    number = 0
    for place in range(10):
        number |= (data[at + place] & 127) << 7 * place
        if data[at + place] < 128:
            return number, at + place + 1
    raise ValueError(number)
