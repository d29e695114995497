"""The framing of the internal topics: a line of JSON with the format's version, then Arrow IPC if there are rows.

Version 2 added plans and routers that hold several partitions. Version 3 added erasures, and only records that speak
of one have it. A worker stops at a version that it does not know.
"""

import io
import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import polars as pl

from stream_attr.errors import StreamError

STREAM_FORMAT, ERASING_FORMAT = 2, 3
_PACKET_BYTES = 900_000
_ROWS_PER_PACKET = 16_384


def encode(header: Mapping[str, Any], body: bytes = b"", version: int = STREAM_FORMAT) -> bytes:
    return json.dumps({"format": version, **header}).encode() + b"\n" + body


def encode_erasing(header: Mapping[str, Any], added: Collection[str] = ("erasures",), body: bytes = b"") -> bytes:
    """For a header with fields that version 3 `added`. Until they say something, it is written in version 2."""
    if any(header[name] for name in added):
        return encode(header, body, ERASING_FORMAT)
    return encode({name: value for name, value in header.items() if name not in added}, body)


def decode(record: bytes) -> tuple[dict[str, Any], bytes]:
    line, _, body = record.partition(b"\n")
    try:
        header: dict[str, Any] = json.loads(line)
        version = header.pop("format")
    except (ValueError, KeyError, TypeError, AttributeError):
        raise foreign_record() from None
    if version not in range(1, ERASING_FORMAT + 1):
        raise StreamError(f"The stream's topics have format {version}, from a newer stream-attr. Upgrade this worker.")
    return header, body


class ForeignRecordError(StreamError):
    pass


def foreign_record() -> StreamError:
    return ForeignRecordError(
        "An internal topic holds a record that stream-attr did not write. Run `stream-attr recover`."
    )


def pack(frame: pl.DataFrame) -> Iterator[bytes]:
    """Pieces of Arrow IPC, each well within the broker's limit for a record."""
    for part in frame.iter_slices(_ROWS_PER_PACKET):
        if len(body := pack_whole(part)) <= _PACKET_BYTES or part.height == 1:
            yield body
        else:
            yield from pack(part[: part.height // 2])
            yield from pack(part[part.height // 2 :])


def pack_whole(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    frame.write_ipc_stream(buffer, compression="lz4", compat_level=pl.CompatLevel.oldest())
    return buffer.getvalue()


def unpack(body: bytes) -> pl.DataFrame:
    return pl.read_ipc_stream(body)
