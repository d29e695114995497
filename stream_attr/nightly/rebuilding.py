"""Rebuilds a lost state by taking the recorded nights again, from the logs that are still there.

Nothing is released. The result is used only if its budgets, and the exact totals of the current epoch's nights, are
those that the ledger has the checksums of.
"""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory

from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import NEVER
from stream_attr.core.columns import KINDS
from stream_attr.errors import InputError
from stream_attr.events.reader import Log, Progress, open_logs
from stream_attr.nightly.folder import StateFolder
from stream_attr.nightly.journal import Head
from stream_attr.nightly.night import Night
from stream_attr.nightly.night_log import NightLog
from stream_attr.nightly.state import State
from stream_attr.release.totals import totals_digest
from stream_attr.runs.options import DEFAULT_MEMORY, Given
from stream_attr.runs.rejected import RejectedRows
from stream_attr.stepping.expiry import history_needed


class NotRebuiltError(Exception):
    """The message says why."""


class LogMissingError(NotRebuiltError):
    """A log is missing or unreadable, so the rebuild may succeed once the operator has put it back."""


def rebuild(head: Head, timeline: Timeline, logs: Sequence[NightLog], folder: StateFolder, progress: Progress) -> State:
    checked_from = _epoch_start(timeline, head.watermark - 1)
    # Under admission, an earlier epoch's budgets say which of its impressions count.
    policy = timeline.at(checked_from).config.policy
    carried = policy.longest_lookback + policy.accept_late if policy.enforcement == "admission" else 0
    stepped_from = _epoch_start(timeline, checked_from - carried)
    oldest = history_needed(timeline, stepped_from)
    if not logs or (len(logs) < head.night and logs[0].before > oldest):
        raise NotRebuiltError("the ledger has no record of what some runs read")
    skipped_until = stepped_from if stepped_from > timeline.period.start else NEVER
    state = State(head.run, head.exact)
    for log in logs:
        widths = dict(zip(KINDS, log.widths, strict=True))
        then = replace(timeline, columns={kind: names[: widths[kind]] for kind, names in timeline.columns.items()})
        night = Night(then, state, folder, progress)
        state.watermark, state.withheld_until = log.before, max(skipped_until, log.withheld_until)
        state.history_lost_at = log.history_lost_at
        if log.files and log.newest >= oldest:
            _take_in(night, log)
        if log.after > log.before:
            totals = night.attribute(log.after)
            if max(log.before, timeline.period.start) >= checked_from and totals_digest(totals) != log.totals:
                raise NotRebuiltError("the logs no longer give the totals that were released")
        night.forget([])
        folder.discard(keep=[each.name for each in state.stored_files()])
    if (state.counters.checksum if state.counters else "") != head.counters:
        raise NotRebuiltError("the logs no longer give the budgets that were spent")
    return replace(state, night=head.night, withheld_until=head.withheld_until)


def _epoch_start(timeline: Timeline, instant: int) -> int:
    period = timeline.period
    return (
        period.epochs.edge(period.epochs.number(instant)) if period.epochs and instant > period.start else period.start
    )


def _take_in(night: Night, log: NightLog) -> None:
    given: dict[str, list[str]] = {"impression": [], "conversion": [], "both": []}
    sizes: dict[str | None, int] = {}
    for key, size in zip(log.files, log.sizes, strict=True):
        if key is None:
            raise NotRebuiltError("some events came from a pipe or a frame")
        kinds, _, address = key.partition(" ")
        given[kinds if kinds in KINDS else "both"].append(address)
        sizes[address] = size
    listed: Given = dict(given)
    try:
        with open_logs(night.timeline.reading, listed) as found, TemporaryDirectory() as scratch:
            logs = [_as_it_was(each, sizes.get(each.source.address), scratch) for each in found]
            until = max(log.after, night.timeline.period.start)
            night.take_in(logs, until, RejectedRows("100%"), DEFAULT_MEMORY, again=log.widened)
    except (InputError, OSError) as error:
        raise LogMissingError(f"a log that it needs cannot be read. {str(error).rstrip('.')}") from None


def _as_it_was(log: Log, size: int | None, scratch: str) -> Log:
    """A file that has grown is cut back, or the rows that came late would now be on time."""
    source = log.source
    if size is None or source.size <= size:
        return log
    with source.open() as grown, NamedTemporaryFile(dir=scratch, delete=False) as copy:
        shutil.copyfileobj(grown, copy)
        copy.truncate(size)
    return replace(log, source=replace(source, data=Path(copy.name), stamp=f"first {size} bytes"))
