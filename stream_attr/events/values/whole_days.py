"""Times that are only dates. They are read as midnight, which is before all that happened on that day."""

from datetime import UTC, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import DAY, EARLIEST, LATEST, SECOND, to_datetime, to_instant

# Every zone's midnight is on a quarter of an hour in UTC.
_QUARTER = 900 * SECOND


def at_end_of_day(instants: Ints, zone: str) -> Ints:
    """Moves each midnight to the last microsecond of its day, and leaves all other times."""
    rows = np.flatnonzero((instants % (DAY if zone == "UTC" else _QUARTER) == 0) & (instants >= EARLIEST))
    rows = rows[instants[rows] < LATEST]
    distinct, places = np.unique(instants[rows], return_inverse=True)
    clock, moved = _clock(zone), instants.copy()
    moved[rows] = np.array([_end_of_day(each, clock) for each in distinct.tolist()], np.int64)[places]
    return moved


def share_of_midnights(instants: Ints, zone: str) -> float:
    return float((at_end_of_day(instants, zone) != instants).mean()) if len(instants) else 0.0


def _clock(zone: str) -> tzinfo:
    return (datetime.strptime(zone, "%z").tzinfo or UTC) if zone[0] in "+-" else ZoneInfo(zone)


def _end_of_day(instant: int, clock: tzinfo) -> int:
    local = to_datetime(instant).astimezone(clock)
    if local.time() != time():
        return instant
    return to_instant(datetime.combine(local.date() + timedelta(days=1), time(), clock)) - 1
