"""A nightly job's state and ledger after two nights, with a late event, a changed plan, a profile and caps.

They must open whole in every later release, so never regenerate them. ε is so high that the noise rounds away.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

KEPT = Path(__file__).parent / "v2" / "nightly"


@pytest.fixture
def kept(project):
    shutil.copytree(KEPT, project.folder, dirs_exist_ok=True)
    shutil.unpack_archive(KEPT / "state.zip", project.folder / "state")
    project.config = project.folder / "nightly.toml"
    return project


def advance(project, until, status=0):
    logs = [
        part for kind in ("impressions", "conversions") for part in (f"--{kind}", project.folder / f"logs/{kind}.csv")
    ]
    return project.run("advance", *logs, "--until", until, "--out", project.out, status=status)


def stored_rows():
    return [json.loads(line) for line in (KEPT / "reports.jsonl").read_text(encoding="utf-8").splitlines()]


def test_the_job_goes_on_with_its_history_budgets_and_charge(kept):
    assert kept.run("reports", "--format", "jsonl").rows == stored_rows()
    with (kept.folder / "logs/conversions.csv").open("a") as log:
        log.writelines(f"{user}{n},2026-01-03T15:00:00Z,{user},shop,5\n" for user in ("ann", "bob") for n in range(3))
    said = advance(kept, "2026-01-04").err
    assert "6 seen before" in said and "has been paid for" in said and "new plan" not in said
    # Ann and Bob each have one conversion left, from impressions stored without a campaign. Cat's was waiting.
    totals = {(row["query"], *row["key"].values()): round(row["value"]) for row in kept.rows if round(row["value"])}
    assert totals == {("count", "news"): 2, ("count", "vidéo"): 1, ("revenue", "spring"): 20, ("revenue", None): 10}


def test_the_accounts_cap_holds(kept):
    kept.write("nightly.toml", kept.config.read_text(encoding="utf-8").replace("= 1000000", "= 2000000"))
    assert "past ledger.max_epsilon = 1.5e+06, which the ledger keeps" in advance(kept, "2026-01-04", status=1).err


def test_the_states_copies_restore_an_empty_ledger(kept):
    (kept.folder / "ledger.sqlite").unlink()
    assert "ε = 1e+06" in kept.run("recover", "--yes").out
    assert kept.run("reports", "--format", "jsonl").rows == stored_rows()
    assert "max_epsilon = 1.5e+06, which this run inherits" in advance(kept, "2026-01-04").err


def test_the_record_of_each_night_rebuilds_a_lost_state(kept):
    with closing(sqlite3.connect(kept.folder / "ledger.sqlite")) as ledger, ledger:
        moved = "UPDATE entries SET value = CAST(replace(CAST(value AS TEXT), ?, ?) AS BLOB) WHERE collection LIKE ?"
        ledger.execute(moved, ("/srv/kept", str(kept.folder), "night_log:%"))
    shutil.rmtree(kept.folder / "state")
    assert "Rebuild the state" in kept.run("recover").out
