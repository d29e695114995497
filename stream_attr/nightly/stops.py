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
from stream_attr.errors import InputError, StateError
from stream_attr.nightly.folder import STOP, StateFolder
from stream_attr.nightly.known_files import reading_of
from stream_attr.nightly.state import decode_record, encode_record
from stream_attr.runs.options import Options
from stream_attr.runs.rejected import TooManyRejectedError

Cause = Literal["empty", "rejected", "unreadable"]
_CAUSES: dict[Cause, str] = {
    "empty": "one kind of event had no usable row",
    "rejected": "too many rows were unusable",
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


@dataclass(frozen=True)
class Stop:
    """It holds no text of the error, which may quote raw rows."""

    time: int
    cause: Cause
    # What the run was given. A change to the one that bears on the cause is the operator's answer.
    max_rejected: str
    reading: str

    def __str__(self) -> str:
        return f"The run of {iso(self.time)} stopped because {_CAUSES[self.cause]}."


def stored_stop(folder: StateFolder) -> Stop | None:
    data = folder.note(STOP)
    try:
        return None if data is None else Stop(**decode_record(data))
    except (ValueError, TypeError, KeyError, AttributeError):
        return Stop(0, "unreadable", "", "")


def about_stop(stop: Stop) -> str:
    return (
        f"{stop} The job stays stopped until you clear that, since going on unattended would show in the reports. "
        "`advance --dry-run` shows whether the cause is still there. Then run `advance` once with --resume."
    )


def check_not_stopped(folder: StateFolder, timeline: Timeline, options: Options) -> None:
    stop = stored_stop(folder)
    if stop is None:
        if options.resume:
            options.warn("--resume found no stop to clear. Keep it out of schedules: there it voids the guarantee.")
    elif options.dry_run:
        options.warn(f"{stop} The next real run needs --resume.")
    elif (
        options.resume
        or (stop.cause == "empty" and options.allow_empty)
        or (stop.cause == "rejected" and stop.max_rejected != str(options.max_rejected))
        or stop.reading not in ("", digest(reading_of(timeline)))
    ):
        folder.set_note(STOP, None)
    else:
        raise StateError(f"{about_stop(stop)} Nothing was charged or released.")


@contextmanager
def sticking(folder: StateFolder, timeline: Timeline, options: Options, *, listing: bool = False) -> Iterator[None]:
    """Records an InputError as a stop. With `listing`, files are only being looked for, so no row can cause one."""
    try:
        yield
    except InputError as error:
        no_file = listing or isinstance(error, NoNewFileError)
        if options.dry_run or (no_file and not timeline.latest.stream.hold_missing_export) or _is_outage(error):
            raise
        cause: Cause = "rejected" if isinstance(error, TooManyRejectedError) else "unreadable"
        cause = "empty" if isinstance(error, NoEventsError) else cause
        stop = Stop(int(time.time()) * SECOND, cause, str(options.max_rejected), digest(reading_of(timeline)))
        folder.set_note(STOP, encode_record(asdict(stop)))
        raise InputError(f"{error}\n{_STICKS}") from None


def _is_outage(error: BaseException | None) -> bool:
    """Whether the system refused to open or read a file that exists, whatever the file holds."""
    while error and not (isinstance(error, OSError) and error.errno and not isinstance(error, FileNotFoundError)):
        error = error.__context__
    return error is not None
