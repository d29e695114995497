"""Replaces text by dense numbers. Hashes propose each match and the text confirms it, so the result is exact."""

import numpy as np
import polars as pl

from stream_attr.core.arrays import Hashes, Ints
from stream_attr.core.columns import integers, mix_hashes

_EMPTY, _CROWDED = -1, -2


def number_rows(keys: pl.DataFrame, others: pl.DataFrame | None = None) -> tuple[Ints, Ints]:
    """Numbers for the distinct rows of `keys`, and the same for `others`, with -1 where there is no match."""
    others = keys.clear() if others is None else others[keys.columns]
    if keys.is_empty():
        return np.empty(0, dtype=np.int64), np.full(others.height, -1)
    hashes = mix_hashes(None, *keys)
    ordered = np.sort(hashes)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    own, theirs = np.split(_positions(distinct, np.append(hashes, mix_hashes(None, *others))), [keys.height])
    sample = np.empty(len(distinct), dtype=np.int64)
    sample[own] = np.arange(keys.height)
    samples = [column.gather(sample) for column in keys]
    if not all((column == text.gather(own)).all() for column, text in zip(keys, samples, strict=True)):
        return _number_by_text(keys, others)
    # An index of the narrow type spares each gather a conversion.
    index = pl.Series(np.maximum(theirs, 0).astype(np.uint32))
    for column, text in zip(others, samples, strict=True):
        theirs[(column != text.gather(index)).to_numpy()] = -1
    return own, theirs


def _positions(distinct: Hashes, wanted: Hashes) -> Ints:
    """Where each hash is among the sorted ones. For one that is absent, any position or -1."""
    bits = len(distinct).bit_length() + 3
    slots = (distinct >> (64 - bits)).view(np.int64)
    table = np.full(1 << bits, _EMPTY, dtype=np.int32)
    table[slots] = np.arange(len(distinct))
    table[slots[1:][slots[1:] == slots[:-1]]] = _CROWDED
    found = table[(wanted >> (64 - bits)).view(np.int64)].astype(np.int64)
    crowded = np.flatnonzero(found == _CROWDED)
    found[crowded] = np.searchsorted(distinct[:-1], wanted[crowded])
    return found


def _number_by_text(keys: pl.DataFrame, others: pl.DataFrame) -> tuple[Ints, Ints]:
    numbered = keys.unique().with_row_index("number")
    joined = pl.concat([keys, others]).join(numbered, on=keys.columns, how="left", maintain_order="left")
    numbers = integers(joined["number"].fill_null(-1))
    return numbers[: keys.height], numbers[keys.height :]
