"""A shard's spent budgets and open sums. Keys sort by when they expire, so expiring them is a scan from the front.

    c  expiry, type, digest of the name  →  format, then numbers and text

The compacted state topic holds the same keys and values.
"""

import struct
from collections.abc import Sequence
from hashlib import blake2b
from itertools import compress
from typing import NamedTuple, Protocol

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.core.columns import json_string
from stream_attr.release.totals import TOTALS

FIRST_KEY = b"c"
BUDGET, USER_CREDIT, SUM = b"b", b"u", b"s"
KEY_BYTES = 26
_BIAS = 2**62
_VERSION = b"1 "


class KeyValueReader(Protocol):
    """Keys in the order of their bytes."""

    def get(self, keys: list[bytes]) -> list[bytes | None]: ...

    def scan(self, low: bytes, high: bytes, limit: int | None = None) -> list[tuple[bytes, bytes]]: ...


class Sweep(NamedTuple):
    # The sums of windows that have closed.
    totals: pl.DataFrame
    # Every key below this is gone.
    edge: bytes
    # Everything that expires up to this instant is gone.
    through: int
    finished: bool


class HeldBudgets(NamedTuple):
    """Budgets that are filed under `expiry` but last `until` a later instant, because the end was moved."""

    expiry: int
    until: int

    @property
    def prefix(self) -> bytes:
        return _edge_after(self.expiry - 1) + BUDGET

    def expired_ranges(self, swept: bytes) -> list[tuple[bytes, bytes]]:
        """The keys that a store may drop in bulk. A sweep passes over these budgets, and later deletes each."""
        if self.until <= self.expiry or swept <= self.prefix:
            return [(FIRST_KEY, swept)]
        following = self.prefix + b"\xff" * 17
        return [(FIRST_KEY, self.prefix), (following, max(following, swept))]


def table_of(key: bytes) -> bytes:
    return key[9:10]


def _edge_after(instant: int) -> bytes:
    return struct.pack(">cQ", FIRST_KEY, instant + 1 + _BIAS)


def _keys(table: bytes, names: pl.DataFrame, expiry: Ints) -> list[bytes]:
    if names.is_empty():
        return []
    parts = [json_string(pl.col(name).cast(pl.String)) for name in names.columns]
    spelled = names.select(pl.concat_str(parts).cast(pl.Binary)).to_series().to_list()
    return [
        struct.pack(">cQc", FIRST_KEY, expires, table) + blake2b(name, digest_size=16).digest()
        for expires, name in zip((expiry + _BIAS).tolist(), spelled, strict=True)
    ]


class Counters:
    """One step's view. Its `changes` reach the store only once they are committed."""

    def __init__(self, store: KeyValueReader, done: int, held: HeldBudgets) -> None:
        self._store, self._held = store, held
        # What expires by then is of no use to any later step, and is not stored.
        self._done = done
        # What the store holds, and then what this step has made of it. A late event has a user attributed in several
        # rounds, and each must see what the others spent, even of a budget that expires with the step.
        self._current: dict[bytes, bytes | None] = {}
        self.changes: dict[bytes, bytes | None] = {}

    def _values(self, keys: list[bytes]) -> list[bytes | None]:
        unread = sorted(set(keys).difference(self._current))
        self._current.update(zip(unread, self._store.get(unread), strict=True))
        return [self._current[key] for key in keys]

    def read(self, table: bytes, names: pl.DataFrame, expiry: Ints) -> Ints:
        values = self._values(_keys(table, names, expiry))
        return np.array([int(value.removeprefix(_VERSION)) if value else 0 for value in values], dtype=np.int64)

    def add(self, table: bytes, names: pl.DataFrame, expiry: Ints, amounts: Ints) -> None:
        lasting = expiry > self._done
        if table == BUDGET and self._held.until > self._done:
            lasting |= expiry == self._held.expiry
        keys = _keys(table, names, expiry)
        for key, value, amount in zip(keys, self._values(keys), amounts.tolist(), strict=True):
            self._current[key] = _VERSION + b"%d" % (amount + (int(value.removeprefix(_VERSION)) if value else 0))
        self.changes.update((key, self._current[key]) for key in compress(keys, lasting.tolist()))

    def add_sums(self, totals: pl.DataFrame, window_ends: Ints) -> pl.DataFrame:
        """Returns the totals whose window closes in this very step."""
        lasting = window_ends > self._done
        kept = totals.filter(lasting)
        keys = _keys(SUM, kept.select("query", "key"), window_ends[lasting])
        for key, value, (query, window, cell, total, credit) in zip(
            keys, self._values(keys), kept.iter_rows(), strict=True
        ):
            if value:
                *_, earlier_total, earlier_credit = _read_sum(value)
                total, credit = total + earlier_total, credit + earlier_credit
            summed = _VERSION + b"%d %d %d %d %s" % (query, window, total, credit, cell.encode())
            self.changes[key] = self._current[key] = summed
        return totals.filter(~lasting)

    def sweep(self, edge: bytes, limit: int) -> Sweep:
        expired = self._store.scan(edge, _edge_after(self._done), limit)
        held = self._held.prefix
        if self._held.until > self._done:
            self.changes.update((key, None) for key, _ in expired if not key.startswith(held))
        else:
            passed = self._store.scan(held, held + b"\xff" * 17, limit) if self._held.until > self._held.expiry else []
            self.changes.update((key, None) for key, _ in (*expired, *passed))
        totals = _totals([value for key, value in expired if table_of(key) == SUM])
        if len(expired) < limit:
            return Sweep(totals, max(edge, _edge_after(self._done)), self._done, True)
        last = expired[-1][0]
        return Sweep(totals, last + b"\0", struct.unpack_from(">Q", last, 1)[0] - _BIAS - 1, False)


def _read_sum(value: bytes) -> tuple[int, int, str, int, int]:
    query, window, total, credit, cell = value.removeprefix(_VERSION).split(b" ", 4)
    return int(query), int(window), cell.decode(), int(total), int(credit)


def _totals(values: Sequence[bytes]) -> pl.DataFrame:
    return pl.DataFrame([_read_sum(value) for value in values], schema=TOTALS, orient="row")
