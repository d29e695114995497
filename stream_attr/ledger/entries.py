"""Versioned records in a store, changed by transactions."""

import secrets
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from stream_attr.config.ledger import SQLITE, LedgerSettings
from stream_attr.errors import BudgetError
from stream_attr.ledger import records
from stream_attr.ledger.checked_store import CheckedStore
from stream_attr.ledger.sqlite_store import SqliteStore
from stream_attr.ledger.store import FORMAT, META, VERSION, LedgerStore, Write

Result = TypeVar("Result")


def entry(collection: str, key: str, record: dict[str, Any]) -> Write:
    return Write(collection, key, records.encode(record))


class Entries:
    def __init__(self, settings: LedgerSettings, collections: Sequence[str]) -> None:
        self.store = CheckedStore(_open_store(settings), collections)

    def record(self, collection: str, key: str) -> dict[str, Any] | None:
        (data,) = self.store.get(collection, [key])
        return None if data is None else records.decode(data)

    def check_usable(self) -> None:
        self.store.check_durable()
        if stored := self.store.get(META, [FORMAT])[0]:
            records.check_format(stored)

    def transact(self, decide: Callable[[], tuple[list[Write], Result]], *, mending: bool = False) -> Result:
        """Decides again if anything was committed in the meantime. While `mending`, the format may be the damage."""
        while True:
            version, stored = self.store.unchecked.get(META, [VERSION, FORMAT])
            if stored and not mending:
                records.check_format(stored)
            created = [] if stored == records.FORMAT_RECORD else [Write(META, FORMAT, records.FORMAT_RECORD)]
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
