"""Takes the new rows of some logs into the history."""

import threading
from collections import Counter

import numpy as np
import polars as pl

from stream_attr.config.plans import Timeline
from stream_attr.core.arrays import Hashes, Ints, Mask, opens_run
from stream_attr.core.arrivals import mark_late
from stream_attr.core.calendar import DAY, NEVER
from stream_attr.core.columns import KINDS, Kind, counted_times
from stream_attr.events.reader import in_parallel
from stream_attr.nightly.folder import StateFolder
from stream_attr.nightly.history import reader_schemas
from stream_attr.nightly.recognition import once_across_files, unmatched
from stream_attr.nightly.segments import Segment, SegmentReader, SegmentWriter, pair_keys
from stream_attr.nightly.state import State
from stream_attr.runs.buckets import Batch, Buckets
from stream_attr.stepping.expiry import history_needed, oldest_needed

_KEY, _FILE = " key", " file"
_SLICES_KEPT = 64
# Farther from the run's own time, slices grow with the distance, so that stray dates cannot make countless files.
_EVEN_SLICES, _SLICES_PER_DOUBLING = 128, 32


class NightlyIntake:
    """Give `take` every batch that is read, then call `store`.

    The tally counts, for each kind, the rows that are `new` (the `late` among them), `known`, `lost` and `too_old`.
    """

    def __init__(
        self, timeline: Timeline, state: State, folder: StateFolder, until: int, memory: int, *, widen: bool
    ) -> None:
        self._timeline, self._state, self._until = timeline, state, until
        self._schemas = reader_schemas(timeline)
        self._reader, self._writer = SegmentReader(folder, self._schemas), SegmentWriter(folder)
        self._oldest = history_needed(timeline, state.watermark)
        self._lock = threading.Lock()
        self.tally: Counter[str] = Counter()
        self.newest = NEVER
        # Events that still wait for their night can take the fields that a new plan has added, if they come again.
        self._widening = [
            each
            for each in state.segments
            if widen and each.first >= state.watermark and each.width < len(self._schemas[each.kind]) and not each.lost
        ]
        self._kept = [each for each in state.segments if each not in self._widening]
        extra = {_FILE: pl.Int64(), _KEY: pl.UInt64()}
        streams: dict[str, pl.Schema] = {kind: pl.Schema({**self._schemas[kind], **extra}) for kind in KINDS}
        for each in self._widening:
            streams[_stream(each)] = pl.Schema(
                [*list(self._schemas[each.kind].items())[: each.width], (_KEY, pl.UInt64)]
            )
        self._buckets = Buckets(streams, memory)

    def take(self, kind: Kind, events: pl.DataFrame, files: Ints) -> None:
        recent = events["timestamp"].to_numpy() >= self._oldest
        with self._lock:
            self.tally[f"too_old_{kind}s"] += int((~recent).sum())
        events = self._timeline.arrange(kind, events).with_columns(pl.Series(_FILE, files, pl.Int64))
        self._add(kind, events if recent.all() else events.filter(recent))

    def _add(self, stream: str, events: pl.DataFrame) -> None:
        keys = pair_keys(events)
        self._buckets.add(stream, events.with_columns(pl.Series(_KEY, keys)), keys)

    def store(self) -> None:
        for segment in self._widening:
            for events in self._reader.read_all(segment):
                self._add(_stream(segment), events)
        for tally in in_parallel(self._store_batch, self._buckets.batches()):
            self.tally.update(tally)
        added = self._writer.finish()
        self._state.segments = [*self._kept, *added]

    def _store_batch(self, batch: Batch) -> Counter[str]:
        tally: Counter[str] = Counter()
        for kind in KINDS:
            rows = batch.load(kind)
            read = rows.height
            if read:
                with self._lock:
                    self.newest = max(self.newest, int(rows["timestamp"].to_numpy().max()))
            rows = _where(rows, once_across_files(rows.drop(_KEY, _FILE), rows[_FILE].to_numpy())).drop(_FILE)
            for known in self._stored_like(kind, rows):
                rows = _where(rows, unmatched(rows, known))
            new = rows
            for stream in sorted({_stream(each) for each in self._widening if each.kind == kind}, reverse=True):
                waiting = batch.load(stream)
                self._write(kind, waiting.filter(unmatched(waiting.drop(_KEY), new)))
                new = new.filter(unmatched(new.drop(_KEY), waiting))
            tally[f"known_{kind}s"] += read - new.height
            late, lost = self._lateness(new)
            tally.update({f"new_{kind}s": int((~lost).sum()), f"lost_{kind}s": int(lost.sum())})
            tally[f"late_{kind}s"] += int(late.sum())
            tally["new_without_id"] += int((new["id"].is_null().to_numpy() & ~lost).sum())
            late, lost = self._lateness(rows)
            self._write(kind, rows.filter(lost), lost=True)
            self._write(kind, _where(mark_late(rows, self._state.watermark) if late.any() else rows, ~lost))
        return tally

    def _lateness(self, rows: pl.DataFrame) -> tuple[Mask, Mask]:
        """The rows that are late and count, and those that are too late."""
        times, state = rows["timestamp"].to_numpy(), self._state
        # Right after a loss of the history, old rows go back into it. They may have counted, so they never do again.
        behind = (times < state.watermark) & (state.watermark != state.history_lost_at)
        lost = behind & (times < max(self._timeline.accepts_from(state.watermark), state.history_lost_at))
        return behind & ~lost, lost

    def _stored_like(self, kind: Kind, rows: pl.DataFrame) -> list[pl.DataFrame]:
        """The stored rows that could equal one of these, widest first, so that each matches its own."""
        times, found = rows["timestamp"].to_numpy(), []
        if len(times):
            low, high = times.min(), times.max()
            for segment in (s for s in self._kept if s.kind == kind and s.oldest <= high and s.newest >= low):
                keys = np.sort(rows[_KEY].to_numpy()[(times >= segment.oldest) & (times <= segment.newest)])
                keys = keys[opens_run(keys.view(np.int64))]
                found += self._reader.find(segment, keys, keys) if len(keys) else []
        return self._reader.read(kind, found)

    def _write(self, kind: Kind, rows: pl.DataFrame, *, lost: bool = False) -> None:
        keys: Hashes = rows[_KEY].to_numpy()
        self._writer.add(kind, rows.drop(_KEY), keys, self._slices(counted_times(rows)), lost=lost)

    def _slices(self, times: Ints) -> Ints:
        """Slices meet at the run's `until`, so that no segment is partly due."""
        config = self._timeline.latest
        kept = config.period.start - oldest_needed(config, config.period.start)
        numbers = (times - self._until) // max(config.period.window.nominal, min(kept // _SLICES_KEPT, DAY))
        if (far := np.abs(numbers) > _EVEN_SLICES).any():
            doublings = np.log2(np.abs(numbers[far]) / _EVEN_SLICES)
            numbers[far] = np.sign(numbers[far]) * (_EVEN_SLICES + 1 + (doublings * _SLICES_PER_DOUBLING).astype(int))
        return numbers


def _stream(segment: Segment) -> str:
    return f"{segment.kind} {segment.width:06}"


def _where(rows: pl.DataFrame, keep: Mask) -> pl.DataFrame:
    return rows if keep.all() else rows.filter(keep)
