"""Starts a worker, runs it until a signal or a failure, and stops it."""

import asyncio
import logging
import signal
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from threading import Thread
from typing import Any

from aiokafka.errors import KafkaError

from stream_attr.config.model import Config
from stream_attr.errors import BrokerUnreachableError, StreamError
from stream_attr.events.records.decoder import RecordDecoder
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.monitor import Monitor
from stream_attr.stream.worker.assembly import assemble
from stream_attr.stream.worker.faust_app import App
from stream_attr.stream.worker.supervisor import Supervisor

log = logging.getLogger(__name__)
_GRACE_SECONDS = 10
# Joining the group and restoring come first.
_SETTLING_SECONDS = 5


async def run_worker(config: Config, *, exact: bool) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with AsyncExitStack() as stack:
        try:
            await stack.enter_async_context((monitor := Monitor()).serving(*config.stream.http))
            supervisor = await assemble(config, monitor, stack, exact=exact)
        except (KafkaError, TimeoutError) as error:
            servers = ", ".join(config.kafka.bootstrap_servers)
            raise BrokerUnreachableError(
                f"Lost Kafka at {servers} while starting ({type(error).__name__}). Check the broker."
            ) from None
        app = _build_app(config, supervisor)
        starting = asyncio.create_task(app.start())
        asyncio.get_running_loop().call_later(
            _SETTLING_SECONDS, Thread(target=RecordDecoder(config).warm_up, daemon=True).start
        )
        while not (
            stop.is_set() or supervisor.failure.done() or app.failure or (starting.done() and starting.exception())
        ):
            await asyncio.wait([supervisor.failure], timeout=0.1)
        await supervisor.stop(_GRACE_SECONDS if stop.is_set() else 0)
        failure = app.failure or (starting.exception() if starting.done() else None)
        # Leaving the group spares the others the session timeout.
        await asyncio.wait([asyncio.create_task(app.stop())], timeout=5)
        if supervisor.failure.done():
            raise supervisor.failure.result()
        if failure and not stop.is_set():
            raise StreamError(
                f"The Kafka consumer stopped ({type(failure).__name__}). Check the broker, the ACLs, and that the "
                "broker allows this stream.session_timeout; then start the worker again. Nothing committed is lost."
            )
        log.info("Stopped.")


def _build_app(config: Config, supervisor: Supervisor) -> App:
    app, broker = App(config, supervisor.folder, supervisor.queues), supervisor.broker
    topics, monitor = broker.topics, broker.monitor
    supervisor.rebalancing = lambda: app.rebalancing

    async def deliver(fetches: Any) -> None:
        events: AsyncIterator[Any] = fetches.events()
        async for event in events:
            if queue := supervisor.queues.get(Partition(*event.message.tp)):
                queue.put(event.message.value)

    async def assigned(_: object, /, *arguments: Any, **__: object) -> None:
        supervisor.assign([Partition(*each) for each in arguments[0]])

    async def watch_clocks() -> None:
        if doubt := broker.clock.doubt():
            monitor.report("clock", doubt)
        else:
            monitor.resolve("clock", "The clocks agree again.")

    async def trim() -> None:
        try:
            await broker.trimmer.trim()
        except StreamError as error:
            monitor.report("trim", f"Expired state cannot be deleted from the topics. {error}")
        else:
            monitor.resolve("trim")

    async def watch_broker() -> None:
        try:
            await asyncio.wait_for(broker.high_water(broker.checkpoints.partition), 3)
        except (KafkaError, TimeoutError):
            servers = ", ".join(broker.settings.bootstrap_servers)
            monitor.report(
                "kafka",
                f"Cannot reach or log in to Kafka at {servers}. Waiting for it; nothing is lost or released meanwhile.",
            )
        else:
            monitor.resolve("kafka", "Kafka is back.")

    for stage, names in (("route", list(topics.inputs)), ("attribute", [topics.routed]), ("release", [topics.sums])):
        app.agent(app.topic(*names, acks=False), name=stage)(deliver)
    app.on_partitions_assigned.connect(assigned)
    app.timer(1.0)(watch_clocks)
    app.timer(1.0)(watch_broker)
    app.timer(3.0)(trim)
    return app
