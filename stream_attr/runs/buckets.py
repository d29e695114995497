"""Groups rows by a hash of their user, in memory while they fit and in a scratch file beyond that."""

import io
import os
import tempfile
from collections.abc import Iterator, Mapping
from typing import IO, NamedTuple

import nanoarrow
import numpy as np
import polars as pl

from stream_attr.core.arrays import Hashes, Ints
from stream_attr.core.columns import LONGEST_INLINE, VIEW_BYTES, byte_grid
from stream_attr.errors import naming

_BUCKETS = 128
_NUMBERS = np.arange(_BUCKETS, dtype=np.uint8)
_BATCH_BYTES = 36 << 20
_SPILL_BYTES = 64 << 20
_MAX_SPLITS = 3


class Bucketed(NamedTuple):
    """Rows sorted by bucket, and the bytes that they take."""

    frame: pl.DataFrame
    edges: list[int]
    size: int

    def between(self, low: int, high: int) -> pl.DataFrame:
        return self.frame.slice(self.edges[low], self.edges[high] - self.edges[low])


def bucketed(frame: pl.DataFrame, hashes: Hashes) -> Bucketed:
    """`hashes` are those of the frame's `user_id`."""
    bucket = (hashes >> 57).astype(np.uint8)
    order = np.argsort(bucket, kind="stable")
    frame, size = _reordered(frame, order)
    return Bucketed(frame, [*np.searchsorted(bucket[order], _NUMBERS).tolist(), len(order)], size)


def _reordered(frame: pl.DataFrame, order: Ints) -> tuple[pl.DataFrame, int]:
    """With the bytes that it takes. Long texts are copied, or they would pin those of rows that were filtered out."""
    index, columns, size = pl.Series(order.astype(np.uint32)), [], 0
    for column in frame:
        size += len(order) * (VIEW_BYTES if column.dtype == pl.String else 8)
        lengths = column.str.len_bytes().fill_null(0).to_numpy() if column.dtype == pl.String else np.zeros(0)
        if (longest := int(lengths.max(initial=0))) <= LONGEST_INLINE:
            columns.append(column.rechunk().gather(index))
            continue
        size += int(lengths.sum(dtype=np.int64))
        if lengths.min() < longest:
            columns.append((column + "").rechunk().gather(index))
            continue
        # UUIDs and digests can move along with their rows, so that a bucket's lie side by side when it is read.
        buffers = [None, np.arange(len(order) + 1) * longest, byte_grid(column, longest).take(order, axis=0).ravel()]
        array = nanoarrow.c_array_from_buffers(nanoarrow.large_string(), len(order), buffers)
        columns.append(pl.Series(array).alias(column.name))
    return pl.DataFrame(columns), size


class Batch(NamedTuple):
    """Whole users. Loading is left to the thread that will use the rows."""

    owner: "Buckets"
    low: int
    high: int
    size: int

    def load(self, stream: str) -> pl.DataFrame:
        return pl.concat(self.owner.parts(stream, self.low, self.high), rechunk=True)


class Buckets:
    """Holds several streams of rows. Those with equal `user_id` come back in the same batch."""

    def __init__(self, schemas: Mapping[str, pl.Schema], memory: int, depth: int = 0) -> None:
        self._schemas, self._memory, self._depth = schemas, memory, depth
        self._held: dict[str, list[Bucketed]] = {stream: [] for stream in schemas}
        self._held_bytes = 0
        # What came after the memory was full, and is not yet enough to be worth writing.
        self._waiting: dict[str, list[Bucketed]] = {stream: [] for stream in schemas}
        self._spilled: dict[str, list[list[tuple[int, int]]]] = {
            stream: [[] for _ in range(_BUCKETS)] for stream in schemas
        }
        self._sizes = np.zeros(_BUCKETS, dtype=np.int64)
        self._scratch: IO[bytes] | None = None

    def __del__(self) -> None:
        """Batches on other threads read the scratch file for as long as they refer to this."""
        if self._scratch:
            self._scratch.close()

    @property
    def size(self) -> int:
        return int(self._sizes.sum())

    def add(self, stream: str, rows: Bucketed) -> None:
        spill_bytes = min(_SPILL_BYTES, self._memory // 8)
        self._sizes += np.diff(rows.edges) * (rows.size // max(rows.frame.height, 1))
        if self._held_bytes + rows.size + spill_bytes * len(self._schemas) <= self._memory:
            self._held[stream].append(rows)
            self._held_bytes += rows.size
            return
        self._waiting[stream].append(rows)
        if sum(each.size for each in self._waiting[stream]) >= spill_bytes:
            with naming(tempfile.gettempdir()):
                self._spill(stream)

    def _spill(self, stream: str) -> None:
        # Private, and nameless from the start: even a killed run leaves nothing behind.
        self._scratch = self._scratch or tempfile.TemporaryFile(prefix="stream-attr-")  # noqa: SIM115
        chunks, self._waiting[stream] = self._waiting[stream], []
        for bucket, places in enumerate(self._spilled[stream]):
            buffer = io.BytesIO()
            pl.concat([chunk.between(bucket, bucket + 1) for chunk in chunks], rechunk=True).write_ipc_stream(buffer)
            places.append((self._scratch.tell(), self._scratch.write(buffer.getbuffer())))
        self._scratch.flush()

    def parts(self, stream: str, low: int, high: int) -> Iterator[pl.DataFrame]:
        yield self._schemas[stream].to_frame()
        yield from (chunk.between(low, high) for chunk in (*self._held[stream], *self._waiting[stream]))
        for offset, length in (place for places in self._spilled[stream][low:high] for place in places):
            assert self._scratch
            yield pl.read_ipc_stream(os.pread(self._scratch.fileno(), length, offset))

    def batches(self) -> Iterator[Batch]:
        low, sizes = 0, self._sizes.tolist()
        while low < _BUCKETS:
            high = low + 1
            while high < _BUCKETS and sum(sizes[low : high + 1]) <= min(_BATCH_BYTES, self._memory // 4):
                high += 1
            # A bucket that holds most of a split is one user, whom no further split would divide.
            divisible = self._depth < _MAX_SPLITS and (not self._depth or sizes[low] < self.size // 2)
            if sizes[low] > self._memory // 4 and divisible:
                yield from self._split(low)
            else:
                yield Batch(self, low, high, sum(sizes[low:high]))
            low = high

    def _split(self, bucket: int) -> Iterator[Batch]:
        finer = Buckets(self._schemas, self._memory, self._depth + 1)
        for stream in self._schemas:
            for part in self.parts(stream, bucket, bucket + 1):
                finer.add(stream, bucketed(part, part["user_id"].hash(self._depth + 1).to_numpy()))
        yield from finer.batches()
