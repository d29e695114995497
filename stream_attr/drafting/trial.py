"""Tries a draft on the start of its logs, as a replay would read and attribute them. It stores nothing."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.columns import KINDS, event_schema
from stream_attr.drafting.sampling import Sample
from stream_attr.errors import InputError
from stream_attr.events.chunks import Events
from stream_attr.events.formats.format import Piece
from stream_attr.events.formats.registry import Input
from stream_attr.events.key_notes import DeclaredKeys
from stream_attr.events.mapping import Mapper
from stream_attr.events.passes import FilePasses, ReadPiece
from stream_attr.release.measure import measure
from stream_attr.runs.findings import Findings
from stream_attr.runs.rejected import DEFAULT_LIMIT, RejectedRows
from stream_attr.runs.summary import Summary, advice, summarize

_ROWS_OF_A_FILE, _ROWS_OF_A_ROLE, _FILES_OF_A_ROLE = 250_000, 500_000, 200


@dataclass(frozen=True)
class Trial:
    summary: Summary
    rejections: list[str]
    # Whether every row of every log was read.
    is_whole: bool


class _FileStart(FilePasses[Events]):
    """A second pass, which settles a question such as the order of dates, stops where the first did."""

    _rows = 0
    cut_at: int | None = None

    def pieces(self) -> Iterator[Piece]:
        is_first_pass = not self._rows
        for number, piece in enumerate(super().pieces()):
            if number == self.cut_at or (is_first_pass and self._rows >= _ROWS_OF_A_FILE):
                self.cut_at = number
                return
            yield piece

    def work(self, piece: Piece) -> ReadPiece[Events]:
        read = super().work(piece)
        self._rows += read.chunk.read
        return read


def try_draft(config: Config, given: Mapping[str, Sequence[Sample]]) -> Trial:
    events = {kind: [pl.DataFrame(schema=event_schema(kind, config.fields(kind)))] for kind in KINDS}
    rejected, found, keys, is_whole = RejectedRows(DEFAULT_LIMIT), Findings(), DeclaredKeys(config), True
    tally = found.tally

    for role, samples in given.items():
        mapper = Mapper(config, [kind for kind in KINDS if role in (kind, "both")], skip_anonymous=True)
        enough = tally["read"] + _ROWS_OF_A_ROLE
        for number, source in enumerate(source for sample in samples for source in sample.sources):
            if tally["read"] >= enough or number >= _FILES_OF_A_ROLE:
                is_whole = False
                break
            opened = Input(source, mapper.request, mapper.file_settings)
            file = _FileStart(len(found.labels), opened, mapper, lambda batch: batch)
            found.labels.append(source.label)
            for chunk in file.read_whole():
                found.count(chunk)
                rejected.record(source.label, chunk)
                for batch in chunk.batches:
                    events[batch.kind].append(batch.frame)
                    found.merge(Findings.of(batch, keys, config.inputs[batch.kind].dialect.timezone))
            is_whole &= file.cut_at is None
    measured = measure(config.design, pl.concat(events["impression"]), pl.concat(events["conversion"]))
    tally.update(measured.tally)
    notes = [*found.notes(config, expecting_values=True), *advice(config, tally, measured.undeclared, None)]
    try:
        rejected.enforce_limit(tally["read"])
    except InputError:
        notes.append(f"That is over {DEFAULT_LIMIT} of unusable rows, at which a run stops.")
    return Trial(summarize(tally, rejected.counts, notes, measured.clipped), rejected.lines(), is_whole)
