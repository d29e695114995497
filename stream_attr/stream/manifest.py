"""Ties a stream's settings, its topics and its ledger together, so that losing one stops the job."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from contextlib import aclosing
from dataclasses import asdict, dataclass, field
from typing import Any

from stream_attr.config.id_reading import ID_READING
from stream_attr.config.identity import changed_settings, fixed_settings, release_settings
from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import NEVER
from stream_attr.errors import RECOVER, ConfigError, LedgerError, StreamError
from stream_attr.ledger.ledger import Ledger
from stream_attr.reports.guarantee import state_guarantee
from stream_attr.stepping.expiry import history_needed
from stream_attr.stream.kafka.admin import Admin, TopicInfo, partitions_of
from stream_attr.stream.kafka.clock import BrokerClock
from stream_attr.stream.kafka.reading import read_range
from stream_attr.stream.kafka.topics import Partition, Topics
from stream_attr.stream.kafka.transaction import append
from stream_attr.stream.records import wire
from stream_attr.stream.records.checkpoints import Position, RouterCheckpoint, furthest

_KEY = b"manifest"


@dataclass(frozen=True)
class Manifest:
    """Written to the ledger and then to the checkpoints topic: at the first start, and again by each recovery."""

    id: str
    exact: bool
    shards: int
    settings: dict[str, str]
    topic_ids: dict[str, str]
    # The first offset to read of each input partition that existed at the first start.
    starts: dict[str, int]
    # Below these offsets, the inputs' records are too old to matter, so retention may remove them unread.
    expendable: dict[str, int] = field(default_factory=dict)
    # The format of the topics at the first start.
    version: int = 1
    # Counts the times that it was written again.
    revision: int = 0
    # What recoveries have recorded in the ledger, in case that is lost: marks, and instants of epochs charged again.
    marks: list[dict[str, Any]] = field(default_factory=list)
    recharged: list[int] = field(default_factory=list)
    # The inputs had a gap before this instant.
    inputs_from: int = NEVER

    @property
    def withheld(self) -> list[tuple[int, int]]:
        return sorted((mark["start"], mark["end"]) for mark in self.marks if mark["kind"] == "withheld")

    def positions(self, routers: Iterable[RouterCheckpoint]) -> dict[str, Position]:
        """How far these routers have come in each input partition."""
        return {name: Position(start, NEVER) for name, start in self.starts.items()} | furthest(routers)

    def replaced(self, found: Mapping[str, TopicInfo]) -> list[str]:
        """The topics that are missing, or that are others under the same name."""
        return [
            name
            for name, known_id in self.topic_ids.items()
            if name not in found or (known_id and found[name].id not in ("", known_id))
        ]

    def check_topics(self, found: Mapping[str, TopicInfo], topics: Topics) -> None:
        if replaced := self.replaced(found):
            raise StreamError(
                f"The topic {replaced[0]} was deleted or replaced, or this is another cluster. Going on would forget "
                f"spent budgets or repeat events. Check kafka.bootstrap_servers. If that is right: {RECOVER}"
            )
        if found[topics.routed].partitions != self.shards:
            raise StreamError(f"The topic {topics.routed} must keep its {self.shards} partitions. {RECOVER}")


def stream_settings(config: Config) -> dict[str, str]:
    topics = {
        "kafka.impressions_topic": config.kafka.impressions_topic,
        "kafka.conversions_topic": config.kafka.conversions_topic,
    }
    return release_settings(config) | topics


async def read_manifest(config: Config, admin: Admin) -> Manifest | None:
    partition = Partition(Topics(config).checkpoints, 0)
    if not admin.describe([partition.topic]):
        return None
    # It is written outside any transaction, so a dead worker's open one need not be waited for.
    fetches = read_range(config.kafka, partition, 0, admin.high_water(partition), committed=False)
    async with aclosing(fetches):
        stored = [each.value async for records in fetches for each in records if each.key == _KEY and each.value]
    return newest([Manifest(**wire.decode(each)[0]) for each in stored])


def newest(copies: Sequence[Manifest]) -> Manifest | None:
    """The last revision of the first stream among these."""
    return max((each for each in copies if each.id == copies[0].id), key=lambda each: each.revision, default=None)


async def publish_manifest(config: Config, manifest: Manifest) -> None:
    await append(
        config.kafka, Partition(Topics(config).checkpoints, 0), _KEY, wire.encode(asdict(manifest)), BrokerClock()
    )


async def establish(config: Config, admin: Admin, ledger: Ledger, *, exact: bool) -> Manifest:
    """Starts the stream if it is new, and otherwise checks that it is the same stream."""
    topics = Topics(config)
    published = await read_manifest(config, admin)
    if published:
        check_fixed(config, published, exact)
        ledger.confirm_stream(published.id, None)
    registered = ledger.stream() or ledger.register_stream(
        asdict(_new_manifest(config, admin, exact)), state_guarantee(config, exact=exact)
    )
    manifest = Manifest(**registered)
    if published and published.revision > manifest.revision:
        raise LedgerError(f"The ledger {ledger.label} is a copy from before the stream's last recovery. {RECOVER}")
    check_fixed(config, manifest, exact)
    manifest.check_topics(admin.describe_expected(manifest.topic_ids), topics)
    admin.check_settings(topics.own_specs())
    admin.check_inputs(topics.inputs, new_stream=False)
    if not published or published.revision < manifest.revision:
        await publish_manifest(config, manifest)
        # Workers with different ledgers may have started at once. The first manifest on the topic holds.
        ledger.confirm_stream((await read_manifest(config, admin) or manifest).id, None)
    return manifest


def _new_manifest(config: Config, admin: Admin, exact: bool) -> Manifest:
    topics = Topics(config)
    found = admin.create_missing(topics.input_specs() | topics.own_specs())
    admin.check_inputs(topics.inputs, new_stream=True)
    shards = found[topics.routed].partitions
    for name, count in ((topics.history, shards), (topics.state, shards), (topics.sums, 1)):
        if found[name].partitions != count:
            raise StreamError(f"The topic {name} needs {count} partitions. Delete it, and the worker will create it.")
    inputs = partitions_of({name: found[name] for name in topics.inputs})
    # An event may be dated up to max_ahead after its record.
    needed = history_needed(Timeline.begin(config), config.period.start) - config.stream.max_ahead
    starts, expendable = (admin.offsets_from(inputs, instant) for instant in (config.kafka.start_from, needed))
    return Manifest(
        id=secrets.token_hex(16),
        exact=exact,
        shards=shards,
        settings=stream_settings(config),
        topic_ids={name: found[name].id for name in (*topics.inputs, *topics.internal)},
        starts={str(partition): offset for partition, offset in starts.items()},
        expendable={str(partition): offset for partition, offset in expendable.items() if offset > starts[partition]},
        version=wire.STREAM_FORMAT,
    )


def check_fixed(config: Config, manifest: Manifest, exact: bool) -> None:
    """Refuses a change to what no plan can change."""
    if manifest.exact != exact:
        raise ConfigError(
            f"The stream {config.name!r} is {'exact' if manifest.exact else 'private'} for life. "
            f"Run it {'with' if manifest.exact else 'without'} --exact."
        )
    planned = release_settings(config).keys() - fixed_settings(config).keys()
    current = stream_settings(config)
    fixed = {
        key: value for key, value in manifest.settings.items() if key in current.keys() - planned or key == ID_READING
    }
    if changes := changed_settings(fixed, current):
        raise ConfigError(
            f"The stream {config.name!r} was started with other settings: {'; '.join(changes)}. These can never "
            "change, since its budgets hold only for them. Change them back."
        )
