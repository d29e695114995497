"""Reads the logs into buckets, keeping only what the queries need."""

import threading
from collections.abc import Sequence

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.arrays import Ints
from stream_attr.core.columns import KINDS, Kind, event_schema, mix_hashes, shared_rows
from stream_attr.events.reader import Log, Progress
from stream_attr.runs.buckets import Buckets
from stream_attr.runs.reading import CheckedReading
from stream_attr.runs.rejected import RejectedRows

# Impressions whose user and advertiser never convert. Only a hash of each is kept, to count duplicates.
IDLE = "idle"
_FEWEST_FILTER_BITS, _MOST_FILTER_BITS = 23, 29


def bucket_schemas(config: Config) -> dict[str, pl.Schema]:
    events: dict[str, pl.Schema] = {kind: event_schema(kind, config.fields(kind)) for kind in KINDS}
    return events | {IDLE: pl.Schema({"user_id": pl.UInt64, "timestamp": pl.Int64})}


def count_idle_copies(idle: pl.DataFrame, memory: int) -> int:
    rows = shared_rows(idle["user_id"].to_numpy())
    identity, times = (column.to_numpy()[rows] for column in idle)
    order = np.lexsort((times, identity))
    return int(((np.diff(identity[order]) == 0) & (np.diff(times[order]) <= memory)).sum())


class Intake:
    def __init__(self, config: Config, buckets: Buckets, rejected: RejectedRows, progress: Progress) -> None:
        self._config, self._buckets = config, buckets
        self.reading = CheckedReading(config, rejected, progress)
        self._lock = threading.Lock()
        # One bit for each hash of a pair that converts. A false match only keeps an impression that does nothing.
        self._filter_bits = _FEWEST_FILTER_BITS
        self._converting = np.zeros(0, dtype=np.uint8)
        # Depends on the events but not on their order, their format or any library's hash function.
        self.checksum = 0

    def read(self, logs: Sequence[Log]) -> None:
        """Conversions come first, so that the impressions which cannot matter are known."""
        conversion_bytes = sum(log.source.size for log in logs if "conversion" in log.kinds)
        self._filter_bits = min(max(conversion_bytes.bit_length() - 1, _FEWEST_FILTER_BITS), _MOST_FILTER_BITS)
        self._converting = np.zeros(1 << (self._filter_bits - 3), dtype=np.uint8)
        self.reading.read(logs, self._take)

    def _take(self, kind: Kind, events: pl.DataFrame, _files: Ints) -> None:
        times = events["timestamp"].to_numpy()
        numbers = times.view(np.uint64)
        if kind == "conversion":
            numbers = ~numbers ^ events["value"].to_numpy().view(np.uint64)
        mixed = numbers * np.uint64(0x9E3779B97F4A7C15)
        checksum = int((mixed ^ (mixed >> 29)).sum())
        user = events["user_id"].hash().to_numpy()
        pair = mix_hashes(user, events["advertiser_id"])
        slot = ((user if self._config.policy.needs_whole_user else pair) >> (64 - self._filter_bits)).view(np.int64)
        byte, bit = slot >> 3, np.uint8(1) << (slot.astype(np.uint8) & 7)
        with self._lock:
            self.checksum = (self.checksum + checksum) % 2**64
            if kind == "conversion":
                np.bitwise_or.at(self._converting, byte, bit)
        if not self.reading.conversions_complete or kind in self._config.design.wakes_on:
            self._buckets.add(kind, events, user)
            return
        needed = (self._converting[byte] & bit) != 0
        mask = pl.Series(needed)
        self._buckets.add(kind, pl.DataFrame([column.filter(mask) for column in events]), user[np.flatnonzero(needed)])
        idle = np.flatnonzero(~needed & events["id"].is_not_null().to_numpy() if events["id"].has_nulls() else ~needed)
        identity = mix_hashes(pair, events["publisher_id"], events["id"])[idle]
        self._buckets.add(IDLE, pl.DataFrame({"user_id": identity, "timestamp": times[idle]}), identity)
