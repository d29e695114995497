"""Tables whose folders hold more than their rows.

An update to a lake table writes new files and leaves the old ones in place, and so does a job that fails and is tried
again. Only the table's log says which files count, so reading the folder would count rows twice. We follow the logs of
Delta, of Spark's streaming file sink and of Databricks' commit markers, and refuse Iceberg and Hudi.
"""

import json
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

import polars as pl

from stream_attr.errors import InputError, excerpt
from stream_attr.events.sources.delta import EXPORT, LakeTable, TableFile, delta_table
from stream_attr.events.sources.source import FileSystem, Source, partition_in_path

_SINK_BATCH = re.compile(r".*/_spark_metadata/(\d+)(\.compact)?", re.DOTALL)
_DATABRICKS_JOB = re.compile(r"part-\d+-tid-(\d+)-")


class Lakes:
    def __init__(self, store: FileSystem) -> None:
        self._store = store
        self._roots: dict[str, str | None] = {}
        self._withdrawn: dict[str, tuple[set[str], set[str]]] = {}

    def table_root(self, folder: str) -> str | None:
        """The table that a folder belongs to, if that has a log which we follow."""
        if folder not in self._roots:
            parent = posixpath.dirname(folder)
            above = self.table_root(parent) if parent != folder and not parent.endswith(":") else None
            self._roots[folder] = above or (folder if self._has_log(folder) else None)
        return self._roots[folder]

    def _has_log(self, folder: str) -> bool:
        if any(self._store.has_folder(f"{folder}/{log}") for log in ("_delta_log", "_spark_metadata")):
            return True
        if self._store.has_folder(f"{folder}/.hoodie"):
            raise InputError(f"{folder} is a Hudi table, whose folder holds replaced rows too. {EXPORT}")
        parent, name = posixpath.split(folder)
        if name in ("data", "metadata") and self._store.has_folder(f"{parent}/metadata"):
            names = (source.label for source in self._store.under(f"{parent}/metadata"))
            if any(name.endswith((".metadata.json", ".metadata.json.gz")) for name in names):
                raise InputError(f"{parent} is an Iceberg table, whose folder holds replaced rows too. {EXPORT}")
        return False

    def read_table(self, root: str) -> LakeTable:
        """Its files are named by their places."""
        is_delta = self._store.has_folder(f"{root}/_delta_log")
        # The log is listed first, since a file is written before the commit that adds it.
        log = self._store.under(folder := f"{root}/_delta_log" if is_delta else f"{root}/_spark_metadata")
        places = set(map(self._store.place, self._store.under(root)))

        def place(path: str) -> str:
            return path if "://" in path else posixpath.join(root, path)

        with _reading_log(root):
            if is_delta:
                present = {each.removeprefix(f"{root}/") for each in places}
                table = delta_table({each.label.removeprefix(f"{folder}/"): each for each in log}, present)
                files = {place(path): each for path, each in table.files.items()}
                made_from = {place(path): list(map(place, paths)) for path, paths in table.made_from.items()}
                table = LakeTable(files, made_from, table.columns)
            else:
                # The log has the paths at which the files were written, and each name has a UUID in it.
                names = _sink_files(log)
                listed = [each for each in places if posixpath.basename(each) in names]
                listed += names - set(map(posixpath.basename, listed))
                table = LakeTable({each: TableFile(partition_in_path(each), {}) for each in listed}, {})
        if missing := table.files.keys() - places:
            raise InputError(
                f"The log of the table {root} lists {excerpt(min(missing).removeprefix(root + '/'))}, which is not in "
                "its folder. Copy the whole table again, or export its rows as Parquet."
            )
        return table

    def is_withdrawn(self, place: str) -> bool:
        """Whether Databricks' markers say that a file was overwritten, or that its job never finished."""
        folder, _, name = place.rpartition("/")
        if not (job := _DATABRICKS_JOB.match(name)):
            return False
        if folder not in self._withdrawn:
            beside = {source.label[len(folder) + 1 :]: source for source in self._store.under(folder)}
            commits = (source for marker, source in beside.items() if marker.startswith("_committed_"))
            started = {marker.removeprefix("_started_") for marker in beside if marker.startswith("_started_")}
            with _reading_log(folder):
                removed = {
                    file for source in commits for file in json.loads(_content(source) or "{}").get("removed", ())
                }
            self._withdrawn[folder] = removed, {each for each in started if f"_committed_{each}" not in beside}
        removed, unfinished = self._withdrawn[folder]
        return name in removed or job[1] in unfinished


@contextmanager
def _reading_log(root: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"The table {root} {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, pl.exceptions.PolarsError) as error:
        raise InputError(f"The table {root} has a damaged log ({excerpt(error)}). Copy it again.") from None


def _content(source: Source) -> bytes:
    with source.open() as file:
        return file.read()


def _sink_files(log: list[Source]) -> set[str]:
    """Each batch has a version line and then a line for each file. A compact batch repeats all before it."""
    batches = {(int(match[1]), bool(match[2])): each for each in log if (match := _SINK_BATCH.fullmatch(each.label))}
    first, names = max((number for number, compact in batches if compact), default=0), set[str]()
    for number in range(first, max(batches, default=(-1,))[0] + 1):
        if not (batch := batches.get((number, True)) or batches.get((number, False))):
            raise InputError(f"lacks batch {number} of its log in _spark_metadata. {EXPORT}")
        for entry in map(json.loads, _content(batch).splitlines()[1:]):
            (names.add if entry["action"] == "add" else names.discard)(posixpath.basename(unquote(entry["path"])))
    return names
