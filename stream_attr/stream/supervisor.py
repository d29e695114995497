"""Keeps one task open for each partition that the group has assigned to this worker."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection
from contextlib import suppress

from aiokafka.errors import IllegalOperation, KafkaError

from stream_attr.core.calendar import NEVER, SECOND
from stream_attr.errors import BrokerUnreachableError, StreamError
from stream_attr.stream.inbox import Inbox
from stream_attr.stream.releaser import Releaser
from stream_attr.stream.router import Router
from stream_attr.stream.shard import Shard
from stream_attr.stream.store import DamagedStoreError
from stream_attr.stream.task import Context, Task
from stream_attr.stream.topics import Partition

log = logging.getLogger(__name__)
# aiokafka asserts that a producer is in a usable state, which a fenced one is not.
_PASSING = (
    KafkaError,
    IllegalOperation,
    BrokerUnreachableError,
    OSError,
    TimeoutError,
    AssertionError,
    DamagedStoreError,
)
_HOPELESS = ("Authorization", "Authentication", "MessageSizeTooLarge", "RecordListTooLarge", "UnsupportedCodec")
_MOST_REBUILDS = 3
_PAUSE_SECONDS = 0.5


class Supervisor:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.inboxes: dict[Partition, Inbox] = {}
        self.failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self.rebalancing: Callable[[], bool] = lambda: False
        self._assigned: set[Partition] | None = None
        self._runners: dict[Partition, asyncio.Task[None]] = {}
        self._open: dict[Partition, Task] = {}
        self._stopping = False
        context.monitor.waiting_for = self._waiting_for

    def _waiting_for(self) -> list[str]:
        if self._stopping or self._assigned is None:
            return ["stopping" if self._stopping else "joining the group"]
        return [f"opening {source}" for source in sorted(self._assigned - self._open.keys())]

    def assign(self, partitions: Collection[Partition]) -> None:
        """A task that stays assigned stays open: if another worker had it meanwhile, its next commit fails."""
        if self._stopping:
            return
        before, self._assigned = self._assigned or set(), set(partitions)
        for source in before - self._assigned:
            self._runners[source].cancel()
        for source in self._assigned - before:
            self._runners[source] = asyncio.create_task(self._run(source, self._runners.get(source)))
        if before != self._assigned:
            log.info("Working on %d partitions.", len(self._assigned))

    async def stop(self, grace_seconds: float) -> None:
        """Lets each task finish and commit the step that it is in."""
        self._stopping = True
        for source, runner in self._runners.items():
            if source not in self._open:
                runner.cancel()
        if self._runners:
            _, unfinished = await asyncio.wait(self._runners.values(), timeout=grace_seconds)
            for runner in unfinished:
                runner.cancel()
            await asyncio.wait(self._runners.values(), timeout=5)

    async def _run(self, source: Partition, predecessor: asyncio.Task[None] | None) -> None:
        context, rebuilds = self._context, 0
        kind = {context.topics.routed: Shard, context.topics.sums: Releaser}.get(source.topic, Router)
        if predecessor:
            await asyncio.wait([predecessor])
        try:
            while not self._stopping:
                context.monitor.beat(source)
                opened_at = time.monotonic()
                try:
                    await self._work(kind(context, source))
                except _PASSING as error:
                    damaged = isinstance(error, DamagedStoreError)
                    rebuilds = rebuilds + damaged if time.monotonic() - opened_at < 600 else 0
                    self._consider(source, error, hopeless=rebuilds > _MOST_REBUILDS)
                    context.monitor.reopened.labels(kind.stage).inc()
                await asyncio.sleep(0 if self._stopping else _PAUSE_SECONDS)
                # Reopening would fence whoever is being given the partition.
                while self.rebalancing() and not self._stopping:
                    context.monitor.beat(source)
                    await asyncio.sleep(0.1)
        except Exception as error:
            if not self.failure.done():
                self.failure.set_result(error)
        finally:
            context.monitor.forget(source)
            if kind is Releaser:
                context.monitor.resolve("ledger")

    async def _work(self, task: Task) -> None:
        try:
            await task.open()
            self._open[task.source], self.inboxes[task.source] = task, task.inbox
            while not self._stopping:
                self._context.monitor.beat(task.source)
                await task.step()
            await task.finish()
        except asyncio.CancelledError:
            if (runner := asyncio.current_task()) and runner.cancelling():
                raise
            # A client cancelled work of its own. Ending here would leave the partition without a task.
            raise TimeoutError from None
        finally:
            self._open.pop(task.source, None)
            self.inboxes.pop(task.source, None)
            closing = asyncio.create_task(task.close())
            with suppress(Exception):
                await asyncio.shield(closing)

    def _consider(self, source: Partition, error: Exception, *, hopeless: bool) -> None:
        cause = type(error).__name__
        if isinstance(error, DamagedStoreError):
            if hopeless:
                raise StreamError(
                    f"The tables in {self._context.folder} keep failing ({error}). Check the disk and its free space."
                )
            log.warning("The tables of %s are damaged (%s). Rebuilding them from the topics.", source, error)
        elif any(word in cause for word in _HOPELESS):
            raise StreamError(
                f"Kafka refused the task on {source} ({cause}). Check the ACLs and topic settings in "
                "docs/operations.md."
            )
        elif not self._context.monitor.has_problem("kafka"):
            log.info("Reopening %s from its last commit after %s.", source, cause)

    def measure(self) -> None:
        monitor, clock, config = self._context.monitor, self._context.clock, self._context.config
        monitor.lag.clear()
        monitor.watermark_age.clear()
        monitor.release_delay.set(0)
        for source, task in self._open.items():
            labels = (task.stage, *source)
            monitor.lag.labels(*labels).set(max(task.inbox.high_water, task.inbox.end) - task.inbox.start)
            if task.state.get("watermark", NEVER) > NEVER:
                monitor.watermark_age.labels(*labels).set((clock.now() - task.state["watermark"]) / SECOND)
            if isinstance(task, Releaser) and config.period.windows.edge(task.state["windows"]) < config.period.end:
                due = config.period.window_end(task.state["windows"]) + config.stream.allowed_lateness
                monitor.release_delay.set(max(clock.now() - due, 0) / SECOND)
