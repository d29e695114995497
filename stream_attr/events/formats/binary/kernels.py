"""Compiled loops that rewrite Avro and Protobuf records as JSON Lines, with only the fields that their layout labels.

From there one reader, and one meaning of a path, serves every format. A record is read from its own bytes alone, so a
damaged one costs no other. Every access is bounds-checked as well, since the bytes come from outside.

A reader returns the position after what it read, and a writer the position after what it wrote. A reader returns a
fault, which is negative, for bytes that make no sense. Floats are left as blank slots for the caller to spell.
The rare Protobuf record that needs merging is DOUBTFUL, and left to the library.
Numba's cache follows this file alone: touch it after changing layout.py.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from stream_attr.core.arrays import Ints
from stream_attr.events.formats.binary import layout as plan
from stream_attr.events.formats.binary.layout import SchemaTables
from stream_attr.events.table import MAX_NESTING, MAX_ROW_BYTES
from stream_attr.events.values.connect_types import LONGEST_DECIMAL_BYTES, MOST_PLACES

Bytes = NDArray[np.uint8]
Function = TypeVar("Function", bound=Callable[..., Any])
MALFORMED, TOO_LARGE, TOO_DEEP, DOUBTFUL = -1, -2, -3, -4
SLOT_BYTES = 24
# The columns of a slot. Row 0 of the slots holds their number instead.
PLACE, BITS, IS_SINGLE = range(3)
# What one record can write before its size is noticed: the limit, one text with every byte escaped, and its label.
ROOM_BYTES = 9 * MAX_ROW_BYTES
ROOM_SLOTS = MAX_ROW_BYTES // SLOT_BYTES + 8
_STEPS_PER_BYTE, _SPARE_STEPS = 16, 10_000
_VARINT, _WIRE_64, _DELIMITED, _GROUP, _END_OF_GROUP, _WIRE_32 = range(6)
_QUOTE, _BACKSLASH, _COMMA, _COLON, _POINT, _MINUS, _ZERO, _SPACE, _LINE_FEED = b'"\\,:.-0 \n'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_LIST, _CLOSE_LIST, _LETTER_T, _LETTER_Z, _PLUS = b"{}[]TZ+"
_TRUE, _FALSE, _NULL, _ESCAPE, _HEX = (
    np.frombuffer(word, np.uint8) for word in (b"true", b"false", b"null", b"\\u00", b"0123456789abcdef")
)
_DAY_MICROSECONDS = 86_400 * 10**6
_FIRST_DAYS = np.arange("1000-01", "3001-01", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
# Numba would otherwise keep a byte unsigned, and make a float of its sum with a signed number.
_wide = cast(Callable[[Any], int], np.int64)
# A frame of the stack: the node being read, and how far. A map's text starts at _OPENED, its last item at _ITEM.
_NODE, _ENTRY, _WRITTEN, _QUIET, _LEFT, _START, _STOP, _SCAN, _OPENED, _ITEM, _PACKED_STOP = range(11)


def _compiled(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(nogil=True, boundscheck=True, cache=True)(function))
    except RuntimeError:
        # No folder for the cache can be written.
        return cast(Function, numba.njit(nogil=True, boundscheck=True)(function))


def _helper(function: Function) -> Function:
    # None of these allocates, and counting references to their arrays would take most of the time.
    return cast(Function, register_jitable(boundscheck=True, _nrt=False)(function))


@_helper
def _varint(data: Bytes, position: int, stop: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        if not 0 <= position < stop:
            break
        byte = _wide(data[position])
        position += 1
        value |= (byte & 127) << shift
        if byte < 128:
            return value, position
    return 0, MALFORMED


@_helper
def _unzigzag(value: int) -> int:
    return ((value >> 1) & 0x7FFF_FFFF_FFFF_FFFF) ^ -(value & 1)


@_helper
def _fixed(data: Bytes, position: int, stop: int, size: int) -> tuple[int, int]:
    if size > stop - position:
        return 0, MALFORMED
    value = 0
    for index in range(size):
        value |= _wide(data[position + index]) << (8 * index)
    return value, position + size


@_helper
def _put(out: Bytes, end: int, byte: int) -> int:
    out[end] = byte
    return end + 1


@_helper
def _copy(out: Bytes, end: int, source: Bytes, start: int, stop: int) -> int:
    for index in range(stop - start):
        out[end + index] = source[start + index]
    return end + stop - start


@_helper
def _write_digits(out: Bytes, end: int, bits: int, width: int) -> int:
    """`bits` is taken as unsigned."""
    value, ten = np.uint64(bits), np.uint64(10)
    count, rest = 1, value // ten
    while rest:
        count, rest = count + 1, rest // ten
    count = max(count, width)
    for index in range(count):
        out[end + count - 1 - index] = _ZERO + _wide(value % ten)
        value //= ten
    return end + count


@_helper
def _write_signed(out: Bytes, end: int, value: int) -> int:
    return _write_digits(out, _put(out, end, _MINUS) if value < 0 else end, abs(value), 1)


@_helper
def _write_text(out: Bytes, end: int, data: Bytes, start: int, stop: int, kind: int) -> int:
    """Bytes are written in hexadecimal."""
    end = _put(out, end, _QUOTE)
    for position in range(start, stop):
        byte = data[position]
        if kind == plan.STRING and byte >= _SPACE:
            if byte == _QUOTE or byte == _BACKSLASH:  # noqa: SIM109
                end = _put(out, end, _BACKSLASH)
            end = _put(out, end, byte)
            continue
        if kind == plan.STRING:
            end = _copy(out, end, _ESCAPE, 0, len(_ESCAPE))
        elif kind == plan.UUID and position - start in (4, 6, 8, 10):
            end = _put(out, end, _MINUS)
        end = _put(out, _put(out, end, _HEX[byte >> 4]), _HEX[byte & 15])
    return _put(out, end, _QUOTE)


@_helper
def _write_three(out: Bytes, end: int, first: int, second: int, third: int, mark: int) -> int:
    """A date, or a time of day."""
    end = _write_digits(out, end, first, 4 if mark == _MINUS else 2)
    end = _write_digits(out, _put(out, end, mark), second, 2)
    return _write_digits(out, _put(out, end, mark), third, 2)


@_helper
def _write_fraction(out: Bytes, end: int, microsecond: int) -> int:
    if microsecond % 1000:
        return _write_digits(out, _put(out, end, _POINT), microsecond, 6)
    return _write_digits(out, _put(out, end, _POINT), microsecond // 1000, 3) if microsecond else end


@_helper
def _write_time(out: Bytes, end: int, day: int, microsecond: int, kind: int) -> int:
    second = microsecond // 10**6
    if kind == plan.TIME_OF_DAY:
        # MySQL's TIME is also a duration, which may be negative or longer than a day.
        end, microsecond = _put(out, end, _QUOTE), microsecond + max(min(day, 10**6), -(10**6)) * _DAY_MICROSECONDS
        end, second = _put(out, end, _MINUS) if microsecond < 0 else end, abs(microsecond) // 10**6
        end = _write_three(out, end, second // 3600, second // 60 % 60, second % 60, _COLON)
        return _put(out, _write_fraction(out, end, abs(microsecond) % 10**6), _QUOTE)
    if not _FIRST_DAYS[0] <= day < _FIRST_DAYS[-1]:
        return _copy(out, end, _NULL, 0, len(_NULL))
    # 4,800 months have 146,097 days, so this is the month or one of the next two.
    month = min((day - _FIRST_DAYS[0]) * 4800 // 146_097 + 1, len(_FIRST_DAYS) - 1)
    while _FIRST_DAYS[month] > day:
        month -= 1
    end = _put(out, end, _QUOTE)
    end = _write_three(out, end, 1000 + month // 12, month % 12 + 1, day - _FIRST_DAYS[month] + 1, _MINUS)
    if kind != plan.DATE:
        end = _write_three(out, _put(out, end, _LETTER_T), second // 3600, second // 60 % 60, second % 60, _COLON)
        end = _write_digits(out, _put(out, end, _POINT), microsecond % 10**6, 6)
    return _put(out, _put(out, end, _LETTER_Z) if kind == plan.TIME else end, _QUOTE)


@_helper
def _write_decimal(out: Bytes, end: int, data: Bytes, start: int, stop: int, scale: int) -> int:
    """A big-endian integer in two's complement, over 10 to the `scale`."""
    if stop - start > LONGEST_DECIMAL_BYTES or not -MOST_PLACES < scale < MOST_PLACES:
        return MALFORMED
    negative = start < stop and data[start] >= 128
    # The digits are built lowest first, beyond the reach of the finished text.
    digits, count = end + 4 * MOST_PLACES, 0
    for position in range(start, stop + 1):
        # A negative number is its inverted bytes plus one, which the last round adds.
        last = position == stop
        carry = (1 if negative else 0) if last else _wide(data[position]) ^ (255 if negative else 0)
        index = 0
        while index < count or carry:
            carry += (_wide(out[digits + index]) if index < count else 0) * (1 if last else 256)
            out[digits + index] = carry % 10
            carry, index = carry // 10, index + 1
        count = index
    if not count:
        return _put(out, end, _ZERO)
    lowest = 0
    while lowest < scale and not out[digits + lowest]:
        lowest += 1
    end = _put(out, end, _MINUS) if negative else end
    for index in range(max(count - 1, scale), min(lowest, scale) - 1, -1):
        end = _put(out, end, _POINT) if index == scale - 1 else end
        end = _put(out, end, _ZERO + (_wide(out[digits + index]) if 0 <= index < count else 0))
    return end


@_helper
def _write_number(out: Bytes, end: int, slots: Ints, nodes: Ints, node: int, value: int) -> int:
    kind = nodes[node, plan.KIND]
    if kind == plan.BOOLEAN:
        return _copy(out, end, _TRUE, 0, len(_TRUE)) if value else _copy(out, end, _FALSE, 0, len(_FALSE))
    if kind in (plan.DOUBLE, plan.FLOAT):
        slot = slots[0, PLACE] = slots[0, PLACE] + 1
        slots[slot, PLACE], slots[slot, BITS], slots[slot, IS_SINGLE] = end, value, kind == plan.FLOAT
        return end + SLOT_BYTES
    if plan.TIME <= kind <= plan.TIME_OF_DAY:
        ticks, in_day = nodes[node, plan.SCALE], _DAY_MICROSECONDS
        microsecond = value % ticks * (in_day // ticks) if ticks <= in_day else value % ticks // (ticks // in_day)
        return _write_time(out, end, value // ticks, microsecond, kind)
    if kind in (plan.UNSIGNED, plan.UNSIGNED_64, plan.UNSIGNED_32):
        return _write_digits(out, end, value, 1)
    return _write_signed(out, end, (value << 32) >> 32 if kind == plan.SIGNED_32 else value)


@_helper
def _separate(out: Bytes, end: int, stack: Ints, top: int) -> int:
    stack[top, _WRITTEN] += 1
    return _put(out, end, _COMMA) if stack[top, _WRITTEN] > 1 else end


@_helper
def _write_label(out: Bytes, end: int, layout: SchemaTables, entry: int) -> int:
    return _copy(out, end, layout.text, layout.entries[entry, plan.LABEL], layout.entries[entry, plan.ABSENT])


@_helper
def _reverse(out: Bytes, start: int, end: int, slots: Ints) -> None:
    """Reversing each item of a map and then all of them puts the items in backward order."""
    for index in range((end - start) // 2):
        out[start + index], out[end - 1 - index] = out[end - 1 - index], out[start + index]
    slot = slots[0, PLACE]
    while slot and slots[slot, PLACE] >= start:
        slots[slot, PLACE] = start + end - slots[slot, PLACE] - SLOT_BYTES
        slot -= 1


@_helper
def _begin_item(out: Bytes, end: int, slots: Ints, stack: Ints, top: int, earlier: int, backward: bool) -> int:
    if not earlier:
        stack[top, _OPENED] = stack[top, _ITEM] = end
        return end
    if backward:
        _reverse(out, stack[top, _ITEM], end, slots)
    stack[top, _ITEM] = end + 1
    return _put(out, end, _COMMA)


@_helper
def _turn_items(out: Bytes, end: int, slots: Ints, stack: Ints, top: int) -> None:
    _reverse(out, stack[top, _ITEM], end, slots)
    _reverse(out, stack[top, _OPENED], end, slots)


@_helper
def _avro_bytes(data: Bytes, position: int, stop: int, size: int) -> tuple[int, int]:
    """Where they start and stop. Without a fixed size, they follow their length."""
    if size < 0:
        size, position = _varint(data, position, stop)
        size = _unzigzag(size)
    return (position, position + size) if position >= 0 and 0 <= size <= stop - position else (0, MALFORMED)


@_helper
def _write_big_decimal(out: Bytes, end: int, data: Bytes, position: int, stop: int) -> int:
    """Its bytes hold two Avro values: the bytes of the integer, and the scale."""
    start, after = _avro_bytes(data, position, stop, -1)
    scale, position = _varint(data, after, stop)
    return _write_decimal(out, end, data, start, after, _unzigzag(scale)) if position == stop else MALFORMED


@_helper
def _avro_record(
    data: Bytes, position: int, stop: int, layout: SchemaTables, out: Bytes, end: int, slots: Ints, stack: Ints
) -> int:
    """Leaves the position after the record in `stack[0, _STOP]`."""
    nodes, entries, text, node, _ = layout
    limit, top, quiet, first_byte, steps = end + MAX_ROW_BYTES, -1, False, position, 0
    # Nulls and empty records take no bytes, so a short record could claim any number of them.
    while steps < (position - first_byte) * _STEPS_PER_BYTE + _SPARE_STEPS:
        steps += 1
        kind, first, count = nodes[node, plan.KIND], nodes[node, plan.FIRST], nodes[node, plan.COUNT]
        if nodes[node, plan.STAND_IN] >= 0 and not quiet:
            end, quiet = _write_label(out, end, layout, nodes[node, plan.STAND_IN]), True
        if kind in (plan.UNION, plan.ENUM):
            index, position = _varint(data, position, stop)
            index = _unzigzag(index)
            if position < 0 or not 0 <= index < count:
                return MALFORMED
            if kind == plan.UNION:
                node = entries[first + index, plan.NODE]
                continue
            if not quiet:
                end = _copy(out, end, text, entries[first + index, plan.LABEL], entries[first + index, plan.ABSENT])
        elif kind in (plan.RECORD, plan.ARRAY, plan.MAP, plan.BACKWARD_MAP):
            top += 1
            if top >= MAX_NESTING:
                return TOO_DEEP
            stack[top, _NODE], stack[top, _ENTRY], stack[top, _QUIET] = node, first, quiet
            stack[top, _WRITTEN] = stack[top, _LEFT] = 0
            end = end if quiet else _put(out, end, _OPEN_LIST if kind == plan.ARRAY else _OPEN_OBJECT)
        elif kind == plan.NULL:
            end = end if quiet else _copy(out, end, _NULL, 0, len(_NULL))
        elif kind < plan.STRING:
            if kind in (plan.DOUBLE, plan.FLOAT):
                value, position = _fixed(data, position, stop, 8 if kind == plan.DOUBLE else 4)
            else:
                value, position = _varint(data, position, stop)
                value = _unzigzag(value)
            end = end if quiet else _write_number(out, end, slots, nodes, node, value)
        else:
            scale = nodes[node, plan.SCALE]
            if kind == plan.SCALED_DECIMAL:
                scale, position = _varint(data, position, stop)
                scale = _unzigzag(scale)
            start, position = _avro_bytes(data, position, stop, nodes[node, plan.SIZE])
            if position >= 0 and not quiet and kind in (plan.DECIMAL, plan.SCALED_DECIMAL):
                end = _write_decimal(out, end, data, start, position, scale)
            elif position >= 0 and not quiet and kind == plan.BIG_DECIMAL:
                end = _write_big_decimal(out, end, data, start, position)
            elif position - start > MAX_ROW_BYTES and not quiet:
                return TOO_LARGE
            elif position >= 0 and not quiet:
                end = _write_text(out, end, data, start, position, kind)

        # Finds the next value, closing whatever is complete.
        while True:
            if position < 0 or end < 0:
                return MALFORMED
            if end > limit:
                return TOO_LARGE
            if top < 0:
                stack[0, _STOP] = position
                return end
            owner, entry, quiet = stack[top, _NODE], stack[top, _ENTRY], stack[top, _QUIET] != 0
            kind = nodes[owner, plan.KIND]
            if kind == plan.RECORD and entry < nodes[owner, plan.FIRST] + nodes[owner, plan.COUNT]:
                stack[top, _ENTRY] += 1
                quiet = quiet or entries[entry, plan.LABEL] == entries[entry, plan.ABSENT]
                if not quiet:
                    end = _separate(out, end, stack, top)
                    end = _copy(out, end, text, entries[entry, plan.LABEL], entries[entry, plan.ABSENT])
                break
            if kind != plan.RECORD and not stack[top, _LEFT]:
                # Items come in blocks. A negative count is followed by the block's size.
                count, position = _varint(data, position, stop)
                stack[top, _LEFT] = abs(_unzigzag(count))
                position = _varint(data, position, stop)[1] if count & 1 else position
            if kind != plan.RECORD and stack[top, _LEFT] and position >= 0:
                stack[top, _LEFT] -= 1
                if not quiet:
                    end = _begin_item(out, end, slots, stack, top, stack[top, _WRITTEN], kind == plan.BACKWARD_MAP)
                    stack[top, _WRITTEN] += 1
                if kind != plan.ARRAY:
                    start, position = _avro_bytes(data, position, stop, -1)
                    if position < 0 or position - start > MAX_ROW_BYTES:
                        return MALFORMED if position < 0 else TOO_LARGE
                    end = end if quiet else _put(out, _write_text(out, end, data, start, position, plan.STRING), _COLON)
                break
            if kind == plan.BACKWARD_MAP and stack[top, _WRITTEN] > 1:
                _turn_items(out, end, slots, stack, top)
            end = end if quiet else _put(out, end, _CLOSE_LIST if kind == plan.ARRAY else _CLOSE_OBJECT)
            top -= 1
        node = entries[entry, plan.NODE]
    return MALFORMED


@_helper
def _wire_value(data: Bytes, position: int, stop: int, wire: int) -> tuple[int, int]:
    """A number, or where the bytes of a delimited value start."""
    if wire in (_WIRE_64, _WIRE_32):
        return _fixed(data, position, stop, 8 if wire == _WIRE_64 else 4)
    value, position = _varint(data, position, stop)
    if wire == _VARINT:
        return value, position
    fits = wire == _DELIMITED and position >= 0 and 0 <= value <= stop - position
    return (position, position + value) if fits else (0, MALFORMED)


@_helper
def _end_of_group(data: Bytes, position: int, stop: int, number: int) -> int:
    """A group is a message between two tags. This is the position after the second."""
    depth = 1
    while 0 <= position < stop:
        tag, position = _varint(data, position, stop)
        if tag & 7 in (_GROUP, _END_OF_GROUP):
            depth += 1 if tag & 7 == _GROUP else -1
            if not depth:
                return position if tag >> 3 == number else MALFORMED
        else:
            position = _wire_value(data, position, stop, tag & 7)[1]
    return MALFORMED


@_helper
def _field_at(data: Bytes, position: int, stop: int) -> tuple[int, int, int]:
    """The tag, value and end of a field. A group is given as a delimited value, which ends with its closing tag."""
    tag, position = _varint(data, position, stop)
    if tag < 8:
        return 0, 0, MALFORMED
    if tag & 7 == _GROUP:
        return tag - _GROUP + _DELIMITED, position, _end_of_group(data, position, stop, tag >> 3)
    if tag & 7 == _END_OF_GROUP and position == stop:
        return 0, 0, position
    value, position = _wire_value(data, position, stop, tag & 7)
    return tag, value, position


@_helper
def _next_field(data: Bytes, position: int, stop: int, number: int) -> tuple[int, int, int]:
    """The wire type, value and end of the field's next occurrence. Without one, the wire type is -1."""
    while 0 <= position < stop:
        tag, value, position = _field_at(data, position, stop)
        if tag >> 3 == number and position >= 0:
            return tag & 7, value, position
    return -1, 0, position


@_helper
def _last_field(data: Bytes, position: int, stop: int, number: int, wire: int) -> tuple[int, int, int]:
    """The value and the end of the last occurrence, and how many there are. Without one, all are 0."""
    value = after = count = 0
    while 0 <= position < stop:
        found, candidate, position = _next_field(data, position, stop, number)
        if found == wire:
            value, after, count = candidate, position, count + 1
    return value, after if position >= 0 else MALFORMED, count


@_helper
def _has_rival(data: Bytes, position: int, stop: int, layout: SchemaTables, rivals: int) -> bool:
    first, count = layout.nodes[rivals, plan.FIRST], layout.nodes[rivals, plan.COUNT]
    while 0 <= position < stop:
        tag, _, position = _field_at(data, position, stop)
        for entry in range(first, first + count):
            if layout.entries[entry, plan.NUMBER] == tag >> 3:
                return True
    return False


@_helper
def _wire_type(kind: int) -> int:
    return (
        _VARINT
        if kind < plan.DOUBLE
        else _WIRE_64
        if kind < plan.FLOAT
        else _WIRE_32
        if kind < plan.STRING
        else _DELIMITED
    )


@_helper
def _whole(data: Bytes, start: int, stop: int, number: int) -> int:
    return _last_field(data, start, stop, number, _VARINT)[0]


@_helper
def _write_zone(out: Bytes, end: int, data: Bytes, start: int, stop: int) -> int:
    """Ends the text of a google.type.DateTime with its offset or its zone's name, if it has one."""
    offset, offset_end, _ = _last_field(data, start, stop, 8, _DELIMITED)
    zone, zone_end, _ = _last_field(data, start, stop, 9, _DELIMITED)
    if zone_end > offset_end:
        name, name_end, _ = _last_field(data, zone, zone_end, 1, _DELIMITED)
        if name_end < 0:
            return MALFORMED
        after = _write_text(out, end, data, name, name_end, plan.STRING)
        out[end] = _SPACE
        return after
    if offset_end > 0:
        seconds, seconds_end, _ = _last_field(data, offset, offset_end, 1, _VARINT)
        if seconds_end < 0 or seconds % 60:
            return MALFORMED
        end = _write_digits(out, _put(out, end, _MINUS if seconds < 0 else _PLUS), abs(seconds) // 3600, 2)
        end = _write_digits(out, _put(out, end, _COLON), abs(seconds) // 60 % 60, 2)
    return _put(out, end, _QUOTE)


@_helper
def _write_civil(out: Bytes, end: int, data: Bytes, start: int, stop: int, kind: int) -> int:
    """The parts are written as they are. A month of 0 or 13 is refused when the text is read as a time."""
    end, number = _put(out, end, _QUOTE), 1
    for mark in (_MINUS, _COLON):
        if kind != (plan.CIVIL_TIME if mark == _MINUS else plan.CIVIL_DATE):
            first, second = _whole(data, start, stop, number), _whole(data, start, stop, number + 1)
            end = _put(out, end, _LETTER_T) if number > 1 else end
            end, number = _write_three(out, end, first, second, _whole(data, start, stop, number + 2), mark), number + 3
    nanos = 0 if kind == plan.CIVIL_DATE else _whole(data, start, stop, number)
    if not 0 <= nanos < 10**9:
        return MALFORMED
    end = _write_fraction(out, end, nanos // 1000)
    return _write_zone(out, end, data, start, stop) if kind == plan.CIVIL_DATE_TIME else _put(out, end, _QUOTE)


@_helper
def _write_well_known(out: Bytes, end: int, data: Bytes, start: int, stop: int, kind: int) -> int:
    first, first_end, _ = _last_field(data, start, stop, 1, _VARINT if kind == plan.TIMESTAMP else _DELIMITED)
    if first_end < 0:
        return MALFORMED
    if kind >= plan.CIVIL_DATE:
        return _write_civil(out, end, data, start, stop, kind)
    second, third = _whole(data, start, stop, 2), _whole(data, start, stop, 3)
    if kind == plan.SCALED_DECIMAL:
        return _write_decimal(out, end, data, first, first_end, third)
    if kind == plan.TIMESTAMP and 0 <= second < 10**9:
        return _write_time(out, end, first // 86_400, first % 86_400 * 10**6 + second // 1000, plan.TIME)
    if kind == plan.MONEY and -(10**9) < third < 10**9:
        end = _write_digits(out, _put(out, end, _MINUS) if min(second, third) < 0 else end, abs(second), 1)
        return _write_digits(out, _put(out, end, _POINT), abs(third), 9)
    return MALFORMED


@_helper
def _write_symbol(out: Bytes, end: int, layout: SchemaTables, node: int, value: int) -> int:
    """A value that is newer than the schema stays a number."""
    nodes, entries = layout.nodes, layout.entries
    for entry in range(nodes[node, plan.FIRST], nodes[node, plan.FIRST] + nodes[node, plan.COUNT]):
        if entries[entry, plan.NUMBER] == value:
            return _write_label(out, end, layout, entry)
    return _write_signed(out, end, value)


@_helper
def _pick_message(data: Bytes, position: int, stop: int, layout: SchemaTables) -> tuple[int, int]:
    """A record opens with its message's position in the file. An empty list of positions stands for the first."""
    nodes, entries, _, node, _ = layout
    count, position = _varint(data, position, stop)
    if not 0 <= _unzigzag(count) < MAX_NESTING:
        return 0, MALFORMED
    for _ in range(max(_unzigzag(count), 1)):
        index, position = _varint(data, position, stop) if count else (0, position)
        if not 0 <= _unzigzag(index) < nodes[node, plan.COUNT]:
            return 0, MALFORMED
        node = entries[nodes[node, plan.FIRST] + _unzigzag(index), plan.NODE]
    return nodes[node, plan.SIZE], position


@_helper
def _next_item(data: Bytes, stack: Ints, top: int, number: int, wire: int) -> tuple[int, int]:
    """Like `_last_field`, for a repeated field. Numbers may come packed, many in one delimited value."""
    while True:
        if stack[top, _SCAN] < stack[top, _PACKED_STOP]:
            value, stack[top, _SCAN] = _wire_value(data, stack[top, _SCAN], stack[top, _PACKED_STOP], wire)
            return value, stack[top, _SCAN]
        found, value, after = _next_field(data, stack[top, _SCAN], stack[top, _STOP], number)
        stack[top, _SCAN] = after
        if found < 0:
            return 0, min(after, 0)
        if found == wire:
            return value, after
        if found == _DELIMITED:
            stack[top, _SCAN], stack[top, _PACKED_STOP] = value, after


@_helper
def _protobuf_record(
    data: Bytes, position: int, after: int, layout: SchemaTables, out: Bytes, end: int, slots: Ints, stack: Ints
) -> int:
    nodes, entries, text, _, doubts = layout
    node, value = _pick_message(data, position, after, layout)
    limit, top = end + MAX_ROW_BYTES, -1
    if value < 0:
        return MALFORMED
    while True:
        # `value` is a number, or the start of bytes that stop at `after`.
        kind = nodes[node, plan.KIND]
        if nodes[node, plan.STAND_IN] >= 0:
            end = _write_label(out, end, layout, nodes[node, plan.STAND_IN])
        elif kind >= plan.RECORD:
            top += 1
            if top >= MAX_NESTING:
                return TOO_DEEP
            stack[top, _NODE], stack[top, _ENTRY] = node, nodes[node, plan.FIRST]
            stack[top, _START], stack[top, _STOP], stack[top, _WRITTEN], stack[top, _SCAN] = value, after, 0, 0
            end = _put(out, end, _OPEN_OBJECT) if kind == plan.RECORD else end
        elif kind == plan.ENUM:
            end = _write_symbol(out, end, layout, node, value)
        elif kind < plan.STRING:
            end = _write_number(out, end, slots, nodes, node, _unzigzag(value) if kind == plan.ZIGZAG else value)
        elif kind in (plan.STRING, plan.BYTES):
            end = _write_text(out, end, data, value, after, kind)
        else:
            end = _write_well_known(out, end, data, value, after, kind)

        # Finds the next value, closing whatever is complete. _SCAN is 0 except within a list, whose items _LEFT counts.
        while True:
            if end < 0 or end > limit:
                return MALFORMED if end < 0 else TOO_LARGE
            if top < 0:
                return end
            owner, entry = stack[top, _NODE], stack[top, _ENTRY]
            # A wrapper stands for the first of its fields that it has.
            kind, written = nodes[owner, plan.KIND], stack[top, _WRITTEN] > 0
            wraps = kind == plan.WRAPPER
            if entry == nodes[owner, plan.FIRST] + nodes[owner, plan.COUNT] or (
                wraps and written and not stack[top, _SCAN]
            ):
                end = _put(out, end, _CLOSE_OBJECT) if kind == plan.RECORD else end
                end = _copy(out, end, _NULL, 0, len(_NULL)) if wraps and not written else end
                top -= 1
                continue
            node, number = entries[entry, plan.NODE], entries[entry, plan.NUMBER]
            label, absent, absent_end = (
                entries[entry, plan.LABEL],
                entries[entry, plan.ABSENT],
                entries[entry, plan.END],
            )
            wire = _wire_type(nodes[node, plan.KIND])
            repeated = entries[entry, plan.REPEATED]
            if repeated:
                is_object = repeated == plan.AS_BACKWARD_OBJECT
                if not stack[top, _SCAN]:
                    end = _copy(out, _separate(out, end, stack, top), text, label, absent)
                    end = _put(out, end, _OPEN_OBJECT if is_object else _OPEN_LIST)
                    stack[top, _SCAN], stack[top, _PACKED_STOP], stack[top, _LEFT] = stack[top, _START], 0, 0
                value, after = _next_item(data, stack, top, number, wire)
                if after > 0:
                    end = _begin_item(out, end, slots, stack, top, stack[top, _LEFT], repeated != plan.AS_LIST)
                    stack[top, _LEFT] += 1
                    break
                if repeated != plan.AS_LIST and stack[top, _LEFT] > 1:
                    _turn_items(out, end, slots, stack, top)
                end, stack[top, _SCAN] = _put(out, end, _CLOSE_OBJECT if is_object else _CLOSE_LIST), 0
            else:
                start, stop = stack[top, _START], stack[top, _STOP]
                rivals = entries[entry, plan.RIVALS]
                value, after, count = _last_field(data, start, stop, number, wire)
                if doubts and after > 0:
                    in_parts = count > 1 and nodes[node, plan.KIND] >= plan.SCALED_DECIMAL
                    if in_parts or (rivals >= 0 and _has_rival(data, start, stop, layout, rivals)):
                        return DOUBTFUL
                if after > 0 or absent < absent_end:
                    end = end if kind == plan.PAIR else _separate(out, end, stack, top)
                    end = _copy(out, end, text, label, absent if after > 0 else absent_end)
            stack[top, _ENTRY] += 1
            if after < 0:
                return MALFORMED
            if after > 0:
                break


@_compiled
def rewrite(
    data: Bytes, starts: Ints, stops: Ints, layout: SchemaTables, out: Bytes, slots: Ints, faults: Ints
) -> tuple[int, int]:
    """Writes a line for each sound record while there is room. Returns the records read and the bytes written.

    One more start than stops says that Avro records stand back to back. Each start is then filled in from the record
    before it, a stop is only a bound, and the first fault is given to all later records too.
    """
    chained = len(starts) > len(stops)
    stack = np.zeros((MAX_NESTING, _PACKED_STOP + 1), np.int64)
    is_protobuf = layout.nodes[layout.root, plan.KIND] == plan.INDEX
    end = slots[0, PLACE] = 0
    for row in range(len(stops)):
        used = slots[0, PLACE]
        if end > len(out) - ROOM_BYTES or used > len(slots) - ROOM_SLOTS:
            return row, end
        if stops[row] - starts[row] > MAX_ROW_BYTES and not chained:
            result = TOO_LARGE
        elif is_protobuf:
            result = _protobuf_record(data, starts[row], stops[row], layout, out, end, slots, stack)
        else:
            result = _avro_record(data, starts[row], stops[row], layout, out, end, slots, stack)
            if chained:
                starts[row + 1] = stack[0, _STOP]
            elif result >= 0 and stack[0, _STOP] != stops[row]:
                result = MALFORMED
        if result < 0 and chained:
            faults[row:], slots[0, PLACE] = result, used
            break
        if result < 0:
            faults[row], slots[0, PLACE] = result, used
        else:
            end = _put(out, result, _LINE_FEED)
    return len(stops), end
