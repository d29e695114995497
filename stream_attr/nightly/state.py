"""All that one nightly run leaves for the next. It is stored as a manifest, which the ledger names by checksum."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

from stream_attr.core.calendar import NEVER
from stream_attr.errors import StateError
from stream_attr.nightly.counters import CounterStore
from stream_attr.nightly.folder import StateFolder, StoredFile
from stream_attr.nightly.segments import Block, Segment

STATE_FORMAT = 2


class Reading(NamedTuple):
    """Digests of all that decides which events a file gives, besides its bytes."""

    # The [input] section. Another one may give the same rows other content.
    mapping: str
    # What is asked of each row. More of it only adds to a row's content.
    fields: str


class KnownFile(NamedTuple):
    stamp: str
    reading: Reading
    # The time of the newest event that the run which read it took in. The entry is dropped with that event.
    newest: int
    # Version 0.2 did not record it.
    size: int | None = None


class LedgerCopy(NamedTuple):
    """Something that the runs wrote to the ledger, kept so that `recover` can restore an old copy of it."""

    collection: str
    key: str
    file: StoredFile
    # The end of the release that it belongs to, with whose history it expires. FOREVER for all else.
    end: int


@dataclass
class State:
    run: str
    exact: bool
    # How many runs have been committed.
    night: int = 0
    # Every conversion that counts before this window edge has been attributed, and none after it.
    watermark: int = NEVER
    segments: list[Segment] = field(default_factory=list)
    counters: StoredFile | None = None
    # A digest of the counters without the open sums.
    budgets: str = ""
    # By the kinds that they were read for, and their address.
    files: dict[str, KnownFile] = field(default_factory=dict)
    copies: list[LedgerCopy] = field(default_factory=list)
    # The watermark at which the history was lost. No event dated before it is new, or can be told from a new one.
    history_lost_at: int = NEVER
    # Budgets were lost, and no window before this is released.
    withheld_until: int = NEVER
    # Whether the last run read amounts that are in doubt.
    valued: bool = False
    # For each kind, when by the clock a run last found a new file of it.
    exported: dict[str, int] = field(default_factory=dict)

    def keep(self, folder: StateFolder, counters: CounterStore) -> None:
        self.counters, self.budgets = folder.put_pieces("counters", counters.pieces()), counters.budgets_digest

    def stored_files(self) -> Iterator[StoredFile]:
        yield from (each.file for each in self.segments)
        yield from (each.file for each in self.copies)
        if self.counters:
            yield self.counters

    def save(self, folder: StateFolder) -> StoredFile:
        return folder.put("manifest", encode_record(asdict(self)), by_checksum=True)

    @classmethod
    def load(cls, folder: StateFolder, checksum: str) -> Self:
        record = decode_record(folder.get(manifest_file(checksum)))
        for segment in record["segments"]:
            segment |= {"file": StoredFile(*segment["file"]), "blocks": [Block(*each) for each in segment["blocks"]]}
        typed: dict[str, Any] = {
            "segments": [Segment(**each) for each in record["segments"]],
            "counters": record["counters"] and StoredFile(*record["counters"]),
            "files": {
                key: KnownFile(stamp, Reading(*reading), *rest)
                for key, (stamp, reading, *rest) in record["files"].items()
            },
            "copies": [LedgerCopy(name, key, StoredFile(*file), end) for name, key, file, end in record["copies"]],
        }
        return cls(**record | typed)


def manifest_file(checksum: str) -> StoredFile:
    return StoredFile(f"manifest-{checksum}", checksum)


def encode_record(record: dict[str, Any]) -> bytes:
    return json.dumps({"format": STATE_FORMAT, **record}).encode()


def decode_record(data: bytes) -> dict[str, Any]:
    record: dict[str, Any] = json.loads(data)
    # Format 1 lacks only fields that have a default.
    if (version := record.pop("format")) not in (1, STATE_FORMAT):
        raise StateError(f"The state has format {version}, from a newer stream-attr. Upgrade this one.")
    return record
