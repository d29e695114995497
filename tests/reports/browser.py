"""Opens pages in Chromium, and reads them as a person would."""

import csv
import io
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from scripts.support import install


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=install.require("chromium", "chromium"))


@pytest.fixture
def show(browser):
    """Any error, message or request for another file fails the test."""
    troubles, pages = [], []

    def opened(path, width=1200, *, dates="", **options):
        page = browser.new_page(viewport={"width": width, "height": 800}, **options)
        pages.append(page)
        page.on("pageerror", troubles.append)
        page.on("console", lambda message: troubles.append(message.text))
        page.on("request", lambda request: request.url.startswith(path.as_uri()) or troubles.append(request.url))
        page.goto(path.as_uri() + (dates and f"#{dates}"))
        return page

    yield opened
    for page in pages:
        page.close()
    assert troubles == []


def choose_dates(page, first, last):
    for field, day in zip(page.locator("input[type=date]").all(), (first, last), strict=True):
        field.fill(day)


def tiles(page, section="#headlines"):
    """The lines of each tile, by its name."""
    texts = (text.split("\n") for text in page.locator(f"{section} .tile").all_inner_texts())
    return {name: [line for line in lines if line] for name, *lines in texts}


def downloaded(page, table):
    with page.expect_download() as download:
        table.locator(".download").click()
    return list(csv.DictReader(io.StringIO(Path(download.value.path()).read_text(encoding="utf-8-sig"))))
