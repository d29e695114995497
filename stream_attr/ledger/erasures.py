"""The users who were erased, kept in the ledger so that neither an old file nor a lost state brings them back.

An erased user's events are ignored if they are dated before a stored time, the end of an epoch. To the guarantee, that
is a user whose log stopped. Only a keyed digest of each id is stored:

    erasures:<name>   name of the request  →  the key, and for each time the digests of its users

A stream's shards never see the ids, so its records also have digests of the users' tags, which lead to their counters.
"""

import secrets
from base64 import b64decode, b64encode
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from itertools import compress
from typing import Any, Self

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask
from stream_attr.core.calendar import FOREVER, NEVER, Period
from stream_attr.core.numbering import number_rows
from stream_attr.ledger import records
from stream_attr.ledger.entries import entry
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.store import Write

_DIGEST_BYTES = 16


def erasures_collection(ledger: Ledger) -> str:
    return f"erasures:{ledger.name}"


def stored_records(ledger: Ledger) -> dict[str, dict[str, Any]]:
    return {
        name: records.decode(data) for name, data in ledger.entries.store.items(erasures_collection(ledger)).items()
    }


def keep_records(ledger: Ledger, wanted: Mapping[str, dict[str, Any]]) -> None:
    """Stores those that the ledger lacks."""

    def decide() -> tuple[list[Write], None]:
        stored = ledger.entries.store.items(collection := erasures_collection(ledger))
        return [entry(collection, name, record) for name, record in wanted.items() if name not in stored], None

    ledger.entries.transact(decide)


def epoch_ends(period: Period, instants: Ints) -> Ints:
    """When the budgets that are in use at each instant renew. A window lies in the epoch in which it starts."""
    if period.epochs is None:
        return np.full(len(instants), FOREVER)
    edges = period.epochs.edges(period.epoch_numbers(np.maximum(instants, period.start)) + 1)
    return period.windows.edges(period.windows.numbers(edges - 1) + 1)


@dataclass(frozen=True, eq=False)
class Erasures:
    key: bytes
    # How many requests the ledger has.
    requests: int
    # By digest, the time before which that user's events are ignored.
    until: Mapping[bytes, int]

    @classmethod
    def read(cls, ledger: Ledger, oldest: int = NEVER) -> Self:
        return cls.of(list(stored_records(ledger).values()), oldest)

    @classmethod
    def of(cls, stored: Sequence[Mapping[str, Any]], oldest: int = NEVER, *, by_tag: bool = False) -> Self:
        """Leaves out those who cannot have an ignored event at or after `oldest`."""
        lists = (each.get("tags", {}) if by_tag else each["users"] for each in stored)
        until: dict[bytes, int] = {}
        for time, text in sorted((int(time), text) for each in lists for time, text in each.items()):
            data = b64decode(text) if time > oldest else b""
            until |= {data[at : at + _DIGEST_BYTES]: time for at in range(0, len(data), _DIGEST_BYTES)}
        return cls(bytes.fromhex(stored[0]["key"]) if stored else secrets.token_bytes(16), len(stored), until)

    def _digests(self, names: Iterable[bytes]) -> list[bytes]:
        keyed, digests = blake2b(key=self.key, digest_size=_DIGEST_BYTES), []
        for name in names:
            (own := keyed.copy()).update(name)
            digests.append(own.digest())
        return digests

    @cached_property
    def _latest(self) -> int:
        return max(self.until.values(), default=NEVER)

    def times(self, names: Iterable[bytes]) -> Ints:
        """For each id, or each tag, the time before which it is ignored, or NEVER."""
        return np.array([self.until.get(each, NEVER) for each in self._digests(names)], dtype=np.int64)

    def ignored(self, events: pl.DataFrame) -> Mask:
        if not self.until or events.is_empty() or events["timestamp"].to_numpy().min() >= self._latest:
            return np.zeros(events.height, dtype=np.bool_)
        numbers, _ = number_rows(events.select("user_id"))
        sample = np.empty(numbers.max() + 1, dtype=np.int64)
        sample[numbers] = np.arange(events.height)
        until = self.times(events["user_id"].gather(sample).cast(pl.Binary).to_list())
        return np.asarray(events["timestamp"].to_numpy() < until[numbers])

    def record(self, users: pl.Series, until: Ints, tags: Sequence[bytes] = ()) -> dict[str, Any] | None:
        """That of one more request, or None if it would change nothing."""
        digests, times = self._digests(users.cast(pl.Binary).to_list()), until.tolist()
        new = [time > self.until.get(digest, NEVER) for digest, time in zip(digests, times, strict=True)]

        def by_time(listed: list[bytes]) -> dict[str, str]:
            added: dict[int, list[bytes]] = {}
            for digest, time in compress(zip(listed, times, strict=True), new):
                added.setdefault(time, []).append(digest)
            # Sorting hides the order of the request's lines.
            return {str(time): b64encode(b"".join(sorted(some))).decode() for time, some in added.items()}

        tagged = {"tags": by_time(self._digests(tags))} if tags else {}
        return {"key": self.key.hex(), "users": by_time(digests), **tagged} if any(new) else None

    def adding(self, ledger: Ledger, users: pl.Series, until: Ints) -> list[Write]:
        record = self.record(users, until)
        return [entry(erasures_collection(ledger), str(self.requests), record)] if record else []


NO_ERASURES = Erasures(b"", 0, {})
