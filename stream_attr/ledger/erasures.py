"""The users who were erased, kept in the ledger so that neither an old file nor a lost state brings them back.

An erased user's events are ignored if they are dated before a stored time, the end of an epoch. To the guarantee, that
is a user whose log stopped. Only a keyed digest of each id is stored:

    erasures:<name>   number of the request  →  the key, and for each time the digests of its users
"""

import secrets
from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import blake2b
from typing import Self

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


def epoch_ends(period: Period, instants: Ints) -> Ints:
    """When the budgets that are in use at each instant renew."""
    if period.epochs is None:
        return np.full(len(instants), FOREVER)
    return period.epochs.edges(period.epoch_numbers(np.maximum(instants, period.start)) + 1)


@dataclass(frozen=True, eq=False)
class Erasures:
    key: bytes
    # How many requests the ledger has.
    requests: int
    # By digest, the time before which that user's events are ignored.
    until: Mapping[bytes, int]

    @classmethod
    def read(cls, ledger: Ledger, oldest: int = NEVER) -> Self:
        """Leaves out those who cannot have an ignored event at or after `oldest`."""
        stored = [records.decode(data) for data in ledger.entries.store.items(erasures_collection(ledger)).values()]
        until: dict[bytes, int] = {}
        for time, text in sorted((int(time), text) for each in stored for time, text in each["users"].items()):
            data = b64decode(text) if time > oldest else b""
            until |= {data[at : at + _DIGEST_BYTES]: time for at in range(0, len(data), _DIGEST_BYTES)}
        return cls(bytes.fromhex(stored[0]["key"]) if stored else secrets.token_bytes(16), len(stored), until)

    def _digests(self, users: pl.Series) -> list[bytes]:
        keyed, digests = blake2b(key=self.key, digest_size=_DIGEST_BYTES), []
        for user in users.cast(pl.Binary).to_list():
            (own := keyed.copy()).update(user)
            digests.append(own.digest())
        return digests

    def ignored(self, events: pl.DataFrame) -> Mask:
        if not self.until or events.is_empty():
            return np.zeros(events.height, dtype=np.bool_)
        numbers, _ = number_rows(events.select("user_id"))
        sample = np.empty(numbers.max() + 1, dtype=np.int64)
        sample[numbers] = np.arange(events.height)
        until = np.array([self.until.get(each, NEVER) for each in self._digests(events["user_id"].gather(sample))])
        return np.asarray(events["timestamp"].to_numpy() < until[numbers])

    def adding(self, ledger: Ledger, users: pl.Series, until: Ints) -> list[Write]:
        """The record of one more request, or none if it would change nothing."""
        added: dict[int, list[bytes]] = {}
        for digest, time in zip(self._digests(users), until.tolist(), strict=True):
            if time > self.until.get(digest, NEVER):
                added.setdefault(time, []).append(digest)
        # Sorting hides the order of the request's lines.
        texts = {str(time): b64encode(b"".join(sorted(digests))).decode() for time, digests in added.items()}
        record = {"key": self.key.hex(), "users": texts}
        return [entry(erasures_collection(ledger), str(self.requests), record)] if added else []


NO_ERASURES = Erasures(b"", 0, {})
