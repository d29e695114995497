"""What a format provides, and what it is given."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from stream_attr.config.file_format import FileFormat
from stream_attr.core.arrays import Ints
from stream_attr.events.formats.byte_search import count_sign
from stream_attr.events.sources.compression import read_chunks
from stream_attr.events.sources.source import TableColumn
from stream_attr.events.sources.text import as_utf8
from stream_attr.events.table import Request, Table


@dataclass(frozen=True)
class Wanted:
    request: Request
    settings: FileFormat
    # The names of the columns, for a delimited file that does not list them.
    header: Sequence[str] | None = None
    # Whether a delimited file's tables should hold its other columns too, under their own names.
    every_column: bool = False
    # The columns of the table that the file belongs to. One that the file lacks is null in it.
    table_columns: tuple[TableColumn, ...] = ()
    # Whether rows that are sent on must spell their ids as version 0.2 did.
    former_ids: bool = False


class Piece(NamedTuple):
    """A table that is yet to be parsed, on any thread."""

    parse: Callable[[], Table]
    # How much of the source has been read, from 0 to 1.
    progress: float = 0
    # Lines before the table that no other table covers.
    skipped: int = 0
    # The columns, for formats that list them.
    header: Sequence[str] | None = None
    # Its original rows are not JSON.
    delimited: bool = False
    # The archive's member that it comes from. Lines count from 1 again in each.
    member: str = ""


class Bundle(NamedTuple):
    """Several small files as one table, which spares each the fixed costs of parsing and mapping."""

    piece: Piece
    table: Table
    # File n has the lines from `edges[n]` to `edges[n + 1]`. `piece.skipped` lines come before them in each file.
    edges: Ints


class OpenFile:
    """A file, or an archive's member, as bytes and as text."""

    def __init__(
        self,
        name: str,
        open_stream: Callable[[], BinaryIO],
        size: int,
        wanted: Wanted,
        path: Path | None = None,
        part: str | None = None,
    ) -> None:
        self._open_stream, self.size, self.wanted, self.path, self.part = open_stream, size, wanted, path, part
        self.suffixes = name.rpartition("/")[2].lower().split(".")[1:][-2:]
        self._rest: Iterator[bytes] | None = None
        # A library that is given the path needs no stream.
        with path.open("rb", buffering=0) if path else nullcontext(self.stream) as start:
            self.magic = start.read(8)

    @cached_property
    def stream(self) -> BinaryIO:
        """Its position is anywhere."""
        return self._open_stream()

    def close(self) -> None:
        if "stream" in self.__dict__:
            self.stream.close()

    def _decode(self) -> Iterator[bytes]:
        return as_utf8(read_chunks(self.stream), self.wanted.settings.encoding, headerless=bool(self.wanted.header))

    @cached_property
    def head(self) -> bytes:
        """The first chunk of the text."""
        self._rest = self._decode()
        return next(self._rest, b"")

    @cached_property
    def is_all_head(self) -> bool:
        if not self.head or self._rest is None:
            return not self.head
        following = list(islice(filter(None, self._rest), 1))
        self._rest = chain(following, self._rest)
        return not following

    def chunks(self) -> Iterator[bytes]:
        """The whole text in UTF-8, from its start each time."""
        head, rest, self._rest = self.head, self._rest, None
        if self.__dict__.get("is_all_head"):
            return iter([head])
        return self._decode() if rest is None else chain([head], rest)

    @property
    def bytes_held(self) -> int:
        return len(self.head) if "head" in self.__dict__ else self.size

    def progress(self) -> float:
        return min(self.stream.tell() / max(self.size, 1), 1)


class Format(NamedTuple):
    recognises: Callable[[OpenFile], bool]
    pieces: Callable[[OpenFile], Iterator[Piece]]
    # Optional. Small files with equal keys are given to `bundle`, which returns None if they must be read apart.
    bundle_key: Callable[[OpenFile], Hashable | None] = lambda file: None
    bundle: Callable[[Sequence[OpenFile]], Bundle | None] = lambda files: None
    # Roughly how many bytes a bundle holds for each byte that its files do.
    expansion: int = 1


def join_texts(texts: Sequence[bytes]) -> tuple[bytes, Ints]:
    """One block of whole lines, and the line at which each text starts."""
    whole = [text if text.endswith(b"\n") or not text else text + b"\n" for text in texts]
    return b"".join(whole), np.cumsum([0, *(count_sign(text, "\n") for text in whole)])
