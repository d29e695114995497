"""Events on disk, filed so that those of one user and advertiser are found without reading the others.

A segment is a file with the events of one kind that one run took in for one slice of time, so it expires whole. It
is a series of blocks:

    sorted keys, 8 bytes each | where each key's rows start, and where the last end, 8 bytes each | packed rows

A key is the hash of a user, then that of an advertiser. A collision loads some rows too many, which the core then
tells apart. Numbers are little-endian.
"""

import mmap
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import BinaryIO, NamedTuple

import numpy as np
import polars as pl
from xxhash import xxh3_128

from stream_attr.core.arrays import Hashes, Ints, opens_run
from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.core.columns import Kind, counted_times, take
from stream_attr.core.numbering import number_rows
from stream_attr.errors import naming
from stream_attr.nightly.folder import StateFolder, StoredFile
from stream_attr.stepping.cursor import stable_hashes
from stream_attr.stepping.packed_rows import pack_together, unpack_rows


class Block(NamedTuple):
    offset: int
    keys: int
    lowest_key: int
    highest_key: int

    @property
    def rows_offset(self) -> int:
        return self.offset + 16 * self.keys + 8


class Shape(NamedTuple):
    """How fully some stored rows were read."""

    kind: Kind
    # How many of the timeline's columns they have.
    width: int
    # Whether an amount that is in doubt was settled, or read as 0. Version 0.2 did not record that.
    valued: bool | None


@dataclass
class Segment:
    file: StoredFile
    kind: Kind
    # Events that came too late to count. They are kept only so that they are not reported as lost twice.
    lost: bool
    width: int
    valued: bool | None = None
    # The `events_digest` of its rows. Version 0.2 stored none.
    digest: int | None = None
    rows: int = 0
    # The range of its events' own times, and that of the instants at which they count.
    oldest: int = FOREVER
    newest: int = NEVER
    first: int = FOREVER
    last: int = NEVER
    blocks: list[Block] = field(default_factory=list)

    @property
    def shape(self) -> Shape:
        return Shape(self.kind, self.width, self.valued)

    def append_block(self, file: BinaryIO, digest: xxh3_128, keys: Hashes, edges: Ints, data: bytes) -> None:
        self.blocks.append(Block(file.tell(), len(keys), int(keys[0]), int(keys[-1])))
        for part in (keys.astype("<u8").tobytes(), edges.astype("<i8").tobytes(), data, bytes(-len(data) % 8)):
            file.write(part)
            digest.update(part)

    def widen(self, events: pl.DataFrame) -> None:
        """Extends its ranges of time to these events."""
        own, counted = events["timestamp"].to_numpy(), counted_times(events)
        self.oldest, self.newest = min(self.oldest, int(own.min())), max(self.newest, int(own.max()))
        self.first, self.last = min(self.first, int(counted.min())), max(self.last, int(counted.max()))


class Found(NamedTuple):
    """Where in a segment's file the rows of some key ranges lie."""

    segment: Segment
    # Positions among the ranges that were asked for, in order.
    ranges: Ints
    starts: Ints
    stops: Ints

    def between(self, low: int, high: int) -> "Found":
        """The part that belongs to the ranges from `low` to `high`."""
        part = slice(*np.searchsorted(self.ranges, [low, high]).tolist())
        return Found(self.segment, self.ranges[part], self.starts[part], self.stops[part])


def advertiser_hashes(events: pl.DataFrame) -> Hashes:
    advertiser, _ = number_rows(events.select("advertiser_id"))
    sample = np.empty(advertiser.max(initial=-1) + 1, dtype=np.int64)
    sample[advertiser] = np.arange(events.height)
    return stable_hashes(events["advertiser_id"].gather(sample)).astype(np.uint64)[advertiser]


def pair_keys(events: pl.DataFrame) -> Hashes:
    return np.asarray((stable_hashes(events["user_id"]).astype(np.uint64) << np.uint64(32)) | advertiser_hashes(events))


def events_digest(kind: Kind, events: pl.DataFrame, keys: Hashes) -> int:
    """Ledgers store sums of these, modulo 2**64, so it must never change. The order of the rows does not matter."""
    parts = [events["timestamp"].to_numpy().view(np.uint64), counted_times(events).view(np.uint64)]
    if kind == "conversion":
        parts.append(stable_hashes(events["id"].fill_null("")).astype(np.uint64))
    for part in parts:
        keys = (keys ^ (keys >> np.uint64(29)) ^ part) * np.uint64(0x9E3779B97F4A7C15)
    return int((keys ^ (keys >> np.uint64(32))).sum())


def packed_block(events: pl.DataFrame, keys: Hashes) -> tuple[Hashes, Ints, bytes]:
    """Of rows that are sorted by their `keys`: the distinct keys, where each one's rows lie, and the packed rows."""
    starts = np.flatnonzero(opens_run(keys.view(np.int64)))
    data, edges = pack_together(events, starts)
    return keys[starts], edges, data


class SegmentWriter:
    """Any thread may add rows."""

    def __init__(self, folder: StateFolder) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._open: dict[tuple[Shape, bool, int], tuple[Segment, xxh3_128]] = {}

    def add(self, shape: Shape, events: pl.DataFrame, keys: Hashes, slices: Ints, *, lost: bool = False) -> None:
        for number in np.unique(slices).tolist():
            rows = np.flatnonzero(slices == number)
            rows = rows[np.argsort(keys[rows])]
            self._add_block((shape, lost, number), take(events, rows), keys[rows])

    def _add_block(self, place: tuple[Shape, bool, int], events: pl.DataFrame, keys: Hashes) -> None:
        (kind, width, valued), lost, _ = place
        block, added = packed_block(events, keys), events_digest(kind, events, keys)
        with self._lock:
            if place not in self._open:
                stored = StoredFile(self._folder.create(f"{kind}s"), "")
                self._open[place] = Segment(stored, kind, lost, width, valued), xxh3_128()
            segment, digest = self._open[place]
            segment.digest = ((segment.digest or 0) + added) % 2**64
            with naming(path := self._folder.locate(segment.file.name)), path.open("ab") as file:
                segment.append_block(file, digest, *block)
            segment.rows += events.height
            segment.widen(events)

    def finish(self) -> list[Segment]:
        return [
            replace(segment, file=segment.file._replace(checksum=digest.hexdigest()))
            for segment, digest in self._open.values()
        ]


class SegmentReader:
    """A file is mapped only while it is read, so that the history never counts as the process's memory."""

    def __init__(self, folder: StateFolder, schemas: dict[Kind, pl.Schema]) -> None:
        self._folder, self._schemas = folder, schemas

    def _map(self, segment: Segment) -> mmap.mmap:
        with self._folder.locate(segment.file.name).open("rb") as file:
            return mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)

    def _index(self, data: mmap.mmap, block: Block) -> tuple[Hashes, Ints]:
        keys = np.frombuffer(data, "<u8", block.keys, block.offset)
        return keys, np.frombuffer(data, "<i8", block.keys + 1, block.offset + 8 * block.keys)

    def keys(self, segment: Segment) -> Hashes:
        data = self._map(segment)
        return np.concatenate([self._index(data, block)[0] for block in segment.blocks])

    def find(self, segment: Segment, lows: Hashes, highs: Hashes) -> list[Found]:
        """The rows whose key lies in one of these ranges, which are sorted, apart, and include both ends."""
        found, data = [], self._map(segment)
        for block in segment.blocks:
            first = int(np.searchsorted(highs, np.uint64(block.lowest_key)))
            stop = int(np.searchsorted(lows, np.uint64(block.highest_key), side="right"))
            if first < stop:
                keys, edges = self._index(data, block)
                starts = np.searchsorted(keys, lows[first:stop])
                hits = np.flatnonzero(keys[starts.clip(max=block.keys - 1)] <= highs[first:stop])
                starts, stops = starts[hits], np.searchsorted(keys, highs[first:stop][hits], side="right")
                found.append(Found(segment, hits + first, *(edges[at] + block.rows_offset for at in (starts, stops))))
        return found

    def read(self, kind: Kind, found: Iterable[Found]) -> list[pl.DataFrame]:
        """A frame for each width that occurs, widest first."""
        packed = defaultdict[int, list[bytes]](list)
        for segment, _, starts, stops in found:
            if len(starts):
                spans = map(slice, starts.tolist(), stops.tolist())
                packed[segment.width].append(b"".join(map(self._map(segment).__getitem__, spans)))
        return [self._unpack(kind, width, packed[width]) for width in sorted(packed, reverse=True)]

    def blocks(self, segment: Segment) -> Iterator[tuple[Hashes, Ints, memoryview]]:
        """Each as `packed_block` gave it."""
        data = self._map(segment)
        for block in segment.blocks:
            keys, edges = self._index(data, block)
            yield keys, edges, memoryview(data)[block.rows_offset : block.rows_offset + int(edges[-1])]

    def read_all(self, segment: Segment) -> Iterator[pl.DataFrame]:
        return (self._unpack(segment.kind, segment.width, [bytes(data)]) for _, _, data in self.blocks(segment))

    def _unpack(self, kind: Kind, width: int, packed: list[bytes]) -> pl.DataFrame:
        return unpack_rows([part for part in packed if part], pl.Schema(list(self._schemas[kind].items())[:width]))
