"""Carries out one option of a recovery. Each step can be repeated, and workers refuse to start until the last is done.

1. The ledger gets back what it lacks. The ledger and the manifest then record the option's marks and its charge.
2. Rebuilt changelogs are written after what their topics hold, where no checkpoint points yet.
3. One transaction writes every task's checkpoint, pointing at the rebuilt changelogs.
4. The manifest takes the ids of the topics that had to be created anew.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace

from stream_attr.core.calendar import NEVER
from stream_attr.errors import StreamError
from stream_attr.ledger import restoring
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.terms import Mark
from stream_attr.reports.guarantee import state_guarantee
from stream_attr.stepping.expiry import history_needed
from stream_attr.stepping.recovery_policy import Option
from stream_attr.stream.kafka import sequence
from stream_attr.stream.kafka.admin import TopicInfo, partitions_of
from stream_attr.stream.kafka.erasure_log import without
from stream_attr.stream.kafka.reading import read_range
from stream_attr.stream.kafka.sending import NO_HEADERS, Outgoing, size_of
from stream_attr.stream.kafka.tail import Tail
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.kafka.transaction import Writes
from stream_attr.stream.manifest import Manifest, publish_manifest
from stream_attr.stream.plans import Plans
from stream_attr.stream.records import wire
from stream_attr.stream.records.checkpoints import Checkpoint, Position, RouterCheckpoint, ShardCheckpoint
from stream_attr.stream.records.erasures import ERASURE_KEY
from stream_attr.stream.records.packets import Events, Sums, WindowsClosed, read_history
from stream_attr.stream.records.plans import revision
from stream_attr.stream.recovery.rebuild import Rebuild, ShardRebuild
from stream_attr.stream.recovery.rerouting import unspool
from stream_attr.stream.recovery.survey import RECOVERY

_TRANSACTION_BYTES = 16 << 20
# A tombstone under this key gives even an empty state one record, so that its transaction ends with a count.
_REBUILT_KEY = b"#rebuilt"


class Repair:
    def __init__(self, rebuild: Rebuild, option: Option, ledger: Ledger) -> None:
        self._rebuild, self._option, self._ledger = rebuild, option, ledger
        self._survey = survey = rebuild.survey
        self._broker, self._topics, self._manifest = survey.broker, survey.broker.topics, survey.manifest
        # What the last transaction writes beside the checkpoints.
        self._last = Writes()
        # The offsets below which the new checkpoints need no record.
        self._obsolete: dict[Partition, int] = {}
        # Where the internal topics' partitions ended before the repair wrote to them.
        self._ends: dict[Partition, int] = {}

    async def run(self) -> None:
        survey = self._survey
        found = self._create_topics()
        await self._settle_ledger()
        self._ends = await self._broker.high_waters(
            partitions_of({name: found[name] for name in self._topics.internal})
        )
        async with self._broker.acting_for(RECOVERY) as self._transactions:
            positions = self._move_routers(found)
            self._move_releaser()
            for shard in self._rebuild.shards:
                await self._move_shard(shard, positions)
            await self._commit_checkpoints()
        # Until these are back, the checkpoints count as damaged.
        async with Tail.following(self._broker) as tail:
            for request in survey.unpublished:
                await tail.append(request.key, request.encode())
        if survey.lost:
            await self._revise(self._with_new_topics(found, positions))
        self._broker.trimmer.request(self._obsolete)
        # A failure can be ignored: the workers trim the same records, and report it if they cannot.
        with suppress(StreamError):
            await self._broker.trimmer.trim()

    def _with_new_topics(self, found: dict[str, TopicInfo], positions: dict[Partition, Position]) -> Manifest:
        manifest = self._manifest
        starts = {name: start for name, start in manifest.starts.items() if Partition.parse(name) in positions}
        starts |= {str(source): 0 for source in positions if source.topic in self._survey.lost}
        lost, ids = self._survey.lost, {name: found[name].id for name in manifest.topic_ids}
        expendable = {
            name: below for name, below in manifest.expendable.items() if Partition.parse(name).topic not in lost
        }
        return replace(manifest, topic_ids=ids, starts=starts, expendable=expendable)

    def _create_topics(self) -> dict[str, TopicInfo]:
        topics, admin = self._topics, self._broker.admin
        counts = Counter(source.topic for source in self._survey.positions)
        inputs = {name: spec._replace(partitions=counts[name]) for name, spec in topics.input_specs().items()}
        own = topics.own_specs(self._manifest.shards)
        found = admin.create_missing(inputs | own)
        admin.check_settings(own)
        return found

    async def _settle_ledger(self) -> None:
        survey, ledger, option, manifest = self._survey, self._ledger, self._option, self._manifest
        releases, first = survey.releases, survey.timeline.plans[0].config
        if releases.behind:
            guarantee = state_guarantee(first, exact=manifest.exact)
            restoring.restore(ledger, asdict(manifest), guarantee, releases.kept, releases.lost)
        if not releases.lost and self._sums_replaced:
            restoring.drop_hidden(ledger, releases.kept)
        restoring.keep_charged_again(ledger, manifest.id, manifest.recharged)
        recharged = list(manifest.recharged)
        if option.recharge_at is not None:
            ledger.charge_again(manifest.id, str(option.recharge_at), option.recharge_at)
            recharged.append(option.recharge_at)
        marks = list(dict.fromkeys([*(Mark(**each) for each in manifest.marks), *option.marks]))
        ledger.entries.transact(lambda: (ledger.marking([*releases.marks, *marks]), None))
        if self._topics.checkpoints in survey.lost or releases.behind:
            ledger.entries.transact(lambda: ([ledger.planning(revision(survey.plan), survey.timeline)], None))
        inputs_from = survey.now if survey.gaps else manifest.inputs_from
        await self._revise(
            replace(manifest, marks=list(map(asdict, marks)), recharged=recharged, inputs_from=inputs_from)
        )
        survey.erasures.copy_to(ledger)
        if self._topics.checkpoints in survey.lost:
            async with Tail.following(self._broker) as tail:
                await Plans(survey.config, tail).propose(survey.timeline)
            survey.read_at = await self._broker.high_water(self._broker.checkpoints.partition)

    async def _revise(self, manifest: Manifest) -> None:
        self._manifest = replace(manifest, revision=manifest.revision + 1)
        restoring.replace_manifest(self._ledger, asdict(self._manifest))
        await publish_manifest(self._survey.config, self._manifest)

    @property
    def _sums_replaced(self) -> bool:
        return self._option.restart or not self._rebuild.sums.intact

    def _move_routers(self, found: dict[str, TopicInfo]) -> dict[Partition, Position]:
        """Every router's checkpoint gets every position, since a partition goes on from the furthest that any has."""
        survey, inputs = self._survey, self._rebuild.inputs
        existing = partitions_of({name: found[name] for name in self._topics.inputs})
        positions = {
            source: Position(survey.gaps.get(source, position.next), position.watermark)
            for source, position in survey.positions.items()
            if source in existing
        }
        if inputs and survey.positions_in_doubt:
            # No event that a router sends from now on may be older than what a shard has attributed or been promised.
            cursors = [each.recomputed.cursor for each in self._rebuild.shards if each.recomputed]
            cursors += [each.cursor for each in survey.shards]
            promised = [each for shard in survey.shards for each in shard.sources.values()]
            reached = [cursor.time + bool(cursor.user) for cursor in cursors]
            watermark = max([*reached, *promised, *(each.watermark for each in positions.values())], default=NEVER)
            positions = {source: Position(inputs.ends.get(source, 0), watermark) for source in existing}
        survey.routers.setdefault(self._topics.counter, RouterCheckpoint(plan=survey.plan))
        for router in survey.routers.values():
            router.positions = {str(source): position for source, position in positions.items()}
            router.held, router.outdated = [], False
        return positions

    def _move_releaser(self) -> None:
        survey, releaser = self._survey, self._survey.releaser
        releaser.windows = self._option.next_window
        if survey.releases.behind or not survey.checkpoints_usable:
            number = survey.releases.kept + len(survey.releases.lost) - 1
            last = (number, self._ledger.releases(number, number + 1)[0].checksum) if number >= 0 else None
            # Rows that were still to be published are in the ledger alone, or were lost with it.
            if last != releaser.last:
                lost = survey.releases.lost
                releaser.last, releaser.published = last, None if lost else survey.releases.published
                releaser.last_from = survey.timeline.period.windows_closed(lost[-1].start) if lost else None
        if self._sums_replaced:
            releaser.next = releaser.checked = self._obsolete[survey.sums] = self._ends[survey.sums]
            releaser.received = survey.received_from_now(survey.sums)

    async def _move_shard(self, rebuilt: ShardRebuild, positions: dict[Partition, Position]) -> None:
        survey, run = self._survey, rebuilt.recomputed
        shard, source = survey.shards[rebuilt.number], survey.source(rebuilt.number)
        history, state = (Partition(topic, rebuilt.number) for topic in (self._topics.history, self._topics.state))
        if run and (self._option.restart or not rebuilt.state_intact):
            shard.cursor, shard.swept, shard.digest = run.cursor, run.swept.hex(), run.digest
            shard.erased_before, shard.budget_digest = 0, None
            shard.closed = survey.timeline.period.windows_closed(run.cursor.time)
            await self._rewrite(shard, source, state, await self._counters(state, unspool(run.counters)))
        if not survey.checkpoints_usable:
            # It follows every request again, since their numbers may have changed.
            shard.erasures = 0
        packets = (
            kept for each in unspool(rebuilt.packets) for kept in without(survey.erasures.everyone, read_history(each))
        )
        if rebuilt.rewrites_history:
            shard.rewriting_to = 0
            oldest = history_needed(survey.timeline, shard.watermark)
            needed = (each.encode() for each in packets if _newest(each) >= oldest)
            await self._rewrite(shard, source, history, ((None, each, NO_HEADERS) for each in needed))
            self._obsolete[history] = shard.starts[history.topic]
        elif rebuilt.skips_routed:
            await self._append(shard, source, history, ((None, it.encode(), NO_HEADERS) for it in packets))
        if rebuilt.skips_routed:
            shard.next = shard.checked = self._obsolete[source] = self._ends[source]
            shard.received, shard.plan = survey.received_from_now(source), survey.plan
            shard.sources, shard.counts = {}, None
        if self._sums_replaced:
            writes = Writes()
            if run and (totals := run.totals.filter(run.totals["window"] >= self._option.next_window)).height:
                writes.add_values(survey.sums, Sums(totals).encode())
            writes.add(survey.sums, WindowsClosed(rebuilt.number, shard.closed, survey.plan).encode())
            sequence.number(writes, shard, source, self._topics)
            self._last.records[survey.sums] += writes.records[survey.sums]

    async def _counters(self, state: Partition, spool: Iterator[bytes]) -> Iterable[Outgoing]:
        """Tombstones come first, or compaction would keep for good the old keys that nothing writes again."""
        keys: set[bytes | None] = set()
        async for records in read_range(self._survey.config.kafka, state, 0, self._ends[state]):
            for record in records:
                keys.add(record.key) if record.value is not None else keys.discard(record.key)
        old: list[Outgoing] = [(key, None, NO_HEADERS) for key in (_REBUILT_KEY, *keys - {sequence.COUNT_KEY})]
        return (each for part in (old, ((key, next(spool), NO_HEADERS) for key in spool)) for each in part)

    async def _rewrite(
        self, shard: ShardCheckpoint, source: Partition, log: Partition, records: Iterable[Outgoing]
    ) -> None:
        shard.starts[log.topic] = shard.ends[log.topic] = self._ends[log]
        shard.rebuilt = self._manifest.revision
        await self._append(shard, source, log, records)

    async def _append(
        self, shard: ShardCheckpoint, source: Partition, log: Partition, records: Iterable[Outgoing]
    ) -> None:
        for some in _in_transactions(records):
            writes = Writes()
            writes.records[log] = some
            sequence.number(writes, shard, source, self._topics)
            shard.ends[log.topic] = (await self._transactions.commit(writes, wire.encode({}), {}))[log][-1] + 1

    async def _commit_checkpoints(self) -> None:
        survey, topic = self._survey, self._broker.checkpoints.partition
        shards = {survey.source(number): each for number, each in enumerate(survey.shards)}
        checkpoints: dict[Partition, Checkpoint] = {**survey.routers, **shards, survey.sums: survey.releaser}
        for source, checkpoint in checkpoints.items():
            self._last.add(topic, checkpoint.encode(), str(source).encode())

        async def check_alone(offsets: dict[Partition, list[int]]) -> None:
            """Fails if a worker has committed since the survey. A task that opens later waits for this transaction."""
            await survey.fence_tasks()
            ours, end = set(offsets[topic]), await self._broker.high_water(topic)
            async for records in read_range(survey.config.kafka, topic, survey.read_at, end, committed=False):
                if any(
                    it.offset not in ours and not (it.key or b"#").startswith((b"#", b"manifest", ERASURE_KEY))
                    for it in records
                ):
                    raise StreamError(
                        "A worker ran during the recovery. Stop them all, and run `stream-attr recover` again."
                    )

        await self._transactions.commit(self._last, wire.encode({}), {}, before_commit=check_alone)


def _newest(packet: Events) -> int:
    return int(packet.frame()["timestamp"].to_numpy().max())


def _in_transactions(records: Iterable[Outgoing]) -> Iterator[list[Outgoing]]:
    some, size = list[Outgoing](), 0
    for record in records:
        some.append(record)
        if (size := size + size_of(record) + 100) >= _TRANSACTION_BYTES:
            yield some
            some, size = [], 0
    if some:
        yield some
