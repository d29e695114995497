"""Asks `deltalake` which files a Delta table's latest version has, and sees through its compactions.

Equal rows without an id are separate events within one file, and copies across files. OPTIMIZE moves rows between
files without changing the table, so it must not change what counts. While the files that it replaced are still in the
folder, they are read in place of its own. VACUUM ends that.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping, Set
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from urllib.parse import unquote

import polars as pl

from stream_attr.errors import InputError, excerpt
from stream_attr.events.sources.source import Partition, Source, TableColumn, is_hidden, partition_in_path
from stream_attr.events.table import as_text

_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint\.[\w.-]*(?:parquet|json)")
_SIDECAR = re.compile(r"_sidecars/\w[\w.-]*")
_ZONE = re.compile(r"(?:Z|[+-]\d\d:\d\d)$")
_ESCAPED_BYTES = re.compile(r"(?:\\u00[0-9A-Fa-f]{2})+")
# Reader features that change neither which files count nor how their columns are named, or are checked one by one.
_HARMLESS = {
    *("timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantShredding"),
    *("deletionVectors", "columnMapping"),
}
_DOWNLOADS = 8
EXPORT = "Export its current rows as Parquet, or pass them to the Python API as a frame."


class TableFile(NamedTuple):
    partition: Partition
    # The partition's values that version 0.2 spelled otherwise.
    former_partition: Partition


class LakeTable(NamedTuple):
    # The files to read.
    files: dict[str, TableFile]
    # Each file that a compaction wrote and that is not read, with the files that it was made from.
    made_from: dict[str, list[str]]
    columns: tuple[TableColumn, ...] = ()


def delta_table(log: Mapping[str, Source], present: Set[str]) -> LakeTable:
    """`log` has the log's files and `present` the table's, by their paths within each. So has the result."""
    commits = {int(match[1]): source for name, source in log.items() if (match := _COMMIT.fullmatch(name))}
    table = _latest_version(log, commits)
    replaced = {path for path in present - table.files.keys() if not _is_bookkeeping(path)}
    for actions in _newest_first(commits) if replaced else ():
        _undo_compaction(table, actions, present)
        replaced -= {unquote(action["remove"]["path"]) for action in actions if action.get("remove")}
        if not replaced:
            break
    return table


def _is_bookkeeping(path: str) -> bool:
    return not path.endswith(".parquet") or any(map(is_hidden, path.split("/")))


def _latest_version(log: Mapping[str, Source], commits: Mapping[int, Source]) -> LakeTable:
    """The library is shown a copy of the log, so that it needs no credentials and sees no later commit."""
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    checkpoints = {name: int(match[1]) for name in log if (match := _CHECKPOINT.fullmatch(name))}
    # One that comes in parts may be unfinished, so earlier ones are kept back to the last that is a single file.
    start = max((version for name, version in checkpoints.items() if name.count(".") < 4), default=0)
    needed = [name for name in log if _SIDECAR.fullmatch(name) or checkpoints.get(name, -1) >= start]
    needed += [f"{version:020}.json" for version in commits if version >= start]
    with TemporaryDirectory(prefix="stream-attr-") as root, ThreadPoolExecutor(_DOWNLOADS) as pool:
        os.makedirs(f"{root}/_delta_log/_sidecars")
        vectors = list(pool.map(lambda name: _copy(log[name], Path(root, "_delta_log", name)), needed))
        try:
            table = DeltaTable(root)
            _check_features(table)
            added = pl.DataFrame(table.get_add_actions(flatten=False))
            schema, partitioned_by = json.loads(table.schema().to_json()), table.metadata().partition_columns
        except (DeltaError, OSError) as error:
            cause = str(error).replace(root, "").splitlines()[0][:300].rstrip(".")
            raise InputError(
                f"has a damaged log, or one that needs a newer reader ({cause}). Copy it again. Or else: {EXPORT}"
            ) from None
    # The library shows deletion vectors only if the protocol announces them.
    if added["deletion_vector"].is_not_null().any() if "deletion_vector" in added else any(vectors):
        raise InputError(f"has deletion vectors. Run REORG TABLE ... APPLY (PURGE) on it. Or else: {EXPORT}")
    typed = added["partition"].struct.unnest() if partitioned_by and added.height else pl.DataFrame()
    texts = {column.name: as_text(column).to_list() for column in typed}
    files = {
        path: _file(path, {name: column[row] for name, column in texts.items()}, typed.schema)
        for row, path in enumerate(map(unquote, added["path"] if added.height else ()))
    }
    stored = [field for field in schema["fields"] if field["name"] not in partitioned_by]
    return LakeTable(files, {}, tuple(_columns(stored, "")))


def _copy(source: Source, target: Path) -> bool:
    """Also whether it is a commit with a deletion vector."""
    with source.open() as original:
        target.write_bytes(content := original.read())
    return b'"deletionVector":{' in content


def _check_features(table: Any) -> None:
    features = {name.removesuffix("-preview") for name in table.protocol().reader_features or ()} - _HARMLESS
    if features or table.protocol().min_reader_version > 3:
        raise InputError(f"needs a reader with {excerpt(sorted(features) or 'a newer protocol')}. {EXPORT}")
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise InputError(f"uses column mapping, which gives its files other column names. {EXPORT}")


def _file(path: str, values: dict[str, str | None], types: Mapping[str, pl.DataType]) -> TableFile:
    """The library gives typed values. The path still has them as their writer spelled them."""
    written, former = partition_in_path(path), {}
    for name, value in values.items():
        if value is None or (spelling := written.get(name)) is None:
            continue
        if types[name] == pl.Datetime and not _ZONE.search(spelling):
            # Without a zone it is in the writer's own, which only `timezone` can tell.
            values[name] = value.removesuffix("Z")
        elif types[name] == pl.Binary and _ESCAPED_BYTES.fullmatch(value):
            values[name] = as_text(pl.Series([bytes.fromhex(value.replace("\\u00", ""))]))[0]
        if values[name] != spelling and types[name] != pl.String:
            former[name] = spelling
    return TableFile(values, former)


def _columns(fields: list[dict[str, Any]], prefix: str) -> Iterator[TableColumn]:
    for field in fields:
        name, kind = prefix + field["name"], field["type"]
        if isinstance(kind, dict) and kind["type"] == "struct":
            yield from _columns(kind["fields"], f"{name}.")
        else:
            yield TableColumn(name, is_instant=kind == "timestamp")


def _newest_first(commits: Mapping[int, Source]) -> Iterator[list[dict[str, Any]]]:
    def actions(version: int) -> list[dict[str, Any]]:
        with commits[version].open() as file:
            return [json.loads(line) for line in file if line.strip()]

    versions = sorted(commits, reverse=True)
    with ThreadPoolExecutor(_DOWNLOADS) as pool:
        for start in range(0, len(versions), _DOWNLOADS):
            yield from pool.map(actions, versions[start : start + _DOWNLOADS])


def _undo_compaction(table: LakeTable, actions: list[dict[str, Any]], present: Set[str]) -> None:
    """Partition by partition, where all that the commit wrote is to be read and all that it replaced is there."""
    adds, removes = ([action[name] for action in actions if action.get(name)] for name in ("add", "remove"))
    if any(each.get("dataChange", True) for each in adds + removes):
        return
    # A writer need not say which partition it removes a file from. The commit is then undone whole or not at all.
    is_told = all(each.get("partitionValues") is not None for each in adds + removes)
    groups: dict[str, tuple[list[dict[str, Any]], list[dict[str, Any]]]] = {}
    for side, files in enumerate((adds, removes)):
        for each in files:
            key = repr(sorted(each["partitionValues"].items())) if is_told else ""
            groups.setdefault(key, ([], []))[side].append(each)
    for added, removed in groups.values():
        new, old = ([unquote(each["path"]) for each in files] for files in (added, removed))
        # A file with a deletion vector holds rows that the compaction left out.
        if not new or not old or any(each.get("deletionVector") for each in added + removed):
            continue
        if all(path in table.files for path in new) and all(
            path in present and path not in table.files for path in old
        ):
            file = table.files[new[0]]
            if all(table.files[path] == file for path in new):
                for path in new:
                    del table.files[path]
                    table.made_from[path] = old
                table.files.update(dict.fromkeys(old, file))
