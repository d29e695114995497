"""The state folder: files that are written once, never changed, and always checked before they are used."""

import fcntl
import os
import secrets
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from xxhash import xxh3_128, xxh3_128_hexdigest

from stream_attr.config.model import Config
from stream_attr.errors import StateError, naming

_LOCK, CURRENT, STOP = "lock", "current.json", "stop.json"
_READ_BYTES = 1 << 18


class StoredFile(NamedTuple):
    name: str
    checksum: str


class DamageError(Exception):
    """A file of the state is missing or is not what was written. The message says which."""


def checksum(data: bytes) -> str:
    return xxh3_128_hexdigest(data)


def state_path(config: Config) -> Path:
    return config.stream.state_dir / config.name / "nightly"


class StateFolder:
    def __init__(self, path: Path, scratch: Path | None = None) -> None:
        self.path = path
        # A rehearsal reads the real files, and writes its own here.
        self._target = scratch or path
        self._written: set[str] = set()

    def locate(self, name: str) -> Path:
        return (self._target if name in self._written else self.path) / name

    def create(self, prefix: str, name: str | None = None) -> str:
        name = f"{prefix}-{name or secrets.token_hex(8)}"
        self._written.add(name)
        os.close(os.open(self.locate(name), os.O_CREAT | os.O_WRONLY | os.O_TRUNC, 0o600))
        return name

    def put(self, prefix: str, data: bytes, *, by_checksum: bool = False) -> StoredFile:
        digest = checksum(data)
        name = self.create(prefix, digest if by_checksum else None)
        with naming(self.locate(name)):
            self.locate(name).write_bytes(data)
        return StoredFile(name, digest)

    def put_pieces(self, prefix: str, pieces: Iterable[bytes | memoryview]) -> StoredFile:
        name, digest = self.create(prefix), xxh3_128()
        with naming(self.locate(name)), self.locate(name).open("wb") as file:
            for piece in pieces:
                digest.update(piece)
                file.write(piece)
        return StoredFile(name, digest.hexdigest())

    def get(self, file: StoredFile) -> bytes:
        with self._reading(file):
            data = self.locate(file.name).read_bytes()
        self._compare(file, checksum(data))
        return data

    def verify(self, file: StoredFile) -> None:
        digest, buffer = xxh3_128(), memoryview(bytearray(_READ_BYTES))
        with self._reading(file), self.locate(file.name).open("rb", buffering=0) as source:
            while count := source.readinto(buffer):
                digest.update(buffer[:count])
        self._compare(file, digest.hexdigest())

    @contextmanager
    def _reading(self, file: StoredFile) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, IsADirectoryError):
            raise DamageError(f"its file {file.name} is missing") from None

    def _compare(self, file: StoredFile, found: str) -> None:
        if found != file.checksum:
            raise DamageError(f"its file {file.name} is corrupt")

    def sync(self) -> None:
        """Makes all that was written survive a power cut. From then on the ledger may point to it."""
        written, self._written = self._written, set()
        for path in (*map(self.locate, written), self.path, self.path.parent, self.path.parent.parent):
            _sync(path)

    def discard(self, keep: Collection[str] = ()) -> None:
        """Removes what was written since the last `sync`."""
        for name in self._written.difference(keep):
            with suppress(OSError):
                self.locate(name).unlink()
            self._written.remove(name)

    def keep_only(self, names: Collection[str]) -> None:
        for path in self.path.iterdir():
            if path.name not in names and path.name not in (_LOCK, CURRENT, STOP) and path.is_file():
                path.unlink()

    def current(self) -> bytes | None:
        try:
            return (self.path / CURRENT).read_bytes()
        except FileNotFoundError:
            return None

    def set_current(self, data: bytes) -> None:
        unfinished = self.locate(self.put("current", data).name)
        self._written.discard(unfinished.name)
        _sync(unfinished)
        unfinished.replace(self.path / CURRENT)
        _sync(self.path)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with naming(path):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def open_folder(config: Config, *, rehearsal: bool = False) -> Iterator[StateFolder]:
    """Holds the folder's lock, which the system frees however the process ends."""
    path = state_path(config)
    with ExitStack() as stack:
        if not rehearsal:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.mkdir(mode=0o700, exist_ok=True)
        if not rehearsal or (path / _LOCK).exists():
            lock = os.open(path / _LOCK, os.O_CREAT | os.O_RDWR, 0o600)
            stack.callback(os.close, lock)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StateError(
                    f"Another run of {config.name!r} is using {path}. This one did nothing; try again when it ends."
                ) from None
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix="stream-attr-"))) if rehearsal else None
        folder = StateFolder(path, scratch)
        stack.callback(folder.discard)
        yield folder
