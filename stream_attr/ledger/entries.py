"""Versioned records in a store, changed by transactions."""

import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from stream_attr.config.ledger import SQLITE, LedgerSettings
from stream_attr.errors import BudgetError
from stream_attr.ledger import records
from stream_attr.ledger.sqlite_store import SqliteStore
from stream_attr.ledger.store import META, VERSION, LedgerStore, Write

Result = TypeVar("Result")


def entry(collection: str, key: str, record: dict[str, Any]) -> Write:
    return Write(collection, key, records.encode(record))


class Entries:
    def __init__(self, settings: LedgerSettings) -> None:
        self.store = _open_store(settings)

    def record(self, collection: str, key: str) -> dict[str, Any] | None:
        (data,) = self.store.get(collection, [key])
        return None if data is None else records.decode(data)

    def transact(self, decide: Callable[[], tuple[list[Write], Result]]) -> Result:
        """Decides again if anything was committed in the meantime."""
        while True:
            (version,) = self.store.get(META, [VERSION])
            created = [] if self.record(META, "ledger") is not None else [entry(META, "ledger", {})]
            try:
                writes, result = decide()
            except BudgetError:
                # The charge that fills the cap may be that of a rival who has just made this very release.
                if self.store.get(META, [VERSION]) == [version]:
                    raise
                continue
            stamp = Write(META, VERSION, secrets.token_hex(16).encode())
            if writes and self.store.commit(version, [*created, *writes, stamp]):
                return result
            # A decision to write nothing also rests on several reads, between which a failover can swap the ledger.
            if not writes and self.store.get(META, [VERSION]) == [version]:
                return result


def _open_store(settings: LedgerSettings) -> LedgerStore:
    if settings.url.startswith(SQLITE):
        return SqliteStore(Path(settings.url.removeprefix(SQLITE)))
    # Importing the client takes a tenth of a second that replay rarely needs.
    from stream_attr.ledger.redis_store import RedisStore

    return RedisStore(settings)
