"""Cuts plain XML at the opening tags of some elements, without a Python call for each."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.events.formats.json.texts import cut_block

_ENDS_NAME = np.isin(np.arange(256), list(b" \t\r\n/>"))
_PLACE = b'<c r="'
# For looking ahead from the last tag.
_PADDING = b'">' + bytes(16)


class Elements(NamedTuple):
    # Each one's position among the names.
    kinds: Ints
    # The column of a cell that opens with its place, as nearly all do. -1 for any other element.
    columns: Ints
    # The rest of the opening tag, from after the name or that place, without its `>`.
    attributes: pl.Series
    # All that follows, up to the next of the elements.
    rests: pl.Series


def _matching(data: np.ndarray, starts: Ints, text: bytes, offset: int) -> Ints:
    """Which of the starts have this text at an offset."""
    found = np.flatnonzero(data[starts + offset] == text[0])
    for step, sign in enumerate(text[1:], offset + 1):
        found = found[data[starts[found] + step] == sign]
    return found


def find_elements(markup: bytes, names: list[bytes]) -> Elements:
    block = markup + _PADDING
    data = np.frombuffer(block, np.uint8)
    tags = np.flatnonzero(data == ord("<"))
    kinds = np.full(len(tags), -1, np.int8)
    for kind, name in enumerate(names):
        found = _matching(data, tags, name, 1)
        kinds[found[_ENDS_NAME[data[tags[found] + len(name) + 1]]]] = kind
    starts, kinds = tags[kinds >= 0], kinds[kinds >= 0]
    ends = np.append(starts[1:], len(markup))[: len(starts)]
    closings = _next(data, ">", starts)
    if (closings >= ends).any():
        raise ValueError("a tag is not closed")
    named = starts + np.array([len(name) + 1 for name in names])[kinds]

    placed = _matching(data, starts, _PLACE[1:], 1)
    first = starts[placed] + len(_PLACE)
    quotes, numbers, is_letter = (
        _next(data, '"', first),
        np.zeros(len(placed), np.int64),
        np.ones(len(placed), np.bool_),
    )
    for step in range(3):
        signs = data[first + step]
        is_letter &= (signs >= ord("A")) & (signs <= ord("Z"))
        numbers = np.where(is_letter, numbers * 26 + (signs & 31), numbers)
    is_usual = (numbers > 0) & (quotes < closings[placed])
    columns = np.full(len(starts), -1)
    columns[placed[is_usual]], named[placed[is_usual]] = numbers[is_usual] - 1, quotes[is_usual] + 1

    edges = np.append(np.column_stack([named, closings, closings + 1, ends]).ravel(), len(markup))
    pieces = cut_block(block, edges)
    attributes, rests = (pieces.gather_every(4, offset).cast(pl.String) for offset in (0, 2))
    return Elements(kinds.astype(np.int64), columns, attributes, rests)


def _next(data: np.ndarray, sign: str, starts: Ints) -> Ints:
    places = np.flatnonzero(data == ord(sign))
    return places[np.searchsorted(places, starts)]
