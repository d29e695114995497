"""Opens a stream from outside, with or without a running worker."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from aiokafka.errors import KafkaError

from stream_attr.config.id_reading import ID_READING, reading_for
from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.errors import BrokerUnreachableError
from stream_attr.stream.kafka.admin import Admin
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.reading import end_offset, plain_consumer
from stream_attr.stream.kafka.tail import Tail
from stream_attr.stream.kafka.transaction import TIMEOUT_SECONDS
from stream_attr.stream.manifest import Manifest, read_manifest
from stream_attr.stream.monitor import Monitor
from stream_attr.stream.plans import Plans
from stream_attr.stream.records.checkpoints import Position, RouterCheckpoint, ShardCheckpoint
from stream_attr.stream.records.plans import FIRST_PLAN

Result = TypeVar("Result")


@dataclass(frozen=True)
class Stream:
    """Its answers are those of the checkpoints as they were last read."""

    config: Config
    manifest: Manifest
    broker: Broker
    plans: Plans

    async def glance(self) -> None:
        """Reads the checkpoints without writing or waiting. They may be a little old, so this is only for display."""
        async with plain_consumer(self.config.kafka, committed=True) as consumer:
            await self.broker.checkpoints.read_to(await end_offset(consumer, self.broker.checkpoints.partition))
        await self.plans.refresh()

    async def read(self) -> None:
        """A killed worker's open transaction hides the checkpoints that follow it until it times out."""
        patience = time.monotonic() + TIMEOUT_SECONDS + 15
        while time.monotonic() < patience:
            with suppress(TimeoutError):
                await self.broker.read_checkpoints()
                return await self.plans.refresh()
        raise TimeoutError

    @property
    def shards(self) -> dict[int, ShardCheckpoint]:
        stored = self.broker.checkpoints.of_topics([self.broker.topics.routed], ShardCheckpoint)
        return {source.partition: each for source, each in stored.items()}

    @property
    def erasing_shards(self) -> list[int]:
        """Those that have yet to follow an erasure."""
        followed = {number: each.erasures for number, each in self.shards.items()}
        return [n for n in range(self.manifest.shards) if self.plans.erasures.last_for(n) > followed.get(n, 0)]

    @property
    def routers(self) -> list[RouterCheckpoint]:
        return list(self.broker.checkpoints.of_topics(self.broker.topics.inputs, RouterCheckpoint).values())

    @property
    def positions(self) -> dict[str, Position]:
        return self.manifest.positions(self.routers)

    @property
    def adopted_plan(self) -> str:
        return max((each.plan for each in self.routers), default=FIRST_PLAN)

    @property
    def decided_at(self) -> int:
        """The counting router's watermark."""
        return self.positions[str(self.broker.topics.counter)].watermark

    @property
    def coming_plan(self) -> str:
        """The plan that workers have adopted, or will when they next run."""
        return self.plans.last_successor(self.adopted_plan, self.decided_at)

    @property
    def timeline(self) -> Timeline:
        """A stream that has only digests of its plan is taken to have the configuration's."""
        return self.plans.timeline(self.coming_plan) if self.plans.recorded else Timeline.begin(self.config)


def with_stream(config: Config, work: Callable[[Stream], Awaitable[Result]]) -> Result | None:
    """None if no worker has ever run under this name."""

    async def run(admin: Admin) -> Result | None:
        if (manifest := await read_manifest(config, admin)) is None:
            return None
        own, _ = reading_for(config, manifest.settings.get(ID_READING, ""))
        async with Broker.connect(own, admin, Monitor(), {}) as broker, Tail.following(broker) as tail:
            return await work(Stream(own, manifest, broker, Plans(own, tail)))

    with Admin(config.kafka) as admin:
        try:
            return asyncio.run(run(admin))
        except (KafkaError, TimeoutError) as error:
            raise BrokerUnreachableError(
                f"Kafka did not answer ({type(error).__name__}). Check the broker and the ACLs, and try again."
            ) from None
