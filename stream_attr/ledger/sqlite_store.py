"""The embedded store."""

import errno
import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from stream_attr.errors import LedgerError, LedgerUnreachableError
from stream_attr.ledger.store import META, VERSION, Write

# Identifies a file and its last change. It is empty if there is no file.
Stamp = tuple[int, ...]
_TABLE = (
    "CREATE TABLE IF NOT EXISTS entries (collection TEXT, key TEXT, value BLOB NOT NULL, PRIMARY KEY (collection, key))"
)
# Damage can change a value's type, and must then show as other bytes.
_SELECT = "SELECT CAST(value AS BLOB) FROM entries WHERE collection = ? AND key = ?"
_SELECT_ALL = "SELECT CAST(key AS TEXT), CAST(value AS BLOB) FROM entries WHERE collection = ?"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class SqliteStore:
    """Connects anew whenever the file has changed, so that a deleted or replaced one is never written to unseen."""

    def __init__(self, path: Path) -> None:
        self.label = str(path)
        self._path = path
        self._lock = threading.Lock()
        # The open connection, and the file's stamp from just before it was opened.
        self._open: tuple[sqlite3.Connection, Stamp] | None = None

    @contextmanager
    def _connection(self, *, create: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock:
                if create and not self._path.exists():
                    self._path.parent.mkdir(parents=True, exist_ok=True)
                    os.close(os.open(self._path, os.O_CREAT | os.O_WRONLY, 0o600))
                stamp = _stamp(self._path)
                if self._open is None or self._open[1] != stamp:
                    self._disconnect()
                    self._open = _connect(self._path if stamp else ":memory:"), stamp
                try:
                    yield self._open[0]
                    # This ends a transaction that only read, and frees the file's lock.
                    self._open[0].rollback()
                except BaseException:
                    self._disconnect()
                    raise
        except (sqlite3.Error, OSError) as error:
            raise self._explained(error) from None

    def _disconnect(self) -> None:
        if self._open:
            self._open[0].close()
            self._open = None

    def _explained(self, error: sqlite3.Error | OSError) -> LedgerError:
        """Only a damaged file calls for a backup. Restoring one for any other fault would lose charges."""
        # The low byte is the primary result code.
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        cause = getattr(error, "strerror", None) or error
        if code == sqlite3.SQLITE_BUSY:
            return LedgerUnreachableError(f"The ledger {self.label} is locked by another program. End it.")
        # SQLite reports a quota or a limit on the size of files as an I/O error.
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR) or getattr(error, "errno", None) in _NO_ROOM:
            return LedgerUnreachableError(
                f"The disk under the ledger {self.label} is full or has failed: {cause}. A write that fails is undone, "
                "so keep the ledger and its journal file as they are. Free some space, check the disk and its quota, "
                "and run this again."
            )
        if isinstance(error, OSError) or code in (
            sqlite3.SQLITE_CANTOPEN,
            sqlite3.SQLITE_READONLY,
            sqlite3.SQLITE_PERM,
        ):
            return LedgerError(
                f"The ledger {self.label} cannot be used: {cause}. Check ledger.url, the permissions of the file and "
                "its folder, and the free space. Then run this again."
            )
        return LedgerError(
            f"The ledger {self.label} is damaged, or is no ledger: {cause}. Check ledger.url, or restore the file from "
            "a backup. For a stream or nightly runs, `stream-attr recover` then adds what the backup lacks."
        )

    def get(self, collection: str, keys: Sequence[str]) -> list[bytes | None]:
        with self._connection() as connection:
            # Otherwise each key would lock the file anew, which takes longer than reading it.
            connection.execute("BEGIN")
            return [(connection.execute(_SELECT, (collection, key)).fetchone() or [None])[0] for key in keys]

    def items(self, collection: str) -> dict[str, bytes]:
        with self._connection() as connection:
            return dict(connection.execute(_SELECT_ALL, (collection,)))

    def commit(self, version: bytes | None, writes: Sequence[Write]) -> bool:
        with self._connection(create=version is None) as connection:
            connection.execute("BEGIN IMMEDIATE")
            if (connection.execute(_SELECT, (META, VERSION)).fetchone() or [None])[0] != version:
                return False
            connection.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?)", writes)
            connection.execute("COMMIT")
            return True

    def check_durable(self) -> None:
        """Every connection syncs its commits."""

    def close(self) -> None:
        with self._lock:
            self._disconnect()


def _stamp(path: Path) -> Stamp:
    try:
        status = path.stat()
    except FileNotFoundError:
        return ()
    return status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns


def _connect(target: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(target, timeout=30, isolation_level=None, check_same_thread=False)
    try:
        # EXTRA also syncs the folder, or a power cut could bring back the journal and undo a commit.
        connection.execute("PRAGMA synchronous = EXTRA")
        connection.execute("PRAGMA fullfsync = ON")
        connection.execute(_TABLE)
    except sqlite3.Error:
        connection.close()
        raise
    # A damaged key need not be UTF-8.
    connection.text_factory = lambda data: data.decode(errors="replace")
    return connection
