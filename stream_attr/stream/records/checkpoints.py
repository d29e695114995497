"""What each task commits with every step, and all that a new owner of its partition starts from.

A checkpoint's key on the `checkpoints` topic is the task's source partition. Fields are stored under their names.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from stream_attr.core.calendar import NEVER
from stream_attr.stepping.counters import FIRST_KEY
from stream_attr.stepping.cursor import Cursor
from stream_attr.stream.records import wire
from stream_attr.stream.records.plans import FIRST_PLAN

_START = Cursor(NEVER, 0)
_ERASING = ("erasures", "erased_before", "budget_digest", "rewrites_due", "rewriting_to", "rewrites")


@dataclass(kw_only=True)
class Checkpoint:
    # The offset in the source partition at which a new owner goes on.
    next: int = 0
    # How many numbered records the task has written to each partition.
    sent: dict[str, int] = field(default_factory=dict)
    # The newest plan that the task knows to be adopted.
    plan: str = FIRST_PLAN

    def encode(self) -> bytes:
        return wire.encode(vars(self))

    @classmethod
    def decode(cls, record: bytes, source: str) -> Self:
        try:
            return cls(**cls._upgraded(wire.decode(record)[0], source))
        except (TypeError, KeyError):
            raise wire.foreign_record() from None

    @staticmethod
    def _upgraded(stored: dict[str, Any], source: str) -> dict[str, Any]:
        """The fields of today's version, from those of any version."""
        return stored


@dataclass(kw_only=True)
class ReaderCheckpoint(Checkpoint):
    """The checkpoint of a task whose source is an internal topic."""

    # How many numbered records it has read from each writer, all below the offset `checked`.
    received: dict[str, int] = field(default_factory=dict)
    checked: int = 0


class Position(NamedTuple):
    """How far an input partition is routed. Neither number ever goes back."""

    next: int
    watermark: int


@dataclass(kw_only=True)
class RouterCheckpoint(Checkpoint):
    """Filed under the first of the router's partitions. It does not use `next`.

    A partition moves between routers, so its position is the furthest that any router's checkpoint has for it.
    """

    held: list[str] = field(default_factory=list)
    positions: dict[str, Position] = field(default_factory=dict)
    # How many late events the routers with this key have counted and lost, and when they last lost one.
    late_counted: int = 0
    late_lost: int = 0
    late_lost_at: int = NEVER
    # Whether it was stored in version 1, which a worker of that version would go on from.
    outdated: bool = False

    def __post_init__(self) -> None:
        self.positions = {name: Position(*position) for name, position in self.positions.items()}

    @staticmethod
    def _upgraded(stored: dict[str, Any], source: str) -> dict[str, Any]:
        if "positions" in stored:
            return stored
        positions = {name: (0, floor) for name, floor in stored.get("floors", {}).items()}
        positions[source] = (stored["next"], stored["watermark"])
        return {"sent": stored.get("sent", {}), "held": [source], "positions": positions, "outdated": True}


def furthest(checkpoints: Iterable[RouterCheckpoint]) -> dict[str, Position]:
    positions: dict[str, Position] = {}
    for checkpoint in checkpoints:
        for name, position in checkpoint.positions.items():
            positions[name] = Position(*map(max, position, positions.get(name, position)))
    return positions


@dataclass(kw_only=True)
class ShardCheckpoint(ReaderCheckpoint):
    # Every conversion before this place is attributed. It is stored as `watermark` and `turn`.
    cursor: Cursor = _START
    # In hexadecimal, the key below which all budgets and sums have expired.
    swept: str = FIRST_KEY.hex()
    closed: int = 0
    # Each input partition's watermark, and the number of partitions of each input topic.
    sources: dict[str, int] = field(default_factory=dict)
    counts: dict[str, int] | None = None
    # For each changelog topic, an offset that the shard's partition of it has certainly reached.
    ends: dict[str, int] = field(default_factory=dict)
    # For each changelog topic, the offset from which the shard needs its records.
    starts: dict[str, int] = field(default_factory=dict)
    # The digest of the budgets and open sums from `swept` on. Version 1 had none.
    digest: int | None = None
    # The revision of the manifest at which `recover` last wrote a changelog anew, which outdates tables on disk.
    rebuilt: int = 0
    # The number of the last erasure that the shard has followed.
    erasures: int = 0
    # The open sums of windows before this one may hold credit of erased users, which no rebuild can give again. Until
    # those windows have closed, the budgets have a digest of their own.
    erased_before: int = 0
    budget_digest: int | None = None
    # When `history` is to be rewritten without erased users, the offset up to which that is under way, and how many
    # rewrites were begun.
    rewrites_due: list[int] = field(default_factory=list)
    rewriting_to: int = 0
    rewrites: int = 0

    @property
    def watermark(self) -> int:
        return self.cursor.time

    def encode(self) -> bytes:
        fields = vars(self) | {"watermark": self.cursor.time, "turn": self.cursor.user}
        del fields["cursor"]
        return wire.encode_erasing(fields, _ERASING)

    @staticmethod
    def _upgraded(stored: dict[str, Any], source: str) -> dict[str, Any]:
        cursor = Cursor(stored.pop("watermark", NEVER), stored.pop("turn", 0))
        return stored | {"cursor": cursor}


@dataclass(kw_only=True)
class ReleaserCheckpoint(ReaderCheckpoint):
    # How many windows are released.
    windows: int = 0
    # The number and the checksum of the newest release.
    last: tuple[int, str] | None = None
    # Its first window. Version 1 did not say.
    last_from: int | None = None
    # How many of its rows are on the reports topic, or None once all are.
    published: int | None = None

    def __post_init__(self) -> None:
        self.last = (self.last[0], self.last[1]) if self.last else None
