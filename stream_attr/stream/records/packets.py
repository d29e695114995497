"""What one stage sends the next. `routed` holds events and watermarks, `history` events, and `sums` the rest."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache

import polars as pl

from stream_attr.core.calendar import FOREVER
from stream_attr.core.columns import Kind, counted_times
from stream_attr.release.totals import TOTALS
from stream_attr.stream.records import wire
from stream_attr.stream.records.plans import FIRST_PLAN


@dataclass(frozen=True)
class Events:
    """Events of one kind for one shard. They stay packed until the shard files them."""

    kind: Kind
    # None of them counts before this instant. A late event counts at its arrival.
    oldest: int
    body: bytes
    # They have this plan's columns.
    plan: str = FIRST_PLAN
    # Their router had left out the users of so many erasures.
    erasures: int = 0

    @classmethod
    def pack(cls, kind: Kind, events: pl.DataFrame, plan: str = FIRST_PLAN, erasures: int = 0) -> Iterator["Events"]:
        oldest = int(counted_times(events).min())
        return (cls(kind, oldest, body, plan, erasures) for body in wire.pack(events))

    @classmethod
    def empty(cls) -> "Events":
        return cls("impression", FOREVER, wire.pack_whole(pl.DataFrame(schema={"timestamp": pl.Int64})))

    def holding(self, some: pl.DataFrame) -> "Events":
        """With only some of its events."""
        return replace(self, body=wire.pack_whole(some))

    def encode(self) -> bytes:
        header = {"kind": self.kind, "oldest": self.oldest, "plan": self.plan, "erasures": self.erasures}
        return wire.encode_erasing(header, body=self.body)

    def frame(self) -> pl.DataFrame:
        return wire.unpack(self.body)


@dataclass(frozen=True)
class Watermark:
    """No event from these input partitions will count before `watermark`."""

    partitions: dict[str, list[int]]
    watermark: int
    # The number of partitions of each input topic, from the one router that counts them.
    counts: dict[str, int] | None
    plan: str = FIRST_PLAN
    # How many erasures the router knew of.
    erasures: int = 0

    def encode(self) -> bytes:
        return wire.encode_erasing(asdict(self))

    @cached_property
    def by_source(self) -> dict[str, int]:
        return {f"{topic}:{each}": self.watermark for topic, numbers in self.partitions.items() for each in numbers}


@dataclass(frozen=True)
class Sums:
    """A shard's exact totals in windows that it has closed."""

    totals: pl.DataFrame

    def encode(self) -> Iterator[bytes]:
        return (wire.encode({}, body) for body in wire.pack(self.totals.cast({pl.Int128: pl.String})))


@dataclass(frozen=True)
class WindowsClosed:
    """The shard has sent all its sums of the first `closed` windows."""

    shard: int
    closed: int
    plan: str = FIRST_PLAN

    def encode(self) -> bytes:
        return wire.encode(vars(self))


def read_routed(record: bytes | None) -> Events | Watermark:
    if not record or record.find(b"\n") == len(record) - 1:
        return _read_watermark(record or b"")
    header, body = wire.decode(record)
    try:
        return Events(**header, body=body)
    except TypeError:
        raise wire.foreign_record() from None


# Every shard of a worker is sent the same bytes.
@lru_cache(maxsize=256)
def _read_watermark(record: bytes) -> Watermark:
    header = wire.decode(record)[0]
    try:
        if "source" in header:
            # Version 1 had a router for each partition.
            topic, _, number = header.pop("source").rpartition(":")
            header["partitions"] = {topic: [int(number)]}
        return Watermark(**header)
    except (TypeError, ValueError):
        raise wire.foreign_record() from None


def read_history(record: bytes | None) -> Events:
    if not isinstance(packet := read_routed(record), Events):
        raise wire.foreign_record()
    return packet


def read_sums(record: bytes | None) -> Sums | WindowsClosed:
    header, body = wire.decode(record or b"")
    try:
        return Sums(wire.unpack(body).cast(TOTALS)) if body else WindowsClosed(**header)
    except TypeError:
        raise wire.foreign_record() from None
