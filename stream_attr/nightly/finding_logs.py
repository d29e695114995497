"""Finds the files that an earlier night read, as they were then, though they have grown, moved or been packed."""

import os
import posixpath
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from tempfile import NamedTemporaryFile

from stream_attr.errors import InputError, naming
from stream_attr.events.sources.compression import read_chunks
from stream_attr.events.sources.listing import Finder
from stream_attr.events.sources.source import Source, blaming
from stream_attr.nightly.folder import checksum

_HEAD_BYTES = 1 << 16


def head_digest(source: Source, size: int) -> str:
    """Tells a file that had `size` bytes from others. It is empty for an object in a store, which would be fetched."""
    if not isinstance(source.data, Path):
        return ""
    with blaming(source), source.open() as file:
        return checksum(file.read(min(size, _HEAD_BYTES)))


class LogFinder:
    """It only proposes files. A rebuild checks what they give against the ledger."""

    def __init__(self, places: Iterable[str], scratch: Path) -> None:
        self._places, self._scratch = dict.fromkeys(places), scratch
        self._finder = Finder(lambda: scratch, replaced=True)
        self._unpacked_head: Callable[[str], bytes] = cache(self._read_unpacked_head)
        # The files that nights so far have been found under.
        self._taken: set[str | None] = set()
        self.missing: list[str] = []

    def _list(self, place: str) -> list[Source]:
        with suppress(InputError, OSError):
            return self._finder.find(place)
        return []

    @cached_property
    def _candidates(self) -> dict[str, Source]:
        """Oldest first, since a file that was renamed keeps its date."""
        found = {source.address or "": source for place in self._places for source in self._list(place)}
        return dict(sorted(found.items(), key=lambda item: _modified(item[1])))

    def find(self, address: str, size: int, head: str) -> Source | None:
        """A file that has grown is cut back, or the rows that came late would now be on time."""
        path, _, part = address.rpartition("#") if "#" in address and not os.path.exists(address) else (address, "", "")
        own = self._list(address)
        found: Source | None
        if own and self._begins_alike(own[0], size, head):
            found = self._cut(own[0], size)
        else:
            found = self._elsewhere(path, size, head)
            found = replace(found, part=part) if found and part else found
        if found:
            self._taken.add(found.address)
            return found
        self.missing.append(address)
        # The file may only have lost the rows of users who were erased.
        return own[0] if own else None

    def _elsewhere(self, path: str, size: int, head: str) -> Source | None:
        # A file's folder may give it columns, as in day=2026-01-05/, so its own folder is tried first.
        folder = posixpath.dirname(path)
        others = sorted(
            self._candidates.values(),
            key=lambda each: (each.size != size, posixpath.dirname(each.address or "") != folder),
        )
        if not head:
            return next((each for each in others if each.size == size and each.address not in self._taken), None)
        if found := next(
            (each for each in others if isinstance(each.data, Path) and self._begins_alike(each, size, head)), None
        ):
            return self._cut(found, size)
        for each in others:
            if checksum(self._unpacked_head(each.address or "")[:size]) == head:
                return self._cut(each, size, unpack=True)
        return None

    def _begins_alike(self, source: Source, size: int, head: str) -> bool:
        with suppress(InputError, OSError):
            return source.size >= size and (not head or head_digest(source, size) in ("", head))
        return False

    def _read_unpacked_head(self, address: str) -> bytes:
        if isinstance((source := self._candidates[address]).data, Path):
            with suppress(InputError, OSError), source.open() as file:
                return next(read_chunks(file), b"")[:_HEAD_BYTES]
        return b""

    def _cut(self, source: Source, size: int, *, unpack: bool = False) -> Source:
        if source.size == size and not unpack:
            return source
        with naming(self._scratch), source.open() as file, NamedTemporaryFile(dir=self._scratch, delete=False) as copy:
            chunks: Iterator[bytes] = read_chunks(file) if unpack else iter(lambda: file.read(1 << 20), b"")
            while copy.tell() < size and (chunk := next(chunks, b"")):
                copy.write(chunk[: size - copy.tell()])
        return replace(source, data=Path(copy.name), stamp=f"first {size} bytes")

    def drop_copies(self) -> None:
        for path in self._scratch.iterdir():
            path.unlink()


def _modified(source: Source) -> int:
    return source.data.stat().st_mtime_ns if isinstance(source.data, Path) else 0
