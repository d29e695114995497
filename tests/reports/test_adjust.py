"""reports --adjust, and which parts of the profile an estimate may use."""

import csv
import io
import json
import re

import pytest

import stream_attr
from stream_attr.reports.adjust import ADJUSTED
from tests.reports.logs import BY_ADVERTISER, files_in

DAYS, BUYERS = 15, 40
WHOLE = {"orders": 2 * BUYERS * DAYS, "revenue": 2 * BUYERS * DAYS * 20}


def write_regulars(project, days=DAYS, **privacy):
    """Each day `BUYERS` new users and as many regulars order for 20. A regular's first 3 count, and the cap is 10."""
    impressions, conversions = (
        ["timestamp,user_id,advertiser_id,publisher_id"],
        ["timestamp,user_id,advertiser_id,value"],
    )
    for day in range(1, days + 1):
        for n in range(BUYERS):
            for user in (f"regular{n}", f"new{day}-{n}"):
                impressions.append(f"2026-01-{day:02}T11:00:00Z,{user},{('acme', 'globex')[n % 2]},news")
                conversions.append(f"2026-01-{day:02}T12:00:00Z,{user},{('acme', 'globex')[n % 2]},20")
    project.write("impressions.csv", "\n".join(impressions) + "\n")
    project.write("conversions.csv", "\n".join(conversions) + "\n")
    project.configure(
        privacy={"bound": 3, "epsilon": 10**6, "profile_share": 0.5} | privacy,
        release={"end": f"2026-01-{days + 1:02}"},
        query=[
            {"name": "orders", **BY_ADVERTISER},
            {"name": "revenue", "metric": "value", "value_cap": 10, **BY_ADVERTISER},
            {"name": "buyers", "metric": "users"},
        ],
    )


def advance(project, day):
    logs = ("--impressions", project.impressions, "--conversions", project.conversions)
    project.run("advance", *logs, "--until", f"2026-01-{day:02}", "--out", project.out)


def estimates(page):
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    found = [series for series in data["series"] if series.get("adjusted")]
    totals = [sum(array["digits"]) / 10 ** array["decimals"] if "digits" in array else None for array in data["arrays"]]
    return {
        series["query"]: sum(
            totals[lines[0]] for name, lines in series["amounts"].items() if name in ("value", "extra")
        )
        for series in found
    }


@pytest.fixture
def regulars(project):
    write_regulars(project)
    project.replay()
    return project


def test_it_estimates_the_whole_and_leaves_the_rows_as_they_were(regulars):
    rows = regulars.run("reports", "--adjust").rows
    assert [{name: row[name] for name in row if name not in ADJUSTED} for row in rows] == regulars.rows
    assert {row["adjusted"] for row in rows if row["query"] == "buyers"} == {None}
    sums = regulars.run("reports", "--adjust", "--sum-over", "windows", "--sum-over", "keys").rows
    for row in sums[:2]:
        assert row["adjusted"] == pytest.approx(WHOLE[row["query"]], rel=0.03) and row["value"] < 0.7 * row["adjusted"]
        assert row["adjusted_low"] <= WHOLE[row["query"]] <= row["adjusted_high"]
        assert row["adjusted"] == pytest.approx(sum(each["adjusted"] for each in rows if each["query"] == row["query"]))
    shown = {row["query"]: pytest.approx(row["adjusted"]) for row in sums[:2]}
    assert estimates((regulars.out / "report.html").read_text()) == shown
    regulars.replay("--exact")
    assert estimates((regulars.out / "report.html").read_text()) == pytest.approx(WHOLE, rel=0.03)


def test_every_way_of_reading_gives_the_same_estimate(regulars):
    def wanted(row):
        return row["window_start"][:10] == "2026-01-07" and row["key"].get("advertiser_id") == "acme"

    expected = pytest.approx([row["adjusted"] for row in regulars.run("reports", "--adjust").rows if wanted(row)])
    flags = ("reports", "--adjust", "--since", "2026-01-07", "--until", "2026-01-08", "--where", "advertiser_id=acme")
    printed = regulars.run(*flags, "--format", "csv")
    assert [float(row["adjusted"]) for row in csv.DictReader(io.StringIO(printed.out))] == expected
    heading, *lines = map(str.split, regulars.run(*flags, "--format", "table").out.splitlines())
    assert "everyone's" in printed.err and "adjusted" in heading
    assert [float(line[-4].replace(",", "")) for line in lines] == pytest.approx(expected.expected, abs=0.051)
    frame = stream_attr.read_frame(
        regulars.config, since="2026-01-07", until="2026-01-08", where={"advertiser_id": "acme"}, adjust=True
    )
    assert frame["adjusted"].to_list() == expected
    assert regulars.run("reports", "--adjust", "--since", "2030-01-01", "--sum-over", "week").rows == []


def test_an_advertisers_files_have_nothing_of_the_profile(regulars):
    split = regulars.folder / "split"
    for narrowing in (["--split-by", "advertiser_id"], ["--where", "advertiser_id=acme"]):
        assert "whole platform" in regulars.run("reports", *narrowing, "--adjust", "--out", split, status=1).err
        regulars.run("reports", *narrowing, "--out", split)
    files = files_in(split)
    assert len(files) == 15 and not re.search(r'\(profile\)|past_bound|"adjusted"|"extra":', "".join(files.values()))


def test_a_nights_page_uses_earlier_nights_and_states_their_terms(project):
    write_regulars(project)
    advance(project, 3)
    assert estimates((project.out / "report.html").read_text()) == {}
    assert "measured nothing yet" in project.run("reports", "--adjust").err
    advance(project, 10)
    project.configure(privacy={"epsilon": 1000})
    advance(project, 11)
    page = (project.out / "report.html").read_text()
    assert estimates(page)["orders"] > 1.5 * BUYERS and "differentially private with ε = 1e+06" in page
    last_night = ("reports", "--since", "2026-01-10")
    assert "with ε = 1000." in project.run(*last_night).err and "1e+06" in project.run(*last_night, "--adjust").err


def test_a_new_epoch_takes_the_sizes_of_orders_from_the_one_before(project):
    write_regulars(project, days=12, epoch="6d")
    project.configure(attribution={"rule": "first_touch"})
    advance(project, 7)
    project.configure(attribution={"rule": "last_touch"})
    advance(project, 8)
    page = (project.out / "report.html").read_text()
    assert estimates(page) == pytest.approx({"orders": 2 * BUYERS, "revenue": 2 * BUYERS * 20}, rel=0.01)
    assert "over the 2 periods" in page and "Attribution model: last touch" in page


def test_rows_without_a_profile(project):
    write_regulars(project, days=12, epoch="6d", profile_share=0)
    advance(project, 7)
    assert "privacy.profile_share" in project.run("reports", "--adjust", status=1).err
    project.configure(privacy={"profile_share": 0.5})
    advance(project, 13)
    ran = project.run("reports", "--adjust", "--query", "orders", "--sum-over", "keys")
    assert [row["adjusted"] is None for row in ran.rows] == [True] * 6 + [False] * 6 and "not adjusted" in ran.err
    page = project.run("reports", "--format", "html").out
    assert estimates(page)["orders"] == pytest.approx(2 * BUYERS * 6, rel=0.05)


@pytest.mark.parametrize("flag", ["--all", "--ratios"])
def test_what_cannot_be_adjusted_is_refused(project, flag):
    assert "adjust" in project.run("reports", "--adjust", flag, status=1).err
