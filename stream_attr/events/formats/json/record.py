"""Reads one JSON record. This defines what a record means; bulk.py only gets there faster."""

import json
import math
import re
from decimal import Decimal
from typing import Any

from stream_attr.errors import excerpt
from stream_attr.events.table import (
    MAX_NESTING,
    MAX_ROW_BYTES,
    Rejection,
    Request,
    bad_encoding,
    loose,
    sought,
    too_large,
)
from stream_attr.events.values.connect_types import spell_variable_scale
from stream_attr.events.values.inner_text import position_in_list, value_in

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
# Text that opens like this is taken for JSON when a path leads into it.
OPENS_LIKE_JSON = r"^[ \t\r\n]*[{\[]"


class _Integer(str):
    """Kept as its digits, however many there are."""


class BrokenTextError(ValueError):
    """A path leads into text that opens like JSON and is not."""


def _first_wins(members: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(members)
    return found if len(found) == len(members) else dict(reversed(members))


DECODER = json.JSONDecoder(parse_int=_Integer, object_pairs_hook=_first_wins)


def decoded(value: bytes) -> Any:
    """None if it is not JSON, whatever its size and encoding."""
    try:
        return DECODER.decode(value.decode(errors="replace"))
    except (ValueError, RecursionError):
        return None


def nests_too_deep(record: bytes) -> bool:
    if record.count(b"{") + record.count(b"[") <= MAX_NESTING:
        return False
    depth = 0
    for bracket in re.sub(rb"[^\[\]{}]+", b"", _STRING.sub(b"", record)):
        depth += 1 if bracket in b"[{" else -1
        if depth > MAX_NESTING:
            return True
    return False


def read_record(line: int, original: bytes, request: Request, *, lists: bool = False) -> list[str | None] | Rejection:
    """With `lists`, the record may be a list as well as an object."""
    if len(original) > MAX_ROW_BYTES:
        return too_large(line, original)
    if nests_too_deep(original):
        return Rejection(line, "too_deep", f"the record nests more than {MAX_NESTING} levels deep", original)
    try:
        record = DECODER.decode(original.decode("utf-8-sig"))
    except UnicodeDecodeError:
        return bad_encoding(line, original)
    except json.JSONDecodeError as error:
        return Rejection(line, "not_json", f"not JSON: {error.msg} at character {error.pos + 1}", original)
    if not isinstance(record, dict) and not (lists and isinstance(record, list)):
        return Rejection(line, "wrong_type", "the record is not a JSON object", original)
    values = []
    for name in request.names:
        try:
            value = follow(record, name, name in request.json_only)
        except BrokenTextError:
            return Rejection(line, "not_json", f"the text that should hold {excerpt(name)} is not JSON", original)
        if isinstance(value, dict) and request.packed_decimals and (digits := spell_variable_scale(value)):
            value = digits.replace(".", ",") if name in request.comma_decimals else digits
        if isinstance(value, dict | list) or (isinstance(value, bool) and name in request.never_boolean):
            return Rejection(line, "wrong_type", f"{excerpt(name)} is neither text nor a number", original)
        if isinstance(value, float) and not math.isfinite(value):
            return Rejection(line, "not_finite", f"{excerpt(name)} is NaN or infinite", original)
        if isinstance(value, str) and not value.isascii() and re.search("[\ud800-\udfff]", value):
            return Rejection(line, "bad_encoding", f"{excerpt(name)} has half of a surrogate pair", original)
        values.append(spell(value, name in request.comma_decimals))
    return values


def follow(node: Any, path: str, json_only: bool = False) -> Any:
    """A key by its exact name, then a dotted path, then a key by a loose spelling."""
    if isinstance(node, str):
        if not re.match(OPENS_LIKE_JSON, node):
            return None if json_only or isinstance(node, _Integer) else value_in(node, path)
        node = _decode_text(node)
    if isinstance(node, list):
        return _follow_list(node, path, json_only)
    if not isinstance(node, dict):
        return None
    if node.get(path) is not None:
        return node[path]
    head, dot, rest = path.partition(".")
    if dot and (found := follow(node.get(head), rest, json_only)) is not None:
        return found
    for key, value in node.items():
        if dot and key != head and loose(key) == loose(head):
            value = follow(value, rest, json_only)
        elif loose(key) != sought(path):
            continue
        if value is not None:
            return value
    return None


def _decode_text(text: str) -> Any:
    try:
        if nests_too_deep(text.encode()):
            raise BrokenTextError
        return DECODER.decode(text)
    except ValueError:
        raise BrokenTextError from None


def _follow_list(items: list[Any], path: str, json_only: bool) -> Any:
    """By position, or by key in a list of {"key": ..., "value": {"string_value": ...}}, as GA4 exports have."""
    head, dot, rest = path.partition(".")
    if (position := position_in_list(head)) is not None:
        value = items[position] if position < len(items) else None
    else:
        value = next((item.get("value") for item in items if isinstance(item, dict) and item.get("key") == head), None)
        if isinstance(value, dict) and not dot:
            value = next((value[key] for key in value if key.endswith("_value") and value[key] is not None), None)
    return follow(value, rest, json_only) if dot else value


def spell(value: str | float | bool | None, comma_decimal: bool) -> str | None:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        digits = format(Decimal(repr(value)), "f").removesuffix(".0")
        return digits.replace(".", ",") if comma_decimal else digits
    if isinstance(value, _Integer):
        return "0" if value == "-0" else str(value)
    return value
