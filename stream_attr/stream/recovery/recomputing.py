"""Attributes a shard's events afresh, with full budgets, up to its cursor.

The recomputation is a run of the measurement in its own right, on a log that may be smaller. If it ends with the digest
that is in the shard's checkpoint, its budgets and open sums are the ones that were lost.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import NEVER
from stream_attr.ledger.erasures import Erasures
from stream_attr.release.totals import TOTALS, merge
from stream_attr.stepping.counters import FIRST_KEY
from stream_attr.stepping.cursor import Cursor
from stream_attr.stepping.expiry import held_budgets, history_needed
from stream_attr.stepping.step import StepLimits, take_step
from stream_attr.stream.kafka.erasure_log import without
from stream_attr.stream.records.packets import Events
from stream_attr.stream.recovery.rerouting import spooled
from stream_attr.stream.tables.digest import counters_from, digest_from
from stream_attr.stream.tables.history import History
from stream_attr.stream.tables.store import RocksStore

_LIMITS = StepLimits(events=16_384, expired_keys=50_000, skip_spent=True)
_FILED_AT_ONCE_BYTES = 4 << 20


@dataclass(frozen=True)
class Recomputed:
    cursor: Cursor
    swept: bytes
    digest: int
    budget_digest: int
    # The budgets and open sums, as pairs of records in a spool file.
    counters: Path
    # The sums of the closed windows that are not released.
    totals: pl.DataFrame


def oldest_relevant(timeline: Timeline, instant: int) -> int:
    """No event dated before this can affect the budgets at `instant`, or anything that follows."""
    period = timeline.period
    epoch = int(period.epoch_numbers(np.array([min(max(instant, period.start), period.end - 1)]))[0])
    return history_needed(timeline, period.epochs.edge(epoch) if period.epochs else period.start)


def holds_budgets(timeline: Timeline, cursor: Cursor) -> bool:
    """Whether some budgets are kept past their expiry because release.end was moved. The digest leaves those out."""
    held = held_budgets(timeline)
    return held.expiry <= cursor.time < held.until


class Recomputation:
    """Serves `take_step` as a history in which no conversion waits at or after `stop`, so the steps end there."""

    def __init__(self, timeline: Timeline, folder: Path, stop: Cursor, erased: Erasures) -> None:
        self._erased = erased
        self._timeline, self._stop, self._store = timeline, stop, RocksStore(folder, b"")
        self._history = History(timeline, self._store, timeline.plans[0].config)
        self._unfiled: list[Events] = []
        self._unfiled_bytes = self._filed = 0

    def close(self) -> None:
        self._store.destroy()

    def file(self, packets: Sequence[Events]) -> None:
        if self._erased.until:
            packets = [kept for each in packets for kept in without(self._erased, each)]
        self._unfiled += packets
        self._unfiled_bytes += sum(len(each.body) for each in packets)
        if self._unfiled_bytes >= _FILED_AT_ONCE_BYTES:
            self._flush()

    def _flush(self) -> None:
        if self._unfiled:
            self._history.add(batch := self._store.batch(), list(enumerate(self._unfiled, self._filed)))
            self._store.write(batch, {})
        self._unfiled, self._unfiled_bytes, self._filed = [], 0, self._filed + len(self._unfiled)

    def pending(self, first: Cursor, watermark: int, limit: int) -> tuple[pl.DataFrame, Cursor]:
        waiting, following = self._history.pending(first, watermark, limit)
        return waiting.filter(~self._stop.reached_by(waiting)), min(following, self._stop)

    def load(self, pending: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        return self._history.load(pending)

    def attribute(self, first_window: int, counters: Path) -> Recomputed:
        self._flush()
        store, stop = self._store, self._stop
        cursor, swept, totals = Cursor(NEVER, 0), FIRST_KEY, [TOTALS.to_frame()]
        while True:
            step = take_step(self._timeline, store, self, cursor, stop.time + 1, swept, _LIMITS, None)
            batch = store.batch()
            for key, value in step.changes.items():
                batch.delete(key) if value is None else batch.put(key, value)
            store.write(batch, {})
            cursor, swept = step.following, step.sweep.edge
            totals.append(step.closed_totals.filter(pl.col("window") >= first_window))
            if cursor >= stop and step.sweep.finished:
                break
        with counters.open("wb") as file:
            for pair in counters_from(store, FIRST_KEY):
                file.writelines(spooled(pair))
        digest, budgets = digest_from(store, swept), digest_from(store, swept, only_budgets=True)
        return Recomputed(stop, swept, digest, budgets, counters, merge(totals))
