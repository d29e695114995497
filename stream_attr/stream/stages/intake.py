"""Turns the records of the input topics into packets for the shards and dead letters, under one plan."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, chain

import numpy as np
import polars as pl

from stream_attr.config.plans import Timeline
from stream_attr.core.arrays import Mask, group_edges, stable_order
from stream_attr.core.arrivals import mark_late
from stream_attr.core.calendar import iso
from stream_attr.core.columns import Kind, take
from stream_attr.events.fields import Field
from stream_attr.events.mapping import Mapped, Mapper
from stream_attr.events.records.decoder import RecordDecoder
from stream_attr.ledger.erasures import NO_ERASURES, Erasures
from stream_attr.stepping.cursor import ROUTE, stable_hashes
from stream_attr.stepping.expiry import history_needed
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.queue import Batch
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.kafka.transaction import Writes
from stream_attr.stream.records.checkpoints import RouterCheckpoint
from stream_attr.stream.records.packets import Events
from stream_attr.stream.stages.dead_letters import dead_letter

# A dead letter's reason and detail, by the record's place among those that are read together.
Faults = dict[int, tuple[str, str]]


@dataclass
class IntakeTally:
    """What became of the records that were not simply on time."""

    dead: Counter[str] = field(default_factory=Counter)
    late_counted: int = 0
    # How far behind the watermark the oldest event that was lost as late lay.
    worst_lateness: int = 0
    # The fields in which a stream that began before version 0.3 kept a spelling that differs from today's.
    former_ids: set[str] = field(default_factory=set)

    def add_to(self, checkpoint: RouterCheckpoint, now: int) -> None:
        checkpoint.late_counted += self.late_counted
        if self.dead["late"]:
            checkpoint.late_lost, checkpoint.late_lost_at = checkpoint.late_lost + self.dead["late"], now


def lost_before(timeline: Timeline, watermark: int) -> int:
    """An event that arrives at this watermark is lost if it is dated earlier. After the end no window can take it."""
    return timeline.accepts_from(watermark) if watermark < timeline.period.end else watermark


class Intake:
    def __init__(self, broker: Broker, decoder: RecordDecoder, timeline: Timeline, plan: str, shards: int) -> None:
        self._broker, self._timeline, self.plan, self._shards = broker, timeline, plan, shards
        self._decoder = decoder
        # Their ignored events are neither routed nor set aside. It may be replaced between calls.
        self.erased: Erasures = NO_ERASURES
        self._inputs = timeline.reading.inputs
        self._mappers = {topic: Mapper(timeline.reading, kinds) for topic, kinds in broker.topics.inputs.items()}

    def route(
        self, batches: Mapping[Partition, Batch], watermarks: Mapping[Partition, int], now: int, writes: Writes
    ) -> IntakeTally:
        """Reading has a fixed cost, so partitions of one topic that share a watermark are read together."""
        together: dict[tuple[str, int], list[Partition]] = defaultdict(list)
        for source in batches:
            together[source.topic, watermarks[source]].append(source)
        tally, broker = IntakeTally(), self._broker
        for (topic, watermark), sources in together.items():
            parts = [batches[source].records() for source in sources]
            records, ends = list(chain.from_iterable(parts)), list(accumulate(map(len, parts)))
            faults = self._route_values([each.value or b"" for each in records], topic, watermark, now, writes, tally)
            for line, fault in sorted(faults.items()):
                record, source = records[line], sources[bisect_right(ends, line)]
                reason, detail = ("tombstone", "the record has no value") if record.value is None else fault
                letters = broker.output(broker.topics.dead_letter, source.partition)
                writes.records[letters].append(
                    dead_letter(record, source, reason, detail, broker.dead_letter_limit.bytes)
                )
                tally.dead[reason] += 1
        return tally

    def _route_values(
        self, values: Sequence[bytes], topic: str, watermark: int, now: int, writes: Writes, tally: IntakeTally
    ) -> Faults:
        mapper, timeline = self._mappers[topic], self._timeline
        mapped = mapper.map(self._decoder.parse(values, mapper.request))
        faults = {line: (reason, detail) for line, reason, detail, _ in mapped.rejections}
        for line in self._lines_of_erased(mapped, now) if faults and self.erased.until else ():
            faults.pop(line, None)
        tally.former_ids |= mapped.former_ids
        earliest, latest = lost_before(timeline, watermark), now + timeline.latest.stream.max_ahead
        late = "stream.allowed_lateness had put the watermark"
        if earliest < watermark:
            late = "attribution.accept_late ended, behind the watermark"
        for kind, events in mapped.events.items():
            if (ignored := self.erased.ignored(events)).any():
                events, mapped.rows[kind] = events.filter(~ignored), mapped.rows[kind][~ignored]
            times = events["timestamp"].to_numpy()
            untimely: dict[str, tuple[Mask, int, str]] = {
                "late": (times < earliest, earliest, f"before {{}}, where {late}"),
                "too_far_ahead": (times > latest, latest, "after {}, the broker's time plus stream.max_ahead"),
            }
            for reason, (where, edge, detail) in untimely.items():
                if where.any():
                    fault = (reason, f"its time is {detail.format(iso(edge))}")
                    faults.update((line, fault) for line in mapped.lines(kind, where))
            if (times < earliest).any():
                tally.worst_lateness = max(tally.worst_lateness, watermark - int(times.min()))
            needed = self._needed(times, earliest, latest, now)
            events = events if needed.all() else events.filter(needed)
            if counted := int(np.count_nonzero(times[needed] < watermark)):
                events = mark_late(events, watermark)
                tally.late_counted += counted
            for shard, packet in self._pack(kind, events):
                writes.add(Partition(self._broker.topics.routed, shard), packet)
        return faults

    def _lines_of_erased(self, mapped: Mapped, now: int) -> Iterator[int]:
        """An unusable record may have no time, so it is dropped if it names a user who is ignored at present."""
        for kind, usable in mapped.rows.items():
            rows = np.setdiff1d(np.arange(mapped.table.height), usable)
            users = Field("user_id", self._inputs[kind], is_text=True).read(mapped.table, rows).column
            names = users.cast(pl.String).fill_null("").cast(pl.Binary).to_list()
            if len(theirs := rows[self.erased.times(names) > now]):
                yield from (line for line, _ in mapped.table.originals(theirs))

    def _needed(self, times: np.ndarray, earliest: int, latest: int, now: int) -> Mask:
        period = self._timeline.period
        # Until the end has passed it can be moved, and events that are dated beyond it may then count.
        last = min(latest, period.end - 1) if now >= period.end else latest
        return (times >= max(earliest, history_needed(self._timeline, period.start))) & (times <= last)

    def _pack(self, kind: Kind, events: pl.DataFrame) -> Iterator[tuple[int, bytes]]:
        route = stable_hashes(events["user_id"])
        shards = (route % self._shards).astype(np.int64)
        events = take(events.with_columns(pl.Series(ROUTE, route)), stable_order(shards))
        edges = group_edges(shards, 0)
        for shard in np.flatnonzero(np.diff(edges)).tolist():
            for packet in Events.pack(kind, events[edges[shard] : edges[shard + 1]], self.plan, self.erased.requests):
                yield shard, packet.encode()
