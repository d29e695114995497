"""A shard's events on disk, filed so that those of one user and advertiser are a single seek away.

    h  slice, user, advertiser, kind, offset  →  packed rows
    p  time, user, advertiser, offset         →  the packed ids of conversions that wait for the watermark
    t  offset in the history topic            →  the newest time in that record
    w                                         →  present while impressions wait too, under keys of `p` that end in i

Rows are filed by their own time. A late conversion waits at the time of its arrival.
Users and advertisers are hashes. A collision loads some rows too many, which the core then tells apart.
"""

import struct
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import polars as pl
from rocksdict import WriteBatch

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.arrays import Ints, opens_run
from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.core.columns import ARRIVAL, KINDS, Kind, counted_times, integers, take
from stream_attr.stepping.cursor import ROUTE, Cursor
from stream_attr.stepping.expiry import history_needed, slice_length
from stream_attr.stepping.packed_rows import pack_rows, unpack_rows
from stream_attr.stream.records.packets import Events
from stream_attr.stream.tables.store import RocksStore

# Makes instants and slice numbers positive, so that they sort as bytes.
_BIAS = 2**62
_ROWS_KEY = np.dtype(
    [("table", "S1"), ("slice", ">u8"), ("user", ">u4"), ("advertiser", ">u4"), ("kind", "u1"), ("offset", ">u8")]
)
_PENDING_KEY = np.dtype([("table", "S1"), ("time", ">u8"), ("user", ">u4"), ("advertiser", ">u4"), ("offset", ">u8")])
_PENDING = pl.Schema({"timestamp": pl.Int64, "user_id": pl.String, "advertiser_id": pl.String, ROUTE: pl.UInt32})
_KIND_AT = 17
_IMPRESSIONS_WAIT = b"w"
_INDEXED_AT_ONCE = 50_000
_LOADED_BYTES = 4 << 20


def _pending_key(cursor: Cursor) -> bytes:
    return struct.pack(">cQI", b"p", cursor.time + _BIAS, cursor.user)


def hash_signature() -> bytes:
    """Advertisers are hashed by Polars, which may change its function. The tables are then rebuilt."""
    return str(_advertiser_hashes(pl.Series(["a", "a name too long to be held inline"])).tolist()).encode()


def _advertiser_hashes(advertisers: pl.Series) -> Ints:
    return np.asarray(advertisers.hash().to_numpy() >> 33, dtype=np.int64)


def _keys(layout: np.dtype, **fields: Any) -> list[bytes]:
    keys = np.empty(np.size(fields["user"]), layout)
    for name, values in fields.items():
        keys[name] = values
    return list(keys.view(f"V{layout.itemsize}").tolist())


def _stored_schema(events: pl.Schema) -> pl.Schema:
    """ROUTE follows the columns that every stream starts with, so that later ones lengthen a row at its end."""
    columns = list(events.items())
    place = events.names().index(ARRIVAL) if ARRIVAL in events else len(columns)
    return pl.Schema([*columns[:place], (ROUTE, pl.UInt32()), *columns[place:]])


class History:
    def __init__(self, timeline: Timeline, store: RocksStore, first: Config) -> None:
        """`first` is the plan that the stream started with. It fixes the slices that keys are filed under."""
        self._store, self._slice = store, slice_length(first)
        self.follow(timeline)

    def follow(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self._schemas = {kind: _stored_schema(timeline.schema(kind)) for kind in KINDS}

    def _slices(self, times: Ints) -> Ints:
        return (times // self._slice if self._slice < FOREVER else np.zeros_like(times)) + _BIAS

    def add(self, batch: WriteBatch, records: Sequence[tuple[int, Events]]) -> None:
        """`records` are committed to the history topic, at these offsets."""
        frames: dict[Kind, list[pl.DataFrame]] = {}
        for offset, packet in records:
            frame = packet.frame()
            if frame.height:
                frames.setdefault(packet.kind, []).append(frame)
            newest = frame["timestamp"].max() if frame.height else NEVER
            batch.put(struct.pack(">cQ", b"t", offset), struct.pack(">q", newest))
        for kind, parts in frames.items():
            schema = self._schemas[kind]
            if any(part.columns != schema.names() for part in parts):
                parts = [pl.concat([schema.to_frame(), *parts], how="diagonal").select(schema.names())]
            self._file(batch, kind, pl.concat(parts, rechunk=True), records[-1][0])

    def _file(self, batch: WriteBatch, kind: Kind, events: pl.DataFrame, offset: int) -> None:
        times, user = events["timestamp"].to_numpy(), events[ROUTE].to_numpy().astype(np.int64)
        advertiser, slices = _advertiser_hashes(events["advertiser_id"]), self._slices(times)
        # Sorted keys go into RocksDB several times faster.
        order = np.argsort((user << 31) | advertiser)
        order = order[np.argsort(slices[order], kind="stable")]
        first = np.flatnonzero(opens_run(slices[order], user[order], advertiser[order]))
        rows = order[first]
        keys = _keys(
            _ROWS_KEY,
            table=b"h",
            slice=slices[rows],
            user=user[rows],
            advertiser=advertiser[rows],
            kind=KINDS.index(kind),
            offset=offset,
        )
        deque(map(batch.put, keys, pack_rows(take(events, order), first)), 0)
        if kind == "conversion" or self._impressions_wait():
            self._file_pending(batch, kind, events, advertiser, offset)

    def _file_pending(self, batch: WriteBatch, kind: Kind, events: pl.DataFrame, advertiser: Ints, offset: int) -> None:
        times, user = counted_times(events), integers(events[ROUTE])
        order = np.lexsort((advertiser, user, times))
        order = order[events["timestamp"].to_numpy()[order] >= self.timeline.period.start]
        first = np.flatnonzero(opens_run(times[order], user[order], advertiser[order]))
        rows = order[first]
        owners = {"user": user[rows], "advertiser": advertiser[rows], "offset": offset}
        keys = _keys(_PENDING_KEY, table=b"p", time=times[rows] + _BIAS, **owners)
        keys = keys if kind == "conversion" else [key + b"i" for key in keys]
        waiting = events[_PENDING.names()].with_columns(timestamp=times)
        deque(map(batch.put, keys, pack_rows(take(waiting, order), first)), 0)

    def _impressions_wait(self) -> bool:
        return self._store.get([_IMPRESSIONS_WAIT]) != [None]

    def _index_impressions(self, first: Cursor) -> None:
        """Impressions wait only while a plan wakes on them. Some may have been filed before that plan was known."""
        wanted = "impression" in self.timeline.wakes_on(first.time)
        if wanted == self._impressions_wait():
            return
        low = b"h"
        while wanted and (page := self._store.scan(low, b"i", _INDEXED_AT_ONCE)):
            packed = [value for key, value in page if KINDS[key[_KIND_AT]] == "impression"]
            events, batch = unpack_rows(packed, self._schemas["impression"]), self._store.batch()
            events, low = events.filter(first.reached_by(events)), page[-1][0] + b"\0"
            self._file_pending(batch, "impression", events, _advertiser_hashes(events["advertiser_id"]), 0)
            self._store.write(batch, {})
        batch = self._store.batch()
        batch.put(_IMPRESSIONS_WAIT, b"") if wanted else batch.delete(_IMPRESSIONS_WAIT)
        self._store.write(batch, {})

    def next_pending(self, first: Cursor) -> int:
        """When the first waiting event from `first` on counts, or FOREVER if none waits."""
        found = self._store.scan(_pending_key(first), b"q", 1)
        return int(struct.unpack_from(">cQ", found[0][0])[1]) - _BIAS if found else FOREVER

    def pending(self, first: Cursor, watermark: int, limit: int) -> tuple[pl.DataFrame, Cursor]:
        """About `limit` waiting events from `first` on, and the cursor that follows them."""
        self._index_impressions(first)
        # A shard's watermark drops while it waits for a partition that was just added.
        following = max(first, Cursor(watermark, 0))
        found = self._store.scan(_pending_key(first), _pending_key(following), limit)
        if len(found) == limit:
            _, time, user = struct.unpack_from(">cQI", found[-1][0])
            following = Cursor(time - _BIAS, user + 1) if user < 2**32 - 1 else Cursor(time - _BIAS + 1, 0)
            found += self._store.scan(found[-1][0] + b"\0", _pending_key(following))
        return unpack_rows([value for _, value in found], _PENDING), following

    def load(self, pending: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """The impressions and conversions that the pending ones depend on, in batches of whole users."""
        if not len(pending):
            return
        whole_user = self.timeline.at(pending["timestamp"][0]).config.policy.needs_whole_user
        times, user = pending["timestamp"].to_numpy(), integers(pending[ROUTE])
        advertiser = _advertiser_hashes(pending["advertiser_id"]) * (not whole_user)
        order = np.argsort((user << 31) | advertiser, kind="stable")
        opens = opens_run(user[order], advertiser[order])
        rows, newest = order[opens], times[order[np.append(opens[1:], True)]]
        oldest = max(history_needed(self.timeline, int(times[0])), NEVER)
        lowest, highest = self._slices(np.array([oldest, newest.max()])).tolist()
        packed: tuple[list[bytes], list[bytes]] = ([], [])
        size, previous = 0, -1
        with ExitStack() as stack:
            # Each slice has its own cursor, which then only moves forward, mostly within blocks that it holds.
            cursors = [(each, stack.enter_context(self._store.cursor())) for each in self._filled(lowest, highest)]
            for owner, other, last in zip(
                user[rows].tolist(), advertiser[rows].tolist(), self._slices(newest).tolist(), strict=True
            ):
                if size > _LOADED_BYTES and owner != previous:
                    yield self._frames(packed)
                    packed, size = ([], []), 0
                previous = owner
                for number, cursor in cursors:
                    if number > last:
                        break
                    prefix = struct.pack(">cQII", b"h", number, owner, other)[: _KIND_AT - 4 * whole_user]
                    cursor.seek(prefix)
                    while cursor.valid() and (key := cursor.key()).startswith(prefix):
                        value = cursor.value()
                        packed[key[_KIND_AT]].append(value)
                        size += len(value)
                        cursor.next()
                    cursor.status()
        yield self._frames(packed)

    def _filled(self, lowest: int, highest: int) -> Iterator[int]:
        """The slices in this range that hold anything."""
        while found := self._store.scan(struct.pack(">cQ", b"h", lowest), struct.pack(">cQ", b"h", highest + 1), 1):
            (number,) = struct.unpack_from(">Q", found[0][0], 1)
            yield number
            lowest = number + 1

    def _frames(self, packed: tuple[list[bytes], list[bytes]]) -> tuple[pl.DataFrame, pl.DataFrame]:
        impressions, conversions = (unpack_rows(packed[n], self._schemas[kind]) for n, kind in enumerate(KINDS))
        return impressions, conversions

    def forget(self, batch: WriteBatch, done: Cursor, start: int) -> int:
        """Drops what no conversion from `done` on needs.

        `start` is the offset from which the checkpoint needs the history topic. Returns the one that may replace it.
        """
        oldest = history_needed(self.timeline, done.time)
        if self._store.scan(b"p", _pending_key(done), 1):
            batch.delete_range(b"p", _pending_key(done))
        edge = (
            b"i"
            if done.time >= self.timeline.period.end
            else struct.pack(">cQ", b"h", int(self._slices(np.array([oldest]))[0]))
        )
        if self._store.scan(b"h", edge, 1):
            batch.delete_range(b"h", edge)
        first_needed = struct.pack(">cQ", b"t", start)
        if self._store.scan(b"t", first_needed, 1):
            batch.delete_range(b"t", first_needed)
        with self._store.cursor() as cursor:
            cursor.seek(first_needed)
            while cursor.valid() and cursor.key()[:1] == b"t" and struct.unpack(">q", cursor.value())[0] < oldest:
                start = struct.unpack(">cQ", cursor.key())[1] + 1
                cursor.next()
            cursor.status()
        return start
