"""Groups events by user, in memory while they fit and in a scratch file beyond that."""

import io
import os
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import IO, NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import group_edges

_BUCKETS = 64
# Partitioning this much at a time stays within the processor's cache.
_SLAB_BYTES = 24 << 20
_BATCH_BYTES = 32 << 20
_MAX_SPLITS = 3


class _Part(NamedTuple):
    stream: str
    size: int
    # The rows, or their offset and length in the scratch file.
    data: pl.DataFrame | tuple[int, int]


def _size(frame: pl.DataFrame) -> int:
    views = 16 * frame.height * frame.dtypes.count(pl.String())
    return int(frame.estimated_size()) + views


class Buckets(AbstractContextManager["Buckets"]):
    """Holds several streams of rows. Those with equal `user_id` come back in the same batch."""

    def __init__(self, schemas: Mapping[str, pl.Schema], memory: int, depth: int = 0) -> None:
        self._schemas, self._memory, self._depth = schemas, memory, depth
        self._lock = threading.Lock()
        self._slabs: dict[str, list[pl.DataFrame]] = {stream: [] for stream in schemas}
        self._slab_sizes = dict.fromkeys(schemas, 0)
        self._buckets: list[list[_Part]] = [[] for _ in range(_BUCKETS)]
        self._scratch: IO[bytes] | None = None
        self.size = 0

    def __exit__(self, *_: object) -> None:
        if self._scratch:
            self._scratch.close()

    def add(self, stream: str, frame: pl.DataFrame) -> None:
        """Safe to call from several threads."""
        size = _size(frame)
        with self._lock:
            self.size += size
            self._slabs[stream].append(frame)
            self._slab_sizes[stream] += size
            if self._slab_sizes[stream] < min(_SLAB_BYTES, self._memory // 4):
                return
            slab, self._slabs[stream], self._slab_sizes[stream] = self._slabs[stream], [], 0
        self._partition(stream, slab)

    def _partition(self, stream: str, slab: list[pl.DataFrame]) -> None:
        frame = pl.concat([self._schemas[stream].to_frame(), *slab], rechunk=True)
        bucket = (frame["user_id"].hash(self._depth + 1).to_numpy() >> 58).astype(np.uint8)
        edges = group_edges(bucket.astype(np.int64), _BUCKETS).tolist()
        row_size = _size(frame) / max(frame.height, 1)
        frame = frame[np.argsort(bucket, kind="stable")]
        spill = self.size > self._memory
        for number, parts in enumerate(self._buckets):
            if rows := edges[number + 1] - edges[number]:
                part = frame.slice(edges[number], rows)
                parts.append(_Part(stream, int(rows * row_size), self._spill(part) if spill else part))

    def _spill(self, frame: pl.DataFrame) -> tuple[int, int]:
        buffer = io.BytesIO()
        frame.write_ipc_stream(buffer)
        with self._lock:
            # Private, and nameless from the start: even a killed run leaves nothing behind.
            self._scratch = self._scratch or tempfile.TemporaryFile(prefix="stream-attr-")  # noqa: SIM115
            offset = self._scratch.tell()
            self._scratch.write(buffer.getbuffer())
            self._scratch.flush()
        return offset, buffer.tell()

    def _load(self, part: _Part) -> pl.DataFrame:
        if isinstance(part.data, pl.DataFrame):
            return part.data
        assert self._scratch
        return pl.read_ipc_stream(os.pread(self._scratch.fileno(), part.data[1], part.data[0]))

    def batches(self) -> Iterator["Batch"]:
        if not any(self._buckets):
            yield Batch(self, [_Part(stream, _size(f), f) for stream, slab in self._slabs.items() for f in slab])
            return
        for stream in self._schemas:
            self._partition(stream, self._slabs.pop(stream))
        pending: list[_Part] = []
        while self._buckets:
            parts = self._buckets.pop()
            if sum(part.size for part in parts) > self._memory // 4 and self._depth < _MAX_SPLITS:
                yield from self._split(parts)
                continue
            if pending and sum(part.size for part in pending + parts) > min(_BATCH_BYTES, self._memory // 4):
                yield Batch(self, pending)
                pending = []
            pending += parts
        yield Batch(self, pending)

    def _split(self, parts: list[_Part]) -> Iterator["Batch"]:
        with Buckets(self._schemas, self._memory, self._depth + 1) as finer:
            for part in parts:
                finer.add(part.stream, self._load(part))
            for batch in finer.batches():
                # The finer scratch file closes before other threads would get to it.
                yield Batch(self, [part._replace(data=batch.owner._load(part)) for part in batch.parts])


class Batch(NamedTuple):
    owner: Buckets
    parts: list[_Part]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def load(self, stream: str) -> pl.DataFrame:
        frames = [self.owner._load(part) for part in self.parts if part.stream == stream]
        return pl.concat([self.owner._schemas[stream].to_frame(), *frames], rechunk=True)
