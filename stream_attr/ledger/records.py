"""The ledger's stored format. docs/upgrading.md lists its collections."""

import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from fractions import Fraction
from hashlib import sha256
from typing import Any, TypeVar

import polars as pl

from stream_attr.core.calendar import Schedule, Span
from stream_attr.errors import LedgerError
from stream_attr.ledger.accounting import Charge

Record = TypeVar("Record")
# Format 2 added the twins of `checked_store.py`. An older program would leave them stale, so it must refuse to write.
LEDGER_FORMAT = 2
RECORD_FORMAT = 1
FORMAT_RECORD = json.dumps({"format": LEDGER_FORMAT}).encode()


class DamagedLedgerError(LedgerError):
    def __init__(self, problem: str) -> None:
        super().__init__(f"{problem} Run `stream-attr recover`, which mends what it has a good copy of.")


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, AttributeError, ZeroDivisionError):
        raise DamagedLedgerError("The ledger holds a damaged record.") from None


def encode(record: dict[str, Any]) -> bytes:
    return json.dumps({"format": RECORD_FORMAT, **record}).encode()


def decode(data: bytes, newest: int = RECORD_FORMAT) -> dict[str, Any]:
    with _decoding():
        record: dict[str, Any] = json.loads(data)
        if (version := record.pop("format")) > newest:
            raise LedgerError(f"The ledger has format {version}, from a newer stream-attr. Upgrade this one.")
    return record


def decode_as(kind: Callable[..., Record], data: bytes) -> Record:
    with _decoding():
        return kind(**decode(data))


def check_format(data: bytes) -> None:
    decode(data, LEDGER_FORMAT)


@dataclass(frozen=True)
class Release:
    """The rows of consecutive windows. Releases under one name are numbered from 0."""

    number: int
    run: str
    start: int
    end: int
    checksum: str
    # What a replay read and how, so that it can tell a repeat from a change.
    fingerprint: str = ""
    # A stream hides a release until its topics have recorded it.
    visible: bool = True

    def encode(self) -> bytes:
        return encode(asdict(self))


def encode_charge(charge: Charge) -> bytes:
    return encode(asdict(charge) | {"epsilon": str(charge.epsilon), "delta": str(charge.delta)})


@_decoding()
def decode_charge(data: bytes) -> Charge:
    record = decode(data)
    epochs = record["epochs"] and Schedule(**record["epochs"] | {"span": Span(**record["epochs"]["span"])})
    exact: dict[str, Any] = {
        "epsilon": Fraction(record["epsilon"]),
        "delta": Fraction(record["delta"]),
        "epochs": epochs,
    }
    return Charge(**record | exact)


def checksum(data: bytes) -> str:
    return sha256(data).hexdigest()


def encode_rows(rows: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    rows.write_parquet(buffer, compression="zstd", compression_level=1, statistics=False)
    return buffer.getvalue()


def decode_rows(data: bytes, release: Release) -> pl.DataFrame:
    if checksum(data) != release.checksum:
        raise DamagedLedgerError(f"The rows of release {release.number} are missing or damaged.")
    return pl.read_parquet(data)
