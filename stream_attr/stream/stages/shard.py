"""The second stage: keeps its users' events and budgets, and measures their pending events as the watermark passes.

A shard commits when an event is due, when a window closes, and when it has gathered enough events. Otherwise it
holds what it has read in memory, since a new owner would read it again. So a quiet shard costs next to nothing.
"""

import asyncio
import time
from functools import lru_cache, partial

from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.errors import RECOVER, StreamError
from stream_attr.ledger.erasures import NO_ERASURES
from stream_attr.stepping.step import Step
from stream_attr.stepping.stepper import Stepper
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.erasure_log import LOST_ERASURE, without
from stream_attr.stream.kafka.task import Task
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.kafka.transaction import Writes
from stream_attr.stream.manifest import Manifest
from stream_attr.stream.plans import Plans
from stream_attr.stream.processors import Processors
from stream_attr.stream.records.checkpoints import Position, ShardCheckpoint
from stream_attr.stream.records.packets import Events, Sums, WindowsClosed, read_routed
from stream_attr.stream.records.plans import FIRST_PLAN
from stream_attr.stream.tables.changelog import Changes, ShardTables
from stream_attr.stream.tables.digest import digest_after
from stream_attr.stream.tables.erasing import Eraser
from stream_attr.stream.tables.folders import Folders

_WAIT_SECONDS = 2
# Quiet shards commit in turn, about so many a second in all, to show their progress and to let state expire.
_QUIET_COMMITS = 4
_LONGEST_QUIET_SECONDS = 30
_EXPIRY_SECONDS = 5
# A long list of erased users comes as several requests, which are best followed together.
_ERASURE_PAUSE_SECONDS = 1
# How much all shards together may gather before they commit, and the least that one may.
_GATHERED_BYTES, _LEAST_GATHERED_BYTES = 8 << 20, 512 << 10


class Shard(Task[ShardCheckpoint]):
    stage, checkpoint_type = "attribute", ShardCheckpoint

    def __init__(
        self,
        broker: Broker,
        source: Partition,
        manifest: Manifest,
        plans: Plans,
        processors: Processors,
        folders: Folders,
    ) -> None:
        super().__init__(broker, source, manifest.shards)
        self._manifest, self._plans, self._processors = manifest, plans, processors
        self._tables = ShardTables(self, processors, folders)
        self._eraser = Eraser(self, self._tables, plans.erasures)
        self._enough = max(_GATHERED_BYTES // max(manifest.shards, 4), _LEAST_GATHERED_BYTES)
        self._quiet_seconds = min(max(manifest.shards / _QUIET_COMMITS, 1), _LONGEST_QUIET_SECONDS)
        self._expired_at = time.monotonic()
        self._commit_by = self._expired_at + self._quiet_seconds * (source.partition + 1) / manifest.shards
        # The events that are read but not committed.
        self._gathered: list[Events] = []
        # When the first pending event counts.
        self._next_due = FOREVER
        # Whether the last step stopped short of the watermark.
        self._behind = True

    async def restore(self) -> None:
        await self._learn_erasures(self.checkpoint.erasures)
        await self._tables.check_topics()
        await self._open_tables()

    async def _open_tables(self) -> None:
        checkpoint, erased = self.checkpoint, NO_ERASURES
        timeline, first = await self._plans.adopted(checkpoint.plan), await self._plans.adopted(FIRST_PLAN)
        if self._eraser.rewrite_is_due:
            await self._tables.delete()
            await self._eraser.rewrite_history()
        if checkpoint.rewrites_due:
            erased = self._plans.erasures.followed_by(self.source.partition, checkpoint.erasures)
        await self._tables.restore(timeline, first.latest, self._manifest.id, erased)
        self._stepper = Stepper(timeline, self._tables.store, self._tables.history)

    async def _learn_erasures(self, count: int) -> None:
        if len(self._plans.erasures) < count:
            await self._plans.refresh()
        if len(self._plans.erasures) < count:
            raise StreamError(f"{LOST_ERASURE} Going on could refill spent budgets. {RECOVER}")

    async def _follow_erasures(self) -> None:
        """No step may come between the dropping of the budgets and the new tables."""
        known = 0
        while self._eraser.has_request and known != (known := len(self._plans.erasures)):
            await asyncio.sleep(_ERASURE_PAUSE_SECONDS)
            await self._plans.refresh()
            self.broker.monitor.beat(str(self.source))
        await self._file_gathered(Writes(), {})
        if self._eraser.has_request:
            await self._eraser.drop_budgets()
        await self._tables.delete()
        await self._open_tables()
        self._behind = True

    async def finish(self) -> None:
        await self._file_gathered(Writes(), {})
        await super().finish()

    async def close(self) -> None:
        try:
            await super().close()
        finally:
            self._tables.close()

    def progress(self) -> dict[Partition, Position]:
        done = self.checkpoint.watermark
        return {self.source: Position(self.checkpoint.next, done if self._behind else self._input_watermark())}

    async def step(self) -> None:
        await self.queue.wait(0 if self._behind else min(self._commit_by - time.monotonic(), _WAIT_SECONDS))
        await self._gather()
        while self._eraser.has_request or self._eraser.rewrite_is_due:
            await self._follow_erasures()
        watermark, overdue = self._input_watermark(), time.monotonic() >= self._commit_by
        closing = self._stepper.timeline.period.windows_closed(watermark) > self.checkpoint.closed
        has_due = self._behind or self._next_due < watermark
        if has_due and any(packet.oldest < watermark for packet in self._gathered):
            # The events that are due may be among these events, or need them.
            await self._file_gathered(Writes(), {})
        if has_due or closing or overdue:
            writes = Writes()
            await self._file_gathered(writes, await self._attribute(watermark, writes))
            self._next_due = await self._tables.run(partial(self._tables.history.next_pending, self.checkpoint.cursor))
            self._commit_by = time.monotonic() + self._quiet_seconds
            if time.monotonic() - self._expired_at > _EXPIRY_SECONDS:
                await self._tables.expire()
                self._expired_at = time.monotonic()
        elif sum(len(packet.body) for packet in self._gathered) >= self._enough:
            await self._file_gathered(Writes(), {})

    async def _gather(self) -> None:
        checkpoint, plan = self.checkpoint, self.checkpoint.plan
        erasures = 0
        records, checkpoint.next = await self.take_numbered()
        waking = self._stepper.timeline.wakes_on(checkpoint.watermark)
        for packet in (read_routed(record.value) for record in records):
            checkpoint.plan, erasures = max(checkpoint.plan, packet.plan), max(erasures, packet.erasures)
            if isinstance(packet, Events):
                if packet.oldest < checkpoint.watermark:
                    raise StreamError(f"{self.source} holds an event from before its watermark. Report this as a bug.")
                self._gathered.append(packet)
                if packet.kind in waking:
                    self._next_due = min(self._next_due, packet.oldest)
            else:
                checkpoint.sources |= packet.by_source
                checkpoint.counts = packet.counts or checkpoint.counts
        await self._learn_erasures(erasures)
        if checkpoint.plan != plan:
            self._stepper.timeline = await self._plans.adopted(checkpoint.plan)
            self._tables.history.follow(self._stepper.timeline)
            # The new plan may wake on events that `_next_due` has passed over.
            self._behind |= self._stepper.timeline.wakes_on(checkpoint.watermark) != waking

    async def _file_gathered(self, writes: Writes, changes: Changes) -> None:
        """Every commit goes through here, since the checkpoint's offset lies past the gathered events."""
        packets, self._gathered = self._gathered, []
        requests = self._plans.erasures
        if any(packet.erasures < requests.last_for(self.source.partition) for packet in packets):
            erased = requests.everyone
            packets = await self._tables.run(lambda: [kept for each in packets for kept in without(erased, each)])
        await self._tables.commit(writes, packets, changes)

    def _input_watermark(self) -> int:
        """The least of the watermarks of all input partitions, once each that was counted has one."""
        counts, sources = self.checkpoint.counts, self.checkpoint.sources
        return min(sources.values()) if counts and all(map(sources.__contains__, _names(*counts.items()))) else NEVER

    async def _attribute(self, watermark: int, writes: Writes) -> Changes:
        checkpoint, topics = self.checkpoint, self.broker.topics
        async with self._processors.slot:
            step, checkpoint.digest, checkpoint.budget_digest = await self._tables.run(
                partial(self._take_step, watermark)
            )
        writes.add_values(self.broker.output(topics.attributed, self.source.partition), step.triples)
        sums = Partition(topics.sums, 0)
        if step.closed_totals.height:
            writes.add_values(sums, Sums(step.closed_totals).encode())
        if (closed := self._stepper.timeline.period.windows_closed(step.sweep.through)) > checkpoint.closed:
            writes.add(sums, WindowsClosed(self.source.partition, closed, checkpoint.plan).encode())
            checkpoint.closed = closed
        if closed >= checkpoint.erased_before:
            checkpoint.budget_digest = None
        checkpoint.cursor, checkpoint.swept = step.following, step.sweep.edge.hex()
        self._behind = step.following.time < watermark or not step.sweep.finished
        return step.changes

    def _take_step(self, watermark: int) -> tuple[Step, int, int | None]:
        checkpoint, swept = self.checkpoint, bytes.fromhex(self.checkpoint.swept)
        step = self._stepper.run(checkpoint.cursor, watermark, swept)
        after = partial(digest_after, self._tables.store, swept=swept, now_swept=step.sweep.edge, changes=step.changes)
        budgets = None if checkpoint.budget_digest is None else after(checkpoint.budget_digest, only_budgets=True)
        return step, after(checkpoint.digest or 0), budgets


@lru_cache(maxsize=4)
def _names(*counts: tuple[str, int]) -> list[str]:
    return [str(Partition(topic, number)) for topic, count in counts for number in range(count)]
