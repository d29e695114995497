"""S3, Google Cloud Storage and Azure. Credentials come from the environment, never from a name."""

import io
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, BinaryIO, cast

from stream_attr.errors import InputError
from stream_attr.events.sources.source import Source, is_hidden
from stream_attr.events.sources.store_clients import Client, DeniedError, Entry, connect, noticing_refusal

_URL = re.compile(r"([a-z][a-z0-9+]{1,9})://([^/]*)/?(.*)", re.DOTALL)
_SCHEMES = ("s3", "s3a", "gs", "az", "abfs", "abfss")
_MOST_BYTES_IN_MEMORY = 32 << 20


def is_url(name: str) -> bool:
    return bool(_URL.fullmatch(name))


@dataclass(frozen=True)
class _Object:
    client: Client
    entry: Entry

    @property
    def size(self) -> int:
        return self.entry.size

    def download(self) -> BinaryIO:
        """Fails if the object is no longer the one that was listed and stamped."""
        # A temporary file is private and has no name, so even a killed run leaves no raw data behind.
        file = io.BytesIO() if self.size <= _MOST_BYTES_IN_MEMORY else tempfile.TemporaryFile()  # noqa: SIM115
        with noticing_refusal():
            for piece in self.client.get(self.entry):
                file.write(piece)
        file.seek(0)
        return cast(BinaryIO, file)


class Bucket:
    def __init__(self, url: str) -> None:
        scheme, bucket, _ = _URL.findall(url)[0]
        if scheme not in _SCHEMES:
            raise InputError(
                f"{scheme}:// cannot be read. Name a file, or an object under s3://, gs:// or az://, or download "
                "it and pipe it to -."
            )
        if ":" in bucket:
            raise InputError(f"A {scheme}:// name may not hold credentials or a port. Put them in the environment.")
        self._root = f"{scheme}://{bucket}/"
        with noticing_refusal(f"{url}: "):
            self._reader = connect(scheme, bucket)
        # The prefix that was listed last, and every folder in it. It spares a request for each question.
        self._listed: tuple[str, set[str]] | None = None

    @property
    def _client(self) -> Any:
        """obstore's view of the bucket, for a subclass that writes to it."""
        return self._reader.store

    def find(self, name: str) -> list[Source]:
        key = name[len(self._root) :]
        wanted = key.rstrip("/").split("/") if key.rstrip("/") else []
        fixed = next((n for n, part in enumerate(wanted) if re.search(r"[*?\[]", part)), len(wanted))
        with noticing_refusal(f"{name}: "):
            exact = self._exact(key) if wanted and fixed == len(wanted) and not key.endswith("/") else []
            prefix = "/".join(wanted[:fixed])
            # Some tools mark a folder with an empty object of the folder's own name.
            if (exact and exact[0].size) or not (found := self._list(prefix)):
                return exact
        paths = [source.label[len(self._root) :].split("/") for source in found]
        self._listed = prefix, {"/".join(path[:depth]) for path in paths for depth in range(len(path))}
        # A console that creates a folder leaves an empty object of that name.
        return [source for source, path in zip(found, paths, strict=True) if source.size and _matches(wanted, path)]

    def _exact(self, key: str) -> list[Source]:
        try:
            entry = self._reader.head(key)
        except DeniedError:
            # To a reader who may list only some prefixes, S3 does not admit that a key is missing.
            if any(self._reader.list(key, page=1)):
                return []
            raise
        return [self._source(entry)] if entry else []

    def under(self, folder: str) -> list[Source]:
        with noticing_refusal(f"{folder}: "):
            return self._list(folder[len(self._root) :])

    def has_folder(self, folder: str) -> bool:
        key = folder[len(self._root) :]
        if self._listed and key.startswith(f"{self._listed[0]}/".lstrip("/")):
            return key in self._listed[1]
        with noticing_refusal(f"{folder}: "):
            try:
                return any(self._reader.list(key, page=1))
            except DeniedError:
                # A reader may be allowed its own prefix and nothing above it. Any other failure could hide a log.
                return False

    def place(self, source: Source) -> str:
        return source.label

    def _list(self, prefix: str) -> list[Source]:
        return sorted(map(self._source, self._reader.list(prefix, page=1000)), key=lambda source: source.label)

    def _source(self, entry: Entry) -> Source:
        url = self._root + entry.key
        stamp = f"{entry.size}-{(entry.e_tag or entry.modified.isoformat()).strip(chr(34))}"
        return Source(url, _Object(self._reader, entry), url, stamp)


def _matches(pattern: Sequence[str], path: Sequence[str]) -> bool:
    """Whether a glob matches the object, or a folder in which the object is not hidden."""
    if not pattern:
        return not any(map(is_hidden, path))
    if not path or (path[0].startswith(".") and not pattern[0].startswith(".")):
        return False
    if pattern[0] == "**":
        return _matches(pattern[1:], path) or _matches(pattern, path[1:])
    return fnmatchcase(path[0], pattern[0]) and _matches(pattern[1:], path[1:])
