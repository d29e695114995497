"""Adds the columns that exist only in a file's path. A column that the file has itself comes first."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.events.formats.format import Piece
from stream_attr.events.sources.source import Partition, Source
from stream_attr.events.table import Request, Table, loose, sought


def with_words(source: Source, from_path: Mapping[str, Sequence[str]]) -> Source:
    """Adds the columns of `from_path` to the partition. The file's name counts first, and then the nearest folder's."""
    # `adClicks` and `ad_clicks` have a word that begins with click. `reviews` has none that begins with view.
    names = re.sub("(?<=[a-z])(?=[A-Z])", " ", source.address or source.label).split("/")[::-1]

    def found(words: Sequence[str]) -> str:
        longest_first = sorted(words, key=len, reverse=True)
        fitting = (
            word for name in names for word in longest_first if re.search(rf"(?i)(?<![^\W_]){re.escape(word)}", name)
        )
        return next(fitting, "")

    return replace(source, partition={**{key: found(words) for key, words in from_path.items()}, **source.partition})


def in_path(partition: Partition, request: Request) -> dict[str, str]:
    """The key in the path of each requested name that has one."""
    keys = {loose(key): key for key in partition}
    # A folder such as id=7 names a job or an account. As the events' id it would make copies of them all.
    return {name: keys[loose(name)] for name in request.names if sought(name) in keys and name != "id"}


def without_path(request: Request, partition: Partition) -> Request:
    """What is still required of the file itself."""
    given = in_path(partition, request) if partition else {}
    left = tuple(name for name in request.required if given.keys().isdisjoint(request.serving_for(name)))
    return replace(request, required=left) if given else request


def header_with_path(piece: Piece, partition: Partition) -> Piece:
    if piece.header is None:
        return piece
    own = set(map(loose, piece.header))
    return piece._replace(header=[*piece.header, *(key for key in partition if loose(key) not in own and key != "id")])


def add_path_columns(
    table: Table, piece: Piece, sources: Sequence[Source], files: Ints | None, request: Request, publishing: bool
) -> Table:
    """`files` has each row's place in `sources`, whose partitions have the same keys. None stands for a single file."""
    partitions = [source.partition for source in sources]
    names = in_path(partitions[0], request)
    if publishing:
        own = set(map(loose, piece.header or ()))
        names |= {key: key for key in partitions[0] if loose(key) not in own and key != "id"}
    rows = np.zeros(table.height, np.int64) if files is None else files
    columns, former, plain = dict(table.columns), dict(table.former), table.plain
    for name, key in names.items():
        if piece.header is not None and name in columns:
            continue
        values = [partition[key] or None for partition in partitions]
        plain = plain and all(value is None or (value.isascii() and value.strip() == value) for value in values)
        column = pl.Series(values, dtype=pl.String).gather(rows)
        if any(key in source.former_partition for source in sources):
            spellings = [source.former_partition.get(key, value) for source, value in zip(sources, values, strict=True)]
            former[name] = pl.Series(spellings, dtype=pl.String).gather(rows)
        # JSON has no header, so there the path stands in record by record.
        columns[name] = column.zip_with(columns[name].is_null(), columns[name]) if name in columns else column
    added = replace(table, columns=columns, former=former, plain=plain)
    if publishing and not piece.delimited:
        members = json.dumps({name: partitions[0][key] for name, key in names.items()}).encode()[1:]
        added.originals = lambda rows: [(line, _with_members(row, members)) for line, row in table.originals(rows)]
    return added


def _with_members(record: bytes, members: bytes) -> bytes:
    """They go last, since the first of two members with one key counts."""
    body = record.rstrip()[:-1].rstrip()
    return body + (b"" if body.endswith(b"{") or members == b"}" else b",") + members
