"""A worker's shared connections to the cluster, and the questions that its tasks ask through them."""

import asyncio
import time
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import aclosing, asynccontextmanager
from typing import Self

from stream_attr.config.model import Config
from stream_attr.errors import RECOVER, StreamError
from stream_attr.stream.kafka.admin import Admin, TopicInfo
from stream_attr.stream.kafka.clock import BrokerClock
from stream_attr.stream.kafka.offsets import Offsets
from stream_attr.stream.kafka.reading import Checkpoints, Stored
from stream_attr.stream.kafka.topics import Partition, Topics
from stream_attr.stream.kafka.transaction import DeadLetterLimit, Transactions, append
from stream_attr.stream.kafka.trimmer import Trimmer
from stream_attr.stream.monitor import Monitor
from stream_attr.stream.records import wire

_BARRIER_KEY = b"#barrier"


class Broker:
    def __init__(
        self, config: Config, admin: Admin, monitor: Monitor, outputs: Mapping[str, TopicInfo], offsets: Offsets
    ) -> None:
        self._config, self._outputs, self._offsets = config, outputs, offsets
        self.settings, self.topics, self.admin, self.monitor = config.kafka, Topics(config), admin, monitor
        self.clock, self.trimmer = BrokerClock(), Trimmer(config.kafka)
        self.checkpoints = Checkpoints(config.kafka, self.topics.checkpoints)
        self.dead_letter_limit = DeadLetterLimit(self.topics.dead_letter)
        self._barrier_lock, self._barrier_sent_at = asyncio.Lock(), -1.0

    @classmethod
    @asynccontextmanager
    async def connect(
        cls, config: Config, admin: Admin, monitor: Monitor, outputs: Mapping[str, TopicInfo]
    ) -> AsyncIterator[Self]:
        async with Offsets.connect(config.kafka) as offsets:
            yield cls(config, admin, monitor, outputs, offsets)

    def transactions(self, source: Partition, peers: int = 1) -> Transactions:
        return Transactions(self._config, source, self.checkpoints.partition, self.clock, self.dead_letter_limit, peers)

    @asynccontextmanager
    async def acting_for(self, source: Partition) -> AsyncIterator[Transactions]:
        """The producer of the partition's task, started. Whoever ran that task until now is fenced."""
        async with aclosing(self.transactions(source)) as transactions:
            await transactions.start()
            yield transactions

    async def high_waters(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """Counts open transactions too: the stable offset could hide a commit behind another task's transaction."""
        return await self._offsets.ends(partitions)

    async def high_water(self, partition: Partition) -> int:
        return (await self.high_waters([partition]))[partition]

    async def first_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return await self._offsets.starts(partitions)

    async def first_offset(self, partition: Partition) -> int:
        return (await self.first_offsets([partition]))[partition]

    async def partition_counts(self, topics: Collection[str]) -> dict[str, int]:
        return await self._offsets.partition_counts(topics, self.checkpoints.partition)

    async def read_checkpoints(self) -> None:
        """Reads every commit that was acknowledged before this call.

        It writes a record and reads up to it. Only the true leader can acknowledge a write, whereas a deposed one
        would still name an end. Tasks that ask while a record is on its way share the next one.
        """
        asked_at = time.monotonic()
        async with self._barrier_lock:
            if self._barrier_sent_at <= asked_at:
                sent_at, partition = time.monotonic(), self.checkpoints.partition
                offset = await append(self.settings, partition, _BARRIER_KEY, wire.encode({}), self.clock)
                if offset < self.checkpoints.position:
                    raise StreamError(f"{partition} was replaced, or has lost committed records. {RECOVER}")
                await self.checkpoints.read_to(offset + 1)
                self._barrier_sent_at = sent_at

    async def checkpoint(self, source: Partition, kind: type[Stored]) -> Stored | None:
        await self.read_checkpoints()
        return self.checkpoints.get(source, kind)

    def output(self, topic: str, hint: int = 0) -> Partition:
        """One of the partitions of an output topic, which may have any number of them."""
        return Partition(topic, hint % self._outputs[topic].partitions)
