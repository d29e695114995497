"""A nightly job after one night, the erasure of Bob, and a night that stopped. Never regenerate it.

Ann has spent one of her five conversions, and Cat's first one waits for its night.
"""

import shutil
from pathlib import Path

import pytest

KEPT = Path(__file__).parent / "v3" / "nightly"


@pytest.mark.parametrize("lost", [None, "state", "ledger.sqlite"])
def test_the_job_goes_on_with_its_stop_its_erasure_and_its_budgets(project, lost):
    shutil.copytree(KEPT, project.folder, dirs_exist_ok=True)
    shutil.unpack_archive(KEPT / "state.zip", project.folder / "state")
    project.config, logs = project.folder / "nightly.toml", project.folder / "logs"
    if lost:
        (project.folder / lost).rename(project.folder / "aside")
        project.run("recover", "--yes", "--logs", logs)
    rows = [f"2026-01-02T0{hour}:30:00Z,{user},shop\n" for user in ("ann", "bob") for hour in range(9)]
    project.write("logs/conversions/c.csv", "timestamp,user_id,advertiser_id\n" + "".join(rows))
    flags = ["--impressions", logs / "impressions.csv", "--conversions", logs / "conversions", "--out", project.out]
    flags += ["--until", "2026-01-03", "--allow-empty"]
    assert "too many rows were unusable" in project.run("advance", *flags, status=1).err
    assert "has been paid for" in project.run("advance", *flags, "--resume").err
    assert [round(row["value"]) for row in project.rows] == [4 + 1]
