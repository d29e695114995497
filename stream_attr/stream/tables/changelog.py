"""Keeps a shard's tables on disk equal to a prefix of its two changelogs.

The `history` topic holds the shard's events, and the compacted `state` topic its budgets and open sums. A change is
committed to its topic first, and reaches the tables only then. So the tables can be behind the topics, but never
ahead, and opening them means reading what they lack.
"""

import logging
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import aclosing
from functools import partial

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.ledger.erasures import NO_ERASURES, Erasures
from stream_attr.stepping.expiry import held_budgets
from stream_attr.stream.kafka import damage, sequence
from stream_attr.stream.kafka.erasure_log import without
from stream_attr.stream.kafka.queue import Record
from stream_attr.stream.kafka.reading import read_range
from stream_attr.stream.kafka.task import Task
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.kafka.transaction import Writes
from stream_attr.stream.processors import Processors, Result
from stream_attr.stream.records.checkpoints import ShardCheckpoint
from stream_attr.stream.records.packets import Events, read_history
from stream_attr.stream.tables.digest import digest_from
from stream_attr.stream.tables.folders import Folders
from stream_attr.stream.tables.history import History, hash_signature
from stream_attr.stream.tables.store import DamagedStoreError, RocksStore

log = logging.getLogger(__name__)
Changes = Mapping[bytes, bytes | None]


class ShardTables:
    # Both exist once the tables are restored.
    store: RocksStore
    history: History

    def __init__(self, task: Task[ShardCheckpoint], processors: Processors, folders: Folders) -> None:
        self._task, self._processors = task, processors
        self._folders, self._folder = folders, folders.of_shard(task.source.partition, 0)
        # The users whose events the history topic still has, and the tables must not.
        self._erased = NO_ERASURES
        self._history_log = Partition(task.broker.topics.history, task.source.partition)
        self._state_log = Partition(task.broker.topics.state, task.source.partition)
        # For each changelog, an offset that it has certainly reached.
        self._ends: dict[Partition, int] = {}

    async def run(self, work: Callable[[], Result]) -> Result:
        """All work on the tables goes through here, so that damaged ones are deleted before the task reopens."""
        try:
            return await self._processors.run(work)
        except DamagedStoreError:
            if hasattr(self, "store"):
                self.store.destroy()
            raise

    async def check_topics(self) -> None:
        """Call it before anything else."""
        task = self._task
        for partition in (self._history_log, self._state_log):
            self._ends[partition] = await damage.changelog_end(
                task.broker, partition, task.checkpoint, task.prove_owner
            )
        self._hold_folder()

    def _hold_folder(self) -> None:
        self._folder = self._folders.of_shard(self._task.source.partition, self._task.checkpoint.erasures)
        self._folders.in_use.add(self._folder)

    async def restore(self, timeline: Timeline, first: Config, stream_id: str, erased: Erasures) -> None:
        task, self._erased = self._task, erased
        self._hold_folder()
        await self.run(partial(self._open, timeline, first, stream_id))
        if any(self.store.positions.get(each.topic, 0) > end for each, end in self._ends.items()):
            raise damage.tables_ahead(self._folder.parent)
        anew = self._state_log.topic not in self.store.positions
        if restored := sum([await self._catch_up(partition, end) for partition, end in self._ends.items()]):
            log.info("Shard %d restored %d records from its topics.", task.source.partition, restored)
        if anew or task.checkpoint.digest is None:
            await self._check_digest()
        await self._check_history_start()

    async def _check_history_start(self) -> None:
        """A shard commits how far it will trim its history before it does, so any other loss shows."""
        task, history = self._task, self._history_log
        first, starts = await task.broker.first_offset(history), task.checkpoint.starts
        if history.topic not in starts:
            # Version 1 did not record it, and a worker of that version may yet trim whatever has expired.
            starts[history.topic] = await self.run(partial(self._expire_on_disk, first))
        elif first > starts[history.topic]:
            await task.prove_owner()
            raise damage.history_gone(history, starts[history.topic], first)

    async def _check_digest(self) -> None:
        checkpoint = self._task.checkpoint
        digest = await self.run(partial(digest_from, self.store, bytes.fromhex(checkpoint.swept)))
        if checkpoint.digest not in (None, digest):
            # The next start must not take these tables for ones that have passed.
            self.store.destroy()
            await self._task.prove_owner()
            raise damage.wrong_digest(self._state_log)
        checkpoint.digest = digest

    def _open(self, timeline: Timeline, first: Config, stream_id: str) -> None:
        if rebuilt := self._task.checkpoint.rebuilt:
            stream_id += f"/{rebuilt}"
        if rewrites := self._task.checkpoint.rewrites:
            stream_id += f"+{rewrites}"
        self.store = RocksStore(self._folder, f"{stream_id} {self._task.source.partition} ".encode() + hash_signature())
        self.history = History(timeline, self.store, first)

    async def _catch_up(self, partition: Partition, end: int) -> int:
        broker, restored = self._task.broker, 0
        start = max(self.store.positions.get(partition.topic, 0), self._task.checkpoint.starts.get(partition.topic, 0))
        async with aclosing(read_range(broker.settings, partition, start, end)) as fetches:
            async for records in fetches:
                if records:
                    await self.run(partial(self._apply_records, partition, records))
                restored += len(records)
                broker.monitor.restored.inc(len(records))
                broker.monitor.beat(str(self._task.source))
        return restored

    async def commit(self, writes: Writes, packets: Sequence[Events], changes: Changes) -> None:
        """Commits the task's step with these changes to the tables, and then makes them."""
        offsets = await self.append(writes, packets, changes)
        if changes:
            await self.run(partial(self._apply_changes, changes, offsets[self._state_log][-1]))
        if packets:
            await self.run(partial(self._apply_events, list(zip(offsets[self._history_log], packets, strict=True))))

    async def append(self, writes: Writes, packets: Sequence[Events], changes: Changes) -> dict[Partition, list[int]]:
        """As `commit`, but the tables stay as they are. Returns the offset of each record."""
        writes.add_values(self._history_log, (packet.encode() for packet in packets))
        for key, value in changes.items():
            writes.add(self._state_log, value, key)
        for partition, end in self._ends.items():
            if count := len(writes.records[partition]):
                self._task.checkpoint.ends[partition.topic] = end + count
        offsets = await self._task.commit(writes)
        # The commit marker takes one offset too.
        self._ends |= {partition: offsets[partition][-1] + 2 for partition in self._ends.keys() & offsets.keys()}
        return offsets

    def _apply_records(self, partition: Partition, records: Sequence[Record]) -> None:
        if partition == self._history_log:
            packets = [(record.offset, read_history(record.value)) for record in records]
            if self._erased.until:
                packets = [(offset, next(without(self._erased, each), Events.empty())) for offset, each in packets]
            self._apply_events(packets)
        else:
            self._apply_changes({record.key or b"": record.value for record in records}, records[-1].offset)

    def _apply_events(self, packets: Sequence[tuple[int, Events]]) -> None:
        batch = self.store.batch()
        self.history.add(batch, packets)
        self.store.write(batch, {self._history_log.topic: packets[-1][0] + 1})

    def _apply_changes(self, changes: Changes, last_offset: int) -> None:
        batch, held = self.store.batch(), held_budgets(self.history.timeline).prefix
        swept = bytes.fromhex(self._task.checkpoint.swept)
        for key, value in changes.items():
            if value is not None and key != sequence.COUNT_KEY:
                batch.put(key, value)
            elif key >= swept or key.startswith(held):
                # `expire` drops the other deleted keys in bulk.
                batch.delete(key)
        self.store.write(batch, {self._state_log.topic: last_offset + 1})

    async def expire(self) -> None:
        """Deletes what the checkpoint no longer needs, on disk and on the topics. Call it right after a commit."""
        task, history = self._task, self._history_log
        task.broker.trimmer.request({task.source: task.checkpoint.next})
        if committed := task.checkpoint.starts[history.topic]:
            task.broker.trimmer.request({history: committed})
        task.checkpoint.starts[history.topic] = await self.run(partial(self._expire_on_disk, committed))

    def _expire_on_disk(self, start: int) -> int:
        """Returns the offset from which the history topic is still needed."""
        checkpoint, batch = self._task.checkpoint, self.store.batch()
        start = self.history.forget(batch, checkpoint.cursor, start)
        for low, high in held_budgets(self.history.timeline).expired_ranges(bytes.fromhex(checkpoint.swept)):
            if self.store.scan(low, high, 1):
                batch.delete_range(low, high)
        self.store.write(batch, {})
        return start

    async def delete(self) -> None:
        self._close_store()
        await self.run(partial(shutil.rmtree, self._folder, ignore_errors=True))
        self.close()

    def close(self) -> None:
        self._close_store()
        self._folders.in_use.discard(self._folder)

    def _close_store(self) -> None:
        if hasattr(self, "store"):
            self.store.close()
