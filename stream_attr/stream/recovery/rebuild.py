"""Works out each shard's events, budgets and sums again, in a scratch folder.

A shard whose `history` or `routed` lacks events gets them from the input topics. A *cutoff* in time divides the two
sources, so that no event comes twice: events dated before it come from the shard's own topics, and the rest from the
inputs.
"""

from collections.abc import AsyncIterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.stepping.cursor import Cursor
from stream_attr.stepping.expiry import history_needed
from stream_attr.stream.kafka import sequence
from stream_attr.stream.kafka.reading import read_range
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.records.packets import Events, read_history, read_routed
from stream_attr.stream.recovery.numbering import CheckedPartition
from stream_attr.stream.recovery.recomputing import Recomputation, Recomputed, holds_budgets, oldest_relevant
from stream_attr.stream.recovery.rerouting import Inputs, dated, reread_inputs, spooled, unspool
from stream_attr.stream.recovery.survey import Survey
from stream_attr.stream.tables.digest import digest_from
from stream_attr.stream.tables.store import RocksStore


@dataclass
class ShardRebuild:
    number: int
    history: CheckedPartition
    routed: CheckedPartition
    state_intact: bool
    # A spool file of the events that the repair must write to `history`.
    packets: Path
    # Whether those events replace what `history` holds. Otherwise they are added to it.
    rewrites_history: bool = False
    # Whether the shard skips what waits in `routed`, because `packets` has those events.
    skips_routed: bool = False
    # Whether the events before the shard's watermark are known to be exactly those that it had.
    has_same_events: bool = True
    # Whether no event that the shard needs is missing. It may have more than it had, such as some that came late.
    has_needed_events: bool = True
    recomputed: Recomputed | None = None
    # Whether the recomputed budgets and open sums have the digest that is in the shard's checkpoint.
    digest_matches: bool = False
    # Set if only the budgets could be checked, because the open sums held credit of users who have been erased.
    open_sums_unchecked: bool = False
    # As `has_needed_events` and `has_same_events`, for the recomputation, which may reach further back.
    run_had_needed_events: bool = False
    run_had_same_events: bool = False


@dataclass
class Rebuild:
    survey: Survey
    folder: Path
    sums: CheckedPartition = field(init=False)
    shards: list[ShardRebuild] = field(default_factory=list)
    # Set once the inputs have been read again.
    inputs: Inputs | None = None

    async def examine(self) -> None:
        """Checks the internal topics, and adds what is wrong with them to the survey's findings."""
        survey = self.survey
        self.sums = await survey.examine_sums()
        for number in range(survey.manifest.shards):
            history, routed = await survey.examine_history(number), await survey.examine_routed(number)
            (packets := self.folder / f"packets-{number}").touch()
            self.shards.append(ShardRebuild(number, history, routed, await self._state_is_intact(number), packets))
        if survey.checkpoints_usable:
            logs = [self.sums, *(log for each in self.shards for log in (each.history, each.routed))]
            broken = [log.partition for log in logs if not log.intact]
            broken += [Partition(survey.broker.topics.state, it.number) for it in self.shards if not it.state_intact]
            if names := [str(each) for each in broken if survey.extent(each)]:
                survey.findings.append(f"Records of {', '.join(names)} are missing, repeated or foreign.")
            if survey.routers_behind:
                survey.findings.append("A router's checkpoint is older than the events that it has sent.")

    async def _state_is_intact(self, number: int) -> bool:
        survey, partition = self.survey, Partition(self.survey.broker.topics.state, number)
        shard, extent = survey.shards[number], survey.extent(partition)
        if not survey.checkpoints_usable or not extent or extent.end < shard.ends.get(partition.topic, 0):
            return False
        count, start = 0, shard.starts.get(partition.topic, 0)
        with closing(RocksStore(self.folder / "state", b"")) as store:
            async for records in read_range(survey.config.kafka, partition, start, extent.end):
                batch = store.batch()
                for record in records:
                    if record.key == sequence.COUNT_KEY:
                        count = sequence.count_of(record) or -1
                    elif record.key and record.value is not None:
                        batch.put(record.key, record.value)
                    elif record.key:
                        batch.delete(record.key)
                store.write(batch, {})
            digest = digest_from(store, bytes.fromhex(shard.swept))
            store.destroy()
        return count == shard.sent.get(str(partition), 0) and shard.digest in (None, digest)

    async def _reread(self) -> Inputs:
        self.inputs = self.inputs or await reread_inputs(self.survey, self.folder)
        return self.inputs

    async def gather_events(self) -> None:
        """Spools the events of each shard that cannot go on with its `history` and `routed` as they are."""
        survey = self.survey
        for shard in self.shards:
            lacking = survey.positions_in_doubt or not (shard.history.none_missing and shard.routed.none_missing)
            shard.rewrites_history = lacking or not shard.history.intact
            # A watermark that waits in `routed` could name an input partition that is gone, and hold the shard up.
            shard.skips_routed = shard.rewrites_history or not shard.routed.intact or survey.inputs_replaced
            if shard.skips_routed:
                await self._spool(shard, await self._choose_cutoff(shard) if lacking else FOREVER)

    async def _choose_cutoff(self, shard: ShardRebuild) -> int:
        inputs, watermark = await self._reread(), self.survey.shards[shard.number].watermark
        # If only `routed` lacks events, none of them counts before the shard's watermark.
        needed = watermark if shard.history.none_missing else history_needed(self.survey.timeline, watermark)
        shard.has_needed_events = inputs.complete_from <= needed and inputs.none_counted_late
        shard.has_same_events = shard.history.none_missing or (shard.has_needed_events and inputs.as_routed)
        if shard.history.none_missing:
            return max(watermark, inputs.held_from)
        return inputs.held_from if shard.history.offsets else NEVER

    async def _spool(self, shard: ShardRebuild, cutoff: int) -> None:
        logs = [shard.history, shard.routed] if shard.rewrites_history else [shard.routed]
        with shard.packets.open("ab") as file:
            for log in logs if cutoff > NEVER else ():
                async for packet in self._stored(log):
                    file.writelines(spooled([each.encode() for each in dated(packet, NEVER, cutoff)]))
            if cutoff < FOREVER:
                packets = (await self._reread()).packets(shard.number, cutoff, FOREVER)
                file.writelines(spooled(each.encode() for each in packets))

    async def _stored(self, log: CheckedPartition) -> AsyncIterator[Events]:
        async for record in log.read(self.survey.config.kafka):
            if isinstance(packet := read_routed(record.value), Events):
                yield packet

    async def recompute(self, shard: ShardRebuild, cursor: Cursor) -> None:
        """Attributes the shard's events afresh up to `cursor`, and notes on the shard how far the result holds."""
        if shard.recomputed and shard.recomputed.cursor == cursor:
            return
        survey, stored, timeline = self.survey, self.survey.shards[shard.number], self.survey.timeline
        # Which older events a trimmed history still has depends on other users' events, so none of them is used.
        trimmed = survey.history_start(shard.number) > 0 or stored.rebuilt or not shard.history.none_missing
        kept_from = history_needed(timeline, cursor.time) if trimmed else NEVER
        oldest = oldest_relevant(timeline, min(cursor.time, timeline.period.windows.edge(survey.first_unreleased)))
        shard.run_had_needed_events, shard.run_had_same_events = shard.has_needed_events, shard.has_same_events
        with closing(Recomputation(timeline, self.folder / "tables", cursor, survey.erased_from(shard.number))) as run:
            if oldest < kept_from:
                inputs = await self._reread()
                shard.run_had_needed_events &= inputs.complete_from <= oldest
                shard.run_had_same_events &= shard.run_had_needed_events and inputs.as_routed
                for packet in inputs.packets(shard.number, oldest, kept_from):
                    run.file([packet])
            if not shard.rewrites_history:
                async for packet in self._stored(shard.history):
                    run.file(dated(packet, kept_from, FOREVER))
            for record in unspool(shard.packets):
                run.file(dated(read_history(record), kept_from, FOREVER))
            shard.recomputed = run.attribute(survey.first_unreleased, self.folder / f"counters-{shard.number}")
        checkable = survey.checkpoints_usable and cursor == stored.cursor and not holds_budgets(timeline, cursor)
        shard.digest_matches = checkable and shard.recomputed.digest == stored.digest
        if checkable and not shard.digest_matches and shard.recomputed.budget_digest == stored.budget_digest:
            shard.digest_matches = shard.open_sums_unchecked = True
