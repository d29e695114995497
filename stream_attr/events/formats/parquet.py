"""Parquet, through Polars."""

import os
import shutil
import tempfile
from collections.abc import Hashable, Iterator, Sequence
from contextlib import nullcontext
from typing import BinaryIO, cast

import numpy as np
import polars as pl

from stream_attr.errors import InputError
from stream_attr.events.formats import columnar
from stream_attr.events.formats.format import Bundle, Format, OpenFile, Piece
from stream_attr.events.formats.parquet_footer import Footer, read_footer

_MAGIC = b"PAR1"
_FILE = "\0file"
# Parquet can hold any number of rows in a few bytes, so small files are not always few rows.
_MOST_TABLES_IN_A_BUNDLE = 4


def _footer(file: OpenFile) -> tuple[Footer, int]:
    """Also where it starts."""
    with file.path.open("rb", buffering=0) if file.path else nullcontext(file.stream) as stream:
        end = stream.seek(max(stream.seek(0, os.SEEK_END) - 8, 0))
        tail = stream.read(8)
        if tail[4:] != _MAGIC or (start := end - int.from_bytes(tail[:4], "little")) < len(_MAGIC):
            raise InputError("It cannot be read as Parquet (it has no end, as if cut short). Copy or export it again.")
        stream.seek(start)
        return read_footer(stream.read(end - start)), start


def _with_footer(stream: BinaryIO, start: int, footer: bytes) -> BinaryIO:
    """A private copy without a name."""
    copy = tempfile.TemporaryFile(prefix="stream-attr-")  # noqa: SIM115
    stream.seek(0)
    shutil.copyfileobj(stream, copy)
    copy.seek(copy.truncate(start))
    copy.write(footer + len(footer).to_bytes(4, "little") + _MAGIC)
    copy.flush()
    return cast(BinaryIO, copy)


def _pieces(file: OpenFile) -> Iterator[Piece]:
    (_, declared, replacement), start = _footer(file)
    with columnar.noticing_damage():
        if file.path and not replacement:
            scan = pl.scan_parquet(file.path.absolute(), glob=False, hive_partitioning=False)
        else:
            with _with_footer(file.stream, start, replacement) if replacement else nullcontext(file.stream) as stream:
                stream.seek(0)
                scan = pl.scan_parquet(stream)
    return columnar.scan_pieces(scan, file.wanted, declared)


def _bundle_key(file: OpenFile) -> Hashable | None:
    if not file.path:
        return None
    footer = _footer(file)[0]
    return None if footer.replacement else (footer.layout, file.wanted.table_columns)


def _bundle(files: Sequence[OpenFile]) -> Bundle | None:
    """Polars refuses a file with a column that the first one lacks, or has with another type."""
    paths = [str(file.path.absolute()) for file in files if file.path]
    most = columnar.ROWS_PER_TABLE * _MOST_TABLES_IN_A_BUNDLE
    with columnar.noticing_damage():
        scan = pl.scan_parquet(paths, glob=False, hive_partitioning=False, include_file_paths=_FILE)
        selection = columnar.Projection(
            scan.drop(_FILE).collect_schema(), files[0].wanted, _footer(files[0])[0].declared
        )
        frame = scan.select(*selection.columns, _FILE).head(most).collect()
        heights = dict(frame[_FILE].rle().struct.unnest().select("value", "len").iter_rows())
        edges = np.cumsum([0, *(heights.get(path, 0) for path in paths)])
        if not frame.height == edges[-1] < most:
            return None
        table = selection.table(frame, lambda: scan.drop(_FILE))
    return Bundle(Piece(lambda: table, 1, header=selection.header), table, edges)


PARQUET = Format(lambda file: file.magic[:4] == _MAGIC, _pieces, _bundle_key, _bundle)
