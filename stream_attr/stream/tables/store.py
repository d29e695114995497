"""A shard's tables on disk. They are only a copy of its topics, so any doubt is settled by rebuilding them."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rocksdict import (
    BlockBasedIndexType,
    BlockBasedOptions,
    Cache,
    DBCompressionType,
    Options,
    Rdict,
    ReadOptions,
    WriteBatch,
)

STORE_FORMAT = 1
_IDENTITY, _LINK, _AFTER_LINKS = b"!identity", b"!link", b"!linl"
# Shared by all shards, so that memory does not follow the size of the state.
_CACHE = Cache(48 << 20)


class DamagedStoreError(Exception):
    """The folder must be rebuilt."""


@contextmanager
def _noticing_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # rocksdict raises plain exceptions for everything that RocksDB reports.
        if type(error) is Exception:
            raise DamagedStoreError(str(error).split(":")[0]) from None
        raise


def _options() -> Options:
    options, blocks = Options(raw_mode=True), BlockBasedOptions()
    blocks.set_block_cache(_CACHE)
    blocks.set_cache_index_and_filter_blocks(True)
    # A large file's whole index would not stay in the cache, and each seek would read it again.
    blocks.set_index_type(BlockBasedIndexType.two_level_index_search())
    blocks.set_pin_top_level_index_and_filter(True)
    options.set_block_based_table_factory(blocks)
    options.set_write_buffer_size(16 << 20)
    options.set_arena_block_size(8 << 20)
    options.set_compression_type(DBCompressionType.lz4())
    options.set_keep_log_file_num(2)
    options.set_max_log_file_size(1 << 20)
    options.set_max_manifest_file_size(4 << 20)
    options.set_max_open_files(256)
    return options


class RocksStore:
    """`positions` are the offsets of the topics up to which the tables are complete."""

    def __init__(self, folder: Path, identity: bytes) -> None:
        self._folder = folder
        self._db: Any = None
        self.positions: dict[str, int] = {}
        self._link = 0
        identity = b"%d %s" % (STORE_FORMAT, identity)
        if not self._resume(identity):
            self.destroy()
            folder.mkdir(exist_ok=True)
            # A new path, because RocksDB keeps the old one locked for as long as anything refers to a cursor of it.
            with _noticing_damage():
                self._db = Rdict(tempfile.mkdtemp(dir=folder), _options())
            batch = self.batch()
            batch.put(_IDENTITY, identity)
            self.write(batch, {})

    def _resume(self, identity: bytes) -> bool:
        found = list(self._folder.iterdir()) if self._folder.is_dir() else []
        if len(found) != 1:
            return False
        with suppress(DamagedStoreError), _noticing_damage():
            self._db = Rdict(str(found[0]), _options())
            links = self.scan(_LINK, _AFTER_LINKS)
            # Each write replaces the link of the one before, so a write lost in the middle leaves two.
            if self._db.get(_IDENTITY) == identity and len(links) == 1:
                self._link, self.positions = int(links[0][0].removeprefix(_LINK)), json.loads(links[0][1])
                return True
        return False

    @staticmethod
    def batch() -> WriteBatch:
        return WriteBatch(raw_mode=True)

    def write(self, batch: WriteBatch, positions: dict[str, int]) -> None:
        self.positions |= positions
        batch.delete(b"%s%d" % (_LINK, self._link))
        self._link += 1
        batch.put(b"%s%d" % (_LINK, self._link), json.dumps(self.positions).encode())
        with _noticing_damage():
            self._db.write(batch)

    def get(self, keys: list[bytes]) -> list[bytes | None]:
        with _noticing_damage():
            return list(self._db.get(keys)) if keys else []

    @contextmanager
    def cursor(self) -> Iterator[Any]:
        """A failed read only makes a cursor invalid: call `status` whenever it is."""
        with _noticing_damage():
            yield self._db.iter(ReadOptions())

    def scan(self, low: bytes, high: bytes, limit: int | None = None) -> list[tuple[bytes, bytes]]:
        found: list[tuple[bytes, bytes]] = []
        with self.cursor() as cursor:
            cursor.seek(low)
            while len(found) != limit and cursor.valid() and (key := cursor.key()) < high:
                found.append((key, cursor.value()))
                cursor.next()
            cursor.status()
        return found

    def close(self) -> None:
        if self._db is not None:
            with suppress(Exception):
                self._db.close()
        self._db = None

    def destroy(self) -> None:
        self.close()
        self.positions, self._link = {}, 0
        if self._folder.is_dir():
            shutil.rmtree(self._folder, ignore_errors=True)
        else:
            self._folder.unlink(missing_ok=True)
