"""What `recover` does with an account's caps, and with a ledger that may be an old copy."""

import shutil

import pytest

from stream_attr import load_config
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.store import Write
from tests.events.test_lakes import bucket, endpoint  # noqa: F401
from tests.ledger.test_damage import ONE_STORE, everything, overwrite, remove, said
from tests.nightly.test_advance import spent
from tests.nightly.test_recovery import lose_logs


def recorded_cap(job):
    with Ledger(load_config(job.config)) as ledger:
        return ledger.entries.record("accounts", "default")["max_epsilon"]


def restore(job, backup):
    for collection in {collection for collection, _ in everything(job)}:
        remove(job, collection)
    overwrite(job, *(Write(*at, value) for at, value in backup.items()))


def nights_in_dated_folders(job, days):
    for number in days:
        job.out = job.folder / "reports" / f"2026-01-{number + 1:02}"
        job.nights([number])


@pytest.mark.parametrize("lost", ["state", "ledger"])
def test_a_free_recovery_keeps_the_recorded_cap_and_says_so(nightly, lost):
    nightly.configure(ledger={"max_epsilon": 1})
    nightly.nights([0])
    shutil.rmtree(nightly.state) if lost == "state" else restore(nightly, {})
    nightly.configure(ledger={"max_epsilon": 9})
    assert said(nightly, "--yes").count("max_epsilon = 9 differs from the cap of 1") == 1
    assert recorded_cap(nightly) == "1"


@ONE_STORE
def test_a_paid_recovery_says_that_it_replaces_the_cap(nightly):
    nightly.configure(ledger={"max_epsilon": 1})
    nightly.nights([0])
    shutil.rmtree(nightly.state)
    lose_logs(nightly)
    nightly.configure(ledger={"max_epsilon": 9})
    assert "max_epsilon = 9 has replaced the cap of 1" in said(nightly, "--charge-again")
    restore(nightly, {})
    said(nightly, "--yes")
    assert recorded_cap(nightly) == "9" and spent(nightly, 0, 1) == 2


@ONE_STORE
def test_a_backup_does_not_bring_back_a_higher_cap(nightly):
    nightly.configure(ledger={"max_epsilon": 9})
    nightly.nights([0])
    backup = everything(nightly)
    nightly.configure(ledger={"max_epsilon": 1})
    nightly.nights([1])
    restore(nightly, backup)
    said(nightly, "--yes")
    assert recorded_cap(nightly) == "1"


@ONE_STORE
def test_another_state_folder_is_told_which_one_was_used(nightly):
    nightly.nights([0])
    nightly.configure(stream={"state_dir": "second"})
    assert f"last run used the folder {nightly.state}" in nightly.advance(2, status=1).err


@pytest.mark.parametrize(
    ("ledger_settings", "folders"), [("redis", "one"), ("sqlite", "dated")], indirect=["ledger_settings"]
)
def test_reports_show_that_a_backup_is_old_and_no_day_is_drawn_twice(nightly, folders):
    nightly.configure(privacy={"epoch": "2d"})
    nights = nightly.nights if folders == "one" else lambda days: nights_in_dated_folders(nightly, days)
    nights([0, 1])
    backup, rows = everything(nightly), nightly.released()
    nightly.configure(privacy={"epsilon": 2})
    nights([2])
    restore(nightly, backup)
    shutil.rmtree(nightly.state)
    words = said(nightly, "--yes")
    assert "is an old copy" in words and "2026-01-03T00:00:00Z to 2026-01-04" in words and spent(nightly, 2, 3) == 2
    nightly.advance(3, status=1)
    assert "Withhold the rest of the epoch, 2026-01-04T00:00:00Z to 2026-01-05" in said(nightly, "--yes")
    nightly.usual_day(3)
    assert "WITHHELD" in nightly.advance(4, status=3).err
    nights([4])
    released = nightly.released()
    assert [row["value"] for row in released[:4]] == [row["value"] for row in rows]
    assert {row["window_start"][:10] for row in released[4:]} == {"2026-01-05"}


@ONE_STORE
def test_without_reports_recover_says_what_it_cannot_know_and_advance_still_stops(nightly):
    nightly.nights([0])
    backup = everything(nightly)
    nightly.nights([1])
    restore(nightly, backup)
    shutil.rmtree(nightly.state)
    nightly.out = nightly.out.rename(nightly.folder / "sent [1]")
    published = nightly.rows
    words = said(nightly, "--yes")
    assert "cannot be known whether the ledger is current. It has the windows up to 2026-01-02" in words
    assert "No published report is at hand" in words and "nothing was lost" not in words
    for until in (1, 2):
        assert "has noisy rows for 2026-01-02T00:00:00Z to 2026-01-03" in nightly.advance(until, status=1).err
    assert nightly.rows == published and len(nightly.released()) == 2
    assert "no readable reports.jsonl" in said(nightly, "--published", nightly.state, status=1)
    assert "Charge the windows up to 2026-01-03" in said(nightly, "--published", nightly.folder)


@ONE_STORE
def test_reports_stop_a_job_that_has_lost_both_ledger_and_state(nightly):
    nightly.nights([0])
    restore(nightly, {})
    shutil.rmtree(nightly.state)
    assert "no record of releasing" in nightly.advance(1, status=1).err and not nightly.released()
    assert "does not know this name" in said(nightly, "--published", nightly.out, "--yes", status=1)


@ONE_STORE
def test_reports_in_an_object_store_are_evidence_too(nightly, bucket):  # noqa: F811
    nightly.out = "s3://logs/shop"
    nightly.nights([0])
    backup = everything(nightly)
    nightly.nights([1])
    restore(nightly, backup)
    shutil.rmtree(nightly.state)
    assert "Charge the windows up to 2026-01-03" in said(nightly, "--published", "s3://logs")
    said(nightly, "--yes")
    assert "s3://logs/shop/ has noisy rows for 2026-01-02" in nightly.advance(2, status=1).err


@ONE_STORE
@pytest.mark.parametrize("earlier", ["another name's", "exact", "garbage"])
def test_other_files_in_the_folder_are_no_evidence(nightly, earlier):
    if earlier == "garbage":
        nightly.write("out/reports.jsonl", b'\xff{"query": 1}\n')
    else:
        nightly.configure(name="trial", release={"end": "2026-01-03"})
        nightly.replay(*["--exact"] * (earlier == "exact"))
        nightly.configure(name="shop", release={"end": None})
    nightly.nights([0])
    assert len(nightly.released()) == 2
