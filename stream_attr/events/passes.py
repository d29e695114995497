"""Maps the tables of one file, or of a bundle of small ones, and settles what the file leaves in doubt.

A table with a *question* in it, such as whether 05/01 is in May, gives up no event at first. When the whole file has
been seen and its other rows have settled the question, the table is read again. No file settles another's questions.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from stream_attr.core.arrays import Ints
from stream_attr.core.columns import KINDS, Kind
from stream_attr.errors import InputError
from stream_attr.events.chunks import Chunk, Events, Prepared, chunk_of, chunks_by_file
from stream_attr.events.formats.format import Piece
from stream_attr.events.formats.registry import Input, read_bundle
from stream_attr.events.mapping import Mapped, Mapper
from stream_attr.events.sources.source import blaming
from stream_attr.events.table import Rejection
from stream_attr.events.values.reading import ASSUMED_POINT

Evidence = set[tuple[Kind, str, str]]


@dataclass
class ReadPiece(Generic[Prepared]):
    chunk: Chunk[Prepared]
    skipped: int
    lines: int
    evidence: Evidence
    question: Rejection | None


class FilePasses(Generic[Prepared]):
    """`work` may run on any thread. `record` gets its results in the file's order, and `finish` comes last."""

    def __init__(self, number: int, opened: Input, mapper: Mapper, prepare: Callable[[Events], Prepared]) -> None:
        self._number, self._input, self._mapper, self._prepare = number, opened, mapper, prepare
        self._answers: dict[tuple[Kind, str], str] = {}
        self._evidence: Evidence = set()
        # The first line of each piece that has a question.
        self._waiting: dict[int, int] = {}
        self._recorded, self._line, self._member = 0, 1, ""

    def pieces(self) -> Iterator[Piece]:
        with blaming(self._input.source):
            yield from self._input.pieces()

    def work(self, piece: Piece) -> ReadPiece[Prepared]:
        with blaming(self._input.source):
            table = piece.parse()
            mapped = self._mapper.map_or_ask(table, self._answers)
        if question := mapped.question:
            unread = Chunk[Prepared](0, 0, [], [], piece.progress, piece.header, piece.member)
            return ReadPiece(unread, piece.skipped, table.lines, mapped.evidence, question)
        chunk = chunk_of(piece, self._mapper, mapped)
        chunk.batches = _batches(mapped, self._prepare, lambda rows: np.broadcast_to(np.int64(self._number), len(rows)))
        return ReadPiece(chunk, piece.skipped, table.lines, mapped.evidence, None)

    def record(self, read: ReadPiece[Prepared]) -> list[Chunk[Prepared]]:
        if read.chunk.member != self._member:
            self._line, self._member = 1, read.chunk.member
        first = self._line + read.skipped
        if read.question:
            self._waiting[self._recorded] = first
        self._evidence |= read.evidence
        self._recorded, self._line = self._recorded + 1, first + read.lines
        return [] if read.question else [read.chunk.from_line(first)]

    def finish(self, run: Callable[..., Iterable[ReadPiece[Prepared]]]) -> Iterator[Chunk[Prepared]]:
        """`run` is `map`, or a parallel one."""
        with blaming(self._input.source):
            self._answers.update(_settle(self._evidence))
        again = (
            piece for number, piece in enumerate(self.pieces() if self._waiting else ()) if number in self._waiting
        )
        for line, read in zip(self._waiting.values(), run(self.work, again), strict=True):
            if question := read.question:
                raise InputError(f"{self._input.source.label}: On line {line + question.line}, {question.detail}.")
            yield replace(read.chunk, progress=1.0).from_line(line)
        self._input.close()

    def read_whole(self) -> list[Chunk[Prepared]]:
        return [*(chunk for piece in self.pieces() for chunk in self.record(self.work(piece))), *self.finish(map)]


def read_together(
    first: int, inputs: Sequence[Input], mapper: Mapper, prepare: Callable[[Events], Prepared]
) -> list[tuple[int, Chunk[Prepared]]]:
    """Reads small files that are numbered from `first`: as one table if that changes nothing, or else one by one."""
    bundle = read_bundle(inputs) if len(inputs) > 1 else None
    mapped = mapper.map_or_ask(bundle.table) if bundle else None
    if not bundle or not mapped or mapped.question or _conflicts(mapped.evidence):
        files = (FilePasses(number, each, mapper, prepare) for number, each in enumerate(inputs, first))
        return [(number, chunk) for number, file in enumerate(files, first) for chunk in file.read_whole()]
    for each in inputs:
        each.close()
    numbers = np.searchsorted(bundle.edges, mapped.table.starts(), side="right") - 1 + first
    chunks = chunks_by_file(bundle.piece, mapper, mapped, bundle.edges)
    chunks[0].batches = _batches(mapped, prepare, lambda rows: numbers[rows])
    return list(enumerate(chunks, first))


def _batches(mapped: Mapped, prepare: Callable[[Events], Prepared], files: Callable[[Ints], Ints]) -> list[Prepared]:
    """Takes each frame out of `mapped`, so that it is freed as soon as it is prepared."""
    return [
        prepare(Events(kind, mapped.events.pop(kind), files(mapped.rows[kind]), mapped.former.get(kind)))
        for kind in list(mapped.events)
    ]


def _conflicts(evidence: Evidence) -> bool:
    return any((kind, *ASSUMED_POINT) in evidence and (kind, "decimal", ",") in evidence for kind in KINDS)


def _settle(evidence: Evidence) -> dict[tuple[Kind, str], str]:
    """The settings on which all rows that prove anything agree."""
    if _conflicts(evidence):
        raise InputError(
            "Some numbers have a decimal comma and others look like 1.234, which could then be a thousand. "
            'Set input.decimal to "," or ".".'
        )
    proofs: dict[tuple[Kind, str], set[str]] = {}
    for kind, setting, value in evidence:
        # In a mixed file one column of dates may serve both kinds, so their evidence is pooled.
        for owner in () if (setting, value) == ASSUMED_POINT else KINDS if setting == "date_order" else [kind]:
            proofs.setdefault((owner, setting), set()).add(value)
    return {question: next(iter(values)) for question, values in proofs.items() if len(values) == 1}
