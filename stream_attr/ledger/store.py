"""What a ledger needs from its storage."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

META = "meta"
# Changes to a fresh random value with every commit, so that a restored copy never passes for a later state.
VERSION = "version"
# The record in `meta` that holds the format of the whole ledger.
FORMAT = "ledger"
# Begins the collections that hold releases' rows. All the others hold JSON records.
ROWS_PREFIX = "rows:"


class Write(NamedTuple):
    collection: str
    key: str
    value: bytes


class LedgerStore(Protocol):
    # Names the store in messages, without its secrets.
    label: str

    def get(self, collection: str, keys: Sequence[str]) -> list[bytes | None]: ...

    def items(self, collection: str) -> dict[str, bytes]: ...

    def commit(self, version: bytes | None, writes: Sequence[Write]) -> bool:
        """Makes all the writes durable if the stored version is still `version`, and otherwise none."""

    def check_durable(self) -> None:
        """Refuses a store that could lose a write that it has acknowledged."""

    def close(self) -> None: ...
