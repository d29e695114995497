"""Asks a stream to erase some users. `stream/kafka/erasure_log.py` has the protocol."""

import asyncio
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from hashlib import blake2b

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import FOREVER, SECOND
from stream_attr.errors import InputError, StreamError
from stream_attr.ledger.erasures import Erasures, epoch_ends
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.store import Write
from stream_attr.stepping.counters import user_tags
from stream_attr.stepping.cursor import stable_hashes
from stream_attr.stepping.raw_data import Receipt, roughly
from stream_attr.stepping.step import tags_counters
from stream_attr.stream.commands.opening import Stream, with_stream
from stream_attr.stream.kafka.claims import shut_out_version_1
from stream_attr.stream.manifest import check_fixed
from stream_attr.stream.plans import LEAST_NOTICE
from stream_attr.stream.records.erasures import Request

# A shard deletes all their budgets in one transaction.
_MOST_USERS = 1_000_000
# A request then fits Kafka's default limit for a record.
_USERS_PER_REQUEST = 20_000
_DEADLINE = 10 * SECOND
_ATTEMPTS = 3
_WORKERS_SECONDS = 20
_AGES = ("segment.ms", "max.compaction.lag.ms")
_YOURS = "The input topics, your backups, and whatever has read the stream's topics, until you delete them."
_DIGESTS = (
    "Until the epoch ends: perhaps a count of spent budget under a digest, for users whose events had been dropped "
    "already, since the stream began before version 0.3. Until then `recover` may be unable to rebuild a lost state."
)


def erase(config: Config, users: pl.Series) -> Receipt:
    if len(users) > _MOST_USERS:
        raise InputError(f"A stream erases up to {_MOST_USERS:,} users at once. Split the file. Nothing was erased.")
    with Ledger(config) as ledger:
        ledger.check_usable()
        return with_stream(config, partial(_erase, ledger, users)) or _erase_before_start(config, ledger, users)


def _ignored_until(timeline: Timeline, deadline: int) -> int:
    """No shard can be asked for a user's latest event, but none is dated more than max_ahead after the request."""
    latest = deadline + LEAST_NOTICE + timeline.latest.stream.max_ahead
    return int(epoch_ends(timeline.period, np.array([latest]))[0]) if latest < FOREVER else FOREVER


def _erase_before_start(config: Config, ledger: Ledger, users: pl.Series) -> Receipt:
    """The first worker takes the request from the ledger."""
    now = int(time.time()) * SECOND
    until = _ignored_until(Timeline.begin(config), now)

    def decide() -> tuple[list[Write], None]:
        if ledger.stream():
            raise StreamError(
                f"The ledger knows the stream {config.name!r}, but Kafka does not. Nothing was erased. Check "
                "kafka.bootstrap_servers. If that is right, start a worker, and erase once it runs."
            )
        return Erasures.read(ledger).adding(ledger, users, np.full(len(users), until)), None

    ledger.entries.transact(decide)
    gone = "No worker has run under this name, so nothing of theirs is stored."
    return Receipt(config.name, now, len(users), gone, [_YOURS], (until, until))


async def _erase(ledger: Ledger, users: pl.Series, stream: Stream) -> Receipt:
    config, manifest, broker, requests = stream.config, stream.manifest, stream.broker, stream.plans.erasures
    check_fixed(config, manifest, manifest.exact)
    ledger.confirm_stream(manifest.id, None)
    await stream.read()
    if manifest.version == 1:
        await shut_out_version_1(broker, [broker.topics.counter])
    known = requests.everyone if len(requests) else Erasures.read(ledger)
    if not known.requests:
        # Two first requests that are made at once must agree on the key.
        known = replace(known, key=blake2b(manifest.id.encode(), digest_size=16, person=b"erasures").digest())
    starts = range(0, len(users), _USERS_PER_REQUEST)
    ends = [await _request(stream, known, users.slice(start, _USERS_PER_REQUEST)) for start in starts]
    requests.copy_to(ledger)
    settings = _shorten_segments(stream)
    gone = await _wait_for_shards(stream)
    remains = [*_remains(stream, settings), *[_DIGESTS] * (not tags_counters(stream.timeline)), _YOURS]
    now = broker.clock.now() // SECOND * SECOND
    places = f"the ledger and {broker.topics.checkpoints}"
    return Receipt(config.name, now, len(users), gone, remains, (min(ends), max(ends)), places)


async def _request(stream: Stream, known: Erasures, users: pl.Series) -> int:
    """Returns the time before which these users' events are ignored."""
    plans, shards = stream.plans, np.unique(stable_hashes(users) % stream.manifest.shards).tolist()
    for attempt in range(_ATTEMPTS):
        deadline = max(stream.broker.clock.latest(), stream.decided_at) + _DEADLINE * 3**attempt
        until = _ignored_until(stream.timeline, deadline)
        if (record := known.record(users, np.full(len(users), until), user_tags(users))) is None:
            return until
        request = Request(secrets.token_hex(8), deadline, record | {"shards": shards})
        await plans.tail.append(request.key, request.encode())
        await plans.refresh()
        if request in plans.erasures:
            return until
    raise StreamError("Kafka is too slow to record the erasure. Run `stream-attr erase` again.")


async def _wait_for_shards(stream: Stream) -> str:
    patience = time.monotonic() + _WORKERS_SECONDS
    try:
        running = bool(stream.broker.admin.group_size(stream.config.name))
    except StreamError:
        running = True
    while stream.erasing_shards and running and time.monotonic() < patience:
        await asyncio.sleep(0.5)
        with suppress(TimeoutError):
            await stream.glance()
    if not (waiting := len(stream.erasing_shards)):
        return (
            "The shards have dropped their budgets and use none of their events. Each running worker deletes the "
            "tables that held them within a minute."
        )
    return (
        f"The request is recorded, but {waiting:,} of {stream.manifest.shards:,} shards have NOT followed it yet"
        f"{'' if running else ', and no worker is running'}. Each does so as soon as a worker has it open, and the "
        "times below count from then. `stream-attr status` shows when that is done."
    )


def _shorten_segments(stream: Stream) -> dict[str, dict[str, str]]:
    """Topics of an earlier version get today's limits on a segment's age, if we may set them. Returns all settings."""
    admin, topics = stream.broker.admin, stream.broker.topics
    specs = topics.own_specs()
    names = [topics.routed, topics.history, topics.state, topics.attributed, topics.dead_letter]
    found = admin.settings_of(names)
    for name, actual in found.items():
        ages = {key: value for key, value in specs[name].preferred.items() if key in _AGES}
        shorter = {key: value for key, value in ages.items() if int(actual.get(key) or 0) > int(value)}
        if shorter and admin.try_to_set(name, shorter):
            actual.update(shorter)
    return found


def _remains(stream: Stream, settings: Mapping[str, Mapping[str, str]]) -> Iterator[str]:
    topics = stream.broker.topics

    def lasting(topic: str, *keys: str, plus: int = 0) -> str:
        for key in keys:
            if not settings[topic].get(key):
                return f"for a time that depends on its {key}, which could not be read"
            if not 0 <= int(settings[topic][key]) * 1000 < FOREVER // 4:
                return f"for ever, until you set its {key}"
        return f"for up to {roughly(plus + sum(int(settings[topic][key]) * 1000 for key in keys))}"

    rewritten = 2 * int(settings[topics.history].get("segment.ms") or 0) * 1000
    yield f"Their events in {topics.routed} {lasting(topics.routed, 'segment.ms')}."
    yield f"Their events in {topics.history} {lasting(topics.history, 'segment.ms', 'segment.ms')}, if workers run."
    yield (
        f"Their former budgets, under digests, in {topics.state} "
        f"{lasting(topics.state, 'max.compaction.lag.ms', plus=min(rewritten, FOREVER // 4))}."
    )
    yield f"Their triples in {topics.attributed} {lasting(topics.attributed, 'retention.ms', 'segment.ms')}."
    yield f"Their dead letters in {topics.dead_letter} {lasting(topics.dead_letter, 'retention.ms', 'segment.ms')}."
    yield "Each of those for as long again as the broker takes to clean up, which is about ten minutes by default."
    yield "The folder of a worker that is not running, until a worker starts with that stream.state_dir."
