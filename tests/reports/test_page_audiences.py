"""Reach, lift studies and data-driven credit on the page, in a real browser."""

import re

import pytest

from stream_attr.cli.demo_platform import TRUE_LIFT
from stream_attr.reports import page as page_module
from stream_attr.reports import page_data
from tests.reports.audiences import QUERIES, write_audiences
from tests.reports.browser import choose_dates, downloaded, tiles
from tests.reports.test_page import BROKEN_HEADINGS, VERDICTS
from tests.reports.test_page_figures import number, page_of
from tests.reports.test_reports import HOSTILE

SHOWN = ".reach div:not([hidden]) >"


def reach(page):
    return {name: number(lines) for name, lines in tiles(page, f"{SHOWN} .tiles").items()}


def test_the_demo_finds_its_known_effect(demo, show):
    page = show(demo / "report.html")
    assert page.locator(".verdict").all_inner_texts() == VERDICTS
    # The logs are the same in every run, and the noise takes a figure this far once in 10,000 runs.
    for row in downloaded(page, page.locator(".study").first):
        assert abs(float(row["Relative lift"]) - TRUE_LIFT) < 0.17
    assert number([tiles(page, "#delivery")["Click rate"][0].replace("%", "")]) == pytest.approx(30, abs=3)
    models = page.locator(".models")
    assert "Data-driven" in models.inner_text() and "does not show what caused" in models.inner_text()
    page.locator("summary").click()
    assert re.search(
        r'an epoch costs ε = 2, the sum of its budgets: [\d.]+ for attribution, [\d.]+ for "views"',
        page.inner_text("details"),
    )

    phone = show(demo / "advertisers/coffee/report.html", 360)
    assert phone.evaluate("document.documentElement.scrollWidth <= innerWidth") and not phone.evaluate(BROKEN_HEADINGS)
    assert phone.locator(".study .key").all_inner_texts() == ["Everyone in the study"]


def test_reach_is_shown_for_one_epoch_and_only_from_its_start(project, show):
    write_audiences(project, "views", "reach").replay()
    page = show(page_of(project, "--where", "advertiser_id=acme"))
    assert page.locator("#headlines").is_hidden() and "Attribution model" not in page.inner_text("header")
    assert page.locator(".reach option").all_inner_texts() == ["2026-01-08 to 2026-01-14", "2026-01-01 to 2026-01-07"]
    assert reach(page) == pytest.approx(
        {"People reached": 71, "People reached 2 or more times": 29, "People reached 5 or more times": 1}
        | {"Average frequency": 1.48},
        abs=0.01,
    )
    bands = [text.split("\t") for text in page.locator(".bands tr").all_inner_texts()]
    assert [(name.strip(), number([figure])) for name, figure in bands] == [
        ("Once", 42),
        ("2 to 4 times", 28),
        ("5 or more times", 1),
    ]
    assert "once for each" not in page.inner_text(".reach")

    page.locator(".reach select").select_option(index=1)
    page.locator(f"{SHOWN} .time .plot").focus()
    for key in ("Home", "ArrowRight"):
        page.keyboard.press(key)
    assert page.inner_text(f"{SHOWN} .time .reading").startswith("2026-01-01 to 2026-01-02: 21")

    choose_dates(page, "2026-01-03", "2026-01-05")
    assert reach(page) == {"Newly reached": 30, "Newly reached 2 or more times": 12, "Newly reached 5 or more times": 1}
    assert "no reach or frequency for these dates" in page.inner_text(".reach") and not page.locator(".bands").count()
    page.get_by_role("button", name="Show 2026-01-01 to 2026-01-05").click()
    assert reach(page)["People reached"] == 51

    everyone = show(page_of(project))
    assert "Counts a person once for each advertiser" in str(tiles(everyone, f"{SHOWN} .tiles")["People reached"])
    rows = downloaded(everyone, everyone.locator(".reach .breakdown:visible"))
    assert [(row["first_day"], round(float(row["People reached (reach)"]))) for row in rows] == [("2026-01-08", 71)] * 2
    assert "once for each advertiser" in show(page_of(project, "--sum-over", "keys")).inner_text(".reach")
    cut = show(page_of(project, "--since", "2026-01-10"))
    assert "does not have all of that period" in cut.inner_text(".reach") and "People reached" not in reach(cut)


def test_a_page_of_studies_alone(project, show):
    write_audiences(project, "study").replay()
    page = show(page_of(project, "--facts", project.folder / "spend.csv"))
    assert page.locator(".verdict").all_inner_texts() == ["The ads increased sales", "No clear effect on sales"]
    menu = page.locator(".study select")
    menu.focus()
    page.keyboard.press("ArrowDown")
    assert page.evaluate("document.activeElement.value") == "2026-01-01 to 2026-01-07"
    acme, _ = downloaded(page, page.locator(".study"))
    names = ("Sales added", "Return on spend (caused by the ads)", "People (test arm)", "Sales (control arm)")
    assert [float(acme[name]) for name in names] == pytest.approx([416, 416 / 210, 71, 280], abs=0.01)
    assert (acme["first_day"], acme["last_day"]) == ("2026-01-01", "2026-01-07")


def test_a_study_needs_its_whole_epoch_and_enough_people(project, show):
    write_audiences(project, days=2)
    study = QUERIES["study"] | {"name": "<img src=x>", "keys": {"advertiser_id": ["acme", *HOSTILE]}}
    project.configure(query=[{"name": "orders"}, study])
    project.replay("--exact")
    page = show(project.out / "report.html", dates="last=1")
    assert "do not hold a whole one" in page.inner_text(".study") and not page.locator(".verdict").count()
    page.locator(".study button").click()
    assert set(page.locator(".verdict").all_inner_texts()) == {"Too small for a verdict", "No verdict: an arm is empty"}
    assert {row["Sales added"] for row in downloaded(page, page.locator(".study"))} == {""}
    assert page.inner_text(".study h2") == "Lift study: <img src=x>" and not page.locator("img").count()


def test_the_browsers_fit_is_that_of_reports(project, show):
    write_audiences(project, "credit", scale=3, epsilon=30).replay()
    page = show(page_of(project), dates="from=2026-01-03&to=2026-01-11")
    shown = downloaded(page, page.locator(".breakdown"))
    rows = project.run("reports", "--since", "2026-01-03", "--until", "2026-01-12", "--sum-over", "windows").rows
    expected = {tuple(value or "(all others)" for value in row["key"].values()): row for row in rows}
    assert len(shown) == len(expected) == 6
    for row in shown:
        own = expected[row["advertiser_id"], row["publisher_id"]]
        value, high = (float(row[f"Data-driven credit (credit){end}"]) for end in ("", " ci_high"))
        assert value == pytest.approx(own["value"], abs=1e-3)
        # Each takes its interval from a few hundred draws of its own.
        assert high - value == pytest.approx(own["ci_high"] - own["value"], rel=0.4)
    page.locator(".label").first.click()
    assert page.locator(".charted circle").count() == 9
    assert "does not have each of them" in show(page_of(project, "--where", "publisher_id=news")).inner_text("#tables")


def test_a_page_that_is_short_of_room(project, show, monkeypatch):
    """Weeks that start on Monday run across these epochs, which start on Thursday."""
    write_audiences(project, "reach", "study", "credit", days=35).replay()
    monkeypatch.setattr(page_data, "_MOST_PERIODS", 16)
    monkeypatch.setattr(page_data, "_SHARE_FOR_STUDIES", 2000 / page_module.MOST_BYTES)
    page = show(page_of(project))
    assert "summed by week" in page.inner_text("#summed") and "older results are left out" in page.inner_text(".study")
    assert reach(page)["People reached"] == 142
    news = downloaded(page, page.locator("#tables .breakdown"))[0]
    assert float(news["Data-driven credit (credit)"]) == pytest.approx(35 * 5 / 1.8, abs=0.01)
    choose_dates(page, "2026-01-08", "2026-01-11")
    assert "runs into a new budget period" in page.inner_text(".reach") and reach(page) == {}
