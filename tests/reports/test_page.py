"""report.html in a real browser."""

import json
import re

import pytest

from tests.reports.browser import choose_dates, downloaded, tiles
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
VERDICTS = [f"The ads increased {what}" for what in ("conversions", "conversions", "conversions", "sales")]
# The words of table headings that take more than one line.
BROKEN_HEADINGS = """[...document.querySelectorAll("thead button, thead .note")]
  .flatMap((heading) => [...heading.childNodes].filter((node) => node.data))
  .flatMap((node) => [...node.data.matchAll(/\\S+/g)].filter((word) => {
    const range = new Range();
    range.setStart(node, word.index);
    range.setEnd(node, word.index + word[0].length);
    return range.getClientRects().length > 1;
  }).map((word) => word[0]))"""
SEEN_IN_PRINT = """addEventListener("beforeprint", () => { window.printed = {
  details: document.querySelector("details").open,
  charts: document.querySelectorAll("#headlines .plot svg").length,
  rows: document.querySelectorAll(".label").length,
}; })"""
# The least contrast of any text with what is behind it, as WCAG defines it.
LEAST_CONTRAST = """() => {
  const parts = (colour) => [...colour.match(/[\\d.]+/g).map(Number), 1].slice(0, 4);
  const behind = (element) => {
    if (!element) return [255, 255, 255];
    const own = parts(getComputedStyle(element).backgroundColor);
    return behind(element.parentElement).map((part, at) => own[at] * own[3] + part * (1 - own[3]));
  };
  const linear = (part) => (part <= 10.3 ? part / 3294.6 : ((part / 255 + 0.055) / 1.055) ** 2.4);
  const light = (colour) => [0.2126, 0.7152, 0.0722].reduce((sum, share, at) => sum + share * linear(colour[at]), 0.05);
  return Math.min(...[...document.querySelectorAll("p, span, td, button, summary")].map((element) => {
    const ratio = light(parts(getComputedStyle(element).color)) / light(behind(element));
    return Math.max(ratio, 1 / ratio);
  }));
}"""
FOCUSED = "document.activeElement.innerText"


def test_the_demos_page(demo, show):
    page = show(demo / "report.html")
    assert "Attribution model: time decay" in page.inner_text(".about") and "ε = 2" in page.inner_text(".guarantee")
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
    assert page.locator("#tables .label").all_inner_texts() == ["new-year", "audiobooks", "poetry", "(all others)"]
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
    names = [row["publisher_id"] for row in downloaded(page, page.locator(".breakdown"))]
    assert sorted(names) == sorted(f"'{name}" if name[0] in "=+-@\t\r" else name for name in HOSTILE)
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


def test_one_range_drives_everything_and_survives_a_reload(demo, show):
    page = show(demo / "report.html")
    choose_dates(page, "2026-01-12", "2026-01-16")
    assert page.evaluate("document.activeElement.type") == "date"
    page.reload()
    said = "2026-01-12 to 2026-01-16, compared with 2026-01-07 to 2026-01-11"
    assert (
        said in page.inner_text("#dates")
        and page.locator(".breakdown:visible > h2 + p, .models > h2 + p").all_inner_texts()[:4] == [said] * 4
    )
    rows = map(json.loads, (demo / "reports.jsonl").read_text().splitlines())
    chosen = [row for row in rows if "2026-01-12" <= row["window_start"][:10] <= "2026-01-16"]
    total, revenue = (
        sum(row["value"] for row in chosen if row["query"] == name) for name in ("conversions", "revenue")
    )
    assert tiles(page)["Conversions"][0].startswith(f"{total:,.0f} ± ")
    assert tiles(page)["Conversion value"][0].startswith(f"{revenue:,.2f} ± ")
    assert re.fullmatch(r"\d+\.\d\d \d+\.\d\d to \d+\.\d\d", tiles(page)["Order value"][0])
    assert page.locator("#headlines circle").count() == 5
    (search,) = (row for row in downloaded(page, page.locator(".models")) if row["publisher_id"] == "search")
    own = [row for row in chosen if row["query"] == "publishers" and row["key"]["publisher_id"] == "search"]
    assert float(search["Time decay (publishers)"]) == pytest.approx(sum(row["value"] for row in own))

    page.locator("input[type=date]").first.fill("2026-01-20")
    assert "Choose a first and a last day" in page.inner_text("#dates") and said in page.inner_text("#dates")
    for nonsense in ("from=2026-13-45&to=x", "last=-3", "from=2030-01-01&to=2030-01-02"):
        page.goto(f"{(demo / 'report.html').as_uri()}#{nonsense}")
        page.reload()
        assert "Showing 2026-01-01 to 2026-01-28." in page.inner_text("#dates")


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_it_can_be_read_at_every_width(demo, show, scheme):
    page = show(demo / "report.html", dates="last=7", color_scheme=scheme)
    page.locator(".breakdown tr:has(.swamped) .label").first.click()
    assert page.evaluate(LEAST_CONTRAST) >= 4.5
    for width in (1200, 768, 360):
        page.set_viewport_size({"width": width, "height": 800})
        hidden = "[...document.querySelectorAll('html, .scrolls')].map((each) => each.scrollWidth - each.clientWidth)"
        assert set(page.evaluate(hidden)) == {0} and page.evaluate(BROKEN_HEADINGS) == []


def test_a_chart_is_read_by_touch_and_by_keyboard(demo, show):
    page = show(demo / "report.html", 360, has_touch=True)
    page.locator("#tables .label", has_text="new-year").tap()
    chart, row = page.locator(".charted").bounding_box(), page.locator(".chosen").bounding_box()
    assert row["y"] >= 0 and chart["y"] + chart["height"] <= 801 and page.evaluate(FOCUSED) == "books · new-year"
    rows = map(json.loads, (demo / "reports.jsonl").read_text().splitlines())
    days = [row for row in rows if row["query"] == "conversions" and "new-year" in row["key"].values()]

    def reads(day):
        value, margin = days[day - 1]["value"], days[day - 1]["ci_high"] - days[day - 1]["value"]
        return page.inner_text(".charted .reading").strip() == f"2026-01-{day:02}: {value:,.0f} (± {margin:.0f})"

    dot = page.locator(".charted circle").nth(9).bounding_box()
    page.touchscreen.tap(dot["x"] + dot["width"] / 2, dot["y"])
    assert reads(10)
    page.locator(".charted .plot").focus()
    for key, day in (("ArrowRight", 11), ("Home", 1), ("ArrowLeft", 1), ("End", 28)):
        page.keyboard.press(key)
        assert reads(day)
    page.locator(".charted").get_by_role("button", name="Weeks").press("Enter")
    assert page.evaluate(FOCUSED) == "Weeks" and page.inner_text(".charted h3").endswith("by week")


@pytest.fixture
def many_rows(project, show):
    names = ["news", "video", "Été sale", *(f"site {n} north" for n in range(1, 28))]
    project.configure(query=[{"name": "q", "by": ["publisher_id"], "keys": {"publisher_id": names}}])
    project.configure(privacy={"epsilon": 10**6})
    project.write("conversions.csv", project.conversions.read_text() + "c4,2026-01-02T10:00:00Z,bob,shop,1\n")
    project.replay()
    return show(project.out / "report.html")


def test_sorting_searching_and_paging_keep_the_focus(many_rows):
    page, labels = many_rows, many_rows.locator(".label")
    assert labels.all_inner_texts()[:2] == ["news", "video"]
    page.locator("thead button").last.press("Enter")
    assert "Conversions" in page.evaluate(FOCUSED) and page.get_attribute("th:last-child", "aria-sort") == "ascending"
    for _ in range(3):
        page.get_by_role("button", name="Next").press("Enter")
    assert labels.all_inner_texts()[-2:] == ["video", "news"] and page.evaluate(FOCUSED) == "Next"
    page.locator("thead button").first.press("Enter")
    assert labels.all_inner_texts()[:4] == ["Été sale", "news", "site 1 north", "site 2 north"]
    page.keyboard.press("Enter")
    assert labels.all_inner_texts()[:2] == ["video", "site 27 north"]
    assert len(downloaded(page, page.locator(".breakdown"))) == 30
    for words, found in (("NORTH  27", "site 27 north"), ("sale ete", "Été sale")):
        page.fill("input[type=search]", words)
        assert labels.all_inner_texts() == [found]
    page.focus("select")
    page.keyboard.press("ArrowDown")
    assert page.url.endswith("#last=1") and page.evaluate("document.activeElement.tagName") == "SELECT"


def test_a_print_has_everything(many_rows):
    page = many_rows
    page.evaluate(SEEN_IN_PRINT)
    page.pdf()
    assert page.evaluate("window.printed") == {"details": True, "charts": 1, "rows": 30}
    assert page.locator(".label").count() == 12 and not page.evaluate("document.querySelector('details').open")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 600, "height": 800})
    assert page.evaluate("document.querySelector('.plot .line').getBoundingClientRect().right") <= 600
