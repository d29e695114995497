"""Compiled loops that check JSON records and find their members. They accept only what is beyond doubt.

Every record ends with a line feed, which stops each loop. Only one that VECTOR_BYTES more bytes follow is read.
`find_cells` walks a record once, with a stack of the open objects and lists and each one's node in keys.py's tree.
"""

import numpy as np

from stream_attr.core.arrays import Ints, Mask
from stream_attr.events.formats.compiled.cells import KIND, LENGTH, MISSING, START, VECTOR_BYTES, Bytes, Cells
from stream_attr.events.formats.compiled.vectors import (
    ascii_bytes,
    byte_at,
    bytes_in_line,
    compiled,
    copy_vector,
    equal_bytes,
    inlined,
    ordinary_bytes,
)
from stream_attr.events.formats.json.keys import BY_KEY, CHILD, COLUMN, EXACT, INITIAL, LOOSE, PADDING, POSITION
from stream_attr.events.formats.json.kinds import ASCII, ESCAPED, FRACTION, LONG_FRACTION, MEMBERS_RECALLED, UNICODE
from stream_attr.events.table import MAX_NESTING, MAX_ROW_BYTES

_FLOAT_DIGITS, _MOST_DIGITS = 15, 100
_DOUBT = -1
# The node of an object such as {"string_value": ..., "int_value": ...}, whose first value is the one wanted.
_TYPED = -2
_PLACE, _LENGTH, _NODE, _ENTRY = range(4)
_ROWS_IN_CACHE = 64
_QUOTE, _BACKSLASH, _COMMA, _COLON, _POINT, _MINUS, _PLUS, _ZERO, _SPACE, _LINE_FEED = b'"\\,:.-+0 \n'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY = b"{}[]"
_LETTER_E, _LETTER_U, _LOWER_CASE = *b"eu", 0x20
_TRUE, _FALSE, _NULL = (np.frombuffer(word, np.uint8) for word in (b"true", b"false", b"null"))
_KEY, _VALUE, _TYPED_ENDING = (np.frombuffer(word, np.uint8) for word in (b'"key"', b'"value"', b"_value"))
_IS_SEPARATOR = np.isin(np.arange(256), list(b" \t\r\n,"))
_IS_SPACE = np.isin(np.arange(256), list(b" \t\r\n"))
_UNESCAPED = np.zeros(256, np.uint8)
_UNESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEX = np.array([int(chr(code), 16) if chr(code) in "0123456789abcdefABCDEF" else -(1 << 20) for code in range(256)])
_FOLDED = np.array([0 if code in PADDING else bytes([code]).lower()[0] for code in range(256)], np.uint8)


@inlined
def _skip_space(data: Bytes, at: int, end: int) -> int:
    while _IS_SPACE[byte_at(data, at)] and at < end:
        at += 1
    return at


@inlined
def _skip_digits(data: Bytes, at: int) -> int:
    while _ZERO <= byte_at(data, at) <= _ZERO + 9:
        at += 1
    return at


@inlined
def _code_point(data: Bytes, at: int) -> int:
    """Negative unless four hexadecimal digits stand here."""
    code = 0
    for place in range(at, at + 4):
        code = code * 16 + _HEX[data[place]]
    return code


@inlined
def _string(data: Bytes, at: int) -> tuple[int, int]:
    """From just past an opening quote: the place of the closing one, and what kind of text lies between."""
    kind = ASCII
    while True:
        run = ordinary_bytes(data, at)
        at += run
        if run == VECTOR_BYTES:
            continue
        byte = byte_at(data, at)
        if byte == _QUOTE:
            return at, kind
        if byte > 127:
            kind, at = max(kind, UNICODE), at + 1
        elif byte == _BACKSLASH and _UNESCAPED[data[at + 1]]:
            kind, at = ESCAPED, at + 2
        elif byte == _BACKSLASH and data[at + 1] == _LETTER_U and _code_point(data, at + 2) >= 0:
            kind, at = ESCAPED, at + 6
        else:
            return _DOUBT, kind


@inlined
def _number(data: Bytes, start: int) -> tuple[int, int]:
    """The place past a number, and its kind: MISSING for one that only record.py can spell."""
    first = start + (byte_at(data, start) == _MINUS)
    at, kind = _skip_digits(data, first), ASCII
    if at == first or (byte_at(data, first) == _ZERO and at > first + 1):
        return _DOUBT, kind
    if byte_at(data, at) == _POINT:
        point, at = at, _skip_digits(data, at + 1)
        if at == point + 1:
            return _DOUBT, kind
        digits = at - first - 1
        kind = FRACTION if digits <= _FLOAT_DIGITS else LONG_FRACTION if digits <= _MOST_DIGITS else MISSING
    elif first > start and byte_at(data, first) == _ZERO:
        kind = MISSING
    if byte_at(data, at) | _LOWER_CASE == _LETTER_E:
        first = at + 1 + (data[at + 1] == _MINUS or data[at + 1] == _PLUS)
        at = _skip_digits(data, first)
        return (at if at > first else _DOUBT), MISSING
    return at, kind


@inlined
def _holds(data: Bytes, at: int, text: Bytes, start: int, stop: int) -> bool:
    while start < stop and byte_at(data, at) == byte_at(text, start):
        at, start = at + 1, start + 1
    return start == stop


@inlined
def _holds_loosely(data: Bytes, at: int, end: int, text: Bytes, start: int, stop: int) -> bool:
    for place in range(at, end):
        letter = _FOLDED[byte_at(data, place)]
        if letter:
            if start == stop or letter != byte_at(text, start):
                return False
            start += 1
    return start == stop


@inlined
def _past_key(data: Bytes, at: int, end: int, key: Bytes) -> int:
    """From the bracket or comma before a member: where its value starts, if it has this key."""
    at = _skip_space(data, at + 1, end)
    if not _holds(data, at, key, 0, len(key)):
        return _DOUBT
    at = _skip_space(data, at + len(key), end)
    return _skip_space(data, at + 1, end) if byte_at(data, at) == _COLON else _DOUBT


@inlined
def _pair(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """For an object that opens {"key": "...", "value": where its key's text starts and stops, and its value starts."""
    start = _past_key(data, at, end, _KEY)
    if start == _DOUBT or byte_at(data, start) != _QUOTE:
        return _DOUBT, 0, 0
    stop, kind = _string(data, start + 1)
    if stop == _DOUBT or kind == ESCAPED:
        return _DOUBT, 0, 0
    at = _skip_space(data, stop + 1, end)
    return start + 1, stop, _past_key(data, at, end, _VALUE) if byte_at(data, at) == _COMMA else _DOUBT


@compiled
def find_lines(data: Bytes, edges: Ints, is_ascii: Mask) -> int:
    """Fills in as many edges as fit, and whether all is ASCII. Returns the number of lines."""
    count, all_ascii = 0, True
    for start in range(0, len(data), VECTOR_BYTES):
        at, stop = start, min(start + VECTOR_BYTES, len(data))
        roomy = stop + VECTOR_BYTES <= len(data)
        all_ascii &= not roomy or ascii_bytes(data, at) == VECTOR_BYTES
        while at < stop:
            at += bytes_in_line(data, at) if roomy else 0
            all_ascii &= roomy or byte_at(data, at) <= 127
            if at < stop and byte_at(data, at) == _LINE_FEED:
                count += 1
                if count < len(edges):
                    edges[count] = at + 1
            at += 1
    is_ascii[0] = all_ascii
    return count


@compiled
def find_containers(data: Bytes, at: int, lists: int, spans: Ints) -> int:
    """Fills `spans` as outline.py's plain loop would, for as long as there is room. Returns how many it found."""
    count, depth, in_string = 0, 0, False
    while at < len(data) and count < len(spans):
        if in_string and at + VECTOR_BYTES < len(data):
            at += ordinary_bytes(data, at)
        byte = byte_at(data, at)
        if in_string:
            in_string, at = byte != _QUOTE, at + (byte == _BACKSLASH)
        elif not depth:
            if byte == _OPEN_OBJECT or (lists and byte == _OPEN_ARRAY):
                depth, spans[count, 0] = 1, at
            elif not _IS_SEPARATOR[byte]:
                break
        elif byte == _QUOTE:
            in_string = True
        elif byte | _LOWER_CASE == _OPEN_OBJECT:
            depth += 1
        elif byte | _LOWER_CASE == _CLOSE_OBJECT:
            depth, spans[count, 1] = depth - 1, at + 1
            count += not depth
        at += 1
    return count


@compiled
def find_cells(
    data: Bytes,
    edges: Ints,
    entries: Ints,
    node_edges: Ints,
    initials: Mask,
    text: Bytes,
    never_boolean: Mask,
    awaited: Mask,
    all_finds: int,
    lists: int,
    stack: Ints,
    notes: Ints,
    recalled: Ints,
    cells: Cells,
    doubtful: Mask,
) -> int:
    """Sets each row's cells, or else marks it as doubtful. `stack`, `notes` and `recalled` are room to work in."""
    # For each open object or list: the byte that closes it, its node, and the elements passed so far.
    closers, nodes, passed = stack[0], stack[1], stack[2]
    # The row in which each entry was last met, and the columns that want the value which comes next.
    met, wanted = notes[0], notes[1]
    # Records tend to repeat their keys. For the nth member of an earlier one, `recalled` has where its key stands, its
    # length with quotes and colon, its node, and the one entry that it matched, if any.
    for member in range(MEMBERS_RECALLED):
        recalled[member, _NODE] = _TYPED - 1
    for row in range(len(doubtful)):
        at, end = edges[row], edges[row + 1] - 1
        if doubtful[row] or end - at > MAX_ROW_BYTES or end + VECTOR_BYTES >= len(data):
            doubtful[row] = True
            continue
        at = _skip_space(data, at, end)
        depth, child, wants, exact_finds, member = 0, 0, 0, 0, 0
        # Whether the next value is a pair's, the column that a _TYPED object fills, and a hash of its keys so far.
        paired, typed_column, typed_keys = False, 0, 0
        sound = byte_at(data, at) == _OPEN_OBJECT or (lists > 0 and byte_at(data, at) == _OPEN_ARRAY)
        inexact, foreign = False, False
        while sound:
            byte, start, stop, kind, opened = byte_at(data, at), at, at, ASCII, False
            if byte == _QUOTE:
                start = at + 1
                stop, kind = _string(data, start)
                sound, at = stop != _DOUBT, stop + 1
                if child > 0:
                    wanted[wants], wants = len(never_boolean) + child - 1, wants + 1
            elif byte | _LOWER_CASE == _OPEN_OBJECT:
                if paired and wants == 1 and child < 0 and byte == _OPEN_OBJECT:
                    child, wants, typed_column, typed_keys = _TYPED, 0, wanted[0], 0
                sound = depth < MAX_NESTING and not wants
                if sound:
                    depth, at, opened = depth + 1, at + 1, True
                    closers[depth], nodes[depth], passed[depth] = byte + 2, child, 0
            elif byte <= _ZERO + 9:
                at, kind = _number(data, at)
                sound, stop = at != _DOUBT and (kind != MISSING or not wants), at
            elif _holds(data, at, _NULL, 0, 4):
                at, wants = at + 4, 0
            else:
                at = stop = at + (4 if _holds(data, at, _TRUE, 0, 4) else 5 if _holds(data, at, _FALSE, 0, 5) else 0)
                sound = stop > start
                for want in range(wants):
                    sound = sound and not never_boolean[wanted[want]]
            for want in range(wants if sound else 0):
                column = wanted[want]
                sound = sound and cells[column, row, KIND] == MISSING
                cells[column, row, START], cells[column, row, LENGTH] = start, stop - start
                cells[column, row, KIND], exact_finds = kind, exact_finds + int(awaited[column])
            if not sound:
                break

            at = _skip_space(data, at, end)
            while depth and byte_at(data, at) == closers[depth]:
                depth, at, opened = depth - 1, _skip_space(data, at + 1, end), False
            if not depth:
                sound = at == end
                break
            if not opened:
                if byte_at(data, at) != _COMMA:
                    sound = False
                    break
                at = _skip_space(data, at + 1, end)
            node, child, wants, paired = nodes[depth], -1, 0, False
            if closers[depth] == _CLOSE_ARRAY:
                if node < 0:
                    continue
                start, stop, value = 0, 0, 0
                for entry in range(node_edges[node], node_edges[node + 1]):
                    if entries[entry, POSITION] == BY_KEY and byte_at(data, at) == _OPEN_OBJECT:
                        if not start:
                            start, stop, value = _pair(data, at, end)
                        first, last = entries[entry, EXACT], entries[entry, LOOSE]
                        sound = sound and start != _DOUBT
                        if not sound or stop - start != last - first or not _holds(data, start, text, first, last):
                            continue
                        fresh = not wants and child < 0
                        sound, paired = value != _DOUBT and met[entry] != row and (paired or fresh), True
                        met[entry] = row
                    elif entries[entry, POSITION] == passed[depth]:
                        sound = sound and not paired
                    else:
                        continue
                    if entries[entry, COLUMN] >= 0:
                        wanted[wants], wants = entries[entry, COLUMN], wants + 1
                    else:
                        sound, child = sound and child < 0, entries[entry, CHILD]
                passed[depth] += 1
                sound = sound and depth < MAX_NESTING
                # A pair has been checked up to its value, so the walk goes on from there unless it wants the whole.
                if sound and value > 0 and (paired or (not wants and child < 0)):
                    depth, at = depth + 1, value
                    closers[depth], nodes[depth] = _CLOSE_OBJECT, -1
                continue

            member = (member + 1) & (MEMBERS_RECALLED - 1)
            length = recalled[member, _LENGTH]
            if recalled[member, _NODE] == node and equal_bytes(data, at, recalled[member, _PLACE]) >= length:
                at, entry = _skip_space(data, at + length, end), recalled[member, _ENTRY]
                if entry >= 0:
                    sound, met[entry] = met[entry] != row, row
                    child, wanted[0] = entries[entry, CHILD], entries[entry, COLUMN]
                    wants = int(wanted[0] >= 0)
                continue

            start = at + 1
            stop, kind = _string(data, start) if byte_at(data, at) == _QUOTE else (_DOUBT, ASCII)
            at = _skip_space(data, stop + 1, end)
            if stop == _DOUBT or byte_at(data, at) != _COLON:
                sound = False
                break
            simple, match = kind == ASCII and at == stop + 1, -1
            at = _skip_space(data, at + 1, end)
            if node == _TYPED:
                size, sound = len(_TYPED_ENDING), kind != ESCAPED
                if stop - start >= size and _holds(data, stop - size, _TYPED_ENDING, 0, size):
                    # Of two members with one key the first counts, even if it is null.
                    bit = 1 << (byte_at(data, start) + 7 * (stop - start)) % 63
                    sound, typed_keys = sound and not typed_keys & bit, typed_keys | bit
                    wanted[0], wants = typed_column, 1
                continue
            candidates = range(0)
            if node >= 0 and (kind != ASCII or initials[node, byte_at(data, start)]):
                candidates = range(node_edges[node], node_edges[node + 1])
                sound, foreign = kind != ESCAPED, foreign or kind == UNICODE
            initial = _FOLDED[byte_at(data, start)] if kind == ASCII and stop > start else 0
            for entry in candidates:
                if initial and initial != entries[entry, INITIAL]:
                    continue
                first, last = entries[entry, EXACT], entries[entry, LOOSE]
                if stop - start != last - first or not _holds(data, start, text, first, last):
                    if kind != ASCII or not _holds_loosely(data, start, stop, text, last, entries[entry, LOOSE + 1]):
                        continue
                    inexact, simple = True, False
                simple, match = simple and match < 0, entry
                sound, met[entry] = sound and met[entry] != row, row
                if entries[entry, COLUMN] >= 0:
                    wanted[wants], wants = entries[entry, COLUMN], wants + 1
                else:
                    sound, child = sound and child < 0, entries[entry, CHILD]
            if simple:
                recalled[member, _PLACE], recalled[member, _LENGTH] = start - 1, stop - start + 3
                recalled[member, _NODE], recalled[member, _ENTRY] = node, match
        # A key outside ASCII may be a loose spelling, which only an exact one outranks.
        doubtful[row] = not sound or (foreign and (inexact or exact_finds < all_finds))
    return 0


@compiled
def copy_cells(data: Bytes, cells: Cells, points: Bytes, doubtful: Mask, text: Bytes, offsets: Ints) -> int:
    """Spells out each column in `text`, from its first offset on, where it has VECTOR_BYTES to spare.

    Says whether all is ASCII with nothing to trim.
    """
    plain = True
    for low in range(0, len(doubtful), _ROWS_IN_CACHE):
        high = low + _ROWS_IN_CACHE
        for column, point in enumerate(points):
            plain &= _copy(data, cells[column, low:high], point, doubtful[low:high], text, offsets[column, low:])
    return plain


@inlined
def _copy(data: Bytes, cells: Cells, point: int, doubtful: Mask, text: Bytes, offsets: Ints) -> bool:
    size, plain = offsets[0], True
    for row in range(len(cells)):
        at, end, kind = cells[row, START], cells[row, START] + cells[row, LENGTH], cells[row, KIND]
        if kind != MISSING and not doubtful[row]:
            plain = plain and kind != UNICODE and kind != ESCAPED and at < end
            plain = plain and byte_at(data, at) != _SPACE and byte_at(data, end - 1) != _SPACE
            if kind == FRACTION:
                while data[end - 1] == _ZERO:
                    end -= 1
                for place in range(at, end - (data[end - 1] == _POINT)):
                    text[size], size = point if data[place] == _POINT else data[place], size + 1
            elif kind == ESCAPED:
                following = _unescape(data, at, end, text, size)
                doubtful[row], size = following == _DOUBT, max(following, size)
            else:
                for place in range(0, end - at, VECTOR_BYTES):
                    copy_vector(data, at + place, text, size + place)
                size += end - at
        offsets[row + 1] = size
    return plain


@inlined
def _unescape(data: Bytes, at: int, end: int, text: Bytes, size: int) -> int:
    while at < end:
        if data[at] != _BACKSLASH:
            text[size], size, at = data[at], size + 1, at + 1
        elif data[at + 1] != _LETTER_U:
            text[size], size, at = _UNESCAPED[data[at + 1]], size + 1, at + 2
        else:
            code, at = _code_point(data, at + 2), at + 6
            if 0xD800 <= code < 0xE000:
                return _DOUBT
            more = (code >= 0x80) + (code >= 0x800)
            text[size] = (0, 0xC0, 0xE0)[more] | code >> 6 * more
            for place in range(1, more + 1):
                text[size + place] = 0x80 | code >> 6 * (more - place) & 0x3F
            size += more + 1
    return size
