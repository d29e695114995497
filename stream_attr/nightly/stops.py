"""Makes a stop that follows from rows stick until the operator clears it.

A night that stops, and is made up by the next one, takes in a further day of rows before it releases. Late conversions
of all users then land in other windows. If one user's rows decided the stop, the reports would show it. So only the
operator may start the job again, and the guarantee holds given the same stops.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Literal

from stream_attr.config.identity import digest
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import SECOND, iso
from stream_attr.errors import InputError, StateError, naming
from stream_attr.ledger.entries import entry
from stream_attr.nightly.folder import STOP
from stream_attr.nightly.journal import Journal
from stream_attr.nightly.known_files import reading_of
from stream_attr.nightly.state import decode_record, encode_record
from stream_attr.runs.options import Options
from stream_attr.runs.reading import MissingFieldError
from stream_attr.runs.rejected import TooManyRejectedError

# A stop is kept in the ledger and in the state folder, since either can be put back from before it without a sign.
_STOPS = "stops"
Cause = Literal["empty", "rejected", "field", "unreadable"]
_CAUSES: dict[Cause, str] = {
    "empty": "one kind of event had no usable row",
    "rejected": "too many rows were unusable",
    "field": "no log had a field that the settings use",
    "unreadable": "it could not use its logs",
}
_STICKS = (
    "The job now stays stopped, since going on unattended would show in the reports. Once the cause is mended, run "
    "`advance` once with --resume."
)


class NoEventsError(InputError):
    """One kind of event has no usable row."""


class NoNewFileError(NoEventsError):
    """The reason is that no file came, which says nothing about any row."""


_CAUSE_OF_ERROR: dict[type[InputError], Cause] = {
    NoEventsError: "empty",
    TooManyRejectedError: "rejected",
    MissingFieldError: "field",
}


@dataclass(frozen=True)
class Stop:
    """It holds no text of the error, which may quote raw rows."""

    time: int
    cause: Cause
    # `_answerable` of the run that stopped, unless the record is damaged.
    settings: str | None

    def __str__(self) -> str:
        return f"The run of {iso(self.time)} stopped because {_CAUSES[self.cause]}."


def _answerable(cause: Cause, timeline: Timeline, options: Options) -> str:
    """A digest of what bears on the cause. A change to it is the operator's answer, and any other change is not."""
    own = {"empty": options.allow_empty, "rejected": str(options.max_rejected), "field": dict(timeline.columns)}
    return digest([reading_of(timeline).mapping, own.get(cause)])


def stored_stop(journal: Journal) -> Stop | None:
    stop = (journal.ledger.entries.record(_STOPS, journal.ledger.name) or {}).get("stop")
    if stop is None and (path := journal.folder.path / STOP).exists():
        try:
            return Stop(**decode_record(path.read_bytes()))
        except (ValueError, TypeError, KeyError, AttributeError):
            return Stop(int(path.stat().st_mtime) * SECOND, "unreadable", None)
    return Stop(**stop) if stop else None


def _store(journal: Journal, stop: Stop | None) -> None:
    ledger, path = journal.ledger, journal.folder.path / STOP
    if stop:
        with naming(path):
            path.touch(0o600)
            path.write_bytes(encode_record(asdict(stop)))
    ledger.entries.transact(lambda: ([entry(_STOPS, ledger.name, {"stop": stop and asdict(stop)})], None))
    if stop is None:
        path.unlink(missing_ok=True)


def about_stop(stop: Stop) -> str:
    return (
        f"{stop} The job stays stopped until you clear that, since going on unattended would show in the reports. "
        "`advance --dry-run` shows whether the cause is still there. Then run `advance` once with --resume."
    )


def check_not_stopped(journal: Journal, timeline: Timeline, options: Options) -> None:
    stop = stored_stop(journal)
    if stop is None:
        if options.resume:
            options.warn("--resume found no stop to clear. Keep it out of schedules: there it voids the guarantee.")
    elif options.dry_run:
        options.warn(f"{stop} The next real run needs --resume.")
    elif options.resume or stop.settings not in (None, _answerable(stop.cause, timeline, options)):
        _store(journal, None)
    else:
        raise StateError(f"{about_stop(stop)} Nothing was charged or released.")


@contextmanager
def sticking(journal: Journal, timeline: Timeline, options: Options, *, listing: bool = False) -> Iterator[None]:
    """Records an InputError as a stop. With `listing`, files are only being looked for, so no row can cause one."""
    try:
        yield
    except InputError as error:
        no_file = listing or isinstance(error, NoNewFileError)
        if options.dry_run or (no_file and not timeline.latest.stream.hold_missing_export) or _is_outage(error):
            raise
        cause = (
            next((cause for kind, cause in _CAUSE_OF_ERROR.items() if isinstance(error, kind)), None) or "unreadable"
        )
        _store(journal, Stop(int(time.time()) * SECOND, cause, _answerable(cause, timeline, options)))
        raise InputError(f"{error}\n{_STICKS}") from None


def _is_outage(error: BaseException | None) -> bool:
    """Whether the system refused to open or read a file that exists, whatever the file holds."""
    while error and not (isinstance(error, OSError) and error.errno and not isinstance(error, FileNotFoundError)):
        error = error.__context__
    return error is not None
