"""Keeps the cells of a long history in a temporary file, so that one owner's can be read back without the others'."""

from collections.abc import Hashable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.reports.spool import ScratchFile

_BATCH_BYTES = 8 << 20
Name = TypeVar("Name", bound=Hashable)


class _Block(NamedTuple):
    offset: int
    size: int
    dtype: np.dtype[np.void]


class CellSpool(Generic[Name]):
    def __init__(self) -> None:
        self._file = ScratchFile()
        self._blocks: dict[int, dict[Name, list[_Block]]] = {}

    def close(self) -> None:
        self._file.close()

    def write(self, name: Name, owners: Ints, records: pl.DataFrame) -> None:
        """`owners` has a number for each record."""
        order = np.argsort(owners, kind="stable")
        packed = records[order].to_numpy(structured=True)
        offset, _ = self._file.put(packed.tobytes())
        sizes = np.bincount(owners) * packed.itemsize
        for owner in np.flatnonzero(sizes).tolist():
            size = int(sizes[owner])
            self._blocks.setdefault(owner, {}).setdefault(name, []).append(_Block(offset, size, packed.dtype))
            offset += size

    def names(self, owner: int) -> list[Name]:
        return list(self._blocks.get(owner, ()))

    def read(self, owner: int, name: Name) -> Iterator[np.ndarray[tuple[int], np.dtype[np.void]]]:
        """The records in the order in which they were written, with small blocks joined."""
        blocks, batch = self._blocks[owner][name], bytearray()
        for block, following in zip(blocks, [*blocks[1:], None], strict=True):
            batch += self._file.get(block.offset, block.size)
            if following is None or following.dtype != block.dtype or len(batch) > _BATCH_BYTES:
                yield np.frombuffer(batch, block.dtype)
                batch = bytearray()
