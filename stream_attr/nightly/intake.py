"""Takes the new rows of some logs into the history."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.config.plans import Timeline
from stream_attr.core.arrays import Hashes, Ints, Mask, opens_run
from stream_attr.core.arrivals import mark_late
from stream_attr.core.calendar import DAY, NEVER
from stream_attr.core.columns import KINDS, Kind, counted_times
from stream_attr.events.reader import Events, in_parallel
from stream_attr.ledger.erasures import Erasures
from stream_attr.nightly.folder import StateFolder
from stream_attr.nightly.history import reader_schemas
from stream_attr.nightly.known_files import reads_values
from stream_attr.nightly.segments import Found, Segment, SegmentReader, SegmentWriter, Shape, pair_keys
from stream_attr.nightly.state import State
from stream_attr.runs.buckets import Batch, Bucketed, Buckets, bucketed
from stream_attr.runs.recognition import (
    FILE,
    Unvalued,
    among,
    count_changed,
    in_content_order,
    once_across_files,
    unmatched,
)
from stream_attr.stepping.expiry import history_needed, oldest_needed

_KEY = " key"
_SLICES_KEPT = 64
# Farther from the run's own time, slices grow with the distance, so that stray dates cannot make countless files.
_EVEN_SLICES, _SLICES_PER_DOUBLING = 128, 32


class _Sorted(NamedTuple):
    kind: Kind
    rows: Bucketed
    tally: Counter[str]
    newest: int


class NightlyIntake:
    """The `Intake` of a nightly run. Call `store` once all is read.

    The tally counts, for each kind, the rows that are `new` (the `late` and the `changed` among them), `known`, `lost`
    and `too_old`. With `refresh`, rows are read more fully than before, and replace those that wait for their night.
    With `as_formerly`, they are taken as version 0.2 misread them, to repeat one of its nights.
    """

    def __init__(
        self,
        timeline: Timeline,
        state: State,
        folder: StateFolder,
        erasures: Erasures,
        until: int,
        memory: int,
        *,
        refresh: bool = False,
        as_formerly: bool = False,
    ) -> None:
        self._timeline, self._state, self._until, self._as_formerly = timeline, state, until, as_formerly
        self._schemas, self._valued = reader_schemas(timeline), reads_values(timeline)
        self._reader, self._writer = SegmentReader(folder, self._schemas), SegmentWriter(folder)
        self._erasures = erasures
        self._oldest = history_needed(timeline, state.watermark)
        self.tally: Counter[str] = Counter()
        self.newest = NEVER
        self._waiting = [
            each
            for each in state.segments
            if refresh and each.first >= state.watermark and not each.lost and self._lacks_something(each)
        ]
        self._kept = [each for each in state.segments if each not in self._waiting]
        extra = {FILE: pl.Int64(), _KEY: pl.UInt64()}
        streams: dict[str, pl.Schema] = {kind: pl.Schema({**self._schemas[kind], **extra}) for kind in KINDS}
        for kind, width, _ in (shapes := {each.shape for each in self._waiting}):
            narrow = pl.Schema([*list(self._schemas[kind].items())[:width], (_KEY, pl.UInt64)])
            streams |= {str(shape): narrow for shape in shapes if shape[:2] == (kind, width)}
        self._buckets = Buckets(streams, memory)

    def _lacks_something(self, segment: Segment) -> bool:
        return segment.width < len(self._schemas[segment.kind]) or self._unvalued(segment.shape) == "known"

    def _unvalued(self, stored: Shape) -> Unvalued:
        if stored.kind != "conversion" or stored.valued == self._valued:
            return None
        return "known" if self._valued else "events"

    def preparer(self, *, conversions_complete: bool) -> Callable[[Events], _Sorted]:
        return self._sort

    def _sort(self, batch: Events) -> _Sorted:
        kind, events, files, former = batch
        keep, tally = np.ones(events.height, dtype=np.bool_), Counter[str]()
        if former is not None and self._as_formerly:
            events, keep = former, former["timestamp"].is_not_null().to_numpy()
        elif former is not None:
            keep = ~self._stored_misread(kind, events, former)
            tally[f"known_{kind}s"] = int((~keep).sum())
        times = events["timestamp"].fill_null(NEVER).to_numpy()
        tally[f"too_old_{kind}s"] = int((keep & (times < self._oldest)).sum())
        keep = keep & (times >= self._oldest)
        events = self._timeline.arrange(kind, events).with_columns(pl.Series(FILE, files, pl.Int64))
        events = _where(events, keep)
        erased = self._erasures.ignored(events)
        tally["erased"] = int(erased.sum())
        return _Sorted(kind, _keyed(_where(events, ~erased)), tally, int(times[keep][~erased].max(initial=NEVER)))

    def _stored_misread(self, kind: Kind, events: pl.DataFrame, former: pl.DataFrame) -> Mask:
        """Marks the rows that version 0.2 read otherwise, and stored so. They have had their turn."""
        differs = np.logical_or.reduce([events[name].ne_missing(former[name]).to_numpy() for name in events.columns])
        rows = np.flatnonzero(differs & former["timestamp"].is_not_null().to_numpy())
        stored, misread = np.zeros(events.height, dtype=np.bool_), self._timeline.arrange(kind, former[rows])
        old = (each for each in self._state.segments if each.valued is None)
        for _, known in self._stored_like(kind, misread["timestamp"].to_numpy(), pair_keys(misread), old):
            stored[rows] |= among(misread, known)
        return stored

    def add(self, prepared: _Sorted) -> None:
        self.tally.update(prepared.tally)
        self.newest = max(self.newest, prepared.newest)
        self._buckets.add(prepared.kind, prepared.rows)

    def store(self) -> None:
        for segment in self._waiting:
            for events in self._reader.read_all(segment):
                self._buckets.add(str(segment.shape), _keyed(events))
        for tally in in_parallel(self._store_batch, self._buckets.batches()):
            self.tally.update(tally)
        self._state.segments = [*self._kept, *self._writer.finish()]

    def _store_batch(self, batch: Batch) -> Counter[str]:
        tally: Counter[str] = Counter()
        for kind in KINDS:
            rows = read = batch.load(kind)
            stored = list(self._stored_like(kind, rows["timestamp"].to_numpy(), rows[_KEY].to_numpy(), self._kept))
            replaced = _fullest_first(each.shape for each in self._waiting if each.kind == kind)
            rows = in_content_order(rows) if stored or replaced else rows
            for shape, known in stored:
                rows = _where(rows, unmatched(rows, known, self._unvalued(shape)))
            new = rows = _where(rows, once_across_files(rows)).drop(FILE)
            for shape in replaced:
                waiting, unvalued = in_content_order(batch.load(str(shape))), self._unvalued(shape)
                self._write(waiting.filter(unmatched(waiting, new, _SWAPPED[unvalued])), shape)
                new = new.filter(unmatched(new, waiting, unvalued))
            tally[f"known_{kind}s"] += read.height - new.height
            tally[f"changed_{kind}s"] += sum(count_changed(kind, new, read, known) for _, known in stored)
            late, lost = self._lateness(new)
            tally.update({f"new_{kind}s": int((~lost).sum()), f"lost_{kind}s": int(lost.sum())})
            tally[f"late_{kind}s"] += int(late.sum())
            tally["new_without_id"] += int((new["id"].is_null().to_numpy() & ~lost).sum())
            late, lost = self._lateness(rows)
            shape = Shape(kind, len(self._schemas[kind]), None if self._as_formerly else self._valued)
            self._write(rows.filter(lost), shape, lost=True)
            self._write(_where(mark_late(rows, self._state.watermark) if late.any() else rows, ~lost), shape)
        return tally

    def _lateness(self, rows: pl.DataFrame) -> tuple[Mask, Mask]:
        """The rows that are late and count, and those that are too late."""
        times, state = rows["timestamp"].to_numpy(), self._state
        # Right after a loss of the history, old rows go back into it. They may have counted, so they never do again.
        behind = (times < state.watermark) & (state.watermark != state.history_lost_at)
        lost = behind & (times < max(self._timeline.accepts_from(state.watermark), state.history_lost_at))
        return behind & ~lost, lost

    def _stored_like(
        self, kind: Kind, times: Ints, keys: Hashes, segments: Iterable[Segment]
    ) -> Iterator[tuple[Shape, pl.DataFrame]]:
        """The stored rows that could equal a row with one of these times and keys."""
        found = defaultdict[Shape, list[Found]](list)
        low, high = (times.min(), times.max()) if len(times) else (0, NEVER)
        for segment in (s for s in segments if s.kind == kind and s.oldest <= high and s.newest >= low):
            wanted = np.sort(keys[(times >= segment.oldest) & (times <= segment.newest)])
            if len(wanted := wanted[opens_run(wanted.view(np.int64))]):
                found[segment.shape] += self._reader.find(segment, wanted, wanted)
        for shape in _fullest_first(found):
            yield from ((shape, frame) for frame in self._reader.read(kind, found[shape]))

    def _write(self, rows: pl.DataFrame, shape: Shape, *, lost: bool = False) -> None:
        keys: Hashes = rows[_KEY].to_numpy()
        self._writer.add(shape, rows.drop(_KEY), keys, self._slices(counted_times(rows)), lost=lost)

    def _slices(self, times: Ints) -> Ints:
        """Slices meet at the run's `until`, so that no segment is partly due."""
        config = self._timeline.latest
        kept = config.period.start - oldest_needed(config, config.period.start)
        numbers = (times - self._until) // max(config.period.window.nominal, min(kept // _SLICES_KEPT, DAY))
        if (far := np.abs(numbers) > _EVEN_SLICES).any():
            doublings = np.log2(np.abs(numbers[far]) / _EVEN_SLICES)
            numbers[far] = np.sign(numbers[far]) * (_EVEN_SLICES + 1 + (doublings * _SLICES_PER_DOUBLING).astype(int))
        return numbers


_SWAPPED: dict[Unvalued, Unvalued] = {None: None, "known": "events", "events": "known"}


def _fullest_first(shapes: Iterable[Shape]) -> list[Shape]:
    """In this order each stored row matches its own, and a vaguer one does not take its place."""
    return sorted(set(shapes), key=lambda shape: (-shape.width, (True, False, None).index(shape.valued)))


def _keyed(events: pl.DataFrame) -> Bucketed:
    keys = pair_keys(events)
    return bucketed(events.with_columns(pl.Series(_KEY, keys)), keys)


def _where(rows: pl.DataFrame, keep: Mask) -> pl.DataFrame:
    return rows if keep.all() else rows.filter(keep)
