"""Avro container files: a header with the schema, and then blocks of records, each compressed by itself.

Records stand back to back, so one that is damaged hides where the next starts, and stops the run.
"""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain
from typing import Any, BinaryIO, NamedTuple

import cramjam
import numpy as np
import zstandard
from isal import isal_zlib

from stream_attr.core.arrays import Ints
from stream_attr.errors import InputError, excerpt
from stream_attr.events.formats.binary.avro import avro_layout
from stream_attr.events.formats.binary.reading import RecordReader
from stream_attr.events.formats.format import Bundle, Format, OpenFile, Piece
from stream_attr.events.sources import compression
from stream_attr.events.table import MAX_ROW_BYTES, Request, Table, check_line_count

MAGIC = b"Obj\x01"
MAX_BLOCK_BYTES = 128 << 20
_MOST_RECORDS_IN_A_TABLE, _MOST_TABLES_IN_A_BUNDLE = 250_000, 2
_SYNC_BYTES = 16
_DAMAGE: tuple[Any, ...] = (
    isal_zlib.error,
    OSError,
    EOFError,
    lzma.LZMAError,
    zstandard.ZstdError,
    cramjam.DecompressionError,
)


class _Header(NamedTuple):
    schema: str
    codec: str
    sync: bytes


class _Block(NamedTuple):
    records: int
    data: bytes


def _damaged(cause: str) -> InputError:
    return InputError(f"The Avro data is damaged or cut short ({cause}). Copy or export it again.")


def _too_large() -> InputError:
    return InputError(f"An Avro block is over the limit of {MAX_BLOCK_BYTES >> 20} MiB. Write smaller blocks.")


def _take(stream: BinaryIO, size: int) -> bytes:
    if size > MAX_BLOCK_BYTES:
        raise _too_large()
    if size < 0 or len(data := stream.read(size)) < size:
        raise _damaged("it ends inside a block")
    return data


def _long(stream: BinaryIO, first: bytes = b"") -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte, first = (first or _take(stream, 1))[0], b""
        value |= (byte & 127) << shift
        if byte < 128:
            return (value >> 1) ^ -(value & 1)
    raise _damaged("a number has no end")


def _read_header(stream: BinaryIO) -> _Header:
    stream.seek(len(MAGIC))
    notes = {}
    while count := _long(stream):
        if count < 0:
            _long(stream)
        for _ in range(abs(count)):
            key = _take(stream, _long(stream))
            notes[key] = _take(stream, _long(stream)).decode(errors="replace")
            if stream.tell() > 4 * MAX_ROW_BYTES:
                raise InputError(f"Its Avro header is over the limit of {4 * MAX_ROW_BYTES >> 20} MiB.")
    codec = notes.get(b"avro.codec", "null")
    if codec not in _CODECS:
        raise InputError(f"Its Avro codec is {excerpt(codec)}. Write it with one of {', '.join(_CODECS)}.")
    return _Header(notes.get(b"avro.schema", ""), codec, _take(stream, _SYNC_BYTES))


def _unsnappy(data: bytes, most: int) -> bytes:
    if cramjam.snappy.decompress_raw_len(data[:-4]) >= most:
        raise _too_large()
    plain = bytes(cramjam.snappy.decompress_raw(data[:-4]))
    if zlib.crc32(plain) != int.from_bytes(data[-4:]):
        raise _damaged("a checksum is wrong")
    return plain


def _unzstd(data: bytes, most: int) -> bytes:
    reader, plain = zstandard.ZstdDecompressor().stream_reader(io.BytesIO(data), read_across_frames=True), bytearray()
    while len(plain) < most and (piece := reader.read(1 << 18)):
        plain += piece
    return bytes(plain)


# Each unpacks a block, or as much of it as shows that it is too large.
_CODECS: dict[str, Callable[[bytes, int], bytes]] = {
    "null": lambda data, most: data,
    "deflate": lambda data, most: isal_zlib.decompressobj(-15).decompress(data, most),
    "snappy": _unsnappy,
    "zstandard": _unzstd,
    "bzip2": lambda data, most: bz2.BZ2Decompressor().decompress(data, most),
    "xz": lambda data, most: lzma.LZMADecompressor().decompress(data, most),
}


def _blocks(stream: BinaryIO, header: _Header) -> Iterator[_Block]:
    while first := stream.read(1):
        records, packed = _long(stream, first), _take(stream, _long(stream))
        if records < 0 or _take(stream, _SYNC_BYTES) != header.sync:
            raise _damaged("a block lacks its end mark")
        try:
            data = _CODECS[header.codec](packed, MAX_BLOCK_BYTES + 1)
        except _DAMAGE as error:
            raise _damaged(str(error)) from None
        if len(data) > MAX_BLOCK_BYTES:
            raise _too_large()
        yield _Block(records, data)


def _batches(blocks: Iterator[_Block], tables: int = 1) -> Iterator[list[_Block]]:
    batch, records, size = list[_Block](), 0, 0
    for block in blocks:
        batch.append(block)
        records, size = records + block.records, size + len(block.data)
        check_line_count(records)
        if records >= _MOST_RECORDS_IN_A_TABLE * tables or size >= compression.BLOCK_BYTES * tables:
            yield batch
            batch, records, size = [], 0, 0
    if batch:
        yield batch


@lru_cache(maxsize=16)
def _reader(schema: str, request: Request) -> RecordReader:
    try:
        return RecordReader(partial(avro_layout, schema, ()), request, request.names)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"Its Avro schema cannot be read ({excerpt(str(error))}). Export it again.") from None


def _table(blocks: list[_Block], schema: str, file: OpenFile) -> Table:
    # Loading the compiled code takes time that other formats need not spend.
    from stream_attr.events.formats.binary.rewriting import FAULTS, TOO_DEEP, TOO_LARGE, as_json_lines

    reader = _reader(schema, file.wanted.request)
    data = np.frombuffer(b"".join([*(block.data for block in blocks), b"\0"]), np.uint8)
    counts, ends = np.array([each.records for each in blocks]), np.cumsum([len(each.data) for each in blocks])
    # The start of every record, and the end of the last, are filled in as they are found.
    edges = np.zeros(counts.sum() + 1, np.int64)
    table, faults = reader.read(data, edges, np.repeat(ends, counts))
    if (fault := next(iter(faults[faults != 0]), 0)) in (TOO_LARGE, TOO_DEEP):
        raise InputError(f"In its Avro data, {FAULTS[fault][1]}. Export it without that record.")
    if fault or (edges[np.cumsum(counts)] != ends).any():
        raise _damaged("its records do not follow its schema")

    def with_every_field(originals: list[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
        rows: Ints = np.array([row for row, _ in originals], np.int64)
        whole, unfit = as_json_lines(data, edges[rows], edges[rows + 1], reader.whole_layout)
        lines = iter(whole.split(b"\n"))
        return [(row, part if bad else next(lines)) for (row, part), bad in zip(originals, unfit, strict=True)]

    broken = with_every_field([(each.line, each.original) for each in table.broken]) if table.broken else []
    return replace(
        table,
        originals=lambda rows: with_every_field(table.originals(rows)),
        broken=[each._replace(original=whole) for each, (_, whole) in zip(table.broken, broken, strict=True)],
    )


def _pieces(file: OpenFile) -> Iterator[Piece]:
    header = _read_header(file.stream)
    for batch in _batches(block for block in _blocks(file.stream, header) if block.records or block.data):
        yield Piece(partial(_table, batch, header.schema, file), file.progress())


def _bundle_key(file: OpenFile) -> Hashable:
    return _read_header(file.stream).schema


def _bundle(files: Sequence[OpenFile]) -> Bundle | None:
    headers, counts = [_read_header(file.stream) for file in files], [0] * len(files)

    def counted(number: int) -> Iterator[_Block]:
        for block in _blocks(files[number].stream, headers[number]):
            counts[number] += block.records
            yield block

    batches = _batches(chain.from_iterable(map(counted, range(len(files)))), _MOST_TABLES_IN_A_BUNDLE)
    if not (batch := next(batches, None)) or next(batches, None):
        return None
    table = _table(batch, headers[0].schema, files[0])
    return Bundle(Piece(lambda: table, 1), table, np.cumsum([0, *counts]))


AVRO = Format(lambda file: file.magic[:4] == MAGIC, _pieces, _bundle_key, _bundle, expansion=4)
