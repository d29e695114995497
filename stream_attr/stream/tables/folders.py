"""Where a worker keeps each shard's tables, and the deleting of those that an erasure has outdated.

A folder's name says how many requests its tables have followed. A worker keeps the folder of a shard that has moved
away, and one that has stopped for good leaves all of its own, so every worker looks for outdated ones beside it too.
"""

import fcntl
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from stream_attr.stream.kafka.erasure_log import ErasureLog
from stream_attr.stream.processors import off_loop

_SHARD = re.compile(r"shard-(\d+)(?:\.erased-(\d+))?")
_DISCARDED = "discarded-"


@contextmanager
def locking(path: Path) -> Iterator[bool]:
    """False if another process holds the lock."""
    with path.open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            yield False
        else:
            yield True


class Folders:
    def __init__(self, own: Path) -> None:
        self.own = own
        # Those that this worker's tasks have open.
        self.in_use: set[Path] = set()

    def of_shard(self, shard: int, erasures: int) -> Path:
        return self.own / (f"shard-{shard}" + f".erased-{erasures}" * bool(erasures))

    async def delete_outdated(self, requests: ErasureLog) -> None:
        """Folders are first moved aside, with no wait between the look and the move, so no task has just opened one."""
        if not len(requests):
            return
        parent = self.own.parent
        self._discard(self._outdated(self.own, requests))
        for other in set(parent.glob("worker-*")) - {self.own}:
            with suppress(OSError):
                if self._outdated(other, requests) or any(other.glob(f"{_DISCARDED}*")):
                    with locking(other / "lock") as free:
                        if free:
                            self._discard([*self._outdated(other, requests), *other.glob(f"{_DISCARDED}*")])
        # A recovery that was killed leaves its scratch folder.
        if (parent / "recovery").exists():
            with suppress(OSError), locking(parent / "recovery.lock") as free:
                self._discard([parent / "recovery"] * free)
        for folder in list(self.own.glob(f"{_DISCARDED}*")):
            await off_loop(partial(shutil.rmtree, folder))

    def _outdated(self, worker: Path, requests: ErasureLog) -> list[Path]:
        names = ((path, _SHARD.fullmatch(path.name)) for path in worker.iterdir() if path not in self.in_use)
        return [path for path, name in names if name and int(name[2] or 0) != requests.last_for(int(name[1]))]

    def _discard(self, folders: list[Path]) -> None:
        for folder in folders:
            folder.rename(self.own / (_DISCARDED + secrets.token_hex(8)))
