"""Takes erased users out of a shard, in two stages. A new owner can go on after any commit of either.

At once, one commit deletes their budgets and counts the request in the checkpoint. The tables are then built again in
another folder, without their events, since RocksDB keeps deleted rows in its files for as long as it likes.

Later the history topic is rewritten. Each commit moves some records from its start to its end, without those events,
so that the topic always holds every other event once. Kafka frees only whole segments, and a copy that shared one with
the originals would keep them on the broker's disk. So this waits until the segment in use is old enough to be closed.
"""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing
from functools import partial
from itertools import compress, islice

import numpy as np
import polars as pl

from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import DAY, SECOND
from stream_attr.core.columns import KINDS, Kind
from stream_attr.ledger.erasures import Erasures
from stream_attr.stepping.counters import FIRST_KEY
from stream_attr.stepping.erased_counters import belong_to, tagged_in
from stream_attr.stepping.step import tags_counters
from stream_attr.stream.kafka.erasure_log import ErasureLog, without
from stream_attr.stream.kafka.queue import Record
from stream_attr.stream.kafka.reading import read_range
from stream_attr.stream.kafka.task import Task
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.kafka.transaction import Writes
from stream_attr.stream.processors import off_loop
from stream_attr.stream.records.checkpoints import ShardCheckpoint
from stream_attr.stream.records.packets import Events, read_history
from stream_attr.stream.tables.changelog import ShardTables
from stream_attr.stream.tables.digest import counters_from, digest_after, digest_from

log = logging.getLogger(__name__)
_MOVED_AT_ONCE_BYTES = 8 << 20
_KEYS_AT_ONCE = 500_000
_KAFKAS_SEGMENT_MS = 7 * DAY // 1000
# A tombstone under this key closes the state topic's segment, which compaction would otherwise leave alone.
_NUDGE_KEY = b"#erased"


class Eraser:
    def __init__(self, task: Task[ShardCheckpoint], tables: ShardTables, requests: ErasureLog) -> None:
        self._task, self._tables, self._requests = task, tables, requests
        self._broker, self._shard = task.broker, task.source.partition
        self._history = Partition(task.broker.topics.history, self._shard)

    @property
    def has_request(self) -> bool:
        return self._requests.last_for(self._shard) > self._task.checkpoint.erasures

    @property
    def rewrite_is_due(self) -> bool:
        checkpoint = self._task.checkpoint
        return bool(checkpoint.rewriting_to) or any(due <= self._broker.clock.now() for due in checkpoint.rewrites_due)

    async def drop_budgets(self) -> None:
        """The tables must be open, and must be restored afterwards."""
        tables, checkpoint, count = self._tables, self._task.checkpoint, self._requests.last_for(self._shard)
        timeline, swept = tables.history.timeline, bytes.fromhex(checkpoint.swept)
        # A user who is no longer ignored may have a budget of the present epoch, which must stay.
        tagged = tags_counters(timeline)
        erased = await tables.run(partial(self._requests.first, count, checkpoint.watermark, by_tag=tagged))
        events = None if tagged else await self._stored_events(erased, timeline)
        changes = dict.fromkeys(await tables.run(partial(self._counters_of, erased, events)))
        budgets = await tables.run(partial(digest_from, tables.store, swept, only_budgets=True))
        after = partial(digest_after, tables.store, swept=swept, now_swept=swept, changes=changes)
        checkpoint.digest = await tables.run(partial(after, checkpoint.digest or 0))
        if timeline.period.start <= checkpoint.watermark < timeline.period.end:
            checkpoint.budget_digest = await tables.run(partial(after, budgets, only_budgets=True))
            checkpoint.erased_before = timeline.period.windows_closed(checkpoint.watermark) + 1
        settings = await off_loop(partial(self._broker.admin.settings_of, [self._history.topic]))
        segment = int(settings[self._history.topic].get("segment.ms") or _KAFKAS_SEGMENT_MS) * 1000
        # The earliest time stays, so that daily requests cannot put a rewrite off for ever.
        checkpoint.rewrites_due = [*checkpoint.rewrites_due[:1], self._broker.clock.latest() + segment + SECOND]
        checkpoint.erasures = count
        await tables.commit(Writes(), [], changes)
        log.info("Shard %d has dropped the budgets of erased users, and builds its tables again.", self._shard)

    def _counters_of(self, erased: Erasures, events: dict[Kind, pl.DataFrame] | None) -> list[bytes]:
        timeline, watermark = self._tables.history.timeline, self._task.checkpoint.watermark
        stored, found = (key for key, _ in counters_from(self._tables.store, FIRST_KEY)), list[bytes]()
        while keys := list(islice(stored, _KEYS_AT_ONCE)):
            if events is None:
                found += compress(keys, tagged_in(erased, keys))
            else:
                users = pl.concat(each["user_id"] for each in events.values()).unique()
                found += compress(keys, belong_to(timeline, watermark, np.array(keys), users, events["impression"]))
        return found

    async def _stored_events(self, erased: Erasures, timeline: Timeline) -> dict[Kind, pl.DataFrame]:
        """Budgets without tags are found through the ids in their users' events."""
        found = {kind: [timeline.schema(kind).to_frame()] for kind in KINDS}

        def pick(records: list[Record]) -> None:
            for packet in (read_history(record.value) for record in records):
                if (ignored := erased.ignored(events := packet.frame())).any():
                    found[packet.kind].append(timeline.arrange(packet.kind, events.filter(ignored)))

        async for records in self._read_history(await self._broker.high_water(self._history)):
            await self._tables.run(partial(pick, records))
        return {kind: pl.concat(frames) for kind, frames in found.items()}

    async def rewrite_history(self) -> None:
        """The tables must be deleted, since their offsets will mean nothing."""
        checkpoint, topic = self._task.checkpoint, self._history.topic
        erased = self._requests.followed_by(self._shard, checkpoint.erasures)
        if not checkpoint.rewriting_to:
            now = self._broker.clock.now()
            checkpoint.rewrites_due = [now, *(due for due in checkpoint.rewrites_due if due > now)]
            checkpoint.rewrites += 1
            # An empty packet opens the new segment, even if no event is left to copy.
            offsets = await self._tables.append(Writes(), [Events.empty()], {_NUDGE_KEY: None})
            checkpoint.rewriting_to = offsets[self._history][0]
            checkpoint.ends[topic] = checkpoint.rewriting_to + 1
        async for records in self._read_history(checkpoint.rewriting_to):
            await self._move(await self._tables.run(partial(_kept, erased, records)), records[-1].offset + 1)
        end, checkpoint.rewriting_to = checkpoint.rewriting_to, 0
        del checkpoint.rewrites_due[:1]
        await self._move([], end)
        log.info("Shard %d has rewritten its history without the erased users.", self._shard)

    async def _move(self, packets: list[Events], start: int) -> None:
        self._task.checkpoint.starts[self._history.topic] = start
        await self._tables.append(Writes(), packets, {})
        self._broker.trimmer.request({self._history: start})

    async def _read_history(self, end: int) -> AsyncIterator[list[Record]]:
        start, some, size = self._task.checkpoint.starts[self._history.topic], list[Record](), 0
        async with aclosing(read_range(self._broker.settings, self._history, start, end)) as fetches:
            async for records in fetches:
                self._broker.monitor.beat(str(self._task.source))
                for record in records:
                    some.append(record)
                    if (size := size + len(record.value or b"")) >= _MOVED_AT_ONCE_BYTES:
                        yield some
                        some, size = [], 0
        if some:
            yield some


def _kept(erased: Erasures, records: list[Record]) -> list[Events]:
    return [kept for record in records for kept in without(erased, read_history(record.value))]
