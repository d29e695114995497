"""One input: a file, an object in a store, or a frame."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol
from urllib.parse import unquote

import polars as pl

from stream_attr.errors import InputError

# The columns that exist only in a file's path, as in day=2026-01-05/.
Partition = Mapping[str, str | None]
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class TableColumn(NamedTuple):
    # Those of structs have dotted names.
    name: str
    # The table says that it is in UTC, whatever a file says.
    is_instant: bool


class Remote(Protocol):
    @property
    def size(self) -> int: ...

    def download(self) -> BinaryIO: ...


@dataclass(frozen=True)
class Source:
    # What messages call it: the name as it was typed or found.
    label: str
    data: Path | Remote | pl.DataFrame
    # The same whichever way the file was named: its resolved path or its URL. None for pipes and frames.
    address: str | None = None
    # Changes whenever the file may have. It is taken before the file is read. None for pipes and frames.
    stamp: str | None = None
    partition: Partition = field(default_factory=dict)
    # What follows # in the name: a workbook's sheet, or a glob for an archive's members.
    part: str | None = None
    # The columns that its lake table has today.
    table_columns: tuple[TableColumn, ...] = ()
    # The values of `partition` that version 0.2 spelled otherwise.
    former_partition: Partition = field(default_factory=dict)

    @cached_property
    def size(self) -> int:
        if isinstance(self.data, pl.DataFrame):
            return int(self.data.estimated_size())
        return self.data.stat().st_size if isinstance(self.data, Path) else self.data.size

    def open(self) -> BinaryIO:
        assert not isinstance(self.data, pl.DataFrame)
        return self.data.open("rb") if isinstance(self.data, Path) else self.data.download()


class FileSystem(Protocol):
    """The local disk, or one bucket."""

    def find(self, name: str) -> list[Source]:
        """The files that a file name, a folder or a glob means, without a folder's hidden ones."""

    def under(self, folder: str) -> list[Source]:
        """Every file in a folder and below it. There are none if the folder does not exist."""

    def has_folder(self, folder: str) -> bool: ...

    def place(self, source: Source) -> str:
        """A file's absolute path or URL. Unlike its address, a link keeps its own name here."""


def is_hidden(name: str) -> bool:
    """Spark and Hadoop leave markers such as _SUCCESS beside their data. _day=5 and site=point.md are partitions."""
    return name.startswith(".") or ("=" not in name and (name.startswith("_") or name.lower().endswith(".md")))


def partition_in_path(place: str) -> Partition:
    pairs = (folder.partition("=") for folder in place.split("/")[:-1] if "=" in folder[1:])
    return {unquote(name): None if value == _HIVE_NULL else unquote(value) for name, _, value in pairs}


@contextmanager
def blaming(source: Source) -> Iterator[None]:
    """Puts the source's name before any error in reading it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source.label}: {error}") from None
    except OSError as error:
        if error.filename is not None and str(error.filename) != str(source.data):
            raise
        raise InputError(f"{source.label}: {error.strerror or error}. Check that the file can be read.") from None
