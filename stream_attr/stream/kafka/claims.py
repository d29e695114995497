"""How a router becomes the only one that reads its input partitions.

A router commits under the transactional id of its first partition, so starting its producer does not fence the
routers that held the others. It therefore commits a claim to them, reads all routers' checkpoints, fences each router
whose claim overlaps its own, and only then reads their positions. Of two routers that claim at once, the one that is
later on the topic sees the other. So at least one is fenced, and opens again.
"""

import asyncio
from collections.abc import Sequence

from stream_attr.stream.kafka import damage
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.tail import Tail
from stream_attr.stream.kafka.task import Task
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.kafka.transaction import Writes
from stream_attr.stream.records.checkpoints import RouterCheckpoint, furthest


async def routers(broker: Broker) -> dict[Partition, RouterCheckpoint]:
    await broker.read_checkpoints()
    return broker.checkpoints.of_topics(broker.topics.inputs, RouterCheckpoint)


async def fence_predecessors(broker: Broker, tail: Tail, sources: Sequence[Partition]) -> None:
    """Ends the transaction of any router that was filed under one of these partitions and died in it.

    Until it timed out, such a transaction would hide all later checkpoints from every task that opens.
    """
    await asyncio.gather(*(fence(broker, source) for source in sources if str(source).encode() in tail.keys))


async def claim(
    router: Task[RouterCheckpoint], sources: Sequence[Partition], *, upgrade: bool
) -> dict[Partition, RouterCheckpoint]:
    """Returns all routers' checkpoints, in which these partitions have their final positions."""
    broker, names = router.broker, [str(source) for source in sources]
    router.checkpoint.held, router.checkpoint.outdated = names, False
    await router.commit(Writes())
    if upgrade:
        await shut_out_version_1(broker, sources[1:])
    found = await routers(broker)
    rivals = [key for key, each in found.items() if key != router.source and not set(names).isdisjoint(each.held)]
    await asyncio.gather(*(fence(broker, rival) for rival in rivals))
    return await routers(broker) if rivals else found


async def shut_out_version_1(broker: Broker, sources: Sequence[Partition]) -> None:
    """A worker of version 1 knows no claims and no plans. It stops at a checkpoint of a later version."""
    found = await routers(broker)
    await asyncio.gather(*(_upgrade(broker, each) for each in sources if each not in found or found[each].outdated))


async def _upgrade(broker: Broker, source: Partition) -> None:
    async with broker.acting_for(source) as transactions:
        checkpoint = await broker.checkpoint(source, RouterCheckpoint) or RouterCheckpoint()
        checkpoint.held, checkpoint.outdated = [], False
        await transactions.commit(Writes(), checkpoint.encode(), {})


async def fence(broker: Broker, source: Partition) -> None:
    async with broker.acting_for(source):
        pass


async def check_input(broker: Broker, source: Partition, position: int) -> None:
    """For a router whose fetch at `position` was out of range."""
    await damage.check_source(broker, source, position, furthest((await routers(broker)).values())[str(source)].next)
