"""Rebuilds a lost state by taking the recorded nights again, from the logs that are still there.

Nothing is released. The result is used only if its history, its budgets and the exact totals of the current epoch's
nights are those that the ledger has the checksums of. So a log that is missing does no harm if it added nothing.
"""

import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast

from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import NEVER
from stream_attr.core.columns import KINDS, Kind
from stream_attr.errors import InputError, describe
from stream_attr.events.mapping import Mapper
from stream_attr.events.reader import Log, Progress
from stream_attr.ledger.erasures import Erasures
from stream_attr.nightly.finding_logs import LogFinder
from stream_attr.nightly.journal import Journal
from stream_attr.nightly.night import Night
from stream_attr.nightly.night_log import NightLog, read_night_logs
from stream_attr.nightly.state import State
from stream_attr.release.totals import totals_digest
from stream_attr.runs.options import DEFAULT_MEMORY
from stream_attr.runs.rejected import RejectedRows
from stream_attr.stepping.expiry import history_needed

_LOGS_NAMED = 3


class NotRebuiltError(Exception):
    """The message says why."""


class LogMissingError(NotRebuiltError):
    """A log is missing or unreadable, so the rebuild may succeed once the operator has put it back."""


def rebuild(journal: Journal, timeline: Timeline, progress: Progress, places: Sequence[str]) -> State:
    """`places` are further folders in which to look for the logs."""
    assert journal.head
    logs = read_night_logs(journal.ledger, journal.head.night)
    with TemporaryDirectory(prefix="stream-attr-") as scratch:
        finder = LogFinder([*places, *_folders(logs)], Path(scratch))
        try:
            return _take_nights_again(journal, timeline, logs, progress, finder)
        except NotRebuiltError:
            if not finder.missing:
                raise
    missing = list(dict.fromkeys(finder.missing))
    more = f" and {len(missing) - _LOGS_NAMED:,} more" * (len(missing) > _LOGS_NAMED)
    raise LogMissingError(
        f"no file has what was read from {', '.join(missing[:_LOGS_NAMED])}{more}. If the logs have moved, name their "
        "folder with --logs"
    )


def _folders(logs: Sequence[NightLog]) -> Iterator[str]:
    """For each kind of log, the folder that held them all, and the folders that held each."""
    by_kinds: dict[str, dict[str, None]] = {}
    for kinds, _, address in (key.partition(" ") for log in logs for key in log.files if key):
        by_kinds.setdefault(kinds, {})[posixpath.dirname(address)] = None
    for folders in by_kinds.values():
        local = [each for each in folders if each.startswith("/")]
        shared = posixpath.commonpath(local) if local else "/"
        # Logs from unrelated places would otherwise set off a search of the whole disk.
        yield from [shared, *folders.keys() - set(local)] if shared.count("/") > 1 else folders


def _take_nights_again(
    journal: Journal, timeline: Timeline, logs: Sequence[NightLog], progress: Progress, finder: LogFinder
) -> State:
    head, ledger, folder = journal.head, journal.ledger, journal.folder
    assert head
    checked_from = _epoch_start(timeline, head.watermark - 1)
    # Under admission, an earlier epoch's budgets say which of its impressions count.
    policy = timeline.at(checked_from).config.policy
    carried = policy.admission_memory
    stepped_from = _epoch_start(timeline, checked_from - carried)
    oldest = history_needed(timeline, stepped_from)
    if not logs or (len(logs) < head.night and logs[0].before > oldest):
        raise NotRebuiltError("the ledger has no record of what some runs read")
    skipped_until = stepped_from if stepped_from > timeline.period.start else NEVER
    state = State(head.run, head.exact)
    erasures = Erasures.read(ledger)
    # The budgets and the history that were left after an erasure are still checked, and stand in for earlier totals.
    erased_at = max((log.after for log in logs if log.erasure), default=NEVER)
    # Sums that stay open for an epoch still hold the erased users, and rebuilt ones do not.
    plans = [plan.config for plan in timeline.onward(checked_from)]
    lasting_sums = any(plan.profile_share or any(query.metric.by_epoch for query in plan.queries) for plan in plans)
    sums_differ = lasting_sums and erased_at > checked_from
    for log in logs:
        widths = dict(zip(KINDS, log.widths, strict=True))
        then = replace(timeline, columns={kind: names[: widths[kind]] for kind, names in timeline.columns.items()})
        night = Night(then, state, folder, progress, erasures)
        state.watermark, state.withheld_until = log.before, max(skipped_until, log.withheld_until)
        if state.history_lost_at != log.history_lost_at:
            state.segments, state.files = [], {}
        state.history_lost_at = log.history_lost_at
        if log.files and log.newest >= oldest:
            _take_in(night, log, finder)
        if log.after > log.before:
            totals = night.attribute(log.after)
            checked = max(log.before, timeline.period.start) >= checked_from and log.before >= erased_at
            if checked and not sums_differ and totals_digest(totals) != log.totals:
                raise NotRebuiltError("the logs no longer give the totals that were released")
        night.forget([])
        folder.discard(keep=[each.name for each in state.stored_files()])
    counters = state.counters.checksum if state.counters else ""
    if state.budgets != logs[-1].budgets if sums_differ else counters != head.counters:
        raise NotRebuiltError("the logs no longer give the budgets that were spent")
    history, waiting = night.history.digest(state.watermark)
    # Version 0.2 recorded no checksum of the history, so nothing would show what a missing log had added.
    if (logs[-1].history != history and (logs[-1].history or finder.missing)) or waiting < logs[-1].waiting:
        raise NotRebuiltError("the logs no longer give the events that were taken in")
    return replace(state, night=head.night, withheld_until=head.withheld_until, exported=logs[-1].exported)


def _epoch_start(timeline: Timeline, instant: int) -> int:
    period = timeline.period
    return (
        period.epochs.edge(period.epochs.number(instant)) if period.epochs and instant > period.start else period.start
    )


def _take_in(night: Night, log: NightLog, finder: LogFinder) -> None:
    config, logs = night.timeline.reading, []
    mapper = cache(lambda kinds: Mapper(config, cast(list[Kind], kinds.split("+")), skip_anonymous=True))
    for key, size, head in zip(log.files, log.sizes, log.heads or [""] * len(log.files), strict=True):
        if key is None:
            raise NotRebuiltError("some events came from a pipe or a frame")
        kinds, _, address = key.partition(" ")
        if source := finder.find(address, size, head):
            logs.append(Log(source, mapper(kinds)))
    until, rejected = max(log.after, night.timeline.period.start), RejectedRows("100%")
    try:
        night.take_in(logs, until, rejected, DEFAULT_MEMORY, widened=log.widened, as_formerly=log.heads is None)
    except (InputError, OSError) as error:
        raise LogMissingError(f"a log that it needs cannot be read. {describe(error).rstrip('.')}") from None
    finder.drop_copies()
