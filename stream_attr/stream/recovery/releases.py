"""Compares the ledger with what the stream's topics say was released, and reads back the rows that it lacks."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import NEVER, Period, iso
from stream_attr.errors import LedgerError
from stream_attr.ledger import records
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.records import Release
from stream_attr.ledger.restoring import Lost
from stream_attr.ledger.terms import Mark, Terms
from stream_attr.release.rows import ROWS
from stream_attr.reports.guarantee import state_guarantee
from stream_attr.stepping.recovery_policy import ROWS_LOST
from stream_attr.stream.kafka.admin import Admin
from stream_attr.stream.kafka.connection import silence_libraries
from stream_attr.stream.kafka.reading import read_range
from stream_attr.stream.kafka.topics import Partition, Topics
from stream_attr.stream.manifest import Manifest
from stream_attr.stream.records.checkpoints import ReleaserCheckpoint
from stream_attr.stream.recovery.numbering import Extent

_TIMES = ("window_start", "window_end")
# A study's rows start with their epoch, so only its end tells with which window a row was released.
_END = pl.col("window_end")
_PLAIN_FIELDS = pl.Struct(
    {name: pl.String if name in _TIMES else dtype for name, dtype in ROWS.items() if name != "key"}
)


@dataclass
class Releases:
    # Anyone may have seen values of the windows before this one.
    seen: int
    # How many of the ledger's releases stay, and what follows them.
    kept: int
    lost: list[Lost] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    # If no checkpoint names the ledger's newest release, and the topic lacks some of its rows: how many it has.
    published: int | None = None
    # Whether the ledger needs any repair.
    behind: bool = False
    findings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


async def find_releases(
    ledger: Ledger,
    manifest: Manifest,
    timeline: Timeline,
    checkpoint: ReleaserCheckpoint | None,
    reports: Partition,
    extent: Extent | None,
) -> Releases:
    period, registered = timeline.period, ledger.stream()
    if registered and registered["id"] != manifest.id:
        raise LedgerError(f"The ledger {ledger.label} holds another stream named {ledger.name!r}. Check ledger.url.")
    ledger.require_own_name("streams", "stream")
    newest = ledger.releases(max(ledger.count() - 2, 0))
    last = checkpoint.last if checkpoint else None
    has_last = not last or [each.checksum for each in ledger.releases(last[0], last[0] + 1)] == [last[1]]
    # A hidden release that no checkpoint names was never seen, and may not be the draw that was.
    standing = [each for each in newest if each.visible or (each.number, each.checksum) == last]
    held = period.windows_closed(standing[-1].end) if standing else 0
    found = Releases(seen=held, kept=standing[-1].number + 1 if standing else 0)
    if not registered:
        found.findings.append(f"The ledger {ledger.label} does not know the stream: it was emptied, or is another one.")
    elif not has_last or registered.get("revision", 0) < manifest.revision:
        found.findings.append(f"The ledger {ledger.label} is an old copy: it lacks what the stream last stored in it.")
    if standing and (not last or last[0] < standing[-1].number):
        sent = (await _published(timeline, reports, extent, standing[-1].start, None))[0].height
        found.published = sent if sent < next(ledger.rows(standing[-1:])).height else None
    if checkpoint and not found.findings:
        return found
    rows, seen_until = await _published(timeline, reports, extent, period.windows.edge(held), checkpoint)
    through = period.windows_closed(seen_until)
    missing = _not_withheld(period, manifest, range(held, max(through, checkpoint.windows if checkpoint else 0)))
    if missing and not found.findings:
        found.findings.append(f"The ledger {ledger.label} is an old copy: {reports.topic} has later reports.")
    found.behind, found.seen = bool(found.findings), missing[-1].stop if missing else held
    for config, windows in (span for each in missing for span in timeline.spans(each)):
        start, end = period.windows.edge(windows.start), period.window_end(windows.stop - 1)
        own = rows.filter(_END.is_between(start, end, closed="right"))
        terms = Terms.of(config, state_guarantee(config, exact=manifest.exact), exact=manifest.exact)
        found.lost.append(Lost(start, end, own, terms))
        found.marks += _absent(period, own, start, end)
    if missing:
        found.notes.append(_describe(found, reports, rows, _matches(period, rows, checkpoint)))
    return found


def rows_on_topic(config: Config, releases: Sequence[Release]) -> list[bytes]:
    """What `<name>.reports` has of each release, encoded as the ledger stores it."""
    silence_libraries()
    reports = Partition(Topics(config).reports, 0)
    with Admin(config.kafka) as admin:
        if not admin.describe([reports.topic]):
            return []
        end = admin.high_water(reports)
    spans = [_END.is_between(each.start, each.end, closed="right") for each in releases]

    async def read() -> list[pl.DataFrame]:
        return [
            _parse([each.value for each in batch], reports).filter(pl.any_horizontal(spans))
            async for batch in read_range(config.kafka, reports, 0, end)
        ]

    rows = pl.concat([ROWS.to_frame(), *asyncio.run(read())]).unique(maintain_order=True)
    return [records.encode_rows(rows.filter(span)) for span in spans]


def _not_withheld(period: Period, manifest: Manifest, windows: range) -> list[range]:
    runs, first = [], windows.start
    for start, end in manifest.withheld:
        runs.append(range(first, min(period.windows_closed(start), windows.stop)))
        first = max(first, period.windows_closed(end))
    return [each for each in (*runs, range(first, windows.stop)) if each]


async def _published(
    timeline: Timeline, reports: Partition, extent: Extent | None, since: int, checkpoint: ReleaserCheckpoint | None
) -> tuple[pl.DataFrame, int]:
    """The rows of whole windows from `since` on, and the end of the last window of which any row was sent."""
    kafka, extent = timeline.latest.kafka, extent or Extent(0, 0)
    parts, oldest, seen_until = [ROWS.to_frame()], None, NEVER
    async for batch in read_range(kafka, reports, *extent):
        rows = _parse([each.value for each in batch], reports)
        oldest = rows["window_end"][0] if oldest is None and rows.height else oldest
        parts.append(rows.filter(since < _END))
    # A reader that does not wait for commits has seen the aborted rows too.
    async for batch in read_range(kafka, reports, *extent, committed=False):
        seen_until = max([seen_until, *_parse([each.value for each in batch], reports)["window_end"].unique()])
    rows = pl.concat(parts).unique(maintain_order=True)
    doubtful = set(rows.filter(pl.struct("query", "window_end", "key").is_duplicated())["window_end"])
    if extent.first:
        # Retention may have taken some rows of the oldest window.
        doubtful.add(oldest)
    if checkpoint and checkpoint.published and rows.height:
        doubtful.add(rows["window_end"].max())
    return rows.filter(~_END.is_in(list(doubtful - {None}))), seen_until


def _parse(lines: list[bytes | None], reports: Partition) -> pl.DataFrame:
    try:
        text = pl.Series(lines, dtype=pl.Binary).cast(pl.String)
        rows = text.str.json_decode(_PLAIN_FIELDS).struct.unnest()
        rows = rows.with_columns(
            pl.col(_TIMES).str.to_datetime("%Y-%m-%dT%H:%M:%S%.fZ", time_unit="us").dt.epoch("us"),
            key=text.str.extract(r'"key": ?(\{.*\}), ?"value":'),
        ).select(ROWS.names())
        if not rows.drop("epsilon").null_count().to_numpy().any():
            return rows
    except pl.exceptions.PolarsError:
        pass
    raise LedgerError(
        f"The topic {reports.topic} holds a record that is no report, so the ledger cannot be restored from it. "
        "Restore the ledger's latest copy, or delete the topic's records up to that one and run this again."
    )


def _absent(period: Period, rows: pl.DataFrame, start: int, end: int) -> list[Mark]:
    present = [(period.windows.floor(each - 1), each) for each in rows["window_end"].unique().sort()]
    edges = [start, *(edge for window in present for edge in window), end]
    return [
        Mark("withheld", low, high, ROWS_LOST) for low, high in zip(edges[::2], edges[1::2], strict=True) if low < high
    ]


def _matches(period: Period, rows: pl.DataFrame, checkpoint: ReleaserCheckpoint | None) -> bool:
    if not checkpoint or not checkpoint.last or checkpoint.last_from is None:
        return False
    newest = rows.filter(period.windows.edge(checkpoint.last_from) < _END)
    return records.checksum(records.encode_rows(newest)) == checkpoint.last[1]


def _describe(found: Releases, reports: Partition, rows: pl.DataFrame, confirmed: bool) -> str:
    lost = "".join(f" The rows for {iso(mark.start)} to {iso(mark.end)} are gone for good." for mark in found.marks)
    check = "match the checkpoint's checksum" if confirmed else "could not be confirmed by a checkpoint's checksum"
    return (
        f"The ledger gets back its charges for {iso(found.lost[0].start)} to {iso(found.lost[-1].end)}, and "
        f"{rows.height:,} rows from {reports.topic}.{f' The newest rows {check}.' if rows.height else ''}{lost} "
        "No window is drawn again."
    )
