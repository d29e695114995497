"""Keeps tasks open for the partitions that the group has assigned to this worker.

A task that fails is thrown away, and a new one goes on from its last commit. That helps only if the failure can pass,
so any other failure stops the worker. A task is *stalled* from a failure until it has committed a step past the
offsets at which it failed. A stall that lasts is logged and fails /ready, and later /healthy, unless the task is
waiting for a service that is known to be away, which a restart would not bring back.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stream_attr.errors import RegistryUnreachableError, StreamError
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.failures import is_refusal, is_transient
from stream_attr.stream.kafka.queue import RecordQueue
from stream_attr.stream.kafka.task import Task
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.tables.store import DamagedStoreError

log = logging.getLogger(__name__)
_MOST_REBUILDS = 3
_PAUSE_SECONDS = 0.5
# A killed worker's open transaction can hold a task up for about a minute, and is not worth a warning.
_PATIENCE_SECONDS = 90
_ROUTER = "the router"
Sources = tuple[Partition, ...]


@dataclass
class _Stall:
    since: float
    # When the task was last known to wait for a service, or else `since`.
    excused_at: float
    # How far the task had taken records from each source when it first failed.
    offsets: dict[Partition, int] = field(default_factory=dict)


class Supervisor:
    def __init__(self, new_task: Callable[[Sources], Task[Any]], broker: Broker, folder: Path) -> None:
        self._new_task, self.broker, self.folder = new_task, broker, folder
        self._topics, self._monitor = broker.topics, broker.monitor
        self.queues: dict[Partition, RecordQueue] = {}
        self.failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self.rebalancing: Callable[[], bool] = lambda: False
        # By the task's name, which is its partition's, or else _ROUTER.
        self._assigned: dict[str, Sources] | None = None
        self._runners: dict[str, asyncio.Task[None]] = {}
        self._open: dict[str, Task[Any]] = {}
        self._stalls: dict[str, _Stall] = {}
        self._stopping = False
        self._monitor.waiting_for, self._monitor.measure = self._waiting_for, self._measure

    def _waiting_for(self) -> list[str]:
        if self._stopping or self._assigned is None:
            return ["stopping" if self._stopping else "joining the group"]
        return [f"opening {name}" for name in sorted(self._assigned.keys() - self._open.keys())]

    def assign(self, partitions: Collection[Partition]) -> None:
        """A task that stays assigned stays open: if another worker had it meanwhile, its next commit fails."""
        if self._stopping:
            return
        inputs = tuple(sorted(each for each in partitions if each.topic in self._topics.inputs))
        wanted: dict[str, Sources] = {_ROUTER: inputs} if inputs else {}
        wanted |= {str(each): (each,) for each in partitions if each.topic not in self._topics.inputs}
        before, self._assigned = self._assigned or {}, wanted
        for name, _ in before.items() - wanted.items():
            self._runners[name].cancel()
        for name, sources in wanted.items():
            if before.get(name) != sources:
                self._runners[name] = asyncio.create_task(self._run(name, sources, self._runners.get(name)))
        if before != wanted:
            log.info("Working on %d partitions.", len(partitions))

    def fail(self, error: BaseException) -> None:
        """Makes the worker stop with the first such error."""
        if not self.failure.done():
            self.failure.set_result(error)

    async def stop(self, grace_seconds: float) -> None:
        """Lets each task finish and commit the step that it is in."""
        self._stopping = True
        for name, runner in self._runners.items():
            if name not in self._open:
                runner.cancel()
        if self._runners:
            _, unfinished = await asyncio.wait(self._runners.values(), timeout=grace_seconds)
            for runner in unfinished:
                runner.cancel()
            await asyncio.wait(self._runners.values(), timeout=5)

    async def _run(self, name: str, sources: Sources, predecessor: asyncio.Task[None] | None) -> None:
        rebuilds, releasing = 0, sources[0].topic == self._topics.sums
        if predecessor:
            await asyncio.wait([predecessor])
        if releasing:
            # Until the releaser can say when the next release is due, it may be due now.
            self._monitor.release_due = time.monotonic()
        self._monitor.beat(name)
        try:
            while not self._stopping:
                opened_at, task = time.monotonic(), self._new_task(sources)
                try:
                    await self._work(name, task)
                except Exception as error:
                    recent = time.monotonic() - opened_at < 600
                    rebuilds = rebuilds + isinstance(error, DamagedStoreError) if recent else 0
                    self._raise_unless_passing(name, error, rebuilds)
                    self._note_failure(name, task, error)
                await asyncio.sleep(0 if self._stopping else _PAUSE_SECONDS)
                # Reopening would fence whoever is being given the partition.
                while self.rebalancing() and not self._stopping:
                    self._monitor.beat(name)
                    await asyncio.sleep(0.1)
        except Exception as error:
            self.fail(error)
        finally:
            self._monitor.forget(name)
            self._end_stall(name, announce=False)
            if releasing:
                self._monitor.release_due = math.inf
                self._monitor.resolve("ledger")

    async def _work(self, name: str, task: Task[Any]) -> None:
        try:
            await task.open()
            self._open[name] = task
            self.queues |= task.queues
            while not self._stopping:
                committed_at = task.committed_at
                await task.step()
                self._note_step(name, task, committed=task.committed_at != committed_at)
            await task.finish()
        except asyncio.CancelledError:
            if (runner := asyncio.current_task()) and runner.cancelling():
                raise
            # A client cancelled work of its own. Ending here would leave the partition without a task.
            raise TimeoutError from None
        finally:
            for source in task.queues if self._open.pop(name, None) else ():
                del self.queues[source]
            closing = asyncio.create_task(task.close())
            with suppress(Exception):
                await asyncio.shield(closing)

    def _raise_unless_passing(self, name: str, error: Exception, rebuilds: int) -> None:
        if is_refusal(error):
            raise StreamError(
                f"Kafka refused the task of {name} ({type(error).__name__}). Check the ACLs and the settings of the "
                "brokers and the topics in docs/kafka.md."
            )
        if rebuilds > _MOST_REBUILDS:
            raise StreamError(f"The tables in {self.folder} keep failing ({error}). Check the disk and its free space.")
        if not (is_transient(error) or isinstance(error, DamagedStoreError | RegistryUnreachableError)):
            raise error

    def _note_failure(self, name: str, task: Task[Any], error: Exception) -> None:
        monitor, now, cause = self._monitor, time.monotonic(), type(error).__name__
        stall = self._stalls.setdefault(name, _Stall(now, now))
        stall.offsets = stall.offsets or {source: queue.start for source, queue in task.queues.items()}
        if isinstance(error, RegistryUnreachableError):
            monitor.report("registry", str(error))
        else:
            monitor.reopened.labels(task.stage).inc()
        if isinstance(error, DamagedStoreError):
            log.warning("The tables of %s are damaged (%s). Rebuilding them from the topics.", name, error)
        elif isinstance(error, RegistryUnreachableError) or monitor.has_problem("kafka"):
            self._excuse(name)
        elif now - stall.excused_at < _PATIENCE_SECONDS:
            log.info("Reopening %s from its last commit after %s.", name, cause)
        else:
            monitor.report(
                name,
                f"The task of {name} has made no progress for {now - stall.since:,.0f} s: it keeps failing with "
                f"{cause}. Nothing is lost meanwhile. Check the brokers' logs, and that no transaction hangs on the "
                "stream's topics (kafka-transactions.sh find-hanging).",
            )

    def _note_step(self, name: str, task: Task[Any], *, committed: bool) -> None:
        """A new task may commit some empty steps before it meets the record that it fails on, so those do not count."""
        if (stall := self._stalls.get(name)) is None:
            self._monitor.beat(name)
        elif committed and all(queue.start >= stall.offsets.get(source, 0) for source, queue in task.queues.items()):
            self._end_stall(name, announce=True)
            self._monitor.beat(name)
        elif task.stage == "release" and self._monitor.has_problem("ledger"):
            self._excuse(name)

    def _excuse(self, name: str) -> None:
        """The stalled task waits for a service, so the time until now does not count against it."""
        self._stalls[name].excused_at = time.monotonic()
        self._monitor.beat(name)

    def _end_stall(self, name: str, *, announce: bool) -> None:
        self._stalls.pop(name, None)
        self._monitor.resolve(name, f"The task of {name} makes progress again." if announce else None)
        if name == _ROUTER:
            self._monitor.resolve("registry", "The schema registry is back." if announce else None)

    def _measure(self) -> None:
        self._monitor.stalled.set(max((time.monotonic() - each.since for each in self._stalls.values()), default=0))
        for task in self._open.values():
            task.measure()
