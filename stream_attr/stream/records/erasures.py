"""A request to erase some users, as `erase` writes it to the `checkpoints` topic. It holds keyed digests, and no id."""

from dataclasses import dataclass, field
from typing import Any, Self

from stream_attr.stream.records import wire
from stream_attr.stream.records.plans import PLAN_KEY

# A router of version 0.2 reads every key that begins as a plan's does, and stops at this record's format.
ERASURE_KEY = PLAN_KEY + b"erasure "


@dataclass(frozen=True)
class Request:
    # Its key among the ledger's erasures.
    id: str
    # It is void if it reaches the topic after this instant.
    deadline: int
    # As `ledger.erasures` stores it, with the `shards` of its users unless it was made before the stream began.
    record: dict[str, Any] = field(repr=False)

    @property
    def key(self) -> bytes:
        return ERASURE_KEY + self.id.encode()

    @property
    def shards(self) -> list[int]:
        return list(self.record.get("shards", ()))

    def encode(self) -> bytes:
        return wire.encode(vars(self), version=wire.ERASING_FORMAT)

    @classmethod
    def decode(cls, record: bytes) -> Self:
        try:
            return cls(**wire.decode(record)[0])
        except TypeError:
            raise wire.foreign_record() from None
