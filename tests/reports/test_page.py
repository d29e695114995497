"""report.html in a real browser."""

import json
import re

import pytest
from playwright.sync_api import sync_playwright

from scripts.support import install
from tests.reports.logs import files_in
from tests.reports.test_reports import HOSTILE

HEADLINES = [
    "Conversions",
    "Conversion value",
    "Order value",
    "Cost per conversion",
    "Return on spend",
    "Conversion rate",
]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=install.require("chromium", "chromium"))


@pytest.fixture
def show(browser):
    troubles = []

    def opened(path, width=1200):
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.on("pageerror", troubles.append)
        page.on("console", lambda message: troubles.append(message.text))
        page.on("request", lambda request: request.url == path.as_uri() or troubles.append(request.url))
        page.goto(path.as_uri())
        return page

    yield opened
    assert troubles == []


@pytest.mark.parametrize("width", [1200, 360])
def test_the_demos_page(demo, show, width):
    page = show(demo / "report.html", width)
    assert "Attribution model: time decay" in page.inner_text(".about") and "ε = 1" in page.inner_text(".guarantee")
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.locator("#headlines .name").all_inner_texts() == HEADLINES
    page.locator("summary").click()
    assert not re.search(r"\bcells?\b|\bslices?\b|e\^", page.inner_text("body"))

    limits = page.locator("#limits")
    assert limits.locator(".name").all_inner_texts() == [f"{name} without the limits" for name in HEADLINES[:2]]
    assert re.search(r"lacks about [\d.]+% \([\d.]+% to \d+%\) of this", limits.inner_text()) and limits.locator(
        ".counted"
    ).get_attribute("d")

    models = page.locator(".models")
    assert models.locator(".label").first.inner_text() == "search"
    models.get_by_role("button", name="First touch").click()
    assert models.locator(".label").first.inner_text() == "video"

    table = page.locator(".breakdown", has_text="By publisher")
    table.locator(".label", has_text="games").click()
    assert "Noise swamps single days" in table.inner_text()
    assert table.locator("h3").inner_text() == "games: Conversions by week"
    table.get_by_role("button", name="Days").click()
    rows = map(json.loads, (demo / "reports.jsonl").read_text().splitlines())
    games = [row for row in rows if row["query"] == "publishers" and row["key"]["publisher_id"] == "games"]
    assert table.locator("circle.swamped").count() == sum(row["ci_low"] <= 0 <= row["ci_high"] for row in games) > 0


def test_an_advertisers_page_in_the_demo(demo, show):
    page = show(demo / "advertisers/books/report.html")
    assert page.inner_text("h1") == "books" and page.locator("#headlines .name").all_inner_texts() == HEADLINES
    assert page.locator(".label").all_inner_texts() == ["new-year", "audiobooks", "poetry", "(all others)"]
    assert page.locator("#limits").is_hidden()
    assert not re.search("bikes|coffee|podcasts", "".join(files_in(demo / "advertisers/books").values()))


def test_hostile_names_stay_text(project, show):
    project.configure(query=[{"name": "<img src=x>", "by": ["publisher_id"], "keys": {"publisher_id": HOSTILE}}])
    project.replay()
    page = show(project.out / "report.html")
    assert sorted(page.locator(".label").all_text_contents()) == sorted(HOSTILE)
    assert (page.title(), page.inner_text("thead .note"), page.locator("img").count()) == (
        "shop: conversion report",
        "<img src=x>",
        0,
    )
    assert not [word for word in ("ann", "bob", "i1") if f'"{word}"' in page.content()]


@pytest.mark.parametrize(("keys", "window"), [(33_334, "1d"), (1, "2500ms")])
def test_a_hundred_thousand_cells(project, show, keys, window):
    query = {"name": "q", "by": ["publisher_id"], "keys": {"publisher_id": [f"p{n}." for n in range(keys)]}}
    project.configure(query=[query], release={"window": window})
    project.replay("--exact")
    page = show(project.out / "report.html")
    assert len(project.rows) > 100_000 and page.locator("*").count() < 3000
    assert page.inner_text(".badge") == "Exact: NOT private"
    page.select_option("select", "last=1")
    if keys > 1:
        page.fill("input[type=search]", f"p{keys - 1}.")
    assert page.locator(".label").all_inner_texts() == [f"p{keys - 1}."]
