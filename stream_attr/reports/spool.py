"""Holds each owner's table while the history is read. A file's columns are known only after its last row."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from threading import Lock

import polars as pl

from stream_attr.errors import naming
from stream_attr.reports.keys import fields_by_owner

# A text file has one of these columns only if it is true of some row.
MARKS = ("leaves_out_keys", "not_distinct", "incomplete")
_BATCH_ROWS = 100_000
_MOST_BYTES_IN_MEMORY = 32 << 20


class ScratchFile:
    """A temporary file that threads share. It has no name, so a killed run leaves no exact rows behind."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY), Lock()  # noqa: SIM115

    def put(self, data: bytes) -> tuple[int, int]:
        """Returns the place and the size of the data."""
        with self._lock, naming(tempfile.gettempdir()):
            return self._file.seek(0, os.SEEK_END), self._file.write(data)

    def get(self, place: int, size: int) -> bytes:
        with self._lock, naming(tempfile.gettempdir()):
            self._file.seek(place)
            return self._file.read(size)

    def close(self) -> None:
        # Closing writes out the buffer, which nobody will read.
        with suppress(OSError):
            self._file.close()


@dataclass
class Table:
    """One owner's rows."""

    _file: ScratchFile
    _empty: pl.DataFrame
    height: int = 0
    # All its key fields, in the order in which they first occur.
    fields: list[str] = field(default_factory=list)
    _marks: set[str] = field(default_factory=set)
    # The place and the size of each part in the file.
    _parts: list[tuple[int, int]] = field(default_factory=list)

    def add(self, rows: pl.DataFrame, fields: list[str], marks: set[str]) -> None:
        self._parts.append(self._file.put(rows.write_ipc_stream(None, compression="lz4").getvalue()))
        self.height += rows.height
        self.fields += [name for name in fields if name not in self.fields]
        self._marks |= marks

    def frames(self, *, all_marks: bool = False) -> Iterator[pl.DataFrame]:
        """At least one, so that a table without rows has its columns."""
        unused = [] if all_marks else [name for name in MARKS if name in self._empty and name not in self._marks]
        batch, height = [self._empty], 0
        for place, size in self._parts:
            if height >= _BATCH_ROWS:
                yield pl.concat(batch, rechunk=True).drop(unused)
                batch, height = [], 0
            batch.append(pl.read_ipc_stream(self._file.get(place, size)))
            height += batch[-1].height
        yield pl.concat(batch, rechunk=True).drop(unused)


class Spool:
    def __init__(self) -> None:
        self._file = ScratchFile()
        self._tables: dict[str, Table] = {}
        self._empty = pl.DataFrame()

    def add(self, rows: pl.DataFrame) -> None:
        """`rows` has an `owner`. All rows that are added must have the same columns."""
        self._empty, fields = rows.drop("owner").clear(), fields_by_owner(rows)
        marked = {name: set(rows["owner"].filter(rows[name]).unique()) for name in MARKS if name in rows}
        for (owner,), own in rows.partition_by("owner", as_dict=True, include_key=False).items():
            table = self._tables.setdefault(owner, Table(self._file, self._empty))
            table.add(own, fields[owner], {name for name, owners in marked.items() if owner in owners})

    def table(self, owner: str = "") -> Table:
        return self._tables.get(owner) or Table(self._file, self._empty)

    def close(self) -> None:
        self._file.close()
