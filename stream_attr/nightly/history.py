"""The stored events, as a step through time asks for them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from stream_attr.config.plans import Timeline
from stream_attr.core.arrays import Hashes, opens_run
from stream_attr.core.columns import KINDS, Kind, counted_times
from stream_attr.events.reader import in_parallel
from stream_attr.nightly.segments import Found, Segment, SegmentReader, events_digest, pair_keys
from stream_attr.stepping.cursor import ROUTE, Cursor
from stream_attr.stepping.expiry import history_needed

_ADVERTISER_BITS = np.uint64(2**32 - 1)
_LOADED_BYTES = 12 << 20
# Where each of these lies in each segment is held in memory. A plan that wakes on impressions asks for millions.
_RANGES_AT_ONCE = 100_000


class StoredHistory:
    def __init__(self, timeline: Timeline, reader: SegmentReader, segments: Sequence[Segment]) -> None:
        self._timeline, self._reader = timeline, reader
        self._segments = [segment for segment in segments if not segment.lost]
        self._span = (0, 0)

    def _counting(self, kind: Kind, start: int, end: int) -> list[Segment]:
        return [each for each in self._segments if each.kind == kind and each.first < end and each.last >= start]

    def has_events(self, kind: Kind, start: int, end: int) -> bool:
        """Whether any event of this kind counts at an instant from `start` to `end`."""
        segments = self._counting(kind, start, end)
        if any(start <= each.first or each.last < end for each in segments):
            return True
        times = (counted_times(events) for each in segments for events in self._reader.read_all(each))
        return any(((start <= some) & (some < end)).any() for some in times)

    def dated_windows(self, kind: Kind, start: int, end: int) -> set[int]:
        """The windows from `start` to `end` that hold the own time of an event of this kind."""
        windows, found = self._timeline.period.windows, set[int]()
        for each in self._segments:
            if each.kind != kind or each.oldest >= end or each.newest < start:
                continue
            times = [np.array([each.oldest, each.newest])]
            # Most segments lie in one window, and need not be read.
            if each.oldest < start or windows.number(each.newest) > windows.number(each.oldest) + 1:
                times = [events["timestamp"].to_numpy() for events in self._reader.read_all(each)]
            for some in times:
                found.update(np.unique(windows.numbers(some[(start <= some) & (some < end)])).tolist())
        return found

    def digest(self, watermark: int) -> tuple[str, int]:
        """A digest of the events before `watermark` that still matter, and the number that wait for their night."""
        oldest, total, waiting = history_needed(self._timeline, watermark), 0, 0
        for each in (each for each in self._segments if each.newest >= oldest):
            if each.oldest >= oldest and each.first >= watermark:
                waiting += each.rows
            elif each.oldest >= oldest and each.last < watermark and each.digest is not None:
                total += each.digest
            else:
                own = 0
                for events in self._reader.read_all(each):
                    events = events.filter(pl.col("timestamp") >= oldest)
                    past = events.filter(counted_times(events) < watermark)
                    own += events_digest(each.kind, past, pair_keys(past))
                    waiting += events.height - past.height
                total += own
                if each.oldest >= oldest and each.last < watermark:
                    each.digest = own % 2**64
        return f"{total % 2**64:016x}", waiting

    def pending(self, first: Cursor, watermark: int, limit: int) -> tuple[pl.DataFrame, Cursor]:
        """The keys of every segment that has events due. A step ends between two instants."""
        rows, waking = 0, self._timeline.at(first.time).config.design.wakes_on
        due = [each for kind in waking for each in self._counting(kind, first.time, watermark)]
        for segment in sorted(due, key=lambda each: each.last):
            if (rows := rows + segment.rows) >= limit:
                watermark = min(watermark, segment.last + 1)
                break
        self._span = first.time, watermark
        keys = [self._reader.keys(each) for each in due if each.first < watermark]
        return pl.DataFrame({"key": np.concatenate([np.empty(0, np.uint64), *keys])}), Cursor(watermark, 0)

    def load(self, pending: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        if pending.is_empty():
            return
        lows, highs = self._ranges(pending["key"].to_numpy())
        users = np.flatnonzero(opens_run((lows >> np.uint64(32)).view(np.int64)))
        for low, high in pairwise([*users[opens_run(users // _RANGES_AT_ONCE)].tolist(), len(lows)]):
            yield from self._load(lows[low:high], highs[low:high])

    def _load(self, lows: Hashes, highs: Hashes) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        oldest = history_needed(self._timeline, self._span[0])
        needed = [each for each in self._segments if each.newest >= oldest and each.first < self._span[1]]
        found = [
            part for parts in in_parallel(lambda each: self._reader.find(each, lows, highs), needed) for part in parts
        ]
        sizes = np.zeros(len(lows), dtype=np.int64)
        for part in found:
            sizes[part.ranges] += part.stops - part.starts
        users = np.flatnonzero(opens_run((lows >> np.uint64(32)).view(np.int64)))
        cuts = users[opens_run((np.cumsum(sizes) - sizes)[users] // _LOADED_BYTES)]

        def read(ranges: tuple[int, int]) -> tuple[pl.DataFrame, pl.DataFrame]:
            parts = [part.between(*ranges) for part in found]
            # A step ends between two instants, so the order of users within an instant is of no account.
            route = pl.lit(0, pl.UInt32).alias(ROUTE)
            impressions, conversions = (self._events(kind, parts).with_columns(route) for kind in KINDS)
            return impressions, conversions

        yield from in_parallel(read, pairwise([*cuts.tolist(), len(lows)]))

    def _ranges(self, keys: Hashes) -> tuple[Hashes, Hashes]:
        whole_user = self._timeline.latest.policy.needs_whole_user
        lows = np.sort(keys & ~_ADVERTISER_BITS if whole_user else keys)
        lows = lows[opens_run(lows.view(np.int64))]
        return lows, lows | _ADVERTISER_BITS if whole_user else lows

    def _events(self, kind: Kind, found: Sequence[Found]) -> pl.DataFrame:
        frames = self._reader.read(kind, (part for part in found if part.segment.kind == kind))
        arranged = (self._timeline.arrange(kind, frame) for frame in frames)
        return pl.concat([self._timeline.schema(kind).to_frame(), *arranged], rechunk=True)


def reader_schemas(timeline: Timeline) -> dict[Kind, pl.Schema]:
    return {kind: timeline.schema(kind) for kind in KINDS}
