"""A nightly job and a replay that version 0.2 released from rows without ids. Never regenerate them.

No query read amounts, so Ann's 1,234 and Cat's 2,500 are stored as 0. Ann's row stands in two files, and Cat's waits.
"""

import shutil
from pathlib import Path

import pytest

KEPT = Path(__file__).parent / "v2" / "rows_without_ids"


@pytest.fixture
def run(project):
    shutil.copytree(KEPT, project.folder, dirs_exist_ok=True)
    shutil.unpack_archive(KEPT / "state.zip", project.folder / "state")
    logs = [
        "--impressions",
        project.folder / "logs/impressions.csv",
        "--conversions",
        project.folder / "logs/conversions",
    ]

    def run(command, config, *flags, query=""):
        project.config = project.write(config, (KEPT / config).read_text() + query)
        return project.run(command, *logs, "--out", project.out, *flags).err

    return run


def test_the_nightly_job_counts_nothing_twice_under_a_plan_that_reads_more(project, run):
    revenue = (
        '[[query]]\nname = "revenue"\nmetric = "value"\nvalue_cap = 5000\nwhere = { "conversion.status" = "open" }'
    )
    project.write("logs/conversions/b.csv", (KEPT / "logs/conversions/a.csv").read_text())
    run("advance", "nightly.toml", "--until", "2026-01-03", "--allow-empty", query=revenue)
    assert [row["value"] for row in project.rows] == [pytest.approx(1, abs=0.01), pytest.approx(2500, abs=2)]


def test_the_replay_keeps_its_rule_for_copies_and_says_so(project, run):
    said = run("replay", "replay.toml")
    assert "stored report, at no charge" in said and "1 rows without an id stand in more than one file" in said
    assert round(project.rows[0]["value"]) == 3
