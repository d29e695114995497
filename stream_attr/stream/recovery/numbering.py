"""Checks a partition of an internal topic for missing, repeated and foreign records.

Each task numbers the records that it writes (see `kafka.sequence`). Its checkpoint has the last number that it sent,
and the reader's checkpoint has the last that it received. The partition must hold each number in between, once.
"""

from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from stream_attr.config.kafka import KafkaSettings
from stream_attr.stream.kafka import sequence
from stream_attr.stream.kafka.queue import Record
from stream_attr.stream.kafka.reading import read_range
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.records.wire import ForeignRecordError


class Extent(NamedTuple):
    """The offsets that a partition holds."""

    first: int
    end: int


@dataclass(frozen=True)
class CheckedPartition:
    partition: Partition
    # The offsets of the records whose numbers are expected. Any other record is ignored.
    offsets: frozenset[int] = frozenset()
    none_missing: bool = False
    # No record is missing, repeated or foreign, so a worker can go on with the partition as it is.
    intact: bool = False

    async def read(self, settings: KafkaSettings) -> AsyncIterator[Record]:
        start, end = min(self.offsets, default=0), max(self.offsets, default=-1) + 1
        async for records in read_range(settings, self.partition, start, end):
            for record in records:
                if record.offset in self.offsets:
                    yield record


async def examine(
    settings: KafkaSettings,
    partition: Partition,
    extent: Extent | None,
    start: int,
    received: Mapping[str, int] | None,
    sent: Mapping[str, int] | None,
    decode: Callable[[bytes | None], object],
) -> CheckedPartition:
    """From `start` on, each writer's records must run from the number after `received` up to `sent`.

    Without `received`, they may begin at any number. Without `sent`, every record that a task wrote is expected.
    Without an extent, the topic is gone.
    """
    found: dict[str, dict[int, int]] = defaultdict(dict)
    surplus = 0
    async for records in read_range(settings, partition, start, extent.end if extent else 0):
        for record in records:
            if sequence.is_recount(record):
                continue
            writer, number = sequence.writer_of(record), _number(record, decode)
            beyond = number is not None and sent is not None and number > sent.get(writer, 0)
            if number is None or number <= (received or {}).get(writer, 0) or beyond:
                surplus += 1
            else:
                # A number comes twice if an aborted record was kept. The writer's checkpoint counts the later one.
                surplus += number in found[writer]
                found[writer][number] = record.offset
    none_missing = sent is not None
    for writer, last in (sent or {}).items():
        before = min(found[writer], default=1) - 1 if received is None else received.get(writer, 0)
        none_missing &= len(found[writer]) == last - before
    offsets = frozenset(offset for numbered in found.values() for offset in numbered.values())
    readable = extent is not None and extent.first <= start <= extent.end
    return CheckedPartition(partition, offsets, none_missing, none_missing and readable and not surplus)


def _number(record: Record, decode: Callable[[bytes | None], object]) -> int | None:
    try:
        decode(record.value)
    except ForeignRecordError:
        return None
    return sequence.count_of(record)
