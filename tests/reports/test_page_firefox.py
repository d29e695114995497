"""What browsers do each in their own way, in Firefox. The other tests of the page use Chromium."""

import csv
import time

import pytest

from tests.reports.firefox import started
from tests.reports.test_page import BROKEN_HEADINGS, HEADLINES, SEEN_IN_PRINT, VERDICTS


@pytest.fixture(scope="module")
def profile(tmp_path_factory):
    return tmp_path_factory.mktemp("firefox")


@pytest.fixture(scope="module")
def firefox(profile):
    with started(profile) as browser:
        yield browser
    assert browser.errors == []


def test_dates_sorting_and_a_download(demo, firefox, profile):
    firefox.open(demo / "report.html", 768)
    assert firefox.texts(".verdict") == VERDICTS
    assert firefox.texts("#headlines .name") == HEADLINES and firefox.evaluate(BROKEN_HEADINGS) == []
    firefox.evaluate("document.querySelector('select').focus()")
    firefox.press(*"Last 7")
    firefox.command("reload", wait="complete")
    assert firefox.texts("#dates p")[0].startswith("Showing 2026-01-22 to 2026-01-28, compared with 2026-01-15 to")

    firefox.click(".breakdown thead button")
    assert firefox.texts(".breakdown .label")[0] == "bikes · e-bikes"
    firefox.press("Enter")
    assert firefox.texts(".breakdown .label")[0] == "coffee · subscriptions"
    firefox.click(".breakdown .download")
    file = profile / "by-advertiser-and-campaign_2026-01-22_2026-01-28.csv"
    deadline = time.monotonic() + 60
    while not (file.exists() and file.stat().st_size) and time.monotonic() < deadline:
        time.sleep(0.05)
    first = next(csv.DictReader(file.read_text(encoding="utf-8-sig").splitlines()))
    assert first["impression.campaign"] == "subscriptions"
    assert float(first["Conversions ci_low"]) < float(first["Conversions"]) < float(first["Conversions ci_high"])


def test_a_phone_and_a_print(demo, firefox):
    firefox.open(demo / "report.html", 360)
    assert firefox.evaluate("document.documentElement.scrollWidth <= innerWidth")
    firefox.click(".breakdown .label")
    assert firefox.evaluate("document.querySelector('.charted').getBoundingClientRect().bottom <= innerHeight + 1")
    firefox.click(".charted .plot", "touch")
    assert firefox.texts(".charted .reading")[0].startswith("2026-01-1")
    firefox.evaluate("document.querySelector('.charted .plot').focus()")
    firefox.press("Home", "ArrowRight")
    assert firefox.texts(".charted .reading")[0].startswith("2026-01-02: ")

    firefox.evaluate(SEEN_IN_PRINT)
    assert firefox.command("print")["data"]
    assert firefox.evaluate("window.printed") == {"details": True, "charts": len(HEADLINES), "rows": 39}
