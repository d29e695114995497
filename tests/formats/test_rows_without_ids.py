"""A nightly job and a replay that version 0.2 released from rows without ids. Never regenerate them.

No query read amounts, so Ann's 1,234 and Cat's 2,500 are stored as 0. Ann's row stands in two files, and Cat's waits.
"""

import shutil
from pathlib import Path

import pytest

from stream_attr.config.id_reading import with_former_ids
from stream_attr.events.reader import open_logs, read_logs
from tests.helpers import config_of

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


def test_a_path_into_a_url_stays_empty_under_its_name_as_in_the_rows_that_it_stored(project):
    config = config_of(
        input={"conversions": {"columns": {"source": "url.utm"}}},
        query=[{"name": "n", "where": {"conversion.source": "x"}}],
    )
    log = project.write(
        "c.csv", "timestamp,user_id,advertiser_id,url\n2026-01-01T02:00:00Z,a,s,https://e.example/?utm=x\n"
    )
    for reading, expected in ((config, "x"), (with_former_ids(config), None)):
        with open_logs(reading, {"conversion": [log]}) as logs:
            ((_, chunk),) = read_logs(logs, lambda events: events.frame["source"].item())
        assert chunk.batches == [expected]
