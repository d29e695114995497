"""Tells a source's format, and cuts it into tables that can be parsed side by side."""

import io
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import polars as pl

from stream_attr.config.inputs import InputSettings
from stream_attr.errors import InputError
from stream_attr.events.formats.archive import zip_format
from stream_attr.events.formats.avro_file import AVRO
from stream_attr.events.formats.columnar import scan_pieces
from stream_attr.events.formats.delimited.file import DELIMITED
from stream_attr.events.formats.format import Bundle, Format, OpenFile, Piece, Wanted
from stream_attr.events.formats.json.file import JSON
from stream_attr.events.formats.parquet import PARQUET
from stream_attr.events.formats.partition import add_path_columns, header_with_path, with_words, without_path
from stream_attr.events.formats.unreadable import EMPTY, UNREADABLE
from stream_attr.events.formats.workbook.file import WORKBOOK
from stream_attr.events.sources.source import Source, blaming
from stream_attr.events.table import Request, Table

__all__ = ["Input", "Piece", "Source", "blaming", "read_bundle", "read_pieces"]
ZIP: Format = zip_format(lambda member: _format_of(member, skipping=ZIP).pieces(member))
# The first that recognises a file reads it. Those that go by its first bytes come before those that read its text.
FORMATS: tuple[Format, ...] = (
    PARQUET,
    AVRO,
    WORKBOOK,
    ZIP,
    UNREADABLE,
    EMPTY,
    JSON,
    DELIMITED,
)
# A file up to this size may be read together with its neighbours.
SMALL_FILE_BYTES = 4 << 20


def _format_of(file: OpenFile, skipping: Format | None = None) -> Format:
    return next(each for each in FORMATS if each is not skipping and each.recognises(file))


def _open(source: Source) -> BinaryIO:
    if source.size > SMALL_FILE_BYTES:
        return source.open()
    # Thousands of small files may wait for their turn, and each would hold a descriptor.
    with source.open() as stream:
        return io.BytesIO(stream.read())


class Input:
    """A source with what is wanted of it. It opens its file when first asked, and keeps it until it is closed."""

    def __init__(self, source: Source, request: Request, settings: InputSettings, every_column: bool = False) -> None:
        source = with_words(source, settings.from_path) if settings.from_path else source
        self.source, self.request = source, request
        self._wanted = Wanted(
            without_path(request, source.partition),
            settings.file_format,
            settings.header,
            every_column,
            source.table_columns,
            settings.keeps_former_ids,
        )

    @cached_property
    def file(self) -> OpenFile:
        source = self.source
        name, path = (
            source.label.removesuffix(f"#{source.part}"),
            source.data if isinstance(source.data, Path) else None,
        )
        return OpenFile(name, partial(_open, source), source.size, self._wanted, path, source.part)

    @cached_property
    def format(self) -> Format:
        return _format_of(self.file)

    def prepare(self) -> Hashable | None:
        """Reads the start of the file, on any thread. Inputs that get the same key may go to `read_bundle`."""
        if isinstance(self.source.data, pl.DataFrame):
            return None
        found = self.format
        key = found.bundle_key(self.file) if self.source.size <= SMALL_FILE_BYTES else None
        return None if key is None else (found, key, tuple(self.source.partition))

    @property
    def bytes_held(self) -> int:
        """A measure of the work in a prepared input."""
        return self.file.bytes_held * self.format.expansion if "file" in self.__dict__ else self.source.size

    def pieces(self) -> Iterator[Piece]:
        if isinstance(self.source.data, pl.DataFrame):
            yield from scan_pieces(self.source.data.lazy(), self._wanted)
            return
        for piece in self.format.pieces(self.file):
            if self.source.partition:
                piece = header_with_path(piece._replace(parse=partial(self._with_path, piece)), self.source.partition)
            yield piece

    def _with_path(self, piece: Piece) -> Table:
        source = self.source
        if self._wanted.every_column and self._wanted.former_ids:
            source = replace(source, partition={**source.partition, **source.former_partition})
        return add_path_columns(piece.parse(), piece, [source], None, self.request, self._wanted.every_column)

    def close(self) -> None:
        if file := self.__dict__.pop("file", None):
            file.close()


def read_pieces(
    source: Source, request: Request, settings: InputSettings, *, every_column: bool = False
) -> Iterator[Piece]:
    """With `every_column`, a table holds all that is needed to send its rows on: other columns, and the path's."""
    opened = Input(source, request, settings, every_column)
    try:
        yield from opened.pieces()
    finally:
        opened.close()


def read_bundle(inputs: Sequence[Input]) -> Bundle | None:
    """None if the files must be read one by one. That includes any error, which will then name its file."""
    try:
        bundle = inputs[0].format.bundle([each.file for each in inputs])
    except (InputError, OSError):
        return None
    if bundle is None or not (partition := inputs[0].source.partition):
        return bundle
    piece, table, edges = bundle
    files = np.searchsorted(edges, table.starts(), side="right") - 1
    table = add_path_columns(table, piece, [each.source for each in inputs], files, inputs[0].request, False)
    return Bundle(header_with_path(piece, partition), table, edges)
