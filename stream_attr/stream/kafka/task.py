"""The commit protocol. A task is one stage's work on one source partition, or a router's on several.

1. The task starts its transactional producer, which fences the partition's previous owner.
2. It reads its checkpoint, and restores whatever it keeps outside it.
3. Each step commits its outputs, its changed state and its checkpoint in one transaction.

So the topics always hold the result of a whole number of steps. After any failure the outcome of the last commit is
unknown: the task is thrown away, and a new one starts from 1.
"""

import time
from typing import Generic

from stream_attr.core.calendar import NEVER, SECOND
from stream_attr.stream.kafka import damage, sequence
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.queue import Record, RecordQueue
from stream_attr.stream.kafka.reading import Stored
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.kafka.transaction import Writes
from stream_attr.stream.records.checkpoints import Position, ReaderCheckpoint


class Task(Generic[Stored]):
    stage: str
    checkpoint_type: type[Stored]
    # It exists once the task is open. A step changes the checkpoint in place, and then commits it.
    checkpoint: Stored

    def __init__(self, broker: Broker, source: Partition, peers: int = 1) -> None:
        self.broker, self.source = broker, source
        self.queue, self.committed_at = RecordQueue(0), 0.0
        self._transactions = broker.transactions(source, peers)

    async def open(self) -> None:
        await self._transactions.start()
        self.checkpoint = await self.broker.checkpoint(self.source, self.checkpoint_type) or self.checkpoint_type()
        self.queue = RecordQueue(self.checkpoint.next)
        await self.restore()
        # The commit's receipt also sets the clock.
        await self.prove_owner()

    @property
    def queues(self) -> dict[Partition, RecordQueue]:
        return {self.source: self.queue}

    def progress(self) -> dict[Partition, Position]:
        """How far the task has come in each of its sources."""
        return {self.source: Position(self.checkpoint.next, NEVER)}

    async def restore(self) -> None:
        """Brings whatever the task keeps outside its checkpoint up to date."""

    async def step(self) -> None:
        raise NotImplementedError

    async def finish(self) -> None:
        """Leaves the checkpoint and the group's offset where the last step ended."""
        self._transactions.share_next_offset()
        await self.commit(Writes())

    async def close(self) -> None:
        await self._transactions.aclose()

    async def take_numbered(self) -> tuple[list[Record], int]:
        """All that has been fetched from an internal topic since the last call, and the offset that follows it."""
        assert isinstance(self.checkpoint, ReaderCheckpoint)
        if self.queue.lost:
            stored = await self.broker.checkpoint(self.source, self.checkpoint_type) or self.checkpoint
            await damage.check_source(self.broker, self.source, self.queue.end, stored.next)
        batch = self.queue.take()
        records = batch.records()
        sequence.check_unbroken(records, self.checkpoint, self.source)
        return [record for record in records if not sequence.is_recount(record)], batch.end

    async def commit(self, writes: Writes) -> dict[Partition, list[int]]:
        """Returns the offset of each record."""
        started = time.monotonic()
        sequence.number(writes, self.checkpoint, self.source, self.broker.topics)
        following = {source: position.next for source, position in self.progress().items()}
        offsets = await self._transactions.commit(writes, self.checkpoint.encode(), following)
        self.committed_at = time.monotonic()
        self.broker.monitor.commit_seconds.labels(self.stage).observe(self.committed_at - started)
        return offsets

    async def prove_owner(self) -> None:
        """Fails if the task is fenced. Call it before reporting damage: a newer owner's writes look like damage too."""
        await self.commit(Writes())

    def measure(self) -> None:
        """Sets this task's gauges."""
        monitor, queues, now = self.broker.monitor, self.queues, self.broker.clock.now()
        for source, (_, watermark) in self.progress().items():
            queue = queues[source]
            monitor.lag.labels(self.stage, *source).set(max(queue.high_water, queue.end) - queue.start)
            if watermark > NEVER:
                monitor.watermark_age.labels(self.stage, *source).set((now - watermark) / SECOND)
