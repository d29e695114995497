"""Diagnoses a stream, and words its ways on. `stream/recovery` has the steps."""

import asyncio
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager
from functools import partial
from pathlib import Path

from aiokafka.errors import KafkaError

from stream_attr.config.id_reading import ID_READING, reading_for
from stream_attr.config.model import Config
from stream_attr.core.calendar import SECOND
from stream_attr.errors import BrokerUnreachableError, StreamError
from stream_attr.ledger import restoring
from stream_attr.ledger.ledger import Ledger
from stream_attr.stepping.diagnosis import Diagnosis, offer, other_names_warning, restored_total
from stream_attr.stepping.recovery_policy import Option, decide
from stream_attr.stream.kafka.admin import Admin, TopicInfo
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.connection import silence_libraries
from stream_attr.stream.kafka.topics import Topics
from stream_attr.stream.manifest import Manifest, check_fixed, newest, read_manifest
from stream_attr.stream.monitor import Monitor
from stream_attr.stream.recovery.facts import gather_facts
from stream_attr.stream.recovery.rebuild import Rebuild
from stream_attr.stream.recovery.repair import Repair
from stream_attr.stream.recovery.survey import Survey
from stream_attr.stream.tables.folders import locking

Take = Callable[[Rebuild, Option], str]
_LONGEST_WAIT_SECONDS = 60


@contextmanager
def diagnose(config: Config) -> Iterator[Diagnosis]:
    """An offer can be accepted only within the block."""
    silence_libraries()
    with Ledger(config) as ledger, asyncio.Runner() as runner:
        ledger.check_usable()

        def take(rebuild: Rebuild, option: Option) -> str:
            runner.run(Repair(rebuild, option, ledger).run())
            survey, done = rebuild.survey, "The stream is recovered. Start the workers."
            if survey.releases.behind and survey.releases.seen and not survey.manifest.exact:
                return f"{restored_total(ledger.account, survey.released_until - 1)}\n{done}"
            return done

        stack = AsyncExitStack()
        try:
            yield runner.run(_diagnose(config, ledger, stack, take))
        except (KafkaError, TimeoutError) as error:
            raise BrokerUnreachableError(
                f"Kafka did not answer ({type(error).__name__}). Check the brokers, the ACLs in docs/kafka.md, and "
                "that no transaction hangs on the stream's topics (kafka-transactions.sh find-hanging). Then run "
                "`stream-attr recover` again."
            ) from None
        finally:
            runner.run(stack.aclose())


async def _diagnose(config: Config, ledger: Ledger, stack: AsyncExitStack, take: Take) -> Diagnosis:
    try:
        admin = stack.enter_context(Admin(config.kafka))
    except BrokerUnreachableError as error:
        raise error if ledger.stream() else BrokerUnreachableError(f"{_unknown(ledger)} {error}") from None
    manifest = await _newest_manifest(config, admin, ledger)
    config, _ = reading_for(config, manifest.settings.get(ID_READING, ""))
    check_fixed(config, manifest, manifest.exact)
    if await _workers_run(config, admin):
        raise StreamError("Workers are running, so nothing was checked. Stop them all, and run this again.")
    folder = stack.enter_context(_scratch(config))
    # Dead letters that rerouting makes are thrown away, so any partition will do for them.
    outputs = {Topics(config).dead_letter: TopicInfo("", 1)}
    broker = await stack.enter_async_context(Broker.connect(config, admin, Monitor(), outputs))
    survey = await Survey.take(config, manifest, broker, ledger)
    await (rebuild := Rebuild(survey, folder)).examine()
    if not survey.findings:
        return Diagnosis(f"Nothing is damaged: the topics and the ledger of {config.name!r} agree.")
    options = decide(facts := await gather_facts(rebuild))
    recharged = partial(restoring.total_charged_again, ledger, manifest.id, survey.releases.lost)
    offers = [offer(facts, each, partial(take, rebuild, each), ledger.account, recharged) for each in options]
    return Diagnosis(" ".join([*survey.findings, *_consequences(rebuild, options[0], ledger)]), tuple(offers))


def _unknown(ledger: Ledger) -> str:
    return (
        f"Neither the ledger {ledger.label} nor the state folder knows of a stream or nightly runs of {ledger.name!r}."
    )


async def _newest_manifest(config: Config, admin: Admin, ledger: Ledger) -> Manifest:
    published, registered = await read_manifest(config, admin), ledger.stream()
    if manifest := newest([each for each in (published, registered and Manifest(**registered)) if each]):
        return manifest
    raise StreamError(
        f"{_unknown(ledger)} Nor does Kafka, so there is nothing to recover. Check name, ledger.url, stream.state_dir "
        "and kafka.bootstrap_servers."
    )


async def _workers_run(config: Config, admin: Admin) -> bool:
    """A worker that was killed stays in its group until its session times out."""
    deadline = time.monotonic() + min(2 * config.stream.session_timeout / SECOND + 3, _LONGEST_WAIT_SECONDS)
    while admin.group_size(config.name):
        if time.monotonic() > deadline:
            return True
        await asyncio.sleep(0.25)
    return False


@contextmanager
def _scratch(config: Config) -> Iterator[Path]:
    """It holds raw events, so it lies with the workers' state, and what a killed recovery left is removed."""
    parent = config.stream.state_dir / config.name
    parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with locking(parent / "recovery.lock") as free:
        if not free:
            raise StreamError("Another `stream-attr recover` is at work on this stream. Wait for it.")
        shutil.rmtree(folder := parent / "recovery", ignore_errors=True)
        folder.mkdir(mode=0o700)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _consequences(rebuild: Rebuild, best: Option, ledger: Ledger) -> Iterator[str]:
    survey = rebuild.survey
    if survey.lost >= survey.manifest.topic_ids.keys():
        yield "None of the stream's topics is on this cluster. If that is a surprise, check kafka.bootstrap_servers."
    yield from survey.releases.notes
    if survey.releases.behind and not survey.manifest.exact:
        yield other_names_warning(ledger.account)
    if best.restart:
        yield "The spent budgets cannot be rebuilt exactly, so they are worked out again from the events at hand."
    if best.recharge_at is not None:
        yield "No way on is free, since no window would be left to release."
