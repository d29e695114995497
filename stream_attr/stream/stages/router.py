"""The first stage: checks events, sets the unusable and the late aside, and packs the rest by user.

A worker has one router for all the input partitions that it holds, so a tick costs one transaction however wide the
topics are. At each tick of the broker's clock the router notes the ends of its partitions. Once it has routed that far,
their watermark is that time less the lateness allowance. No event has a say in it.

The router that holds the first partition of the impressions is the *counting router*. It tells the shards how many
partitions to wait for, and decides on changes of plan.
"""

import asyncio
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from stream_attr.config.id_reading import about_former_ids
from stream_attr.config.model import Config
from stream_attr.core.calendar import NEVER, SECOND
from stream_attr.events.records.decoder import RecordDecoder
from stream_attr.stream.kafka import claims, sequence
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.queue import Batch, QueueGroup, RecordQueue
from stream_attr.stream.kafka.task import Task
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.kafka.transaction import Writes
from stream_attr.stream.manifest import Manifest
from stream_attr.stream.plans import Plans
from stream_attr.stream.processors import off_loop
from stream_attr.stream.records.checkpoints import Position, RouterCheckpoint, furthest
from stream_attr.stream.records.packets import Watermark
from stream_attr.stream.stages.intake import Intake, IntakeTally
from stream_attr.stream.stages.lateness import LossLog

log = logging.getLogger(__name__)
# A conversion waits for its lateness allowance and for up to one tick more. Each tick costs a record for each shard.
_TICK, _SLOW_TICK, _MANY_SHARDS = SECOND // 2, SECOND, 16
_TIMER_SLACK_SECONDS = 0.002
_POLL_SECONDS = 0.25
_TOPICS_SECONDS = 3


class EndOffsets(NamedTuple):
    """Whatever had reached the partitions by `instant` lies below `offsets`."""

    instant: int
    offsets: dict[Partition, int]
    counts: dict[str, int] | None


class Router(Task[RouterCheckpoint]):
    stage, checkpoint_type = "route", RouterCheckpoint

    def __init__(
        self,
        broker: Broker,
        sources: Sequence[Partition],
        config: Config,
        manifest: Manifest,
        plans: Plans,
        decoder: RecordDecoder,
    ) -> None:
        super().__init__(broker, sources[0])
        self._sources, self._config, self._manifest, self._plans = sources, config, manifest, plans
        self._decoder = decoder
        self._counting = broker.topics.counter in sources
        self._tick = _TICK if manifest.shards <= _MANY_SHARDS else _SLOW_TICK
        self._inputs = QueueGroup({})
        self._intake: Intake | None = None
        self._ends: EndOffsets | None = None
        self._followed: tuple[EndOffsets | None, float] = None, -math.inf
        self._noted_at, self._topics_checked_at = NEVER, -math.inf
        self._losses = LossLog(broker.monitor)

    @property
    def queues(self) -> dict[Partition, RecordQueue]:
        return self._inputs.queues

    def progress(self) -> dict[Partition, Position]:
        return {source: self.checkpoint.positions[str(source)] for source in self.queues}

    async def open(self) -> None:
        await self._plans.refresh()
        await claims.fence_predecessors(self.broker, self._plans.tail, self._sources[1:])
        await super().open()

    async def restore(self) -> None:
        routers = await claims.claim(self, self._sources, upgrade=self._manifest.version == 1)
        checkpoint = self.checkpoint
        checkpoint.positions = self._manifest.positions(routers.values())
        checkpoint.plan = max(each.plan for each in routers.values())
        await self._place_added_partitions()
        # A router that was filed under one of these partitions writes no more, so its last count is checked now.
        writes = Writes()
        for source in routers.keys() & self._sources[1:]:
            sequence.recount(writes, routers[source], source)
        await self.commit(writes)
        self._inputs = QueueGroup({source: checkpoint.positions[str(source)].next for source in self._sources})

    async def _place_added_partitions(self) -> None:
        """The shards have gone on without them, but not past the watermark at which they were counted."""
        positions = self.checkpoint.positions
        while not all(str(source) in positions for source in self._sources):
            if self._counting:
                self._start_counted(await self._count_partitions())
            else:
                for name, position in furthest((await claims.routers(self.broker)).values()).items():
                    positions.setdefault(name, position)
            await asyncio.sleep(_POLL_SECONDS)

    async def step(self) -> None:
        ends = self._ends = self._ends or await self._note_ends(await self._next_tick())
        await self._inputs.wait(self._tick / SECOND, until=lambda: self._inputs.reached(ends.offsets))
        if self._plans_may_be_stale(ends):
            self._followed = ends, time.monotonic()
            await self._follow_plans()
        intake, writes, tally = self._intake, Writes(), IntakeTally()
        assert intake
        batches = await self._take_batches()
        positions, now = self.checkpoint.positions, self.broker.clock.latest()
        if filled := {source: batch for source, batch in batches.items() if batch.batches}:
            watermarks = {source: positions[str(source)].watermark for source in filled}
            tally = await off_loop(lambda: intake.route(filled, watermarks, now, writes))
        for source, batch in batches.items():
            positions[str(source)] = positions[str(source)]._replace(next=batch.end)
        if all(positions[str(source)].next >= offset for source, offset in ends.offsets.items()):
            self._advance(ends, writes, intake.erased.requests)
        tally.add_to(self.checkpoint, now)
        await self.commit(writes)
        self._losses.note(tally)
        if tally.former_ids:
            self.broker.monitor.warn_once("former ids", about_former_ids(self._config.name, tally.former_ids))

    async def _take_batches(self) -> dict[Partition, Batch]:
        for source, queue in self.queues.items():
            if queue.lost:
                first = await self.broker.first_offset(source)
                if queue.end < first and not self._can_matter(source, first):
                    log.info("Offsets %d to %d of %s are gone, but no report needs them.", queue.end, first - 1, source)
                    queue.skip_to(first)
                else:
                    await claims.check_input(self.broker, source, queue.end)
        return self._inputs.take()

    def _can_matter(self, source: Partition, below: int) -> bool:
        """Whether a report could need any of the partition's unread records below this offset."""
        ended = (
            self.checkpoint.positions[str(source)].watermark >= self._plans.timeline(self.checkpoint.plan).period.end
        )
        return not ended and below > self._manifest.expendable.get(str(source), 0)

    async def _next_tick(self) -> int:
        """Waits for it, unless one has passed or there is a backlog. All routers tick together."""
        clock, tick = self.broker.clock, self._tick
        now = clock.now()
        if now // tick == self._noted_at // tick and not self._inputs.full:
            await self._inputs.wait(-now % tick / SECOND + _TIMER_SLACK_SECONDS, until=lambda: False)
            # A late receipt may have set the clock back since.
            now = max(clock.now(), now if self._inputs.full else now + -now % tick)
        self._noted_at = now
        # A shard's watermark then moves once for each tick, and not once for each router.
        return now - now % tick

    async def _note_ends(self, instant: int) -> EndOffsets:
        """`instant` has passed, so the offsets and the counts cover everything before it."""
        counts = await self._count_partitions() if self._counting else None
        return EndOffsets(instant, await self.broker.high_waters(self._sources), counts)

    async def _count_partitions(self) -> dict[str, int]:
        broker = self.broker
        if time.monotonic() - self._topics_checked_at > _TOPICS_SECONDS:
            found = await off_loop(lambda: broker.admin.describe_expected(self._manifest.topic_ids))
            self._manifest.check_topics(found, broker.topics)
            self._topics_checked_at = time.monotonic()
        return await broker.partition_counts(broker.topics.inputs)

    def _start_counted(self, counts: dict[str, int]) -> dict[str, int]:
        """Gives each new partition a position. Returns the counts of all that have one, which therefore never fall."""
        positions = self.checkpoint.positions
        start = Position(0, positions[str(self.broker.topics.counter)].watermark)
        for topic, count in counts.items():
            for number in range(count):
                positions.setdefault(f"{topic}:{number}", start)
        return Counter(name.rpartition(":")[0] for name in positions)

    def _plans_may_be_stale(self, ends: EndOffsets) -> bool:
        """One look after `ends` were noted covers all the records below them, so a backlog need not wait for more."""
        followed, followed_at = self._followed
        if followed is not ends or time.monotonic() - followed_at > self._tick / SECOND:
            return True
        return any(queue.end > ends.offsets[source] for source, queue in self.queues.items())

    async def _follow_plans(self) -> None:
        """Settles every proposal that is on the topic, so that what is routed next has the fields that it needs."""
        checkpoint, plans, counter = self.checkpoint, self._plans, str(self.broker.topics.counter)
        await plans.refresh()
        decided_at = checkpoint.positions[counter].watermark
        if self._counting:
            checkpoint.plan = plans.last_successor(checkpoint.plan, decided_at)
        while plans.successor(checkpoint.plan, decided_at):
            await asyncio.sleep(_POLL_SECONDS)
            routers = (await claims.routers(self.broker)).values()
            checkpoint.plan = max(each.plan for each in routers)
            checkpoint.positions[counter] = furthest(routers)[counter]
            decided_at = checkpoint.positions[counter].watermark
        if self._intake is None or self._intake.plan != checkpoint.plan:
            timeline = await plans.adopted(checkpoint.plan)
            self._intake = Intake(self.broker, self._decoder, timeline, checkpoint.plan, self._manifest.shards)
        self._intake.erased = plans.erasures.everyone

    def _advance(self, ends: EndOffsets, writes: Writes, erasures: int) -> None:
        counts = dict(self._start_counted(ends.counts)) if ends.counts else None
        positions, watermark = self.checkpoint.positions, ends.instant - self._config.stream.allowed_lateness
        numbers = defaultdict(list)
        for source in self._sources:
            offset, before = positions[str(source)]
            positions[str(source)] = Position(offset, max(before, watermark))
            numbers[source.topic].append(source.partition)
        notice = Watermark(dict(numbers), watermark, counts, self.checkpoint.plan, erasures).encode()
        for shard in range(self._manifest.shards):
            writes.add(Partition(self.broker.topics.routed, shard), notice)
        self._ends = None
