"""What a replay says before and instead of a release."""

import shutil

import pytest

from stream_attr.runs.replay import job
from tests.helpers import CONVERSIONS

REVENUE = [{"name": "revenue", "metric": "value", "value_cap": 100}]


def test_a_dry_run_gives_the_summary_and_the_charge_and_stores_nothing(project):
    project.configure(query=REVENUE, ledger={"max_epsilon": 1.5})
    before = set(project.folder.iterdir())
    logs = ["--impressions", project.impressions, "--conversions", project.conversions]
    ran = project.run("replay", *logs, "--dry-run")
    assert "2 attributed" in ran.err and "1,134.5" in ran.err and "would charge ε = 1." in ran.err
    assert not ran.out and set(project.folder.iterdir()) == before
    assert "--dry-run" in project.run("replay", *logs, status=1).err

    assert "Charged ε = 1." in project.replay().err
    assert "no charge" in project.replay("--dry-run").err
    project.write("conversions.csv", CONVERSIONS + "c4,2026-01-03T10:00:00Z,dan,shop,1\n")
    assert "--new-release" in project.replay("--dry-run", status=1).err
    assert "past ledger.max_epsilon" in project.replay("--dry-run", "--new-release", status=1).err


@pytest.mark.parametrize(
    ("place", "message", "rows"),
    [("_measure", "Nothing was charged or released", 0), ("write_reports", "after the release was charged", 6)],
)
def test_ctrl_c_says_whether_anything_was_charged(project, monkeypatch, place, message, rows):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(job, place, interrupt)
    assert message in project.replay(status=130).err
    assert len(project.run("reports").rows) == rows


def test_raw_data_in_the_published_folder_is_named(project):
    project.replay("--exact", "--triples", project.folder / "t")
    (project.out / "2025").mkdir()
    shutil.move(project.folder / "t", project.out / "credit.txt")
    shutil.copy(project.out / "reports.jsonl", project.out / "2025")
    project.impressions = shutil.move(project.impressions, project.out / "seen.csv")
    project.configure(ledger={"url": "sqlite:///out/books.db"}, stream={"state_dir": "out/kept"})
    (project.out / "kept").mkdir()
    project.write("out/notes.txt", "For the board.")
    err = project.replay().err
    named = {
        "credit.txt": "attributed triples",
        "2025/reports.jsonl": "exact totals",
        "seen.csv": "a log of events",
        "books.db": "the ledger",
        "kept": "the state folder",
    }
    assert [name for name, what in named.items() if f"{project.out / name} ({what})" not in err] == []
    assert err.count("holds raw data") == len(named)


def test_exact_totals_say_that_they_replace_a_private_report(project):
    assert "replaces the private report" not in project.replay("--exact").err + project.replay().err
    assert "replaces the private report" in project.replay("--exact").err
