"""Connects a worker to its ledger and its topics, and builds the supervisor of its tasks."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from stream_attr.config.id_reading import reading_for
from stream_attr.config.model import Config
from stream_attr.errors import BrokerUnreachableError, StreamError
from stream_attr.events.records.decoder import RecordDecoder
from stream_attr.ledger.ledger import Ledger
from stream_attr.stream.kafka.admin import Admin
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.tail import Tail
from stream_attr.stream.kafka.task import Task
from stream_attr.stream.kafka.topics import Topics
from stream_attr.stream.manifest import Manifest, establish
from stream_attr.stream.monitor import Monitor
from stream_attr.stream.plan_checks import check_recorded, record_first_plan
from stream_attr.stream.plans import Plans
from stream_attr.stream.processors import Processors
from stream_attr.stream.stages.releaser import Releaser
from stream_attr.stream.stages.router import Router
from stream_attr.stream.stages.shard import Shard
from stream_attr.stream.tables.folders import Folders, locking
from stream_attr.stream.worker.erasures import check_erasures, watch_erasures
from stream_attr.stream.worker.supervisor import Sources, Supervisor

log = logging.getLogger(__name__)
_TOPICS_SECONDS = 5


async def assemble(config: Config, monitor: Monitor, stack: AsyncExitStack, *, exact: bool) -> Supervisor:
    """What it opens is closed with `stack`. The caller assigns partitions, and fetches for the supervisor's queues."""
    topics = Topics(config)
    folder = stack.enter_context(_own_folder(config.stream.state_dir / config.name))
    ledger = stack.enter_context(Ledger(config))
    await asyncio.to_thread(ledger.check_usable)
    config, warning = reading_for(config, await asyncio.to_thread(ledger.id_reading))
    if warning:
        log.warning("%s", warning)
    admin = stack.enter_context(await asyncio.to_thread(Admin, config.kafka))
    manifest = await establish(config, admin, ledger, exact=exact)
    outputs = admin.create_missing({name: spec for name, spec in topics.own_specs().items() if name in topics.outputs})
    log.info(
        "The stream %r is %s, with %d shards.",
        config.name,
        "exact and NOT private" if exact else "private",
        manifest.shards,
    )
    broker = await stack.enter_async_context(Broker.connect(config, admin, monitor, outputs))
    plans = Plans(config, await stack.enter_async_context(Tail.following(broker)))
    await check_erasures(plans, ledger)
    await record_first_plan(config, manifest, plans)
    if warning := check_recorded(config, plans):
        log.warning("%s", warning)
    log.info(
        "The ledger is %s%s.", ledger.label, ", which has no releases yet" * await asyncio.to_thread(ledger.is_new)
    )
    replaced = await asyncio.to_thread(ledger.account.cap_changes, "replaces")
    for note in await asyncio.to_thread(ledger.account.store_caps):
        log.log(logging.WARNING if note in replaced else logging.INFO, "%s", note)
    processors, decoder = stack.enter_context(Processors()), RecordDecoder(config)
    folders = Folders(folder)

    def new_task(sources: Sources) -> Task[Any]:
        if sources[0].topic == topics.routed:
            return Shard(broker, sources[0], manifest, plans, processors, folders)
        if sources[0].topic == topics.sums:
            return Releaser(broker, sources[0], manifest, plans, processors, ledger)
        return Router(broker, sources, config, manifest, plans, decoder)

    supervisor = Supervisor(new_task, broker, folder)
    stack.callback(asyncio.create_task(_watch_topics(broker, manifest, supervisor)).cancel)
    stack.callback(asyncio.create_task(watch_erasures(config, plans, folders, supervisor)).cancel)
    return supervisor


async def _watch_topics(broker: Broker, manifest: Manifest, supervisor: Supervisor) -> None:
    """A task that needs a deleted topic would wait for it for ever."""
    while not supervisor.failure.done():
        await asyncio.sleep(_TOPICS_SECONDS)
        with suppress(BrokerUnreachableError):
            try:
                found = await asyncio.to_thread(broker.admin.describe_expected, manifest.topic_ids)
                manifest.check_topics(found, broker.topics)
            except StreamError as error:
                supervisor.fail(error)


@contextmanager
def _own_folder(parent: Path) -> Iterator[Path]:
    """The first folder that no other worker holds, so that workers on one machine can share a setting."""
    parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    for number in count():
        folder = parent / f"worker-{number}"
        folder.mkdir(mode=0o700, exist_ok=True)
        with locking(folder / "lock") as free:
            if free:
                yield folder
                return
