"""Lays a column of JSON texts out as a block of records, and back."""

import nanoarrow
import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.events.formats.compiled.cells import VECTOR_BYTES
from stream_attr.events.formats.json.record import OPENS_LIKE_JSON


def join_json_texts(texts: pl.Series) -> tuple[bytes, Ints]:
    """A block of records and its edges. Text that is no object or list becomes an empty object."""
    texts = texts.set(~texts.str.contains(OPENS_LIKE_JSON).fill_null(False), "{}")
    edges = np.concatenate(([0], np.cumsum(texts.str.len_bytes().to_numpy() + 1, dtype=np.int64)))
    padded = pl.concat([texts, pl.Series([" " * 2 * VECTOR_BYTES])])
    return padded.str.join("\n").cast(pl.Binary).item(), edges


def other_texts(texts: pl.Series) -> pl.Series | None:
    """The column with null in place of JSON, or None if that leaves nothing."""
    others = texts.set(texts.str.contains(OPENS_LIKE_JSON).fill_null(False), None)
    return others if others.null_count() < len(others) else None


def cut_block(block: bytes, edges: Ints) -> pl.Series:
    """Each record's bytes, with its line end."""
    buffers = [None, np.ascontiguousarray(edges, np.int64), np.frombuffer(block, np.uint8)]
    return pl.Series(nanoarrow.c_array_from_buffers(nanoarrow.large_binary(), len(edges) - 1, buffers))
