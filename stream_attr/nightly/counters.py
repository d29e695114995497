"""The budgets and open sums of nightly runs: sorted arrays in memory, and one file between runs.

the number of budgets, 8 bytes | their keys | their values, padded with zeros | the open sums, as JSON
"""

import json
from typing import Self

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128

from stream_attr.core.arrays import Mask
from stream_attr.stepping.counters import KEY_BYTES, SUM, HeldBudgets, table_of

_KEY, _VALUE = np.dtype(f"S{KEY_BYTES}"), np.dtype("S21")


class CounterStore:
    """Expired budgets are dropped in bulk by `apply`, so `scan` shows only the sums."""

    def __init__(self) -> None:
        self._keys, self._values = np.empty(0, _KEY), np.empty(0, _VALUE)
        self._sums: dict[bytes, bytes] = {}

    def get(self, keys: list[bytes]) -> list[bytes | None]:
        if not len(self._keys):
            return [self._sums.get(key) for key in keys]
        wanted = np.array(keys, _KEY)
        places = np.searchsorted(self._keys[:-1], wanted)
        values = np.where(self._keys[places] == wanted, self._values[places], b"").tolist()
        return [value or self._sums.get(key) for key, value in zip(keys, values, strict=True)]

    def scan(self, low: bytes, high: bytes, limit: int | None = None) -> list[tuple[bytes, bytes]]:
        return sorted(item for item in self._sums.items() if low <= item[0] < high)[:limit]

    def apply(self, changes: dict[bytes, bytes | None], swept: bytes, held: HeldBudgets | None) -> None:
        """Takes a step's changes, and drops the budgets below the key `swept` but for those that are `held`."""
        sums = {key: value for key, value in changes.items() if table_of(key) == SUM}
        self._sums = {key: value for key, value in (self._sums | sums).items() if value is not None}
        budgets = {key: value for key, value in changes.items() if key not in sums} if sums else changes
        keys, values = np.array(list(budgets), _KEY), np.array(list(budgets.values()), _VALUE)
        order = np.argsort(keys)
        keys, values = keys[order], values[order]
        places = np.searchsorted(self._keys, keys)
        known = places < len(self._keys)
        known[known] = self._keys[places[known]] == keys[known]
        self._keys = np.insert(self._keys, places[~known], keys[~known])
        self._values = np.insert(self._values, places[~known], values[~known])
        self._values[places[known] + np.cumsum(~known)[known]] = values[known]
        if live := self._place(swept):
            kept = np.arange(len(self._keys)) >= live
            if held:
                kept[self._place(held.prefix) : self._place(held.prefix[:-1] + bytes([held.prefix[-1] + 1]))] = True
            self._keys, self._values = self._keys[kept], self._values[kept]

    @property
    def budget_keys(self) -> NDArray[np.bytes_]:
        return self._keys

    @property
    def budgets_digest(self) -> str:
        digest = xxh3_128(self._keys.data)
        digest.update(self._values.data)
        return digest.hexdigest()

    def drop(self, budgets: Mask) -> int:
        self._keys, self._values = self._keys[~budgets], self._values[~budgets]
        return int(budgets.sum())

    def _place(self, key: bytes) -> int:
        return int(np.searchsorted(self._keys, np.array(key, _KEY)))

    def encode(self) -> bytes:
        sums = json.dumps({key.hex(): value.decode() for key, value in sorted(self._sums.items())})
        return b"".join((len(self._keys).to_bytes(8, "little"), self._keys.data, self._values.data, sums.encode()))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        store, count = cls(), int.from_bytes(data[:8], "little")
        store._keys = np.frombuffer(data, _KEY, count, 8)
        store._values = np.frombuffer(data, _VALUE, count, 8 + store._keys.nbytes)
        sums = json.loads(data[8 + store._keys.nbytes + store._values.nbytes :])
        store._sums = {bytes.fromhex(key): value.encode() for key, value in sums.items()}
        return store
