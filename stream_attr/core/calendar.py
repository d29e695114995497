"""Windows and epochs. Every instant is a count of microseconds since 1970, UTC."""

from calendar import monthrange
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from stream_attr.core.arrays import Ints

SECOND = 1_000_000
DAY = 86_400 * SECOND
# Beyond any event, yet their sums and differences fit in 64 bits.
FOREVER = 2**61
NEVER = -FOREVER

_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_MEAN_MONTH = 2_629_746 * SECOND
# With more instants than this, it pays to work out each window's epoch once.
_FEWEST_BY_WINDOW = 1000


def to_instant(moment: datetime) -> int:
    return (moment - _UNIX_EPOCH) // _MICROSECOND


def to_datetime(instant: int) -> datetime:
    return _UNIX_EPOCH + instant * _MICROSECOND


def iso(instant: int) -> str:
    spec = "seconds" if instant % SECOND == 0 else "milliseconds" if instant % 1000 == 0 else "microseconds"
    return to_datetime(instant).isoformat(timespec=spec).replace("+00:00", "Z")


def duration_text(length: int) -> str:
    if length >= FOREVER:
        return "none"
    for unit, size in (("d", DAY), ("h", 3600 * SECOND), ("m", 60 * SECOND), ("s", SECOND)):
        if length % size == 0:
            return f"{length // size}{unit}"
    return f"{length // 1000}ms"


EARLIEST = to_instant(datetime(1000, 1, 1, tzinfo=UTC))
LATEST = to_instant(datetime(9000, 1, 1, tzinfo=UTC))


@dataclass(frozen=True)
class Span:
    """A length of time: fixed, or in days or months of a calendar."""

    count: int
    unit: Literal["us", "d", "mo"]

    @property
    def nominal(self) -> int:
        return self.count * {"us": 1, "d": DAY, "mo": _MEAN_MONTH}[self.unit]

    def __str__(self) -> str:
        return duration_text(self.count) if self.unit == "us" else f"{self.count}{self.unit}"


@dataclass(frozen=True)
class Schedule:
    """Consecutive intervals, numbered so that interval 0 opens at `start`."""

    start: int
    span: Span
    zone: str = "UTC"

    @property
    def _regular(self) -> bool:
        return self.span.unit == "us" or (self.span.unit == "d" and self.zone == "UTC")

    def edge(self, number: int) -> int:
        if self._regular or number == 0:
            return self.start + number * self.span.nominal
        return _calendar_edge(self, number)

    def edges(self, numbers: Ints) -> Ints:
        if self._regular:
            return self.start + numbers * self.span.nominal
        distinct, position = np.unique(numbers, return_inverse=True)
        return np.array([self.edge(number) for number in distinct.tolist()], dtype=np.int64)[position]

    def numbers(self, instants: Ints) -> Ints:
        guess = (instants - self.start) // self.span.nominal
        while not self._regular:
            step = (self.edges(guess + 1) <= instants).astype(np.int64) - (self.edges(guess) > instants)
            if not step.any():
                break
            guess += step
        return guess

    def number(self, instant: int) -> int:
        return int(self.numbers(np.array([instant]))[0])

    def floor(self, instant: int) -> int:
        """The last edge at or before `instant`."""
        return self.edge(self.number(instant))

    def ceiling(self, instant: int) -> int:
        """The first edge at or after `instant`."""
        return self.edge(self.number(instant - 1) + 1)


@lru_cache(maxsize=1 << 16)
def _calendar_edge(schedule: Schedule, number: int) -> int:
    origin = to_datetime(schedule.start).astimezone(ZoneInfo(schedule.zone))
    steps = number * schedule.span.count
    if schedule.span.unit == "d":
        return to_instant(origin + timedelta(days=steps))
    year, month = divmod(origin.year * 12 + origin.month - 1 + steps, 12)
    day = min(origin.day, monthrange(year, month + 1)[1])
    return to_instant(origin.replace(year=year, month=month + 1, day=day, fold=0))


@dataclass(frozen=True)
class Period:
    """The time that is reported on, cut into windows and, optionally, epochs."""

    start: int
    end: int
    window: Span
    epoch: Span | None = None
    zone: str = "UTC"

    @property
    def windows(self) -> Schedule:
        return Schedule(self.start, self.window, self.zone)

    @property
    def epochs(self) -> Schedule | None:
        return Schedule(self.start, self.epoch, self.zone) if self.epoch else None

    def window_ends(self, numbers: Ints) -> Ints:
        return np.minimum(self.windows.edges(numbers + 1), self.end)

    def window_end(self, number: int) -> int:
        return min(self.windows.edge(number + 1), self.end)

    def windows_closed(self, instant: int) -> int:
        """How many windows end at or before `instant`."""
        if instant >= self.end:
            return self.windows.number(self.end - 1) + 1
        return self.windows.number(instant) if instant > self.start else 0

    def epoch_number(self, instant: int) -> int:
        return int(self.epoch_numbers(np.array([instant]))[0])

    def epoch_starts(self, epochs: Ints) -> Ints:
        """Where the first window of each of these epochs starts."""
        if self.epochs is None:
            return np.full(len(epochs), self.start)
        return self.windows.edges(self.windows.numbers(self.epochs.edges(epochs) - 1) + 1)

    def last_windows(self, epochs: Ints) -> Ints:
        """The number of the window with which each of these epochs ends, or the whole period."""
        ends = np.minimum(self.epochs.edges(epochs + 1), self.end) if self.epochs else np.full(len(epochs), self.end)
        return self.windows.numbers(ends - 1)

    def epoch_numbers(self, instants: Ints) -> Ints:
        """Going through the window's start keeps each window within one epoch, whatever a zone's rules become."""
        if self.epochs is None:
            return np.zeros(len(instants), dtype=np.int64)
        windows = self.windows.numbers(instants)
        if len(windows) > _FEWEST_BY_WINDOW and np.ptp(windows) < len(windows):
            spanned = np.arange(windows.min(), windows.max() + 1)
            return np.asarray(self.epochs.numbers(self.windows.edges(spanned))[windows - spanned[0]])
        return self.epochs.numbers(self.windows.edges(windows))
