"""Sums, ratios and studies of impressions, reach, lift and data-driven credit, as `reports` gives them."""

import csv
import io
import json
import re

import duckdb
import polars as pl
import pytest

from stream_attr.reports import released
from tests.reports.audiences import QUERIES, queries, write_audiences
from tests.reports.logs import files_in
from tests.reports.test_adjust import advance


@pytest.fixture
def replayed(project):
    write_audiences(project).replay()
    return project


@pytest.fixture
def by_night(project):
    """Each study's rows are in a release that starts days after they do."""
    write_audiences(project)
    for day in (4, 6, 10, 15):
        advance(project, day)
    return project


def ran(project, flags):
    return project.run("reports", *flags.replace("FOLDER", str(project.folder)).split())


def values(project, flags, field="value"):
    """By the day of the month on which a row starts, and its key."""
    found = {}
    for row in ran(project, flags).rows:
        label = (int(row["window_start"][8:10]), *row["key"].values())
        assert label not in found
        found[label] = round(row[field], 3) if isinstance(row.get(field), float) else row.get(field)
    return found


def test_no_sum_drops_a_metrics_own_fields(replayed):
    first_epoch = "--until 2026-01-08 --sum-over windows --sum-over keys"
    assert values(replayed, f"--query reach {first_epoch}") == {(1, "1"): 142, (1, "2"): 58, (1, "5"): 2}
    assert values(replayed, f"--query study {first_epoch}") == pytest.approx(
        {(1, "test", "users"): 142, (1, "test", "outcome"): 980, (1, "control", "users"): 140}
        | {(1, "control", "outcome"): 560},
        abs=0.01,
    )
    assert values(replayed, f"--query reach --where at_least=2 {first_epoch}") == {(1, "2"): 58}
    assert "Cannot sum over 'at_least'" in replayed.run("reports", "--sum-over", "at_least", status=1).err
    assert "Cannot split by 'arm'" in replayed.run("reports", "--split-by", "arm", "--out", replayed.out, status=1).err
    assert "Leave out --where arm" in replayed.run("reports", "--lift", "--where", "arm=test", status=1).err


@pytest.mark.parametrize(
    ("flags", "crossed"),
    [
        ("--until 2026-01-08 --sum-over windows", None),
        ("--since 2026-01-08 --sum-over month --sum-over keys --where advertiser_id=acme", None),
        ("--until 2026-01-08 --sum-over keys", "key"),
        ("--sum-over windows", "epoch"),
        ("--sum-over month --sum-over advertiser_id", "key and epoch"),
    ],
)
def test_a_sum_of_reach_says_when_it_counts_people_twice(replayed, flags, crossed):
    printed = ran(replayed, f"--query reach {flags}")
    assert {row.get("not_distinct") for row in printed.rows} == {bool(crossed) or None}
    assert re.findall(r"distinct people: .* once for each (.*?)\.", printed.err) == ([crossed] if crossed else [])


def test_data_driven_credit_is_fitted_again(replayed):
    """At acme 4 of 5 paths go on from news to video, and at globex all do: removal effects of 1 and 0.8, 1 and 1."""
    whole = "--query credit --sum-over windows"
    assert values(replayed, whole) == pytest.approx(
        {(1, "acme", "news"): 70 / 1.8, (1, "acme", "video"): 56 / 1.8, (1, "acme", None): 0}
        | {(1, "globex", "news"): 14, (1, "globex", "video"): 14, (1, "globex", None): 0},
        abs=0.01,
    )
    # Added up, the two fits would give news 52.889.
    pooled = values(replayed, f"{whole} --sum-over advertiser_id")
    assert pooled[1, "news"] == pytest.approx(98 / (1 + 6 / 7), abs=0.01)
    assert values(replayed, f"{whole} --sum-over advertiser_id --where publisher_id=video") == {
        (1, "video"): pooled[1, "video"]
    }
    assert values(replayed, f"{whole} --sum-over publisher_id") == {(1, "acme"): 70, (1, "globex"): 28}
    assert values(replayed, f"{whole} --sum-over keys --where publisher_id=video") == {(1,): pooled[1, "video"]}
    assert values(replayed, "--query credit --sum-over week --sum-over keys") == {(1,): 28, (5,): 49, (12,): 21}


def test_a_refit_of_noisy_steps_is_the_same_however_they_are_read(project, monkeypatch):
    write_audiences(project, "credit", epsilon=30).replay()
    calls = [f"--sum-over {over} {also}" for over in ("month", "windows") for also in ("", "--sum-over keys")]
    month, month_total, windows, total = (values(project, flags, "ci_high") for flags in calls)
    monkeypatch.setattr(released, "PIECE_ROWS", 100)
    assert month == pytest.approx(windows, abs=0.01)
    assert month == pytest.approx(values(project, calls[2], "ci_high"), abs=0.01)
    assert month_total == pytest.approx(total, abs=0.01) and total[1,] > values(project, calls[3])[1,] + 1


def test_lift(replayed):
    acme, globex = ran(replayed, "--lift --until 2026-01-08 --facts FOLDER/spend.csv").rows
    assert (acme["window_end"], acme["verdict"], acme["imbalanced"]) == ("2026-01-08T00:00:00Z", "increase", False)
    figures = [acme[name] for name in ("test_users", "control_users", "value", "relative", "return_on_spend")]
    assert figures == pytest.approx([71, 70, 700 - 71 * 4, 700 / 71 / 4 - 1, 416 / 210], abs=0.01)
    assert globex["verdict"] == "no clear effect" and globex["ci_low"] < -100 < 100 < globex["ci_high"]

    pooled = ran(replayed, "--lift --sum-over windows --sum-over keys")
    assert [(row["key"], round(row["value"]), row["not_distinct"]) for row in pooled.rows] == [({}, 824, True)]
    assert "once for each key and epoch" in pooled.err and "return_on_spend" not in pooled.out
    assert "+146.5%" in ran(replayed, "--lift --format table").out
    assert "There is no lift study" in ran(replayed, "--lift --query reach").err


def test_a_study_without_enough_people_gives_no_return(project):
    write_audiences(project, "study", days=2)
    project.configure(query=[QUERIES["study"] | {"name": "study", "keys": {"advertiser_id": ["acme", "nobody"]}}])
    project.replay("--exact")
    project.replay()
    small, empty = ran(project, "--lift --facts FOLDER/spend.csv").rows
    assert (small["verdict"], small["return_on_spend"]) == ("too small", None)
    assert (empty["verdict"], empty["value"]) == ("empty arm", None)


def test_ratios_of_private_figures(replayed):
    flags = "--facts FOLDER/spend.csv --where advertiser_id=acme --until 2026-01-08 --sum-over windows"
    found = {(row["ratio"], row["query"]): row["value"] for row in ran(replayed, flags).rows}
    assert found == pytest.approx(
        {
            ("conversion_rate", "orders / views"): 35 / 105,
            ("conversion_rate", "orders / clicks"): 35 / 14,
            ("click_rate", "clicks / views"): 14 / 105,
            ("average_frequency", "views / reach"): 105 / 71,
            ("cost_per_conversion", "spend / orders"): 210 / 35,
            ("cost_per_thousand", "spend / views"): 2000,
            ("cost_per_click", "spend / clicks"): 15,
            ("caused_return_on_spend", "study / spend"): 416 / 210,
        },
        rel=1e-4,
    )
    days = {row["window_start"][8:10] for row in ran(replayed, "--ratios").rows if "frequency" in row["ratio"]}
    assert days == {"01", "08"}

    replayed.write("whole.csv", "advertiser_id,spend\nacme,416\n")
    undated = "--lift --facts FOLDER/whole.csv"
    assert set(values(replayed, undated, "return_on_spend").values()) == {None}
    assert values(replayed, f"{undated} --sum-over windows", "return_on_spend") == {(1, "acme"): 2, (1, "globex"): None}


def test_a_study_is_selected_by_its_start_however_it_was_released(by_night, monkeypatch):
    monkeypatch.setattr(released, "PIECE_ROWS", 100)
    for flags, days in (("", [1, 8]), ("--until 2026-01-02", [1]), ("--since 2026-01-02", [8])):
        assert list(values(by_night, f"--lift --where advertiser_id=acme {flags}")) == [(day, "acme") for day in days]
        assert len(values(by_night, f"--query study {flags}")) == 8 * len(days)


def test_a_study_that_is_released_again_takes_the_old_ones_place(replayed):
    replayed.configure(release={"end": "2026-01-04"})
    replayed.replay("--new-release")
    assert len(values(replayed, "--query study --where advertiser_id=acme")) == 8
    assert len(ran(replayed, "--query study --where advertiser_id=acme --all").rows) == 12
    assert values(replayed, "--lift --where advertiser_id=acme", "test_users") == {(1, "acme"): 31, (8, "acme"): 71}


def test_a_folder_has_only_its_own_studies_and_steps(replayed):
    def written(flags, folder):
        ran(replayed, f"{flags} --lift --facts FOLDER/spend.csv --out FOLDER/{folder}")
        return replayed.folder / folder

    acme = files_in(written("--split-by advertiser_id --sum-over week", "split") / "acme")
    assert acme == files_in(written("--where advertiser_id=acme --sum-over week", "acme"))
    assert "globex" not in "".join(acme.values()) and "(basis)" not in "".join(acme.values())
    assert len(list(csv.DictReader(io.StringIO(acme["reports-lift.csv"])))) == 2

    pooled = files_in(written("--split-by advertiser_id --sum-over windows --sum-over keys", "pooled") / "globex")
    rows = map(json.loads, pooled["reports.jsonl"].splitlines())
    assert [round(row["value"]) for row in rows if row["query"] == "credit"] == [28]

    video = files_in(written("--split-by publisher_id --sum-over windows", "channels") / "video")
    assert not re.search(r"\bnews\b", "".join(video.values())) and '"unfitted":true' in video["report.html"]
    assert [round(json.loads(line)["value"]) for line in video["reports.jsonl"].splitlines()] == [31, 14]


def test_parquet_and_a_database(by_night):
    ran(by_night, "--lift --format parquet --out FOLDER/typed")
    rows, lift = (pl.read_parquet(by_night.folder / f"typed/reports{name}.parquet") for name in ("", "-lift"))
    assert {"at_least", "arm", "total"} < set(rows.columns) and "part" not in rows and lift.height == 4
    assert set(rows["query"]) == {query["name"] for query in queries()}
    for table, flags in (("daily", ""), ("lift", "--lift"), ("sums", "--sum-over week --sum-over keys")):
        to = f"--to duckdb:///FOLDER/shop.duckdb --table {table} {flags}"
        assert "no change" not in ran(by_night, f"{to} --until 2026-01-05").err + ran(by_night, to).err
        assert "no change" in ran(by_night, to).err
    with duckdb.connect(by_night.folder / "shop.duckdb") as database:
        assert [database.sql(f"SELECT count(*) FROM {table}").fetchall()[0][0] for table in ("daily", "lift")] == [
            rows.height,
            4,
        ]
    refused = by_night.run("reports", "--to", f"duckdb:///{by_night.folder}/shop.duckdb", "--table", "lift", status=1)
    assert "another kind of rows" in refused.err
