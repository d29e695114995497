"""The counters of a running measurement: what units have spent, and the sums of windows that are still open.

Every counter is filed under the instant at which it expires, and keys sort by that instant. A *sweep* therefore finds
the expired counters by a scan from the front. An expired sum is a closed window's total, and an expired budget is
deleted.

    c  expiry, table, digest of the counter's name  →  format, then numbers and text

The digest of a user's counter begins with a *tag*, a digest of the user's id alone, by which an erasure finds it. A
measurement that began before version 0.3 has no tags, since its stored keys cannot be changed. The counters of a
query's own budget are all newer than that, so they always have one.

The table BUDGET lasts for an epoch, and USER_CREDIT and SUM last for a window. A stream's compacted state topic holds
the same keys and values.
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
from stream_attr.release.event_batch import OWN_BUDGET
from stream_attr.release.totals import TOTALS

FIRST_KEY = b"c"
BUDGET, USER_CREDIT, SUM = b"b", b"u", b"s"
KEY_BYTES = 26
TAG = slice(10, 19)
_BIAS = 2**62
_VERSION = b"1 "


class KeyValueReader(Protocol):
    """Where the committed counters are. A scan gives keys in the order of their bytes."""

    def get(self, keys: list[bytes]) -> list[bytes | None]: ...

    def scan(self, low: bytes, high: bytes, limit: int | None = None) -> list[tuple[bytes, bytes]]: ...


class Sweep(NamedTuple):
    # The sums of windows that have closed.
    totals: pl.DataFrame
    # The sweep has deleted every key below this one.
    edge: bytes
    # The sweep has deleted every counter that expires up to this instant.
    through: int
    # False if the sweep stopped at its limit, with expired counters left.
    finished: bool


class HeldBudgets(NamedTuple):
    """The budgets of the epoch in which the measurement was first meant to end.

    They are filed under that first end, `expiry`. If release.end has since moved, they must last `until` a later
    instant. Filing them anew would be a chance to lose one, so sweeps pass over them until then.
    """

    expiry: int
    until: int

    @property
    def prefix(self) -> bytes:
        return _edge_after(self.expiry - 1) + BUDGET

    def expired_ranges(self, swept: bytes) -> list[tuple[bytes, bytes]]:
        """The ranges of keys below `swept` that a store may drop in bulk: all but those of the held budgets."""
        if self.until <= self.expiry or swept <= self.prefix:
            return [(FIRST_KEY, swept)]
        following = self.prefix + b"\xff" * 17
        return [(FIRST_KEY, self.prefix), (following, max(following, swept))]


def table_of(key: bytes) -> bytes:
    return key[9:10]


def _edge_after(instant: int) -> bytes:
    return struct.pack(">cQ", FIRST_KEY, instant + 1 + _BIAS)


def user_tags(users: pl.Series) -> list[bytes]:
    return [blake2b(user, digest_size=TAG.stop - TAG.start).digest() for user in users.cast(pl.Binary).to_list()]


def counter_keys(table: bytes, names: pl.DataFrame, expiry: Ints, *, tagged: bool) -> list[bytes]:
    if names.is_empty():
        return []
    parts = [json_string(pl.col(name).cast(pl.String)) for name in names.columns]
    spelled = names.select(pl.concat_str(parts).cast(pl.Binary)).to_series().to_list()
    tagged = tagged or OWN_BUDGET in names.columns
    tags = user_tags(names["user_id"]) if tagged else [b""] * names.height
    size = KEY_BYTES - (TAG.stop if tagged else TAG.start)
    return [
        struct.pack(">cQc", FIRST_KEY, expires, table) + tag + blake2b(name, digest_size=size).digest()
        for expires, tag, name in zip((expiry + _BIAS).tolist(), tags, spelled, strict=True)
    ]


class Counters:
    """The counters as one step sees them. Its `changes` reach the store only once they are committed."""

    def __init__(self, store: KeyValueReader, done: int, held: HeldBudgets, *, tagged: bool) -> None:
        self._store, self._held, self._tagged = store, held, tagged
        # The instant at which the step ends. No later step needs a counter that expires by then, so none is stored.
        self._done = done
        # Each counter that the step has read, with the step's additions. After a late event, a user is attributed in
        # several rounds. Each round must see what earlier ones spent, even of a budget that expires with the step.
        self._current: dict[bytes, bytes | None] = {}
        self.changes: dict[bytes, bytes | None] = {}
        # Whether the step has added to a counter that expires with it, and so is not among the changes.
        self._has_unstored = False

    def forget_reads(self) -> None:
        """Frees what can be read again from the store and the changes."""
        if not self._has_unstored:
            self._current = {}

    def _values(self, keys: list[bytes]) -> list[bytes | None]:
        unread = sorted(set(keys).difference(self._current))
        self._current.update(zip(unread, self._store.get(unread), strict=True))
        self._current.update((key, self.changes[key]) for key in self.changes.keys() & unread)
        return [self._current[key] for key in keys]

    def read(self, table: bytes, names: pl.DataFrame, expiry: Ints) -> Ints:
        values = self._values(counter_keys(table, names, expiry, tagged=self._tagged))
        return np.array([int(value.removeprefix(_VERSION)) if value else 0 for value in values], dtype=np.int64)

    def add(self, table: bytes, names: pl.DataFrame, expiry: Ints, amounts: Ints) -> None:
        lasting = expiry > self._done
        if table == BUDGET and self._held.until > self._done:
            lasting |= expiry == self._held.expiry
        keys = counter_keys(table, names, expiry, tagged=self._tagged)
        for key, value, amount in zip(keys, self._values(keys), amounts.tolist(), strict=True):
            self._current[key] = _VERSION + b"%d" % (amount + (int(value.removeprefix(_VERSION)) if value else 0))
        self._has_unstored |= not lasting.all()
        self.changes.update((key, self._current[key]) for key in compress(keys, lasting.tolist()))

    def add_sums(self, totals: pl.DataFrame, window_ends: Ints) -> pl.DataFrame:
        """Adds to the sums of open windows. Returns the other totals, whose windows close with this step."""
        lasting = window_ends > self._done
        kept = totals.filter(lasting)
        keys = counter_keys(SUM, kept.select("query", "key"), window_ends[lasting], tagged=False)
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
        """Deletes up to `limit` expired counters, from the key `edge` at which the last sweep stopped."""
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
