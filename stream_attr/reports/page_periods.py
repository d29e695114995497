"""The periods that a page tells apart: every window if there is room, or else with older ones summed."""

from datetime import date, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import DAY, SECOND, to_datetime
from stream_attr.reports.dates import day_start

# The shortest length of each grain. A window that is as long stays by itself.
_GRAINS = {"day": DAY * 23 // 24, "week": 6 * DAY, "month": 27 * DAY, "year": 360 * DAY}


class Periods(NamedTuple):
    # For each window, the number of its period.
    of_window: Ints
    starts: Ints
    ends: Ints
    # How much of each period's time has a window.
    lengths: Ints
    # The first `summed` periods are sums by this grain.
    grain: str
    summed: int

    def as_json(self, zone: str) -> dict[str, Any]:
        """Times are in seconds. A shift turns one into the time on the zone's clocks."""
        times = {"start": self.starts, "end": self.ends}
        clocks = ZoneInfo(zone)
        shifts = {
            f"{name}Shift": [_shift(instant, clocks) if zone != "UTC" else 0 for instant in instants.tolist()]
            for name, instants in times.items()
        }
        seconds = {name: (instants / SECOND).tolist() for name, instants in (times | {"length": self.lengths}).items()}
        return seconds | shifts | {"grain": self.grain, "summed": self.summed}


def span_as_json(start: int, end: int, zone: str) -> dict[str, Any]:
    """In seconds, and on the zone's clocks too."""
    opens, closes = (instant / SECOND + _shift(instant, ZoneInfo(zone)) for instant in (start, end))
    return {"start": start / SECOND, "end": end / SECOND, "opens": opens, "closes": closes}


def _shift(instant: int, zone: ZoneInfo) -> int:
    return (to_datetime(instant).astimezone(zone).utcoffset() or timedelta()) // timedelta(seconds=1)


def local_date(instant: int, zone: str) -> date:
    return to_datetime(instant).astimezone(ZoneInfo(zone)).date()


def periods_of(starts: Ints, ends: Ints, most: int, zone: str, finest: str | None = None) -> Periods:
    """For windows in the order of their starts. `finest` is a grain, or any other word for one sum of them all."""
    labels = np.arange(len(starts))
    if finest:
        labels = _firsts(_groups(starts, ends, finest, zone, cut_weeks=False) if finest in _GRAINS else labels * 0)
    finest_periods = _merged(Periods(np.arange(len(starts)), starts, ends, ends - starts, "", 0), labels)
    return finest_periods if len(finest_periods.starts) <= most else _older_summed(finest_periods, most, zone)


def _older_summed(periods: Periods, most: int, zone: str) -> Periods:
    """By the finest grain that leaves about half of the `most` periods, or more, as they are."""
    count = len(periods.starts)
    numbers, latest_cut = np.arange(count), count - most // 2
    for grain in _GRAINS:
        firsts = _firsts(_groups(periods.starts, periods.ends, grain, zone, cut_weeks=True))
        opens = firsts == numbers
        left_if_cut = np.cumsum(opens) - opens + count - numbers
        if left_if_cut[latest_cut] <= most:
            break
    # A cut between two groups leaves no part of a month to pass for the whole.
    fitting = np.flatnonzero(opens & (left_if_cut <= most) & (numbers <= count - most // 8))
    cut = int(fitting[0]) if len(fitting) else latest_cut
    summed = _merged(periods, np.where(numbers < cut, firsts, numbers))
    return summed._replace(grain=grain, summed=int(opens[:cut].sum()))


def _firsts(groups: Ints) -> Ints:
    """For each member of a group, the position of its first."""
    _, firsts, position = np.unique(groups, return_index=True, return_inverse=True)
    return firsts[position]


def _merged(periods: Periods, firsts: Ints) -> Periods:
    kept, numbers = np.unique(firsts, return_inverse=True)
    starts, ends, lengths = periods.starts[kept], periods.ends[kept], np.zeros(len(kept), dtype=np.int64)
    np.maximum.at(ends, numbers, periods.ends)
    np.add.at(lengths, numbers, periods.lengths)
    # Queries with windows of different lengths can cover the same time twice.
    return Periods(numbers[periods.of_window], starts, ends, np.minimum(lengths, ends - starts), "", 0)


def _groups(starts: Ints, ends: Ints, grain: str, zone: str, *, cut_weeks: bool) -> Ints:
    """A window belongs where it starts. Weeks that are cut at a month's edge can still be added up to months."""
    first, last = local_date(int(starts[0]), zone), local_date(int(starts[-1]), zone)
    days = (first + timedelta(days=n) for n in range((last - first).days + 1))
    edges = [
        day_start(day, zone) for day in days if _opens(day, grain) or (cut_weeks and grain == "week" and day.day == 1)
    ]
    alone = -1 - np.arange(len(starts))
    return np.where(ends - starts < _GRAINS[grain], np.searchsorted(edges, starts, side="right"), alone)


def _opens(day: date, grain: str) -> bool:
    opening = {"day": True, "week": day.weekday() == 0, "month": day.day == 1, "year": (day.month, day.day) == (1, 1)}
    return opening[grain]
