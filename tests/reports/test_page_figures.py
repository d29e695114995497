"""What a page's figures are for a range of dates, and what it says where they do not compare."""

import json
import math
import random
import re
from datetime import date, timedelta

import pytest

from stream_attr import load_config
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.reading import visible_releases
from stream_attr.reports import page as page_module
from stream_attr.reports.facts import read_facts
from stream_attr.reports.page import PageBuilder, pages
from stream_attr.reports.page_cells import BEND, NORMAL, SLOPE
from stream_attr.reports.released import History
from stream_attr.reports.rollup import margin_of_sum
from stream_attr.reports.selection import Selection
from tests.reports.browser import choose_dates, downloaded, tiles
from tests.reports.logs import BY_ADVERTISER, write_logs
from tests.reports.test_adjust import advance, write_regulars

NEARLY_EXACT = {"epsilon": 10**9}
FIGURES = """() => report.series.map((series) => ({
  ...series, lines: series.keys.map((key, line) => {
    const point = figureOf(series, line, view.range);
    return [report.keys[key] ?? {}, point && [point.value, point.low, point.high]];
  }),
}))"""


def by_campaign(*numbers):
    return {"by": ["impression.campaign"], "keys": {"impression.campaign": [f"campaign{n}" for n in numbers]}}


def write_spend(project, days, campaigns=range(4)):
    """Each campaign spends 12 a day."""
    dates = [date(2026, 1, 1) + timedelta(days=n) for n in range(days)]
    lines = [f"{day},campaign{n},12\n" for day in dates for n in campaigns]
    return project.write("spend.csv", "date,campaign,spend\n" + "".join(lines))


def page_of(project, *flags):
    project.run("reports", "--out", project.out, *flags)
    return project.out / "report.html"


def number(tile):
    return float(tile[0].split()[0].replace(",", ""))


@pytest.fixture
def changed(project):
    """On the tenth day, a value query and another rule are added, and campaign2 takes the place of campaign1.

    The campaigns have 3, 6, 9 and 12 conversions a day, worth 10, 20, 30 and 40 each.
    """
    write_logs(project, days=10)
    project.configure(privacy=NEARLY_EXACT, query=[{"name": "orders", **by_campaign(0, 1)}])
    advance(project, 10)
    others = [{"name": "revenue", "metric": "value", "value_cap": 100}, {"name": "first", "rule": "first_touch"}]
    project.configure(query=[query | by_campaign(0, 2) for query in [{"name": "orders"}, *others]])
    advance(project, 11)
    return project


def test_figures_that_stand_together_cover_the_same_dates_or_say_so(changed, show):
    page = show(page_of(changed))
    shown = tiles(page)
    assert (number(shown["Conversions"]), number(shown["Conversion value"])) == (9 * 9 + 12, 300)
    assert "Only 1 of 10 days: 2026-01-10" in shown["Conversion value"] and "Only" not in str(shown["Conversions"])
    assert "do not all cover the same dates" in page.inner_text(".unequal")

    models = page.locator(".models")
    assert "only the 1 of 10 days that all the models cover" in models.inner_text()
    rivals = [
        (row["impression.campaign"], round(float(row["Last touch (orders)"])), round(float(row["First touch (first)"])))
        for row in downloaded(page, models)
    ]
    assert rivals == [("campaign2", 9, 9), ("campaign0", 3, 3)]

    table = page.locator(".breakdown")
    assert "totals and ranks do not compare" in table.inner_text()
    marks = [re.findall(r"campaign\d|only.*", text) for text in table.locator("tbody tr").all_inner_texts()]
    assert marks == [["campaign1", "only 9 of 10 days"], ["campaign0"], ["campaign2", "only 1 of 10 days"]]
    assert table.locator("thead .caution").all_inner_texts() == ["", "", "only 1 of 10 days", "only 1 of 10 days"]

    page.get_by_role("button", name="Show 2026-01-10").click()
    shown = tiles(page)
    assert [number(tile) for tile in shown.values()] == [12, 300, 25] and page.locator(
        "#headlines .unequal"
    ).is_hidden()
    assert shown["Conversions"][1:3] == ["Up about 33%", "The bound and a change of keys may distort this"]
    assert "Not compared, since it was not measured on all the days" in shown["Conversion value"]
    assert page.evaluate("document.activeElement.tagName") == "SELECT"


def test_the_week_of_a_change_is_one_week(changed, show):
    page = show(page_of(changed), dates="from=2026-01-05&to=2026-01-10")
    (row,) = (row for row in downloaded(page, page.locator(".breakdown")) if row["impression.campaign"] == "campaign0")
    names = ("Conversions (orders)", "Conversion value (revenue)")
    assert [(round(float(row[name])), row[f"{name} days"]) for name in names] == [(18, "6"), (30, "1")]
    page.select_option("select", "")
    page.locator("#headlines").get_by_role("button", name="Weeks").click()
    page.focus("#headlines .plot")
    assert page.locator("#headlines circle").count() == 2
    assert page.inner_text("#headlines .reading").startswith("2026-01-05 to 2026-01-10: 57.0")


def test_a_ratio_has_the_dates_of_its_own_key(changed):
    rows = changed.run(
        "reports", "--facts", write_spend(changed, 10), "--sum-over", "windows", "--query", "orders"
    ).rows
    found = {row["key"]["impression.campaign"]: (row["window_start"][8:10], row["window_end"][8:10]) for row in rows}
    assert found == {"campaign0": ("01", "11"), "campaign1": ("01", "10"), "campaign2": ("10", "11")}


def test_facts_without_dates_are_never_set_against_some_of_the_days(changed, show):
    facts = changed.write("spend.csv", "campaign,spend\ncampaign0,60\ncampaign1,60\ncampaign2,90\n")
    rows = changed.run("reports", "--facts", facts, "--sum-over", "windows").rows
    found = [(row["query"], *row["key"].values(), round(row["value"])) for row in rows if "spend" in row["query"]]
    assert found == [("spend / orders", "campaign0", 2)]
    page = show(page_of(changed, "--facts", facts))
    costs = [row["Cost per conversion (spend / orders)"] for row in downloaded(page, page.locator(".breakdown"))]
    assert [cost and round(float(cost)) for cost in costs] == ["", 2, ""]
    assert tiles(page)["Cost per conversion"][0] == "– needs facts with dates"


@pytest.mark.parametrize(("campaigns", "cost", "lacking"), [(range(4), 48 / 30, False), (range(2), 24 / 9, True)])
def test_a_ratio_counts_all_the_others_or_says_that_it_does_not(project, show, campaigns, cost, lacking):
    write_logs(project, days=3)
    project.configure(privacy=NEARLY_EXACT, release={"joint": True}, query=[{"name": "orders", **by_campaign(0, 1)}])
    project.replay()
    facts = write_spend(project, 3, campaigns)
    tile = tiles(show(page_of(project, "--facts", facts)))["Cost per conversion"]
    assert number(tile) == round(cost, 2) and ("Leaves out “(all others)”" in tile) == lacking
    (row,) = project.run("reports", "--facts", facts, "--sum-over", "windows", "--sum-over", "keys").rows
    assert row["value"] == pytest.approx(cost) and row.get("leaves_out_keys", False) == lacking


def test_a_comparison_that_the_bound_can_distort_says_so(project, show):
    write_regulars(project, days=12, epoch="6d", profile_share=0)
    project.replay()
    page = show(project.out / "report.html")
    assert page.locator("#headlines .renewal").count() == 1 and "budgets renew" in page.inner_text("#headlines .plot")
    # The same people buy each day, and the regulars have spent their bound after three.
    choose_dates(page, "2026-01-10", "2026-01-12")
    assert tiles(page)["Conversions"][1:3] == ["Down about 50%", "The bound may distort this"]
    assert "The bound may distort" in page.inner_text(".breakdown") and "first few" in page.inner_text("#dates")
    choose_dates(page, "2026-01-07", "2026-01-12")
    assert "compared with 2026-01-01 to 2026-01-06" in page.inner_text("#dates")
    assert "distort" not in page.inner_text("body")


def test_a_change_of_cap_is_marked(project, show):
    write_logs(project, days=4)
    for cap, until in ((100, 3), (10, 5)):
        query = {"name": "revenue", "metric": "value", "value_cap": cap}
        project.configure(privacy=NEARLY_EXACT | {"epoch": "2d"}, query=[query])
        advance(project, until)
    page = show(page_of(project))
    assert page.locator("#headlines .new-settings").count() == 1
    choose_dates(page, "2026-01-03", "2026-01-04")
    assert tiles(page)["Conversion value"][1:3] == ["Down about 67%", "A change of settings may distort this"]


def test_the_factor_for_a_sum_of_noises_is_never_too_small():
    chance = random.Random(0)
    for _ in range(200):
        terms = tuple((chance.lognormvariate(0, 1), chance.choice([1, 1, 2, 3, 7, 300])) for _ in range(3))
        terms = terms[: chance.randint(1, 3)]
        variance, fourth = (sum((2 * scale**2) ** power * count for scale, count in terms) for power in (1, 2))
        tails = fourth / variance**2
        margin = (NORMAL + SLOPE * tails - BEND * tails**2) * math.sqrt(variance)
        assert 0.99999 < margin / margin_of_sum(terms) < 1.015


def assert_intervals_match(page, project, first, end, *flags):
    """Every figure of the page against the same one from `reports`, which adds up the rows themselves."""
    expected = {}
    for keys in ((), ("--sum-over", "keys")):
        for kind in ((), flags or ("--ratios",)):
            dates = ("--since", first, "--until", end, "--sum-over", "windows")
            for row in project.run("reports", *dates, *keys, *kind).rows:
                expected[row["query"], json.dumps(row["key"])] = [row["value"], row["ci_low"], row["ci_high"]]
    found = {
        (series["about"] if series["ratio"] else series["query"], json.dumps(key)): ends
        for series in page.evaluate(FIGURES)
        for key, ends in series["lines"]
        if ends
    }
    assert found.keys() == expected.keys() and len(found) > 10
    for name, (value, low, high) in expected.items():
        assert found[name][0] == pytest.approx(value, abs=1e-4), name
        if value is not None:
            assert 0.995 < (found[name][2] - found[name][1]) / (high - low) < 1.03, name


def test_any_range_has_the_intervals_of_a_joint_plan_that_changed(project, show):
    write_logs(project, days=9, users=20)
    queries = [{"name": "orders", **by_campaign(0, 1, 2)}, {"name": "brands", **BY_ADVERTISER}, {"name": "all"}]
    queries.append({"name": "revenue", "metric": "value", "value_cap": 50, **by_campaign(0, 1, 2)})
    for epsilon, until in ((60, 5), (20, 10)):
        project.configure(privacy={"epsilon": epsilon}, release={"joint": True}, query=queries)
        advance(project, until)
    facts = ("--facts", write_spend(project, 9))
    page = show(page_of(project, *facts))
    for first, last in ((2, 2), (3, 7)):
        choose_dates(page, f"2026-01-0{first}", f"2026-01-0{last}")
        assert_intervals_match(page, project, f"2026-01-0{first}", f"2026-01-0{last + 1}", *facts)


def test_an_estimate_without_the_limits_has_the_interval_of_reports(project, show):
    write_regulars(project, days=12, epoch="6d", epsilon=30)
    project.replay()
    page = show(page_of(project, "--adjust"), dates="from=2026-01-03&to=2026-01-11")
    dates = ("--since", "2026-01-03", "--until", "2026-01-12", "--sum-over", "windows", "--query", "orders")
    shown = {
        series.get("adjusted"): series["lines"] for series in page.evaluate(FIGURES) if series["query"] == "orders"
    }
    for (_, ends), keys, slack in ((shown["total"][0], ("--sum-over", "keys"), 1.3), (shown["keys"][1], (), 4)):
        row = project.run("reports", "--adjust", *dates, *keys).rows[0]
        assert ends[0] == pytest.approx(row["adjusted"])
        assert 0.99 < (ends[2] - ends[1]) / (row["adjusted_high"] - row["adjusted_low"]) < slack


def test_older_days_are_summed_to_fit_and_still_add_up(project, show, monkeypatch):
    write_logs(project, days=800, users=0)
    project.write("conversions.csv", "timestamp,user_id,advertiser_id\n2026-01-01T12:00:00Z,u,acme\n")
    project.write(
        "impressions.csv", "timestamp,user_id,advertiser_id,publisher_id,campaign\n2026-01-01T11:00:00Z,u,acme,news,x\n"
    )
    release = {"timezone": "Europe/Berlin"}
    project.configure(privacy={"epsilon": 0.1}, release=release, query=[{"name": "q", **by_campaign(*range(30))}])
    project.replay()
    assert 'id="summed"' not in (project.out / "report.html").read_text()
    most = len(re.sub('id="data">.*', "", (project.out / "report.html").read_text())) + 35_000
    monkeypatch.setattr(page_module, "MOST_BYTES", most)
    path = page_of(project)
    page = show(path)
    assert path.stat().st_size <= most and re.search(r"before \S+-01 are summed by month", page.inner_text("#summed"))
    assert page.inner_text("#headlines h3") == "Conversions by month"
    choose_dates(page, "2026-03-10", "2026-04-05")
    said = page.inner_text("#dates p")
    assert "2026-03-01 to 2026-04-30, compared with 2026-01-01 to 2026-02-28. The dates were widened" in said
    assert_intervals_match(page, project, "2026-03-01", "2026-05-01")
    page.select_option("select", "last=7")
    assert page.locator("#headlines circle").count() == 7


def test_a_page_is_the_same_however_its_history_is_cut(changed):
    config, selection = load_config(changed.config), Selection(split_by="impression.campaign")
    with Ledger(config) as ledger:
        whole = selection.read(ledger, config)
        facts = read_facts(write_spend(changed, 10), whole, config)
        with PageBuilder(selection, facts) as builder:
            for release in visible_releases(ledger):
                builder.add(*selection.pieces(History(ledger, config, [release]), check_names=False))
            assert dict(builder.pages(whole)) == pages(whole, selection, facts)


def test_a_days_spend_is_never_set_against_part_of_the_day(project, show):
    write_logs(project, days=4)
    release = {"window": "6h", "end": "2026-01-04T06:00:00Z"}
    project.configure(privacy=NEARLY_EXACT, release=release, query=[{"name": "orders", **by_campaign(0)}])
    project.replay()
    page = show(page_of(project, "--facts", write_spend(project, 4)))
    assert number(tiles(page)["Cost per conversion"]) == 4
    page.locator(".tile", has_text="Cost per conversion").click()
    assert page.inner_text("#headlines h3") == "Cost per conversion by day"
    assert "compare 2026-01-03 with 2026-01-02" in page.inner_text("#dates")


def test_a_page_of_weekly_sums_has_no_days(changed, show):
    page = show(page_of(changed, "--sum-over", "week"), dates="from=2026-01-06&to=2026-01-06")
    assert "Showing 2026-01-05 to 2026-01-10" in page.inner_text("#dates")
    assert number(tiles(page)["Conversions"]) == 57 and page.evaluate("periods.length") == 2


def test_a_key_that_a_threshold_withheld_was_still_measured(project, show):
    write_logs(project, days=4, users=10)
    lines = project.conversions.read_text().splitlines(keepends=True)
    project.write("conversions.csv", "".join(line for line in lines if not re.match("2026-01-02.*,acme,", line)))
    project.configure(privacy={"epsilon": 1000, "delta": 1e-7}, query=[{"name": "all"}])
    advance(project, 2)
    project.configure(query=[{"name": "all"}, {"name": "found", "by": ["impression.campaign"]}])
    advance(project, 5)
    page = show(page_of(project))
    table = page.locator(".breakdown")
    assert table.locator("thead .caution").last.inner_text() == "only 3 of 4 days"
    assert table.locator(".label").count() == 4 and table.locator("tbody .caution").count() == 0
    (row,) = (row for row in downloaded(page, table) if row["impression.campaign"] == "campaign0")
    flags = ("--query", "found", "--where", "impression.campaign=campaign0", "--sum-over", "windows")
    (expected,) = project.run("reports", *flags).rows
    found = [float(row[f"Conversions (found){end}"]) for end in ("", " ci_low", " ci_high")]
    assert found == pytest.approx([expected[name] for name in ("value", "ci_low", "ci_high")], abs=0.001)
    choose_dates(page, "2026-01-01", "2026-01-01")
    assert "Nothing was measured on these dates" in table.inner_text() and len(tiles(page)) == 1
