"""Reads the logs into buckets, keeping only what the queries need."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_attr.config.id_reading import began_before_0_3
from stream_attr.config.model import Config
from stream_attr.core.arrays import Ints
from stream_attr.core.columns import KINDS, Kind, event_schema, mix_hashes, shared_rows
from stream_attr.events.reader import Events, Log
from stream_attr.runs.buckets import Batch, Bucketed, Buckets, bucketed
from stream_attr.runs.recognition import FILE, once_across_files

# Impressions whose user and advertiser never convert. Only a hash of each is kept, to count duplicates.
_IDLE = "idle"
_FEWEST_FILTER_BITS, _MOST_FILTER_BITS = 23, 29


class _Sorted(NamedTuple):
    rows: dict[str, Bucketed]
    checksum: int
    # The bits that the batch's conversions set in the filter.
    converting: Ints


class ReplayIntake:
    """The `Intake` of a replay. Once all is read, give each of `buckets.batches()` to `load`."""

    def __init__(self, config: Config, logs: Sequence[Log], memory: int) -> None:
        self._config = config
        self._in_several = {kind for kind in KINDS if sum(kind in log.kinds for log in logs) > 1}
        schemas: dict[str, pl.Schema] = {kind: event_schema(kind, config.fields(kind)) for kind in KINDS}
        schemas |= {kind: pl.Schema({**schemas[kind], FILE: pl.UInt32()}) for kind in self._in_several}
        self.buckets = Buckets(schemas | {_IDLE: pl.Schema({"user_id": pl.UInt64, "timestamp": pl.Int64})}, memory)
        # One bit for each hash of a pair that converts. A false match only keeps an impression that does nothing.
        conversion_bytes = sum(log.source.size for log in logs if "conversion" in log.kinds)
        self._filter_bits = min(max(conversion_bytes.bit_length() - 1, _FEWEST_FILTER_BITS), _MOST_FILTER_BITS)
        self._converting = np.zeros(1 << (self._filter_bits - 3), dtype=np.uint8)
        # Depends on the events but not on their order, their format or any library's hash function.
        self.checksum = 0

    def preparer(self, *, conversions_complete: bool) -> Callable[[Events], _Sorted]:
        skips_idle = conversions_complete and "impression" not in self._config.design.wakes_on
        converting = self._converting if skips_idle else None
        return partial(_sort, self._config.policy.needs_whole_user, self._in_several, self._filter_bits, converting)

    def add(self, prepared: _Sorted) -> None:
        self.checksum = (self.checksum + prepared.checksum) % 2**64
        np.bitwise_or.at(self._converting, *_byte_and_bit(prepared.converting))
        for stream, rows in prepared.rows.items():
            self.buckets.add(stream, rows)

    def load(self, batch: Batch) -> tuple[pl.DataFrame, pl.DataFrame, Counter[str]]:
        """The impressions and the conversions, and a tally of the copies among them that the core will not see."""
        tally = Counter(duplicate_impressions=_count_idle_copies(batch.load(_IDLE), self._config.policy.id_memory))
        frames = []
        for kind in KINDS:
            events = batch.load(kind)
            if kind in self._in_several and events["id"].has_nulls():
                first = once_across_files(events) | events["id"].is_not_null().to_numpy()
                if began_before_0_3(self._config):
                    tally["copies_kept"] += int((~first).sum())
                elif not first.all():
                    tally[f"duplicate_{kind}s"] += int((~first).sum())
                    events = events.filter(first)
            frames.append(events.drop(FILE, strict=False))
        return frames[0], frames[1], tally


def _sort(
    whole_user: bool, in_several: set[Kind], filter_bits: int, converting: NDArray[np.uint8] | None, batch: Events
) -> _Sorted:
    """`converting` is the filter, if it is complete and only converting pairs matter."""
    kind, events = batch.kind, batch.frame
    times = events["timestamp"].to_numpy()
    numbers = times.view(np.uint64)
    if kind == "conversion":
        numbers = ~numbers ^ events["value"].to_numpy().view(np.uint64)
    mixed = numbers * np.uint64(0x9E3779B97F4A7C15)
    checksum = int((mixed ^ (mixed >> 29)).sum())
    user = events["user_id"].hash().to_numpy()
    pair = mix_hashes(user, events["advertiser_id"])
    slots = ((user if whole_user else pair) >> (64 - filter_bits)).view(np.int64)
    columns = [*events, *([pl.Series(FILE, batch.files.astype(np.uint32))] if kind in in_several else [])]
    if converting is None:
        return _Sorted(
            {kind: bucketed(pl.DataFrame(columns), user)}, checksum, slots[: None if kind == "conversion" else 0]
        )
    byte, bit = _byte_and_bit(slots)
    needed = (converting[byte] & bit) != 0
    mask = pl.Series(needed)
    kept = bucketed(pl.DataFrame([column.filter(mask) for column in columns]), user[np.flatnonzero(needed)])
    idle = np.flatnonzero(~needed & events["id"].is_not_null().to_numpy() if events["id"].has_nulls() else ~needed)
    identity = mix_hashes(pair, events["publisher_id"], events["id"])[idle]
    hashed = bucketed(pl.DataFrame({"user_id": identity, "timestamp": times[idle]}), identity)
    return _Sorted({kind: kept, _IDLE: hashed}, checksum, slots[:0])


def _byte_and_bit(slots: Ints) -> tuple[Ints, NDArray[np.uint8]]:
    return slots >> 3, np.left_shift(np.uint8(1), slots.astype(np.uint8) & 7, dtype=np.uint8)


def _count_idle_copies(idle: pl.DataFrame, memory: int) -> int:
    rows = shared_rows(idle["user_id"].to_numpy())
    identity, times = (column.to_numpy()[rows] for column in idle)
    order = np.lexsort((times, identity))
    return int(((np.diff(identity[order]) == 0) & (np.diff(times[order]) <= memory)).sum())
