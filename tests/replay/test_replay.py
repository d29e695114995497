import csv
import tempfile
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import stream_attr
from scripts.benchmark.logs import write_log
from scripts.benchmark.measure import SETTINGS
from stream_attr.cli.process import sorts_slowly_with_avx512
from stream_attr.core import numbering
from stream_attr.events.sources import compression as sources
from stream_attr.runs.buckets import Buckets, bucketed
from tests.helpers import CONVERSIONS, IMPRESSIONS


def test_every_declared_key_has_a_row_in_every_window_even_with_no_events(project):
    project.write("conversions.csv", CONVERSIONS.splitlines()[0])
    assert "no conversion was read" in project.replay().err
    assert [(row["window_start"], row["window_end"], row["key"]) for row in project.rows] == [
        (f"2026-01-0{day}T00:00:00Z", f"2026-01-0{day + 1}T00:00:00Z", {"publisher_id": key})
        for day in (1, 2, 3)
        for key in ("news", "video")
    ]
    for row in project.rows:
        assert (row["query"], row["noise_scale"], row["epsilon"], row["private"]) == ("count", 2, 1, True)
        assert row["ci_high"] - row["value"] == pytest.approx(5.9915, abs=1e-3) == row["value"] - row["ci_low"]
    with (project.out / "reports.csv").open() as file:
        assert [(row["publisher_id"], float(row["value"])) for row in csv.DictReader(file)] == [
            (row["key"]["publisher_id"], row["value"]) for row in project.rows
        ]
    assert sorted(path.name for path in project.out.iterdir()) == ["report.html", "reports.csv", "reports.jsonl"]


def test_the_summary_accounts_for_every_conversion(project):
    extra = [
        "c1,2026-01-01T13:00:00Z,ann",
        "c4,2026-01-02,ann",
        "c5,2026-01-03,ann",
        "c6,2025-12-31,ann",
        "c7,2026-01-04,ann",
    ]
    project.write("conversions.csv", CONVERSIONS + "".join(f"{row},shop,1\n" for row in extra))
    error = project.replay().err
    assert "11 rows read, 0 rejected, 1 duplicate" in error
    assert "8 conversions: 3 attributed, 1 unattributed, 1 dropped by the bound, 2 outside the period" in error
    assert "2 conversions are outside the report period" in error


def test_the_lookbacks_edge_is_inclusive_and_near_misses_are_explained(project):
    project.configure(attribution={"lookback": "30m"})
    assert project.totals() == {(2, "news"): 1}
    project.configure(attribution={"lookback": "1799999ms"})
    error = project.replay("--exact").err
    assert "Nothing was attributed" in error and "2 conversions have earlier impressions" in error


def test_slices_filters_and_distinct_users(project):
    project.write(
        "impressions.csv",
        IMPRESSIONS.replace("publisher_id", "publisher_id,Country")
        .replace("news", "news,DE")
        .replace("video", "video,"),
    )
    rows = ["ann,purchase", "ann,purchase", "ann,purchase", "ann,signup", "bob,purchase"]
    project.write(
        "conversions.csv",
        "timestamp,advertiser_id,user_id,type\n" + "".join(f"2026-01-03,shop,{row}\n" for row in rows),
    )
    project.configure(attribution={"rule": "uniform"}, privacy={"bound": 9})
    sliced = {"name": "q", "by": ["impression.country"], "where": {"conversion.type": "purchase"}}
    project.configure(query=[sliced])
    assert project.totals() == {(3, ""): 1.5, (3, "DE"): 2.5}
    project.configure(query=[sliced | {"metric": "users"}])
    assert project.totals() == {(3, ""): 1, (3, "DE"): 2}
    project.configure(query=[sliced | {"metric": "users", "where": {"conversion.type": "signup"}}])
    assert project.totals() == {(3, ""): 0.5, (3, "DE"): 0.5}
    project.configure(query=[{"name": "q", "by": ["impression.contry"]}])
    assert "Did you mean 'Country'?" in project.replay("--exact", status=1).err


def test_raw_files_stay_out_of_the_published_folder_and_off_the_logs(project):
    assert "raw data" in project.replay("--triples", project.out / "t.csv", status=1).err
    assert "would overwrite" in project.replay("--rejected", project.conversions, status=1).err
    project.out = project.conversions / "out"
    assert "not a writable folder" in project.replay(status=1).err
    assert not (project.folder / "ledger.db").exists()


@pytest.mark.parametrize("privacy", [{"unit": "user"}, {"unit": "user", "enforcement": "admission", "bound": 9}])
def test_spilling_changes_nothing_and_leaves_nothing(project, monkeypatch, privacy):
    write_log(project.folder, 120_000, "plain")
    project.configure(**SETTINGS | {"attribution": {"rule": "uniform"}, "privacy": privacy})
    expected, spills, spill = project.triples(), [], Buckets._spill
    monkeypatch.setattr(Buckets, "_spill", lambda *arguments: spills.append(spill(*arguments)))
    monkeypatch.setattr(sources, "BLOCK_BYTES", 1 << 19)
    scratch = project.folder / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert project.triples("--memory-mib", 1) == expected
    assert len(expected) > 1000 and spills and not list(scratch.iterdir())


def test_a_bucket_that_outgrows_the_memory_is_split_by_user():
    frame = pl.DataFrame({"user_id": [f"u{n % 500}" for n in range(5000)]})
    buckets = Buckets({"rows": frame.schema}, memory=40_000)
    buckets.add("rows", bucketed(frame, np.zeros(5000, dtype=np.uint64)))
    batches = [batch.load("rows") for batch in buckets.batches()]
    assert max(map(len, batches)) < 1000 and sum(map(len, batches)) == 5000
    assert sum(batch["user_id"].n_unique() for batch in batches) == 500


@pytest.mark.parametrize("memory", [100_000, 400_000, 10**9])
def test_rows_come_back_whole_whether_held_waiting_or_spilled(memory):
    rows = [(f"{n % 700:036}", f"é{n:020}", "x" * (n % 30), f"{n:020}" if n % 9 else None, "", n) for n in range(5000)]
    frame = pl.DataFrame(rows, ["user_id", *"abcde"], orient="row")
    buckets = Buckets({"rows": frame.schema}, memory)
    for part in (frame.clear(), *frame.iter_slices(130)):
        buckets.add("rows", bucketed(part, part["user_id"].hash().to_numpy()))
    assert pl.concat(batch.load("rows") for batch in buckets.batches()).sort("e").rows() == rows


@pytest.mark.parametrize(
    ("family", "flags", "slow"), [(25, "avx2 avx512f", True), (25, "avx2", False), (26, "avx512f", False)]
)
def test_only_zen_4_gives_up_avx512(family, flags, slow):
    cpuinfo = f"vendor_id\t: AuthenticAMD\ncpu family\t: {family}\nflags\t\t: fpu {flags} adx\n"
    assert sorts_slowly_with_avx512(cpuinfo) == slow


def test_colliding_hashes_do_not_join_strangers(project, monkeypatch):
    monkeypatch.setattr(numbering, "mix_hashes", lambda _, column, *others: np.zeros(len(column), dtype=np.uint64))
    assert project.triples() == [("i2", "c1", 1), ("i3", "c2", 1)]
    own, others = numbering.number_rows(pl.DataFrame({"a": ["x"]}), pl.DataFrame({"a": ["y", "x"]}))
    assert (own.tolist(), others.tolist()) == ([0], [-1, 0])


def test_the_python_api_takes_frames_and_reads_rows_back(project):
    config = stream_attr.load_config(project.config)
    impressions = pl.read_csv(project.impressions, try_parse_dates=True)
    conversions = pa.table(pl.read_csv(project.conversions).to_dict(as_series=False))
    exact = stream_attr.replay(config, impressions=impressions, conversions=[conversions], exact=True)
    assert [row.value for row in exact.rows] == [0, 1, 1, 0, 0, 0]
    assert (exact.summary.attributed, exact.summary.unattributed, exact.charged, exact.epsilon_spent) == (
        2,
        1,
        False,
        None,
    )
    private = stream_attr.replay(config, impressions=impressions, conversions=conversions)
    assert not stream_attr.replay(config, impressions=project.impressions, conversions=project.conversions).charged
    assert stream_attr.read_reports(config, query="count", since=datetime(2026, 1, 2, tzinfo=UTC)) == private.rows[2:]
    assert "ε = 1" in stream_attr.guarantee(config)


def test_an_advertiser_that_is_spelled_another_way_is_pointed_out(project):
    assert "has no impression" not in project.replay("--exact").err
    project.write("conversions.csv", CONVERSIONS.replace("ann,shop", "ann,Shop"))
    assert (
        "advertiser 'Shop', which has no impression; ids must match exactly. Did you mean 'shop'?"
        in project.replay("--exact").err
    )
