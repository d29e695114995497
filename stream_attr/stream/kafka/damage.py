"""Checks that the broker still has what a checkpoint says it was given. Each raises if it does not."""

from collections.abc import Awaitable, Callable
from contextlib import aclosing

from aiokafka.errors import ProducerFenced

from stream_attr.errors import RECOVER, StreamError
from stream_attr.stream.kafka import sequence
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.reading import read_range
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.records.checkpoints import ShardCheckpoint


async def check_source(broker: Broker, source: Partition, position: int, committed: int) -> None:
    """For a task whose fetch at `position` was out of range. `committed` is the source's offset, freshly read."""
    first = await broker.first_offset(source)
    if position < first <= committed:
        # Another owner has read on meanwhile, and nothing that it still needs is gone.
        raise ProducerFenced
    if position < first:
        problem = f"Retention or deletion removed offsets {position} to {first - 1} of {source} before they were read"
    elif position > await broker.high_water(source):
        problem = f"The broker has lost records of {source} that were already read, up to offset {position}"
    else:
        return
    raise StreamError(f"{problem}. {RECOVER} Keep the input topics' retention longer than any outage.")


async def changelog_end(
    broker: Broker, partition: Partition, checkpoint: ShardCheckpoint, prove_owner: Callable[[], Awaitable[object]]
) -> int:
    """The offset up to which a shard must read a changelog, which must end as its checkpoint says.

    Only the partition's last transaction can lack its commit marker, because a later commit would have closed it.
    So it is enough to compare the number of the last record.
    """
    end, least_end = await broker.high_water(partition), checkpoint.ends.get(partition.topic, 0)
    if end < least_end:
        raise StreamError(
            f"The broker has lost committed records of {partition}. Going on could refill spent budgets. {RECOVER}"
        )
    count, start = None, checkpoint.starts.get(partition.topic, 0)
    async with aclosing(read_range(broker.settings, partition, max(least_end - 1, start), end)) as fetches:
        async for records in fetches:
            count = sequence.count_of(records[-1]) if records else count
    if count == checkpoint.sent.get(str(partition)):
        return end
    if count is None and (start >= least_end or await broker.first_offset(partition) >= least_end):
        # Every record has expired.
        return end
    await prove_owner()
    raise sequence.torn(partition)


def history_gone(partition: Partition, start: int, first: int) -> StreamError:
    return StreamError(
        f"Offsets {start} to {first - 1} of {partition} were removed, and not by a worker. Conversions would miss the "
        f"impressions in them. {RECOVER} Keep the topic's retention.ms and retention.bytes at -1."
    )


def tables_ahead(folder: object) -> StreamError:
    return StreamError(
        f"{folder} holds more than the topics do, so the broker has lost committed records. "
        f"Going on could refill spent budgets. {RECOVER} If it finds no damage, no report rests on those records: "
        "delete that folder."
    )


def wrong_digest(partition: Partition) -> StreamError:
    return StreamError(
        f"The budgets and sums in {partition} are not those that were committed. Going on could refill spent "
        f"budgets. {RECOVER}"
    )
