"""Finds the files that an argument means."""

import os
import posixpath
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from stream_attr.errors import InputError
from stream_attr.events.sources.delta import LakeTable, TableFile
from stream_attr.events.sources.disk import Disk, copy_pipe, is_pipe
from stream_attr.events.sources.lakes import Lakes
from stream_attr.events.sources.object_stores import Bucket, is_url
from stream_attr.events.sources.source import FileSystem, Source, partition_in_path

_WITH_PART = re.compile(r"(.+\.(?:zip|xlsx|xlsm))#(.+)", re.IGNORECASE)


class Finder:
    """Remembers what it learns about folders, since a shell may turn one glob into thousands of arguments.

    With `replaced`, a lake table's file is found even if the table no longer counts it. That is for taking a past run
    again from the files that it read.
    """

    def __init__(self, scratch: Callable[[], Path], *, replaced: bool = False) -> None:
        self._scratch, self._replaced = scratch, replaced
        self._stores: dict[str, tuple[FileSystem, Lakes]] = {}
        self._tables: dict[str, LakeTable] = {}

    def find(self, argument: str | os.PathLike[str]) -> list[Source]:
        """The files of a file name, a folder, a glob, a URL or `-`."""
        name, part = os.fspath(argument).removeprefix("file://"), None
        if is_pipe(name):
            return [copy_pipe(name, self._scratch())]
        if (match := _WITH_PART.fullmatch(name)) and not os.path.exists(name):
            name, part = match.groups()
        store, lakes = self._store(name)
        found = store.find(name)
        if not found and not (os.path.isdir(name) and lakes.table_root(os.path.realpath(name))):
            problem = "The folder has no files" if os.path.isdir(name) else "No such file or folder"
            raise InputError(f"{problem}: {name}. Check the path; a glob needs quotes, and - means standard input.")
        places = list(map(store.place, found))
        roots = {lakes.table_root(posixpath.dirname(place)) for place in places}
        if new := [root for root in roots if root and root not in self._tables]:
            self._tables |= {root: lakes.read_table(root) for root in new}
            # A commit since the first listing may have added files that the log now counts.
            return self.find(argument)
        sources, unseen = [], list(zip(found, places, strict=True))
        seen = set(places)
        for source, place in unseen:
            if part:
                source = replace(source, label=f"{source.label}#{part}", address=f"{source.address}#{part}", part=part)
            if not (root := lakes.table_root(posixpath.dirname(place))):
                if self._replaced or not lakes.is_withdrawn(place):
                    partition = partition_in_path(place)
                    sources.append(replace(source, partition=partition) if partition else source)
            elif file := self._tables[root].files.get(place) or (
                self._replaced and _past_file(self._tables[root], place)
            ):
                columns = self._tables[root].columns
                sources.append(
                    replace(
                        source, partition=file.partition, former_partition=file.former_partition, table_columns=columns
                    )
                )
            else:
                # A name that means only what a compaction wrote still means its rows.
                for origin in sorted(set(self._tables[root].made_from.get(place, ())) - seen):
                    seen.add(origin)
                    unseen += [(each, origin) for each in store.find(origin)]
        return sources

    def _store(self, name: str) -> tuple[FileSystem, Lakes]:
        bucket = "/".join(name.split("/")[:3]) if is_url(name) else ""
        if bucket not in self._stores:
            store: FileSystem = Bucket(name) if bucket else Disk()
            self._stores[bucket] = store, Lakes(store)
        return self._stores[bucket]


def _past_file(table: LakeTable, place: str) -> TableFile:
    while place in table.made_from:
        place = table.made_from[place][0]
    return table.files.get(place) or TableFile(partition_in_path(place), {})


def find_sources(argument: str | os.PathLike[str], scratch: Callable[[], Path]) -> list[Source]:
    return Finder(scratch).find(argument)
