"""The budgets and open sums of nightly runs: sorted arrays in memory, and one file between runs.

the number of budgets, 8 bytes | their keys | their values, padded with zeros | the open sums, as JSON

A job that measures audiences has budgets for everyone who saw an ad. A file that large stays on disk, and the arrays
hold only what has changed since.
"""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128

from stream_attr.core.arrays import Mask
from stream_attr.nightly.folder import StateFolder, StoredFile
from stream_attr.stepping.counters import FIRST_KEY, KEY_BYTES, SUM, HeldBudgets, table_of

_KEY, _VALUE = np.dtype(f"S{KEY_BYTES}"), np.dtype("S21")
_COUNT_BYTES = 8
_MOST_BYTES_IN_MEMORY = 96 << 20
# Of a file on disk, the first key of each block is in memory. A chunk is a whole number of blocks.
_BLOCK, _CHUNK = 32, 1 << 18
Texts = NDArray[np.bytes_]


class _BudgetFile:
    """Read in pieces and not mapped, since the pages of a mapping would count as the process's memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            self.count = int.from_bytes(file.read(_COUNT_BYTES), "little")
            self._values_at = _COUNT_BYTES + self.count * _KEY.itemsize
            file.seek(self._values_at + self.count * _VALUE.itemsize)
            self.sums = file.read()
        self._firsts = np.concatenate([np.empty(0, _KEY), *(keys[::_BLOCK].copy() for keys, _ in self.chunks())])

    def chunks(self) -> Iterator[tuple[Texts, Texts]]:
        for low in range(0, self.count, _CHUNK):
            count = min(_CHUNK, self.count - low)
            keys = np.fromfile(self._path, _KEY, count, offset=_COUNT_BYTES + low * _KEY.itemsize)
            yield keys, np.fromfile(self._path, _VALUE, count, offset=self._values_at + low * _VALUE.itemsize)

    def get(self, wanted: Texts) -> Texts:
        """Empty for a key that it lacks."""
        starts = (np.searchsorted(self._firsts, wanted, side="right") - 1).clip(0) * _BLOCK
        # The last block is read from further back, so that it has no values in it.
        width, values = min(_BLOCK, self.count), np.zeros(len(wanted), _VALUE)
        starts = starts.clip(max=self.count - width)
        with self._path.open("rb", buffering=0) as file:

            def read(offsets: NDArray[np.intp], size: int) -> bytes:
                descriptor = file.fileno()
                return b"".join([os.pread(descriptor, size, offset) for offset in offsets.tolist()])

            for low in range(0, len(wanted) if width else 0, _CHUNK // _BLOCK):
                some = slice(low, low + _CHUNK // _BLOCK)
                blocks = np.frombuffer(read(_COUNT_BYTES + starts[some] * _KEY.itemsize, width * _KEY.itemsize), _KEY)
                rows, places = np.nonzero(blocks.reshape(-1, width) == wanted[some, None])
                offsets = self._values_at + (starts[some][rows] + places) * _VALUE.itemsize
                values[rows + low] = np.frombuffer(read(offsets, _VALUE.itemsize), _VALUE)
        return values


class CounterStore:
    """Expired budgets are dropped in bulk by `apply`, so `scan` shows only the sums."""

    def __init__(self) -> None:
        self._keys, self._values = np.empty(0, _KEY), np.empty(0, _VALUE)
        self._sums: dict[bytes, bytes] = {}
        self._file: _BudgetFile | None = None
        # As last applied. They say which of the file's budgets have been dropped.
        self._swept = FIRST_KEY
        self._held: HeldBudgets | None = None

    @classmethod
    def open(cls, folder: StateFolder, file: StoredFile | None) -> Self:
        if file is None:
            return cls()
        store, path = cls(), folder.locate(file.name)
        if not path.is_file() or path.stat().st_size <= _MOST_BYTES_IN_MEMORY:
            return cls.decode(folder.get(file))
        folder.verify(file)
        store._file = _BudgetFile(path)
        store._sums = _decode_sums(store._file.sums)
        return store

    def get(self, keys: list[bytes]) -> list[bytes | None]:
        wanted, values = np.array(keys, _KEY), np.zeros(len(keys), _VALUE)
        if len(self._keys):
            places = np.searchsorted(self._keys[:-1], wanted)
            values = np.where(self._keys[places] == wanted, self._values[places], values)
        if self._file:
            unchanged = (values == b"") & self._live(wanted)
            values[unchanged] = self._file.get(wanted[unchanged])
        return [value or self._sums.get(key) for key, value in zip(keys, values.tolist(), strict=True)]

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
        if len(self._keys):
            keys, values = _updated(self._keys, self._values, keys, values)
        self._swept, self._held = swept, held
        self._keys, self._values = self._only_live(keys, values)

    def _live(self, keys: Texts) -> Mask:
        live = keys >= np.array(self._swept, _KEY)
        if self._held:
            prefix = self._held.prefix
            live |= (keys >= np.array(prefix, _KEY)) & (keys < np.array(prefix[:-1] + bytes([prefix[-1] + 1]), _KEY))
        return np.asarray(live)

    def _only_live(self, keys: Texts, values: Texts) -> tuple[Texts, Texts]:
        """Of sorted keys."""
        if not np.searchsorted(keys, np.array(self._swept, _KEY)):
            return keys, values
        live = self._live(keys)
        return keys[live], values[live]

    @property
    def budget_keys(self) -> Texts:
        """Of a store that was decoded, as is `drop`."""
        return self._keys

    @property
    def budgets_digest(self) -> str:
        digests = xxh3_128(), xxh3_128()
        for chunk in self._budgets():
            for digest, column in zip(digests, chunk, strict=True):
                digest.update(column.view(np.uint8).data)
        return "".join(digest.hexdigest() for digest in digests)

    def drop(self, budgets: Mask) -> int:
        self._keys, self._values = self._keys[~budgets], self._values[~budgets]
        return int(budgets.sum())

    def _budgets(self) -> Iterator[tuple[Texts, Texts]]:
        """All of them in order, a chunk at a time."""
        low = 0
        for keys, values in self._file.chunks() if self._file else ():
            high = int(np.searchsorted(self._keys, keys[-1:], side="right")[0])
            yield _updated(*self._only_live(keys, values), self._keys[low:high], self._values[low:high])
            low = high
        yield self._keys[low:], self._values[low:]

    def pieces(self) -> Iterator[bytes | memoryview]:
        """The file, piece by piece."""
        yield sum(len(keys) for keys, _ in self._budgets()).to_bytes(_COUNT_BYTES, "little")
        for column in (0, 1):
            yield from (chunk[column].view(np.uint8).data for chunk in self._budgets())
        yield json.dumps({key.hex(): value.decode() for key, value in sorted(self._sums.items())}).encode()

    def encode(self) -> bytes:
        return b"".join(self.pieces())

    @classmethod
    def decode(cls, data: bytes) -> Self:
        store, count = cls(), int.from_bytes(data[:_COUNT_BYTES], "little")
        store._keys = np.frombuffer(data, _KEY, count, _COUNT_BYTES)
        store._values = np.frombuffer(data, _VALUE, count, _COUNT_BYTES + store._keys.nbytes)
        store._sums = _decode_sums(data[_COUNT_BYTES + store._keys.nbytes + store._values.nbytes :])
        return store


def _updated(keys: Texts, values: Texts, changed_keys: Texts, changed_values: Texts) -> tuple[Texts, Texts]:
    """Both sets of keys are sorted."""
    places = np.searchsorted(keys, changed_keys)
    known = places < len(keys)
    known[known] = keys[places[known]] == changed_keys[known]
    values = np.insert(values, places[~known], changed_values[~known])
    values[places[known] + np.cumsum(~known)[known]] = changed_values[known]
    return np.insert(keys, places[~known], changed_keys[~known]), values


def _decode_sums(text: bytes) -> dict[bytes, bytes]:
    return {bytes.fromhex(key): value.encode() for key, value in json.loads(text).items()}
