"""A task's producer. Starting it fences the partition's previous owner."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.errors import KafkaError, MessageSizeTooLargeError, RecordListTooLargeError

from stream_attr.config.kafka import KafkaSettings
from stream_attr.config.model import Config
from stream_attr.errors import BrokerUnreachableError, StreamError
from stream_attr.stream.kafka.clock import BrokerClock
from stream_attr.stream.kafka.connection import METADATA_AGE_MS, client_options
from stream_attr.stream.kafka.patches import UnansweredRequestError, abandon, never_repeat_unanswered
from stream_attr.stream.kafka.sending import BATCH_BYTES, NO_HEADERS, Headers, Outgoing, send_in_batches, size_of
from stream_attr.stream.kafka.topics import MAX_DEAD_LETTER_BYTES, Partition

TIMEOUT_SECONDS = 60
_SHARE_SECONDS = 5
_LOG_APPEND_TIME = 1


class Writes:
    """What one transaction sends, in order within each partition."""

    def __init__(self) -> None:
        self.records: dict[Partition, list[Outgoing]] = defaultdict(list)

    def add(
        self, partition: Partition, value: bytes | None, key: bytes | None = None, headers: Headers = NO_HEADERS
    ) -> None:
        self.records[partition].append((key, value, headers))

    def add_values(self, partition: Partition, values: Iterable[bytes]) -> None:
        self.records[partition] += ((None, value, NO_HEADERS) for value in values)


class LetterTooLargeError(BrokerUnreachableError):
    """The task reopens, and cuts the dead letter shorter."""


class DeadLetterLimit:
    """The size past which a dead letter is cut. It is learnt from the broker's refusals, which takes no ACL."""

    def __init__(self, topic: str) -> None:
        self.topic, self.bytes = topic, MAX_DEAD_LETTER_BYTES - (1 << 20)

    def lower_below(self, refused: list[Outgoing]) -> bool:
        """Returns False if no single letter can be to blame."""
        if (largest := max(map(size_of, refused))) <= BATCH_BYTES:
            return False
        self.bytes = min(self.bytes, max(largest * 3 // 4, BATCH_BYTES * 3 // 4))
        return True


class Transactions:
    def __init__(
        self,
        config: Config,
        source: Partition,
        checkpoints: Partition,
        clock: BrokerClock,
        letters: DeadLetterLimit,
        peers: int = 1,
    ) -> None:
        """`peers` is the number of tasks that have a partition each in the same topics."""
        self._letters = letters
        self._group, self._source, self._checkpoints, self._clock = config.name, source, checkpoints, clock
        self._shared: dict[Partition, int] = {}
        self._shared_at = 0.0
        self._producer = AIOKafkaProducer(
            **client_options(config.kafka),
            transactional_id=f"{config.name}@{source}",
            transaction_timeout_ms=TIMEOUT_SECONDS * 1000,
            max_batch_size=BATCH_BYTES,
            request_timeout_ms=10_000,
            retry_backoff_ms=30,
            # Each is told of all those partitions, so a fixed age would cost the square of their number.
            metadata_max_age_ms=METADATA_AGE_MS * max(peers // 4, 1),
        )
        never_repeat_unanswered(self._producer)

    async def start(self) -> None:
        # A deposed coordinator says "try again" for ever, and only a new client looks for another.
        await asyncio.wait_for(self._producer.start(), 10)

    async def aclose(self) -> None:
        await abandon(self._producer)

    def share_next_offset(self) -> None:
        self._shared_at = 0.0

    async def commit(
        self,
        writes: Writes,
        checkpoint: bytes,
        following: dict[Partition, int],
        before_commit: Callable[[dict[Partition, list[int]]], Awaitable[None]] | None = None,
    ) -> dict[Partition, list[int]]:
        """Returns each record's offset. After an exception the outcome is unknown, and the task must reopen."""
        writes.add(self._checkpoints, checkpoint, str(self._source).encode())
        partitions = [partition for partition, records in writes.records.items() if records]
        # The group's offsets are for lag tools only, and cost two more round trips.
        share = following != self._shared and time.monotonic() - self._shared_at > _SHARE_SECONDS
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                await self._producer.begin_transaction()
                sent = await asyncio.gather(*(self._send(each, writes.records[each]) for each in partitions))
                offsets = dict(zip(partitions, sent, strict=True))
                if before_commit:
                    await before_commit(offsets)
                if share:
                    positions = {TopicPartition(*source): offset for source, offset in following.items()}
                    await self._producer.send_offsets_to_transaction(positions, self._group)
                await self._producer.commit_transaction()
        except KafkaError as error:
            raise error.__cause__ if isinstance(error.__cause__, UnansweredRequestError) else error from None
        if share:
            self._shared, self._shared_at = following, time.monotonic()
        return offsets

    async def _send(self, partition: Partition, records: list[Outgoing]) -> list[int]:
        # Brokers refuse records dated ahead, as a wrong clock here would date them.
        stamp = self._clock.now() // 1000 if self._clock.known else None
        offsets: list[int] = []
        try:
            async for receipt, count in send_in_batches(self._producer, partition, records, stamp):
                offsets += range(receipt.offset, receipt.offset + count)
                _read_clock(self._producer, receipt, self._clock, required=partition == self._checkpoints)
        except (MessageSizeTooLargeError, RecordListTooLargeError):
            if partition.topic == self._letters.topic and self._letters.lower_below(records):
                raise LetterTooLargeError from None
            raise
        return offsets


async def append(settings: KafkaSettings, partition: Partition, key: bytes, value: bytes, clock: BrokerClock) -> int:
    """Writes one record to the checkpoints topic, outside any transaction, and returns its offset."""
    producer = AIOKafkaProducer(
        **client_options(settings), acks="all", request_timeout_ms=5000, retry_backoff_ms=30, metadata_max_age_ms=1000
    )
    try:
        async with asyncio.timeout(20):
            await producer.start()
            receipt = await producer.send_and_wait(partition.topic, value, key, partition.partition)
        _read_clock(producer, receipt, clock, required=True)
        return int(receipt.offset)
    finally:
        await abandon(producer)


def _read_clock(producer: Any, receipt: Any, clock: BrokerClock, *, required: bool) -> None:
    if receipt.timestamp_type == _LOG_APPEND_TIME:
        cluster = producer.client.cluster
        leader = cluster.leader_for_partition(receipt.topic_partition)
        if leader not in (None, -1):
            clock.observe(leader, receipt.timestamp, alone=len(cluster.brokers()) == 1)
    elif required:
        raise StreamError(
            f"The topic {receipt.topic} no longer tells the time. Set its message.timestamp.type to LogAppendTime."
        )
