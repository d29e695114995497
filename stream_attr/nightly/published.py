"""Published reports as evidence of what was released.

The state and the ledger each notice when the other is old. If both are old or lost, only a report shows that its
windows have had their noise. So the ledger remembers where reports went, and they are held against it.
"""

import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from glob import escape, iglob
from pathlib import Path
from typing import IO, NamedTuple, Self

import polars as pl

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import iso
from stream_attr.errors import InputError, LedgerError
from stream_attr.ledger.entries import entry
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.store import Write
from stream_attr.nightly.folder import checksum
from stream_attr.reports.folder import JSONL
from stream_attr.reports.places import Disk, Out, Place, open_place
from stream_attr.reports.text import printable

_OUTPUTS = "outputs"
_STAMP_BYTES, _MOST_FETCHED_BYTES = 1 << 16, 1 << 26
_TIMES = ("window_start", "window_end")
_FIELDS = pl.Schema({**dict.fromkeys(("query", *_TIMES), pl.String()), "value": pl.Float64(), "private": pl.Boolean()})


@dataclass(frozen=True)
class Outputs:
    """Where the newest runs wrote."""

    state: str = ""
    # The last --out folder, and the last one before it that was another.
    folder: str = ""
    earlier_folder: str = ""
    # The checksum of the start of the rows' file. While it stays, a night need not read the rest.
    stamp: str = ""

    @classmethod
    def read(cls, ledger: Ledger) -> Self:
        return cls(**ledger.entries.record(_OUTPUTS, ledger.name) or {})

    def after(self, state: Path, out: Out | None) -> Self:
        if out is None:
            return replace(self, state=str(state.resolve()))
        place = _absolute(out)
        earlier = self.earlier_folder if place.label == self.folder else self.folder
        return type(self)(str(state.resolve()), place.label, earlier, _stamp(place))

    def write(self, name: str) -> Write:
        return entry(_OUTPUTS, name, asdict(self))

    def folders(self) -> list[Place]:
        """The last one and, if each night has a dated folder, those of later dates. Only folders on disk count."""
        if not Path(self.folder).is_absolute():
            return []
        pattern = _dated(self.folder)
        dated = pattern == _dated(self.earlier_folder)
        later = sorted(each for each in iglob(pattern) if each > self.folder) if dated else []
        return [Disk(Path(each)) for each in (self.folder, *later)]


def _absolute(out: Out) -> Place:
    place = open_place(out)
    return Disk(place.root.resolve()) if isinstance(place, Disk) else place


def _dated(folder: str) -> str:
    """A pattern for the paths that differ from this one only in their digits."""
    return re.sub(r"[0-9]", "[0-9]", escape(folder))


def _stamp(place: Place) -> str:
    return checksum(place.head(JSONL, _STAMP_BYTES))


class Evidence(NamedTuple):
    """A report with noisy rows for windows that the ledger has not released."""

    folder: str
    start: int
    end: int

    def __str__(self) -> str:
        return (
            f"The report in {printable(self.folder)} has noisy rows for {iso(self.start)} to {iso(self.end)}, which "
            "the ledger has no record of releasing."
        )


def named_folders(names: Iterable[str]) -> Iterator[Place]:
    """Those with a report: at any depth on disk, and down to one level in an object store."""
    for name in names:
        if isinstance(top := open_place(name), Disk):
            places: list[Place] = [Disk(Path(root)) for root, _, _ in os.walk(top.root)]
        else:
            places = [top, *(open_place(top.label + each) for each in top.folders())]
        if not (found := [place for place in places if has_report(place)]):
            raise InputError(f"--published {name} has no readable {JSONL}. Name a folder of reports.")
        yield from found


def has_report(place: Place) -> bool:
    return place.head(JSONL, 1) == b"{"


def find_evidence(
    ledger: Ledger, config: Config, timeline: Timeline, watermark: int, places: Iterable[Place]
) -> Evidence | None:
    """The report that reaches furthest past the watermark."""
    period, found = timeline.period, []
    asked = [query for plan in (config, *(each.config for each in timeline.plans)) for query in plan.queries]
    queries, studies = {query.name for query in asked}, [query.name for query in asked if query.metric.by_epoch]
    # A study's rows start with their epoch, and are released with its last window.
    within = pl.when(pl.col("query").is_in(studies)).then(pl.col("window_end") - 1).otherwise("window_start")
    unreleased = within.is_between(max(watermark, period.start), period.end, closed="left")
    for place in places:
        if (rows := _private_rows(place)) is None:
            continue
        if (rows := rows.filter(unreleased & pl.col("query").is_in(queries))).height:
            start, end = rows.select(pl.col("window_start").min(), pl.col("window_end").max()).row(0)
            if not _released_by_another_name(ledger, config, rows, start, end):
                found.append(Evidence(place.label, start, end))
    return max(found, key=lambda each: each.end, default=None)


def check_published(ledger: Ledger, config: Config, timeline: Timeline, watermark: int, out: Out | None) -> None:
    """Stops before a window is drawn a second time, and before the report that shows it is overwritten."""
    outputs = Outputs.read(ledger)
    places = {place.label: place for place in [*outputs.folders(), *([_absolute(out)] if out else [])]}
    changed = [place for label, place in places.items() if (label, _stamp(place)) != (outputs.folder, outputs.stamp)]
    if evidence := find_evidence(ledger, config, timeline, watermark, changed):
        recover = ", or run `stream-attr recover --published` with that folder" if ledger.owner() else ""
        raise LedgerError(
            f"{evidence} Nothing was released, since drawing them again would spend the budget twice. The ledger "
            f"{ledger.label} is an old copy, or another one: point ledger.url at the current ledger{recover}. If that "
            "report is of another measurement, or was never published, move it away."
        )


def _private_rows(place: Place) -> pl.DataFrame | None:
    """None if there is no report."""
    if not has_report(place):
        return None
    try:
        with _open_rows(place) as source:
            rows = pl.read_ndjson(source, schema=_FIELDS)
        times = pl.col(_TIMES).str.to_datetime("%Y-%m-%dT%H:%M:%S%.fZ", time_unit="us").dt.epoch("us")
        return rows.filter("private").with_columns(times)
    except (pl.exceptions.PolarsError, OSError):
        return None


def _open_rows(place: Place) -> IO[bytes]:
    if isinstance(place, Disk):
        return (place.root / JSONL).open("rb")
    return io.BytesIO(place.head(JSONL, _MOST_FETCHED_BYTES).rpartition(b"\n")[0])


def _released_by_another_name(ledger: Ledger, config: Config, rows: pl.DataFrame, start: int, end: int) -> bool:
    """Such rows are paid for, and say nothing of this name."""
    cell: Sequence[str] = ("query", "window_start", "value")
    for name in ledger.names() - {ledger.name}:
        with Ledger(replace(config, name=name)) as other:
            for theirs in other.rows([each for each in other.releases() if each.start < end and start < each.end]):
                rows = rows.join(theirs, on=cell, how="anti")
    return rows.is_empty()
