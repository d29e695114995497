"""What reading a table gives: its events, and the rows read, ignored and unusable, by file and by kind."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask
from stream_attr.core.columns import Kind
from stream_attr.events.formats.format import Piece
from stream_attr.events.mapping import Mapped, Mapper
from stream_attr.events.row_notes import RowNotes
from stream_attr.events.table import Rejection

Prepared = TypeVar("Prepared")


class Events(NamedTuple):
    kind: Kind
    frame: pl.DataFrame
    # For each event, the position of its log among those being read.
    files: Ints
    # As in `Mapped.former`.
    former: pl.DataFrame | None = None


@dataclass
class Chunk(Generic[Prepared]):
    """Part of one file."""

    read: int
    ignored: int
    # With lines counted from 1 in the file, or in the archive's `member`.
    rejections: list[Rejection]
    # How many records each rejection holds.
    records: list[int]
    progress: float
    header: Sequence[str] | None
    member: str
    # Where several files were read as one table, all of the following are on the first file's chunk.
    usable: Counter[Kind] = field(default_factory=Counter)
    unusable: Counter[Kind] = field(default_factory=Counter)
    # Ignored rows whose user is a placeholder.
    anonymous: Counter[Kind] = field(default_factory=Counter)
    empty_values: int = 0
    former_ids: set[str] = field(default_factory=set)
    row_notes: RowNotes = field(default_factory=RowNotes)
    # What the caller's `prepare` made of each kind's events.
    batches: list[Prepared] = field(default_factory=list)

    def from_line(self, first: int) -> "Chunk[Prepared]":
        self.rejections = [rejection._replace(line=first + rejection.line) for rejection in self.rejections]
        return self


def chunk_of(piece: Piece, mapper: Mapper, mapped: Mapped) -> Chunk[Any]:
    """Its lines count from 0 within the table."""
    records = [mapped.table.count_records(rejection.original) for rejection in mapped.rejections]
    rejections = [
        each if count == 1 else each._replace(detail=f"{each.detail} (it seems to hold {count:,} records)")
        for each, count in zip(mapped.rejections, records, strict=True)
    ]
    read = mapped.read + sum(records) - len(records)
    usable = Counter({kind: len(rows) for kind, rows in mapped.rows.items()})
    unusable = Counter(dict(_unusable(mapper, mapped))) if rejections else Counter()
    return Chunk(
        read,
        mapped.ignored,
        rejections,
        records,
        piece.progress,
        piece.header,
        piece.member,
        usable,
        unusable,
        mapped.anonymous,
        mapped.empty_values,
        mapped.former_ids,
        RowNotes.of(mapper, mapped, piece.header),
    )


def _failed(mapped: Mapped, kind: Kind) -> Mask:
    failed = mapped.selected[kind].copy()
    failed[mapped.rows[kind]] = False
    return failed


def _unusable(mapper: Mapper, mapped: Mapped) -> Iterator[tuple[Kind, int]]:
    """A line that could not be parsed has no kind. It is put down to each kind whose `where` values it mentions."""
    table = mapped.table
    for each in mapper.kinds:
        rows = np.flatnonzero(_failed(mapped, each.kind))
        originals = [original for _, original in table.originals(rows)] if len(rows) else []
        originals += [broken.original for broken in table.broken if _mentions(broken.original, each.where.values())]
        yield each.kind, sum(table.count_records(original) for original in originals if not table.is_filler(original))


def _mentions(original: bytes, conditions: Iterable[Sequence[str]]) -> bool:
    text = original.decode(errors="replace").lower()
    return all(any(value.lower() in text for value in values) for values in conditions)


def chunks_by_file(piece: Piece, mapper: Mapper, mapped: Mapped, edges: Ints) -> list[Chunk[Any]]:
    """For a table of several files, of which file n has the lines from `edges[n]` to `edges[n + 1]`."""
    whole = chunk_of(piece, mapper, mapped)
    files = np.searchsorted(edges, mapped.table.starts(), side="right") - 1
    ignored = ~np.logical_or.reduce(list(mapped.selected.values()))
    failed = np.logical_or.reduce([_failed(mapped, kind) for kind in mapped.selected])
    counts = (np.bincount(files[rows], minlength=len(edges) - 1).tolist() for rows in (~failed, ignored))
    chunks = [Chunk[Any](read, others, [], [], 1, piece.header, "") for read, others in zip(*counts, strict=True)]
    for rejection, records in zip(whole.rejections, whole.records, strict=True):
        file = int(np.searchsorted(edges, rejection.line, side="right")) - 1
        chunks[file].read += records
        chunks[file].rejections.append(rejection._replace(line=rejection.line - int(edges[file]) + piece.skipped + 1))
        chunks[file].records.append(records)
    first = chunks[0]
    chunks[0] = replace(whole, read=first.read, ignored=first.ignored, progress=1, member="")
    chunks[0].rejections, chunks[0].records = first.rejections, first.records
    return chunks
