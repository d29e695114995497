"""Runs the production worker and commands without a broker, a thread or a real clock.

The router, the shards, the releaser and their supervisor run as they are, on real tables and a real SQLite ledger.
Only Faust's part is played here: assigning partitions and fetching for them. Nothing happens outside `run_until`,
and within it, time jumps to whatever is due next.
"""

import asyncio
import json
import time
from contextlib import AsyncExitStack
from functools import partial
from selectors import DefaultSelector

from prometheus_client.parser import text_string_to_metric_families

from stream_attr import load_config
from stream_attr.stream.commands import opening, recover
from stream_attr.stream.kafka import broker, reading, transaction, trimmer
from stream_attr.stream.kafka.queue import Fetch
from stream_attr.stream.monitor import Monitor
from stream_attr.stream.worker import assembly
from tests.helpers import Project, instant
from tests.stream.brokerless import cluster_in_memory as memory

START = instant("2026-01-01T00:00:00Z") / 1e6


class Clock:
    seconds, running = 0.0, True

    def instead_of(self, real, origin):
        """A module that is first imported during a test may keep the function, so it tells real time afterwards."""
        return lambda: origin + self.seconds if self.running else real()


class JumpingSelector(DefaultSelector):
    def __init__(self, clock):
        super().__init__()
        self._clock = clock

    def select(self, timeout=None):
        assert timeout is not None, "every task waits for something that will never happen"
        self._clock.seconds += timeout
        return []


class SynchronousLoop(asyncio.SelectorEventLoop):
    def __init__(self, clock):
        super().__init__(JumpingSelector(clock))

    def run_in_executor(self, executor, work, *arguments):
        done = self.create_future()
        try:
            done.set_result(work(*arguments))
        except Exception as error:
            done.set_exception(error)
        return done

    async def shutdown_default_executor(self, timeout=None):
        pass


class Worker:
    fetch_seconds = 0.1

    def __init__(self, driver, exact):
        self._driver, self._stack, self.monitor = driver, AsyncExitStack(), Monitor()
        config = load_config(driver.config)
        try:
            self._supervisor = driver.wait(assembly.assemble(config, self.monitor, self._stack, exact=exact))
        except BaseException:
            driver.wait(self._stack.aclose())
            raise
        self._fetching = driver.loop.create_task(self._fetch())

    async def _fetch(self):
        while True:
            for source, queue in self._supervisor.queues.items():
                log = self._driver.cluster.logs[source]
                if queue.end < log.first:
                    queue.put(Fetch(queue.end, queue.end, [], 0, lost=True))
                elif queue.end < (end := log.end(committed=True)):
                    records = log.read(queue.end)
                    queue.put(Fetch(queue.end, end, [records] * bool(records), len(records), log.end()))
            await self._supervisor.broker.trimmer.trim()
            await asyncio.sleep(self.fetch_seconds)

    def assign(self, keep=lambda partition: True):
        """Gives the worker those of the stream's partitions that `keep` accepts. No other worker is told."""
        topics = self._supervisor.broker.topics
        sources = (*topics.inputs, topics.routed, topics.sums)
        partitions = [each for each in self._driver.cluster.logs if each.topic in sources and keep(each)]
        self._driver.loop.call_soon(self._supervisor.assign, partitions)
        return self

    @property
    def failure(self):
        """The error with which the worker would exit."""
        return self._supervisor.failure.result() if self._supervisor.failure.done() else None

    def metric(self, name):
        families = text_string_to_metric_families(self.monitor.metrics().decode())
        return sum(each.value for family in families for each in family.samples if each.name == f"stream_attr_{name}")

    def stop(self, grace_seconds=10):
        """Without grace, tasks end wherever they are, as if the process were killed."""
        self._driver.wait(self._supervisor.stop(grace_seconds))
        self._fetching.cancel()
        self._driver.wait(self._stack.aclose())
        self._driver.workers.remove(self)


class Driver(Project):
    """A stream with two shards and windows of ten seconds, whose clock stands at its start."""

    def __init__(self, folder, capsys, monkeypatch):
        super().__init__(folder, capsys)
        self.configure(
            release={"window": "10s", "end": None},
            privacy={"epoch": "1m"},
            kafka={"partitions": 2, "impressions_topic": "impressions", "conversions_topic": "conversions"},
            stream={"allowed_lateness": "2s"},
        )
        self.clock, self.cluster, self.workers = (clock := Clock()), (cluster := memory.Cluster()), []
        monkeypatch.setattr(time, "monotonic", clock.instead_of(time.monotonic, 1000))
        monkeypatch.setattr(time, "time", clock.instead_of(time.time, START))
        monkeypatch.setattr(asyncio.events, "new_event_loop", partial(SynchronousLoop, clock))
        monkeypatch.setattr(transaction, "AIOKafkaProducer", partial(memory.Producer, cluster))
        monkeypatch.setattr(reading, "AIOKafkaConsumer", partial(memory.Consumer, cluster))
        monkeypatch.setattr(broker, "Offsets", memory.Offsets(cluster))
        for module in (assembly, opening, recover, trimmer):
            monkeypatch.setattr(module, "Admin", partial(memory.Admin, cluster))
        self.loop = SynchronousLoop(clock)
        for topic in ("impressions", "conversions"):
            cluster.create(topic, 2)

    def close(self):
        for worker in list(self.workers):
            worker.stop(0)
        self.loop.close()
        self.clock.running = False

    def wait(self, work):
        return self.loop.run_until_complete(work)

    def start(self, keep=lambda partition: True, *, exact=False):
        self.workers.append(Worker(self, exact).assign(keep))
        return self.workers[-1]

    def run_until(self, seconds):
        """Lets the workers work until so many seconds after the stream's start."""
        self.wait(asyncio.sleep(seconds - self.clock.seconds))

    def send(self, topic, record, partition=0):
        value = json.dumps(record).encode() if isinstance(record, dict) else record
        self.cluster.logs[topic, partition].append(None, value)

    def convert(self, name, seconds, user="ann"):
        """Sends an impression and, dated a millisecond later, its conversion."""
        self.send("impressions", event(f"i-{name}", seconds, user, publisher_id="news"))
        self.send("conversions", event(name, seconds + 0.001, user))

    def read(self, suffix, committed=True):
        return [json.loads(each.value) for each in self.cluster.read(f"shop.{suffix}", committed)]

    @property
    def attributed(self):
        return sorted(each["conversion_id"] for each in self.read("attributed"))

    @property
    def released(self):
        """The second at which each released window starts."""
        return sorted({round(instant(row["window_start"]) / 1e6 - START) for row in self.read("reports")})


def event(name, seconds, user="ann", **others):
    return {"id": name, "timestamp": round((START + seconds) * 1000), "user_id": user, "advertiser_id": "shop"} | others
