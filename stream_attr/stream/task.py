"""One stage on one source partition.

A task fences the previous owner, then restores, then commits each step as one transaction that holds its
outputs, its changed state and its checkpoint. After any failure it is thrown away, and a new one is opened.
"""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from aiokafka.errors import ProducerFenced

from stream_attr.config.model import Config
from stream_attr.errors import StreamError
from stream_attr.ledger.ledger import Ledger
from stream_attr.stream import sequence, wire
from stream_attr.stream.admin import Admin
from stream_attr.stream.clock import BrokerClock
from stream_attr.stream.inbox import Inbox
from stream_attr.stream.logs import Checkpoints, end_offset
from stream_attr.stream.manifest import Manifest
from stream_attr.stream.monitor import Monitor
from stream_attr.stream.topics import Partition, Topics
from stream_attr.stream.transaction import Transactions, Writes
from stream_attr.stream.trimmer import Trimmer

Result = TypeVar("Result")


@dataclass(frozen=True)
class Context:
    """What a worker's tasks share."""

    config: Config
    topics: Topics
    manifest: Manifest
    output_partitions: dict[str, int]
    folder: Path
    admin: Admin
    trimmer: Trimmer
    ledger: Ledger
    # A consumer that reads nothing, for asking about offsets without a thread.
    offsets: Any
    checkpoints: Checkpoints
    clock: BrokerClock
    monitor: Monitor
    processors: Executor
    # Held while a task has a large batch in memory.
    turn: asyncio.Semaphore

    async def high_water(self, partition: Partition) -> int:
        """Past open transactions too: the stable offset could hide a commit behind another task's transaction."""
        return await end_offset(self.offsets, partition)

    async def checkpoint(self, source: Partition) -> dict[str, Any] | None:
        await self.checkpoints.read_to(await self.high_water(self.checkpoints.partition))
        return self.checkpoints.get(source)

    def output(self, topic: str, hint: int = 0) -> Partition:
        return Partition(topic, hint % self.output_partitions[topic])


class Task:
    stage: str
    inbox: Inbox

    def __init__(self, context: Context, source: Partition) -> None:
        self.context, self.source, self.config = context, source, context.config
        # Always has `next`, the source offset at which a new owner goes on.
        self.state: dict[str, Any] = {}
        self.committed_at = 0.0
        self._transactions = Transactions(context.config, source, context.checkpoints.partition, context.clock)

    async def open(self) -> None:
        await self._transactions.start()
        self.state = await self.context.checkpoint(self.source) or await self.first_state()
        self.inbox = Inbox(self.state["next"])
        await self.restore()
        # Proves that we are the owner still, and sets the clock.
        await self.commit(Writes())

    async def first_state(self) -> dict[str, Any]:
        raise NotImplementedError

    async def restore(self) -> None:
        """Brings whatever the task keeps outside its checkpoint up to date."""

    async def step(self) -> None:
        raise NotImplementedError

    async def finish(self) -> None:
        """Leaves the checkpoint and the group's offset where the last step ended."""
        self._transactions.share_next_offset()
        await self.commit(Writes())

    async def close(self) -> None:
        await self._transactions.close()

    async def commit(self, writes: Writes) -> dict[Partition, list[int]]:
        started = time.monotonic()
        sequence.number(writes, self.state, self.source, self.context.topics)
        offsets = await self._transactions.commit(writes, wire.encode(self.state), self.state["next"])
        self.committed_at = time.monotonic()
        self.context.monitor.commit_seconds.labels(self.stage).observe(self.committed_at - started)
        return offsets

    async def compute(self, work: Callable[[], Result], *, waits: bool = False) -> Result:
        """Runs on a thread. Work that `waits` for a server does not take one of the few processors."""
        running = asyncio.get_running_loop().run_in_executor(None if waits else self.context.processors, work)
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            # The thread may be using a store that is about to be closed.
            await asyncio.wait([running])
            raise

    async def first_offset(self, partition: Partition) -> int:
        return (await self.compute(lambda: self.context.admin.offsets([partition], first=True), waits=True))[partition]

    async def check_nothing_lost(self) -> None:
        if not self.inbox.lost:
            return
        first = await self.first_offset(self.source)
        if self.inbox.end < first <= (await self.context.checkpoint(self.source) or self.state)["next"]:
            # Another owner has read on meanwhile, and nothing that it still needs is gone.
            raise ProducerFenced
        if self.inbox.end < first:
            problem = (
                f"Retention or deletion removed offsets {self.inbox.end} to {first - 1} of {self.source} before "
                "they were read"
            )
        elif self.inbox.end > await self.context.high_water(self.source):
            problem = (
                f"The broker has lost records of {self.source} that were already read, up to offset {self.inbox.end}"
            )
        else:
            return
        raise StreamError(
            f"{problem}. Stopping, since the reports would be wrong. Start afresh under a new name, "
            "and keep the input topics' retention longer than any outage."
        )
