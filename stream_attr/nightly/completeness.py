"""Looks for a failed export or a slip in --until before a release, which cannot be taken back."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from stream_attr.core.calendar import DAY, iso
from stream_attr.core.columns import KINDS, Kind
from stream_attr.errors import InputError
from stream_attr.events.formats.delimited.file import DELIMITED
from stream_attr.events.formats.registry import Input
from stream_attr.events.reader import Log
from stream_attr.events.sources.compression import read_chunks
from stream_attr.nightly.night import Night
from stream_attr.nightly.stops import NoEventsError, NoNewFileError

# A day on which the clocks go forward is an hour short.
_SHORTEST_GAP = DAY * 23 // 24
_FILES_NAMED = 3


def check_over(end: int, now: int) -> None:
    if end > now:
        raise InputError(
            f"The window that ends at {iso(end)} is not over, and events that came later would be lost. Nothing was "
            "charged or released. Give an earlier --until, or none. If the logs are made up, give --simulate."
        )


def _needed(night: Night, start: int) -> list[Kind]:
    return [kind for kind in KINDS if any(kind in plan.config.design.needs for plan in night.timeline.onward(start))]


def check_events(night: Night, start: int, end: int) -> None:
    def has_events(kind: Kind) -> bool:
        # Files that were read before the windows ended cannot be their export, whatever stray rows they hold.
        in_time = night.state.exported.get(kind, end) >= end
        return bool(night.tally[f"new_{kind}s"]) or (in_time and night.history.has_events(kind, start, end))

    lacking = [kind for kind in _needed(night, start) if not has_events(kind)]
    exported = [kind for kind in lacking if any(kind in log.kinds for log in night.fresh)]
    for kind in exported or lacking:
        lost = night.tally[f"lost_{kind}s"] + night.tally[f"too_old_{kind}s"]
        raise (NoEventsError if exported else NoNewFileError)(
            f"No usable {kind} is new or lies in {iso(start)} to {iso(end)}"
            + (f"; {lost:,} are dated too early to count" if lost else "")
            + ("" if exported else ", and no file of them is new")
            + ". Nothing was charged or released. Check that the export ran, or give --allow-empty if there "
            "really were none."
        )


def unfinished_notes(logs: Sequence[Log]) -> Iterator[str]:
    """Many programs leave the last line end out, so its lack does not stop the run."""
    if labels := [log.source.label for log in logs if _lacks_last_line_end(log)]:
        more = f" and {len(labels) - _FILES_NAMED:,} more files" * (len(labels) > _FILES_NAMED)
        yield (
            f"The last row of {', '.join(labels[:_FILES_NAMED])}{more} has no line end. If the file was still being "
            "written, that row may be cut short, and counts as it stands. Move a file in only when it is complete."
        )


def _lacks_last_line_end(log: Log) -> bool:
    """Half a record of any other format, or of a compressed file, cannot pass for a whole one."""
    source = log.source
    if not isinstance(source.data, Path) or not source.address or not source.size:
        return False
    with source.open() as file:
        if os.pread(file.fileno(), 4, max(source.size - 4, 0)).rstrip(b"\0").endswith((b"\n", b"\r")):
            return False
        compressed = not next(read_chunks(file), b"").startswith(os.pread(file.fileno(), 16, 0))
    opened = Input(source, log.mapper.request, log.mapper.file_settings)
    try:
        return not compressed and opened.format is DELIMITED
    finally:
        opened.close()


def gap_notes(night: Night, start: int, end: int) -> Iterator[str]:
    """Names the days without an event of their own. A quiet day looks the same, so they do not stop the run."""
    period = night.timeline.period
    windows = range(period.windows_closed(start), period.windows_closed(end))
    for kind in _needed(night, start):
        filled = sorted(night.history.dated_windows(kind, start, end))
        between = zip([windows.start - 1, *filled], [*filled, windows.stop], strict=True)
        spans = ((period.windows.edge(low + 1), period.window_end(high - 1)) for low, high in between if high > low + 1)
        if gaps := [(low, high) for low, high in spans if high - low >= _SHORTEST_GAP]:
            low, high = max(gaps, key=lambda gap: gap[1] - gap[0])
            others = f", or in {len(gaps) - 1:,} more such spans" * (len(gaps) > 1)
            yield (
                f"No {kind} is dated from {iso(low)} to {iso(high)}{others}. If an export is missing, those windows "
                "come out too low, and are never released again. --allow-empty says that this is expected."
            )
