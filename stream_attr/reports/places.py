"""Where --out points: a folder on disk, or a prefix in an object store. Paths within it are written with "/"."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Protocol

from stream_attr.errors import InputError, naming
from stream_attr.events.sources.object_stores import Bucket, is_url

Out = str | os.PathLike[str]


class Place(Protocol):
    label: str

    def folders(self) -> list[str]:
        """The names of the folders at the top."""

    def head(self, path: str, size: int) -> bytes:
        """A file's first bytes. There are none if it is missing or cannot be read."""

    def writing(self, path: str) -> AbstractContextManager[IO[bytes]]:
        """Replaces the file when the block ends well, so that a reader never finds half of it."""

    def remove(self, path: str) -> None:
        """Removes a file if it is there."""

    def remove_if_empty(self, folder: str) -> None: ...

    def create(self) -> None: ...

    def check_writable(self) -> None: ...


def open_place(out: Out) -> Place:
    return Prefix(out) if isinstance(out, str) and is_url(out) else Disk(Path(out))


class Disk:
    def __init__(self, root: Path) -> None:
        self.root, self.label = root, str(root)

    def folders(self) -> list[str]:
        return [each.name for each in self.root.iterdir() if each.is_dir()] if self.root.is_dir() else []

    def head(self, path: str, size: int) -> bytes:
        # Opening a named pipe would wait for ever.
        with suppress(OSError):
            if (self.root / path).is_file():
                with (self.root / path).open("rb") as file:
                    return file.read(size)
        return b""

    @contextmanager
    def writing(self, path: str) -> Iterator[IO[bytes]]:
        target = self.root / path
        unfinished = target.with_name(f".{target.name}.partial")
        target.parent.mkdir(exist_ok=True)
        try:
            with naming(target), unfinished.open("wb") as file:
                yield file
            unfinished.replace(target)
        finally:
            unfinished.unlink(missing_ok=True)

    def remove(self, path: str) -> None:
        (self.root / path).unlink(missing_ok=True)

    def remove_if_empty(self, folder: str) -> None:
        with suppress(OSError):
            (self.root / folder).rmdir()

    def create(self) -> None:
        self.root.mkdir(parents=True, exist_ok=True)

    def check_writable(self) -> None:
        existing = next(folder for folder in (self.root, *self.root.absolute().parents) if folder.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(
                f"Cannot write reports to {self.root}: {existing} is not a writable folder. Choose another --out."
            )


class Prefix(Bucket):
    # Without its type, a browser would download the page instead of showing it.
    _TYPES = (
        (".html", "text/html; charset=utf-8"),
        (".csv", "text/csv; charset=utf-8"),
        (".jsonl", "application/x-ndjson"),
        (".parquet", "application/vnd.apache.parquet"),
        ("", "application/octet-stream"),
    )

    def __init__(self, url: str) -> None:
        scheme = url.partition(":")[0]
        if scheme not in ("s3", "s3a", "gs", "az", "abfs", "abfss"):
            raise InputError(
                f"--out cannot write to {scheme}://. Name a folder, or a prefix under s3://, gs:// or az://."
            )
        super().__init__(url)
        self.label = url.rstrip("/") + "/"
        self._prefix = self.label[len(self._root) :]

    @contextmanager
    def _asking(self) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            if isinstance(error, OSError) and error.errno:
                raise
            raise InputError(
                f"Cannot write reports to {self.label}: {str(error).splitlines()[0][:400]}. Check the name, the "
                "region, the endpoint, and that the credentials in the environment may list, write and delete there."
            ) from None

    def folders(self) -> list[str]:
        with self._asking():
            found = self._client.list_with_delimiter(self._prefix or None)["common_prefixes"]
        return [each.removeprefix(self._prefix) for each in found]

    def head(self, path: str, size: int) -> bytes:
        with suppress(InputError), self._asking():
            return bytes(self._client.get_range(self._prefix + path, start=0, length=size))
        return b""

    @contextmanager
    def writing(self, path: str) -> Iterator[IO[bytes]]:
        kind = next(kind for suffix, kind in self._TYPES if path.endswith(suffix))
        with naming(tempfile.gettempdir()), tempfile.TemporaryFile() as file:
            yield file
            file.seek(0)
            with self._asking():
                self._client.put(self._prefix + path, file, attributes={"Content-Type": kind}, max_concurrency=4)

    def remove(self, path: str) -> None:
        # Asking first lets credentials that may not delete do the usual run.
        if self.head(path, 1):
            with self._asking():
                self._client.delete(self._prefix + path)

    def remove_if_empty(self, folder: str) -> None:
        """A folder goes with its last object."""

    def create(self) -> None:
        """A prefix comes with its first object."""

    def check_writable(self) -> None:
        """Only a write shows that one is allowed."""
        probe = f"{self._prefix}.stream-attr-probe"
        with self._asking():
            self._client.put(probe, b"")
        with suppress(InputError), self._asking():
            self._client.delete(probe)
