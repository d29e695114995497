"""Sends recorded logs to the input topics, as they are."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from stream_attr.config.id_reading import reading_for
from stream_attr.config.ledger import SQLITE
from stream_attr.config.model import Config
from stream_attr.core.calendar import NEVER
from stream_attr.core.columns import Kind, json_object, json_string, take
from stream_attr.errors import BrokerUnreachableError, InputError, LedgerError, StreamError
from stream_attr.events.formats.json.lines import parse_records
from stream_attr.events.formats.registry import blaming, read_pieces
from stream_attr.events.mapping import Mapper
from stream_attr.events.reader import Log, Progress
from stream_attr.events.table import Table
from stream_attr.ledger.ledger import Ledger
from stream_attr.stream.commands.opening import Stream, with_stream
from stream_attr.stream.kafka.admin import Admin, TopicInfo
from stream_attr.stream.kafka.connection import client_options
from stream_attr.stream.kafka.patches import abandon
from stream_attr.stream.kafka.sending import BATCH_BYTES, NO_HEADERS, send_in_batches
from stream_attr.stream.kafka.topics import Partition, Topics
from stream_attr.stream.stages.intake import lost_before

# Under the broker's default limit for a batch.
_LARGEST_RECORD = 1_000_000
_RECORDS_PER_PARTITION = 2000
_PATIENCE_SECONDS = 45


class Published(NamedTuple):
    # Records by topic.
    sent: Counter[str]
    # How many of their events a running stream has already moved past, and the instant that it takes events from.
    late: int
    accepted_from: int


class Target(NamedTuple):
    # The settings to read the logs with. They spell typed ids as the stream did when it began.
    config: Config
    # The stream takes no event that is dated earlier. It is NEVER if that is not known.
    accepted_from: int = NEVER
    # False if neither the stream's checkpoints nor its ledger could be read.
    known: bool = True


def find_target(config: Config) -> Target:
    """A client that may only write to the inputs learns the stream's reading of ids from the ledger, if it can."""

    async def read(stream: Stream) -> Target:
        with suppress(StreamError, KafkaError, TimeoutError):
            await stream.glance()
            watermark = min(position.watermark for position in stream.positions.values())
            return Target(stream.config, lost_before(stream.timeline, watermark))
        return Target(stream.config)

    # A broker that is away must not pass for one that only denies us the checkpoints.
    with Admin(config.kafka), suppress(StreamError, BrokerUnreachableError):
        return with_stream(config, read) or Target(config)
    # Opening a SQLite ledger would create it.
    if not config.ledger.url.startswith(SQLITE) or Path(config.ledger.url.removeprefix(SQLITE)).exists():
        with suppress(LedgerError), Ledger(config) as ledger:
            return Target(reading_for(config, ledger.id_reading())[0])
    return Target(config, known=False)


def publish(target: Target, logs: Sequence[Log], progress: Progress) -> Published:
    """The logs must be opened with the target's settings."""
    config, accepted_from, _ = target
    topics, late = Topics(config), 0
    with Admin(config.kafka) as admin:
        found = admin.create_missing(topics.input_specs())
    mappers = {topic: Mapper(config, kinds) for topic, kinds in topics.inputs.items()}
    # Sending cannot be undone, so whatever would stop it is looked for first.
    for log in logs:
        with blaming(log.source):
            for topic, records, _ in _records(log, topics):
                if max(map(len, records), default=0) > _LARGEST_RECORD:
                    raise InputError(
                        f"A row is over {_LARGEST_RECORD:,} bytes, which Kafka would refuse. Nothing was "
                        "sent. Remove it."
                    )
                if accepted_from > NEVER:
                    mapped = mappers[topic].map(parse_records(records, mappers[topic].request))
                    late += sum(int((events["timestamp"] < accepted_from).sum()) for events in mapped.events.values())
    sent: Counter[str] = Counter()
    try:
        asyncio.run(_send(config, logs, found, sent, progress))
    except (KafkaError, TimeoutError) as error:
        raise BrokerUnreachableError(
            f"Kafka stopped taking records ({type(error).__name__}) after at least {sent.total():,}. Check the broker "
            "and the ACLs. Publishing again repeats those: rows with an id count once, and rows without one "
            "count twice."
        ) from None
    return Published(sent, late, accepted_from)


async def _send(
    config: Config, logs: Sequence[Log], found: Mapping[str, TopicInfo], sent: Counter[str], progress: Progress
) -> None:
    total, done, rotation = max(sum(log.source.size for log in logs), 1), 0, Counter[str]()
    producer = AIOKafkaProducer(**client_options(config.kafka), enable_idempotence=True, max_batch_size=BATCH_BYTES)
    try:
        await asyncio.wait_for(producer.start(), _PATIENCE_SECONDS)
        for log in logs:
            for topic, records, fraction in _records(log, Topics(config)):
                for at in range(0, len(records), _RECORDS_PER_PARTITION):
                    partition = Partition(topic, rotation[topic] % found[topic].partitions)
                    rotation[topic] += 1
                    outgoing = ((None, record, NO_HEADERS) for record in records[at : at + _RECORDS_PER_PARTITION])
                    async with asyncio.timeout(_PATIENCE_SECONDS):
                        async for _, count in send_in_batches(producer, partition, outgoing):
                            sent[topic] += count
                progress("Reading", (done + fraction * log.source.size) / total, sent.total())
            done += log.source.size
    finally:
        await abandon(producer)


def _records(log: Log, topics: Topics) -> Iterator[tuple[str, list[bytes], float]]:
    kinds: set[Kind] = {mapper.kind for mapper in log.mapper.kinds}
    targets = {topic: kinds & set(holds) for topic, holds in topics.inputs.items() if kinds & set(holds)}
    for piece in read_pieces(log.source, log.mapper.request, log.mapper.file_settings, every_column=True):
        table = piece.parse()
        selected = log.mapper.select(table)
        # A row that is no row goes too, once: the worker puts it among the dead letters.
        unreadable = [each.original for each in table.broken if not table.is_filler(each.original)]
        for topic, wanted in targets.items():
            rows = np.flatnonzero(np.logical_or.reduce([selected[kind] for kind in wanted]))
            encoded = (
                _objects(table, piece.header, rows)
                if piece.header and piece.delimited
                else [record for _, record in table.originals(rows)]
            )
            yield topic, encoded + unreadable, piece.progress
            unreadable = []


def _objects(table: Table, header: Sequence[str], rows: np.ndarray) -> list[bytes]:
    names = [name for name in dict.fromkeys(header) if name.strip()]
    frame = take(pl.DataFrame({str(position): table.columns[name] for position, name in enumerate(names)}), rows)
    members = [(name.strip(), json_string(pl.nth(n)).fill_null("null")) for n, name in enumerate(names)]
    records: list[bytes] = frame.select(json_object(members).cast(pl.Binary)).to_series().to_list()
    # Only a row whose first field is blank or its own name can be padding.
    first = frame.to_series().fill_null("").str.strip_chars(" \ufeff")
    suspects = np.flatnonzero(first.is_in(["", names[0].strip()]).to_numpy())
    originals = table.originals(rows[suspects]) if len(suspects) else []
    padding = {row for row, (_, raw) in zip(suspects.tolist(), originals, strict=True) if table.is_filler(raw)}
    return [record for row, record in enumerate(records) if row not in padding]
