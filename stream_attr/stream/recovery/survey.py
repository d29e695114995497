"""Reads what is left of a stream whose workers are stopped, and says what is wrong with it."""

import asyncio
import time
from dataclasses import dataclass, field, replace
from typing import Self

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import NEVER, SECOND
from stream_attr.errors import StreamError
from stream_attr.ledger.erasures import Erasures
from stream_attr.ledger.ledger import Ledger
from stream_attr.stream.kafka.admin import TopicInfo, partitions_of
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.claims import fence
from stream_attr.stream.kafka.erasure_log import LOST_ERASURE, ErasureLog
from stream_attr.stream.kafka.tail import Tail
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.manifest import Manifest
from stream_attr.stream.plan_checks import first_plan
from stream_attr.stream.plans import Plans
from stream_attr.stream.records.checkpoints import (
    Position,
    ReleaserCheckpoint,
    RouterCheckpoint,
    ShardCheckpoint,
)
from stream_attr.stream.records.erasures import Request
from stream_attr.stream.records.packets import read_history, read_routed, read_sums
from stream_attr.stream.records.plans import FIRST_PLAN, revision
from stream_attr.stream.records.wire import ForeignRecordError
from stream_attr.stream.recovery.numbering import CheckedPartition, Extent, examine
from stream_attr.stream.recovery.releases import Releases, find_releases

# The repair's transactional id is made from this name, as a task's is from its source partition.
RECOVERY = Partition("#recovery", 0)
_FENCED_AT_ONCE = 32


@dataclass
class Survey:
    config: Config
    manifest: Manifest
    broker: Broker
    # The stream's topics that exist now.
    found: dict[str, TopicInfo]
    # The topics that were deleted, whether or not another has since taken the name.
    lost: set[str]
    # The offsets that each existing partition holds now.
    extents: dict[Partition, Extent]
    # The offset of the checkpoints topic at which the checkpoints below were read. They are blank if it is lost.
    read_at: int = 0
    routers: dict[Partition, RouterCheckpoint] = field(default_factory=dict)
    shards: list[ShardCheckpoint] = field(default_factory=list)
    releaser: ReleaserCheckpoint = field(default_factory=ReleaserCheckpoint)
    plan: str = FIRST_PLAN
    # All erasures, and those of them that only the ledger has.
    erasures: ErasureLog = field(default_factory=ErasureLog)
    unpublished: list[Request] = field(default_factory=list)
    # One sentence for each thing that is wrong.
    findings: list[str] = field(default_factory=list)
    timeline: Timeline = field(init=False)
    releases: Releases = field(init=False)
    # Whether the checkpoints exist, and are no older than the last release.
    checkpoints_usable: bool = field(init=False)
    # How far each input partition has been routed.
    positions: dict[Partition, Position] = field(init=False)
    # The input partitions that have lost records, each with the offset at which its router must go on.
    gaps: dict[Partition, int] = field(init=False)

    @classmethod
    async def take(cls, config: Config, manifest: Manifest, broker: Broker, ledger: Ledger) -> Self:
        topics = broker.topics
        found = broker.admin.describe_expected([*topics.inputs, *topics.internal])
        found |= broker.admin.describe([topics.reports, topics.dead_letter])
        lost = set(manifest.replaced(found))
        _check_partitions(manifest, broker, found)
        survey = cls(config, manifest, broker, found, lost, {})
        survey.findings += [f"The topic {name} was deleted or replaced." for name in sorted(lost)]
        survey.shards = [ShardCheckpoint() for _ in range(manifest.shards)]
        await asyncio.gather(survey.fence_tasks(), fence(broker, RECOVERY))
        # A request reaches the ledger after the topic, so the ledger is read first.
        in_ledger = survey.erasures.only_in(ledger)
        await survey._read_checkpoints(ledger)
        survey.unpublished = [each for each in in_ledger if each not in survey.erasures]
        partitions = partitions_of(found)
        firsts, ends = await broker.first_offsets(partitions), await broker.high_waters(partitions)
        survey.extents = {each: Extent(firsts[each], ends[each]) for each in partitions}
        await survey._compare_with_ledger(ledger)
        survey._find_gaps()
        return survey

    @property
    def now(self) -> int:
        return self.broker.clock.now() if self.broker.clock.known else int(time.time() * SECOND)

    def source(self, shard: int) -> Partition:
        return Partition(self.broker.topics.routed, shard)

    @property
    def sums(self) -> Partition:
        return Partition(self.broker.topics.sums, 0)

    def extent(self, partition: Partition) -> Extent | None:
        """None if the partition's topic was deleted, since the checkpoints' offsets then mean nothing in it."""
        return None if partition.topic in self.lost else self.extents.get(partition)

    def inputs(self) -> list[Partition]:
        """The input partitions that exist."""
        return partitions_of({name: self.found[name] for name in self.broker.topics.inputs if name in self.found})

    async def fence_tasks(self) -> None:
        """Ends the transactions that stopped workers left open, and shuts out any worker that is only frozen."""
        sources = [*{*self.inputs(), *self.routers}, *map(self.source, range(self.manifest.shards)), self.sums]
        for at in range(0, len(sources), _FENCED_AT_ONCE):
            await asyncio.gather(*(fence(self.broker, each) for each in sources[at : at + _FENCED_AT_ONCE]))

    async def _read_checkpoints(self, ledger: Ledger) -> None:
        broker, name, copy = self.broker, self.broker.topics.checkpoints, ledger.timeline()
        if name in self.lost:
            self.timeline = copy[1] if copy else first_plan(self.config, self.manifest)
            return
        self.read_at = await broker.high_water(broker.checkpoints.partition)
        await broker.read_checkpoints()
        unusable = f"Delete the topic {name}, and run `stream-attr recover` again."
        async with Tail.following(broker) as tail:
            try:
                await (plans := Plans(self.config, tail)).refresh()
                self.routers = broker.checkpoints.of_topics(broker.topics.inputs, RouterCheckpoint)
                stored = broker.checkpoints.of_topics([broker.topics.routed], ShardCheckpoint)
                self.releaser = broker.checkpoints.get(self.sums, ReleaserCheckpoint) or self.releaser
            except ForeignRecordError:
                raise StreamError(
                    f"The topic {name} holds a record that stream-attr did not write. {unusable}"
                ) from None
        self.erasures = plans.erasures
        self.shards = [stored.get(self.source(number), blank) for number, blank in enumerate(self.shards)]
        self.plan = max(each.plan for each in (*self.routers.values(), *self.shards, self.releaser))
        if not plans.recorded and self.plan == FIRST_PLAN and (not copy or copy[0] == 1):
            self.timeline = copy[1] if copy else first_plan(self.config, self.manifest)
        elif (
            self.plan not in plans.recorded
            or FIRST_PLAN not in plans.recorded
            or (copy and copy[0] > revision(self.plan))
        ):
            raise StreamError(f"The topic {name} has lost a plan that was in force. {unusable}")
        else:
            self.timeline = plans.timeline(self.plan)

    async def _compare_with_ledger(self, ledger: Ledger) -> None:
        present = self.broker.topics.checkpoints not in self.lost
        reports = Partition(self.broker.topics.reports, 0)
        self.releases = await find_releases(
            ledger, self.manifest, self.timeline, self.releaser if present else None, reports, self.extents.get(reports)
        )
        self.findings += self.releases.findings
        accounted = min(self.releaser.windows, *(shard.closed for shard in self.shards))
        self.checkpoints_usable = present and accounted >= self.releases.seen
        if present and not self.checkpoints_usable:
            self.findings.append("The checkpoints are older than the last release, so the broker has lost commits.")
        followed = max(shard.erasures for shard in self.shards)
        if present and (followed > len(self.erasures) or any(each.shards for each in self.unpublished)):
            self.findings.append(LOST_ERASURE)
            self.checkpoints_usable = False
        for request in self.unpublished:
            self.erasures.add(request)

    def erased_from(self, shard: int) -> Erasures:
        """The users that a rebuild leaves out. A shard's digest still covers those of a request it has not followed."""
        followed = self.shards[shard].erasures if self.checkpoints_usable else len(self.erasures)
        return self.erasures.followed_by(shard, followed)

    def needed_from(self, source: Partition) -> int:
        """No report needs the input partition's records below this offset."""
        return max(self.manifest.starts.get(str(source), 0), self.manifest.expendable.get(str(source), 0))

    def _find_gaps(self) -> None:
        known = self.manifest.positions(self.routers.values())
        self.positions = {Partition.parse(name): position for name, position in known.items()}
        self.gaps = {}
        for source, (position, watermark) in self.positions.items():
            if (extent := self.extent(source)) is None:
                self.gaps[source] = self.extents.get(source, Extent(0, 0)).first
            elif not self.checkpoints_usable:
                continue
            elif position < extent.first:
                if extent.first <= self.needed_from(source) or watermark >= self.timeline.period.end:
                    continue
                self.gaps[source] = extent.first
                self.findings.append(f"Offsets {position} to {extent.first - 1} of {source} were removed unread.")
            elif position > extent.end:
                self.gaps[source] = extent.end
                self.findings.append(f"{source} has lost its records from offset {extent.end} on.")

    @property
    def released_until(self) -> int:
        """Anyone may have seen values of the time before this instant."""
        return self.timeline.period.window_end(self.releases.seen - 1) if self.releases.seen else NEVER

    @property
    def first_unreleased(self) -> int:
        """The first window that is neither released nor withheld."""
        withheld = (self.timeline.period.windows_closed(end) for _, end in self.manifest.withheld)
        return max(self.releaser.windows, self.releases.seen, *withheld)

    @property
    def inputs_replaced(self) -> bool:
        return not self.lost.isdisjoint(self.broker.topics.inputs)

    @property
    def positions_in_doubt(self) -> bool:
        """Whether the routers' checkpoints may not say how far the inputs were really routed."""
        return not self.checkpoints_usable or self.routers_behind

    @property
    def routers_behind(self) -> bool:
        """Whether a shard has taken in events that their router would send again."""
        return any(
            count > self._sent_to(self.source(number)).get(writer, 0)
            for number, shard in enumerate(self.shards)
            for writer, count in shard.received.items()
        )

    def _sent_to(self, partition: Partition) -> dict[str, int]:
        writers = self.routers if partition != self.sums else {self.source(n): it for n, it in enumerate(self.shards)}
        return {str(source): each.sent.get(str(partition), 0) for source, each in writers.items()}

    def received_from_now(self, partition: Partition) -> dict[str, int]:
        """The `received` counts for a reader of `routed` or `sums` that skips to the partition's end."""
        return {writer: count for writer, count in self._sent_to(partition).items() if count}

    async def examine_routed(self, number: int) -> CheckedPartition:
        source, shard = self.source(number), self.shards[number]
        if not self.checkpoints_usable:
            return CheckedPartition(source)
        extent, sent = self.extent(source), self._sent_to(source)
        return await examine(self.config.kafka, source, extent, shard.next, shard.received, sent, read_routed)

    async def examine_history(self, number: int) -> CheckedPartition:
        partition, shard = Partition(self.broker.topics.history, number), self.shards[number]
        extent, last = self.extent(partition), shard.sent.get(str(partition), 0)
        start = self.history_start(number)
        expired = bool(last) and start >= shard.ends.get(partition.topic, 0)
        # A history that was trimmed or rewritten may begin at any number. One that has all expired holds none.
        received = {str(self.source(number)): last} if expired else None if start or shard.rebuilt else {}
        sent = {str(self.source(number)): last} if self.checkpoints_usable else None
        log = await examine(self.config.kafka, partition, extent, start, received, sent, read_history)
        return (
            replace(log, none_missing=False, intact=False) if extent and extent.first > start and not expired else log
        )

    def history_start(self, number: int) -> int:
        """The first offset of `history` that the shard needs. For a checkpoint of version 1, the first that is held."""
        partition = Partition(self.broker.topics.history, number)
        held_from = (self.extent(partition) or Extent(0, 0)).first
        return self.shards[number].starts.get(partition.topic, held_from)

    async def examine_sums(self) -> CheckedPartition:
        releaser, extent = self.releaser, self.extent(self.sums)
        if not self.checkpoints_usable or not extent or extent.first > releaser.next:
            return CheckedPartition(self.sums)
        start, sent = max(releaser.next, releaser.checked), self._sent_to(self.sums)
        return await examine(self.config.kafka, self.sums, extent, start, releaser.received, sent, read_sums)


def _check_partitions(manifest: Manifest, broker: Broker, found: dict[str, TopicInfo]) -> None:
    topics = broker.topics
    for name in {topics.routed, topics.history, topics.state} & found.keys():
        count = found[name].partitions
        if count < manifest.shards or (name == topics.routed and count > manifest.shards):
            raise StreamError(
                f"The topic {name} has {count} partitions, and needs {manifest.shards}. Delete it, and run "
                "`stream-attr recover` again, which creates it."
            )
