"""Reads the input topics again, as the routers did, into a spool file for each shard."""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import aclosing
from dataclasses import dataclass
from pathlib import Path
from zlib import crc32

import polars as pl

from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.events.records.decoder import RecordDecoder
from stream_attr.stream.kafka.queue import Batch, Record
from stream_attr.stream.kafka.reading import end_offset, plain_consumer, read_range
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.kafka.transaction import Writes
from stream_attr.stream.records.packets import Events, read_history
from stream_attr.stream.recovery.survey import Survey
from stream_attr.stream.stages.intake import Intake

_LENGTH = struct.Struct(">I")
_UNTIMELY = (b"late", b"too_far_ahead")
# The input records that were set aside as late or too far ahead, each as partition, offset and fingerprint. That
# depended on when they came, so a second reading can learn it only from the dead letters.
Untimely = frozenset[tuple[Partition, int, int]]


@dataclass(frozen=True)
class Inputs:
    """What a second reading of the input topics gave."""

    folder: Path
    # How far each partition was read.
    ends: dict[Partition, int]
    # The inputs hold every event that is dated from this instant on. It is NEVER if they have lost no record.
    complete_from: int
    # The inputs hold nearly every event from this window edge on. It is NEVER if they have lost no record.
    held_from: int
    # Whether accept_late let no event in. Nothing records when such an event arrived, so a second reading counts it at
    # its own time, and not where it first counted.
    none_counted_late: bool
    # Whether the inputs gave exactly the events that the routers accepted, each with the time at which it counted.
    as_routed: bool

    def packets(self, shard: int, start: int, end: int) -> Iterator[Events]:
        if (spool := self.folder / f"inputs-{shard}").exists():
            for record in unspool(spool):
                yield from dated(read_history(record), start, end)


async def reread_inputs(survey: Survey, folder: Path) -> Inputs:
    ends, routers = await _ends(survey), survey.routers.values()
    complete_from, held_from = await _coverage(survey, ends)
    untimely, late, letters_whole = await _untimely(survey)
    await _reroute(survey, ends, untimely, folder)
    punctual = not any(each.late_counted for each in routers)
    if not survey.checkpoints_usable:
        punctual = not any(plan.config.policy.accept_late for plan in survey.timeline.plans)
    known = letters_whole and late >= sum(each.late_lost for each in routers)
    return Inputs(
        folder, ends, complete_from, held_from, punctual, punctual and known and not survey.positions_in_doubt
    )


async def _ends(survey: Survey) -> dict[Partition, int]:
    """How far to read: to the routers' positions, or to the partitions' ends if the positions are in doubt."""
    if survey.positions_in_doubt:
        # A producer's open transaction may still commit, so the reading stops before it.
        async with plain_consumer(survey.config.kafka, committed=True) as consumer:
            return {it: max(await end_offset(consumer, it), survey.extents[it].first) for it in survey.inputs()}
    known = (source for source in survey.inputs() if source in survey.positions and survey.extent(source))
    return {source: min(survey.positions[source].next, survey.extents[source].end) for source in known}


async def _coverage(survey: Survey, ends: dict[Partition, int]) -> tuple[int, int]:
    """Returns `Inputs.complete_from` and `Inputs.held_from`."""
    manifest, now = survey.manifest, survey.now
    # For each topic that has lost records, when each partition's oldest record was written, or None if it is empty.
    oldest: dict[str, list[int | None]] = defaultdict(list)
    for source in {*survey.positions, *ends}:
        extent = survey.extent(source)
        if not extent or extent.first > survey.needed_from(source) or source in survey.gaps:
            oldest[source.topic].append(await _first_time(survey, source, ends.get(source, 0)))
    held = [max((each for each in times if each is not None), default=now) for times in oldest.values()]
    certain = [now if each is None else each for times in oldest.values() for each in times]
    if any(survey.gaps[source] < survey.positions[source].next for source in survey.gaps):
        held.append(now)
    # Compaction leaves no trace in the offsets at which a partition starts and ends.
    lags = survey.broker.admin.compaction_lags({source.topic for source in ends})
    held += [max(now - lag * 1000, 0) for lag in lags.values()]
    held_from, complete_from = (max([manifest.inputs_from, *each]) for each in (held, certain + held))
    if complete_from == NEVER:
        return NEVER, NEVER
    # `held_from` is rounded up to a window's edge, so that no single record's time decides which events count.
    windows = survey.timeline.period.windows
    return complete_from + survey.config.stream.max_ahead, windows.edge(windows.number(held_from) + 1)


async def _first_time(survey: Survey, source: Partition, end: int) -> int | None:
    first = survey.extents[source].first if source in survey.extents else end
    async with aclosing(read_range(survey.config.kafka, source, first, end, committed=False)) as reading:
        async for records in reading:
            if records:
                return min(records[0].timestamp * 1000, survey.now)
    return None


def _fingerprint(record: Record) -> int:
    """An offset alone could be that of another record, in a topic that has since been replaced."""
    return crc32((record.value or b"")[:4096])


async def _untimely(survey: Survey) -> tuple[Untimely, int, bool]:
    """Returns the untimely records, how many of them were late, and whether no dead letter has been removed."""
    extents = {each: held for each, held in survey.extents.items() if each.topic == survey.broker.topics.dead_letter}
    found, late = set(), 0
    for partition, extent in extents.items():
        async for records in read_range(survey.config.kafka, partition, *extent):
            for record in records:
                notes = {name: text or b"" for name, text in record.headers}
                if notes.get("reason") in _UNTIMELY:
                    source = Partition(notes["source_topic"].decode(), int(notes["source_partition"]))
                    found.add((source, int(notes["source_offset"]), _fingerprint(record)))
                    late += notes["reason"] == b"late"
    return frozenset(found), late, bool(extents) and not any(each.first for each in extents.values())


async def _reroute(survey: Survey, ends: dict[Partition, int], untimely: Untimely, folder: Path) -> None:
    intake = Intake(survey.broker, RecordDecoder(survey.config), survey.timeline, survey.plan, survey.manifest.shards)
    for source, end in ends.items():
        start = survey.needed_from(source) if survey.extent(source) else 0
        set_aside = {offset: fingerprint for partition, offset, fingerprint in untimely if partition == source}
        async for records in read_range(survey.config.kafka, source, max(start, survey.extents[source].first), end):
            timely = [it for it in records if it.offset not in set_aside or set_aside[it.offset] != _fingerprint(it)]
            writes = Writes()
            if timely:
                intake.route({source: Batch(0, end, [timely])}, {source: NEVER}, survey.now, writes)
            for target, packets in writes.records.items():
                if target.topic == survey.broker.topics.routed:
                    with (folder / f"inputs-{target.partition}").open("ab") as file:
                        file.writelines(spooled(value or b"" for _, value, _ in packets))


def dated(packet: Events, start: int, end: int) -> list[Events]:
    """Those of the packet's events whose own time lies from `start` up to `end`."""
    if (start, end) == (NEVER, FOREVER):
        return [packet]
    events = (every := packet.frame()).filter(pl.col("timestamp").is_between(start, end, closed="left"))
    if events.height == every.height:
        return [packet]
    return list(Events.pack(packet.kind, events, packet.plan)) if events.height else []


def spooled(packets: Iterable[bytes]) -> Iterator[bytes]:
    return (_LENGTH.pack(len(packet)) + packet for packet in packets)


def unspool(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while head := file.read(_LENGTH.size):
            yield file.read(_LENGTH.unpack(head)[0])
