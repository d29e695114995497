import numpy as np
import pytest

from stream_attr.core.calendar import DAY, FOREVER, iso
from stream_attr.errors import ConfigError
from tests.helpers import config_of, instant


def period(window, zone, start, end=None, **privacy):
    return config_of(release={"window": window, "timezone": zone, "start": start, "end": end}, privacy=privacy).period


def edges(period, count):
    return [iso(edge) for edge in period.windows.edges(np.arange(count)).tolist()]


def test_days_follow_daylight_saving():
    spring, autumn = period("1d", "America/New_York", "2026-03-07"), period("1d", "Europe/Berlin", "2026-10-25")
    assert edges(spring, 3) == ["2026-03-07T05:00:00Z", "2026-03-08T05:00:00Z", "2026-03-09T04:00:00Z"]
    assert edges(autumn, 2) == ["2026-10-24T22:00:00Z", "2026-10-25T23:00:00Z"]
    assert autumn.windows.number(instant("2026-10-25T22:59:59Z")) == 0


def test_a_day_whose_midnight_is_skipped_starts_when_the_clocks_jump():
    assert edges(period("1d", "America/Santiago", "2026-09-05"), 3)[1:] == [
        "2026-09-06T04:00:00Z",
        "2026-09-07T03:00:00Z",
    ]


def test_hours_are_fixed_whatever_the_zone():
    assert set(np.diff(period("24h", "America/New_York", "2026-03-07").windows.edges(np.arange(4)))) == {DAY}


def test_months_have_their_own_lengths():
    assert [edge[:10] for edge in edges(period("1mo", "UTC", "2028-01-31"), 4)] == [
        "2028-01-31",
        "2028-02-29",
        "2028-03-31",
        "2028-04-30",
    ]
    assert edges(period("1mo", "Europe/Berlin", "2026-03-01"), 2) == ["2026-02-28T23:00:00Z", "2026-03-31T22:00:00Z"]


@pytest.mark.parametrize("window", ["90m", "1d", "2w", "1mo", "3mo"])
@pytest.mark.parametrize("zone", ["UTC", "Australia/Lord_Howe", "Pacific/Apia"])
def test_every_instant_lies_in_its_window(window, zone):
    windows = period(window, zone, "2011-06-01").windows
    instants = windows.start + np.random.default_rng(0).integers(-900 * DAY, 900 * DAY, 3000)
    numbers = windows.numbers(instants)
    assert ((windows.edges(numbers) <= instants) & (instants < windows.edges(numbers + 1))).all()


def test_the_end_cuts_the_last_window_short():
    short = period("1w", "UTC", "2026-01-01", "2026-01-10")
    assert short.windows_closed(FOREVER) == 2
    assert iso(short.window_end(1)) == "2026-01-10T00:00:00Z"


@pytest.mark.parametrize(
    ("window", "epoch", "zone"), [("1w", "30d", "UTC"), ("1w", "1mo", "UTC"), ("1d", "24h", "Europe/Berlin")]
)
def test_an_epoch_may_not_renew_inside_a_window(window, epoch, zone):
    with pytest.raises(ConfigError, match="whole number of windows"):
        period(window, zone, "2026-01-01", epoch=epoch)
