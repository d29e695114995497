"""Cuts JSON that is not one record a line into values, without holding the whole file.

The file is objects one after another, or lists of them. An envelope that is too large to hold is streamed: its list
is read like any other, and then the envelope is put together again around a few of its records, and checked.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stream_attr.core.arrays import Ints
from stream_attr.errors import InputError
from stream_attr.events.formats.byte_search import count_sign, line_edges
from stream_attr.events.formats.json.envelopes import REMEDY, Envelopes
from stream_attr.events.formats.json.outline import Span, lists_in_object, values
from stream_attr.events.formats.json.record import nests_too_deep
from stream_attr.events.sources import text
from stream_attr.events.table import MAX_NESTING, MAX_ROW_BYTES, check_line_count

_SAMPLE_RECORDS = 20


class Values(NamedTuple):
    records: list[bytes]
    # The line on which each starts, from 0.
    lines: Ints
    # They come from an envelope's list.
    enveloped: bool


class _LargeEnvelope(NamedTuple):
    path: str
    # Its bytes up to the list's first few records.
    opening: bytes


def split_document(chunks: Iterator[bytes], envelopes: Envelopes, line: int) -> Iterator[Values]:
    """`line` is that of the first byte, from 0."""
    data, in_list = b"", False
    large: _LargeEnvelope | None = None
    for chunk in chunks:
        data, at = data + chunk, 0
        found: list[Span] = []
        while True:
            spans, at = values(data, at, in_list=in_list)
            if large and not in_list and spans:
                _check_large(large, data[slice(*spans.pop(0))], envelopes)
                large = None
            found += spans
            if large and in_list and data.startswith(b"]", at):
                yield from _batch(data, found, line, envelopes, True)
                line += data.count(b"\n", 0, at)
                data, at, found, in_list = large.opening + data[at:], 0, [], False
            elif data.startswith(b"]" if in_list else b"[", at):
                at, in_list = at + 1, not in_list
            elif len(data) - at > text.MAX_LINE_BYTES:
                if in_list or large:
                    raise _unfinished(data[at:], line + data.count(b"\n", 0, at))
                yield from _batch(data, found, line, envelopes, False)
                large, at = _open_large(data, at, line)
                found, in_list = [], True
            else:
                break
        yield from _batch(data, found, line, envelopes, bool(large))
        line, data = line + count_sign(data, "\n") - data.count(b"\n", at), data[at:]
    if data:
        raise _unfinished(data, line)
    if in_list:
        raise InputError(f"The JSON array is not closed by line {line + 1}; the file looks cut short. Export it again.")


def _batch(data: bytes, spans: list[Span], first_line: int, envelopes: Envelopes, enveloped: bool) -> Iterator[Values]:
    if not spans:
        return
    check_line_count(len(spans))
    lines, last_lines = np.searchsorted(line_edges(data), np.array(spans).T, side="right") - 1 + first_line
    for number in () if enveloped else np.flatnonzero(lines < last_lines).tolist():
        if envelopes.hides_records(data[slice(*spans[number])]):
            raise InputError(
                f"The record that starts on line {lines[number] + 1} has lines which look like records. {REMEDY}"
            )
    # A tab is like a line feed: white space between values, and an error inside a string.
    flat = data.replace(b"\n", b"\t")
    yield Values([flat[start:end] for start, end in spans], lines, enveloped)


def _open_large(data: bytes, at: int, first_line: int) -> tuple[_LargeEnvelope, int]:
    lists = lists_in_object(data, at) if data.startswith(b"{", at) else []
    if not lists or lists[-1].close is not None or not lists[-1].elements:
        raise _unfinished(data[at:], first_line + data.count(b"\n", 0, at))
    last = lists[-1]
    opening = data[at : last.elements[:_SAMPLE_RECORDS][-1][1]].replace(b"\n", b" ")
    return _LargeEnvelope(last.path, opening), last.start


def _check_large(large: _LargeEnvelope, envelope: bytes, envelopes: Envelopes) -> None:
    found = envelopes.records_in(envelope) if envelopes.possible else None
    if not found or found.path != large.path:
        raise InputError(f"An object of over {text.MAX_LINE_BYTES >> 20} MiB is no plain envelope. {REMEDY}")


def _unfinished(rest: bytes, line: int) -> InputError:
    if nests_too_deep(rest[:MAX_ROW_BYTES]):
        return InputError(f"Line {line + 1} nests more than {MAX_NESTING} levels deep. Remove that record.")
    return InputError(
        f"What starts on line {line + 1} is not a whole JSON value of at most {text.MAX_LINE_BYTES >> 20} MiB; the "
        "file may be cut short. Repair it, or export JSON Lines."
    )
