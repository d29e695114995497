"""Keeps every record twice, so that one which is changed or lost is noticed, and can be mended.

The twin of a record lies under the same key in the collection `twins:<collection>`. It is a checksum, which also covers
the collection and the key, followed by the record. Rows have no twin, since their release holds their checksum.

A record without a twin is believed: either it is from format 1, or only its twin was lost.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from xxhash import xxh3_64_digest

from stream_attr.ledger.records import DamagedLedgerError
from stream_attr.ledger.store import FORMAT, META, ROWS_PREFIX, VERSION, LedgerStore, Write

_CHECKSUM_BYTES = 8
# A store cannot delete, so a record is removed by writing this.
REMOVED = b""


class Mismatch(NamedTuple):
    collection: str
    key: str
    # The record as it was written, or None if neither it nor its twin can be trusted.
    original: bytes | None


class CheckedStore:
    """`collections` are those of one name and its account. Their records of format 1 get twins with the next commit."""

    def __init__(self, unchecked: LedgerStore, collections: Sequence[str]) -> None:
        self.unchecked, self.collections, self.label = unchecked, collections, unchecked.label

    def get(self, collection: str, keys: Sequence[str]) -> list[bytes | None]:
        if not any(_has_twin(collection, key) for key in keys):
            return self.unchecked.get(collection, keys)
        found = self._checked(collection, keys)
        return [found.get(key) for key in keys]

    def items(self, collection: str) -> dict[str, bytes]:
        return self._checked(collection, None)

    def _checked(self, collection: str, keys: Sequence[str] | None) -> dict[str, bytes]:
        found, mismatches = self.compare(collection, keys)
        if mismatches:
            raise DamagedLedgerError(f"The ledger {self.label} has a damaged record: {place(*mismatches[0][:2])}.")
        return found

    def compare(self, collection: str, keys: Sequence[str] | None = None) -> tuple[dict[str, bytes], list[Mismatch]]:
        """The records with these keys, or all, and those of them that differ from their twins."""
        version = None
        while True:
            found, twins = (self._read(each, keys) for each in (collection, _twins(collection)))
            mismatches = list(_mismatches(collection, found, twins))
            # A commit between the two reads also makes them differ, so damage counts only while the version stays.
            if not mismatches or version == (version := self.unchecked.get(META, [VERSION])):
                return {key: value for key, value in found.items() if value != REMOVED}, mismatches

    def _read(self, collection: str, keys: Sequence[str] | None) -> dict[str, bytes]:
        if keys is None:
            return self.unchecked.items(collection)
        values = self.unchecked.get(collection, keys)
        return {key: value for key, value in zip(keys, values, strict=True) if value is not None}

    def commit(self, version: bytes | None, writes: Sequence[Write]) -> bool:
        twins = [_twin(*each) for each in writes if _has_twin(each.collection, each.key)]
        return self.unchecked.commit(version, [*self._missing_twins(), *writes, *twins])

    def _missing_twins(self) -> Iterator[Write]:
        """Each collection is gone through once in the ledger's life, and `meta` notes that it was."""
        notes = [_twins(each) for each in self.collections]
        for collection, note, noted in zip(self.collections, notes, self.unchecked.get(META, notes), strict=True):
            if noted is None:
                twinned = self.unchecked.items(_twins(collection))
                for key, value in self.unchecked.items(collection).items():
                    if key not in twinned and _has_twin(collection, key):
                        yield _twin(collection, key, value)
                yield Write(META, note, b"complete")

    def check_durable(self) -> None:
        self.unchecked.check_durable()

    def close(self) -> None:
        self.unchecked.close()


def place(collection: str, key: str) -> str:
    return f"{key!r} in {collection!r}"


def _has_twin(collection: str, key: str) -> bool:
    return key == FORMAT if collection == META else not collection.startswith(ROWS_PREFIX)


def _twins(collection: str) -> str:
    return f"twins:{collection}"


def _checksum(collection: str, key: str, value: bytes) -> bytes:
    return xxh3_64_digest(f"{collection}\0{key}\0".encode() + value)


def _twin(collection: str, key: str, value: bytes) -> Write:
    return Write(_twins(collection), key, _checksum(collection, key, value) + value)


def _mismatches(collection: str, found: Mapping[str, bytes], twins: Mapping[str, bytes]) -> Iterator[Mismatch]:
    for key, twin in twins.items():
        value, checksum, copy = found.get(key), twin[:_CHECKSUM_BYTES], twin[_CHECKSUM_BYTES:]
        if checksum == _checksum(collection, key, copy):
            if value != copy:
                yield Mismatch(collection, key, copy)
            if value is None:
                # The damage may be to the record's key, under which a charge would count a second time.
                strays = [other for other, each in found.items() if each == copy and other not in twins]
                yield from (Mismatch(collection, other, REMOVED) for other in strays)
        elif value is not None:
            intact = value == copy or checksum == _checksum(collection, key, value)
            yield Mismatch(collection, key, value if intact else None)
