"""An erased user is gone from the state for good, and everyone else's figures are as they would have been."""

import shutil
import zlib
from random import Random

import pytest

from stream_attr.core.calendar import DAY
from stream_attr.nightly import erasing
from stream_attr.nightly.folder import StateFolder
from tests.formats.test_rows_without_ids import KEPT
from tests.nightly.conftest import START, Nightly, at, day
from tests.nightly.test_advance import spent
from tests.nightly.test_recovery import rounded

# Two ids with one CRC-32, which the state files side by side.
GONE, NAMESAKE = "plumless", "buckeroo"
USERS = (GONE, NAMESAKE, "ann")


@pytest.fixture
def clock(monkeypatch):
    """Requests are made on the third day."""
    monkeypatch.setattr(erasing.time, "time", lambda: (START + 2 * DAY) / 1e6 + 60)


def erase(nightly, *users, status=0):
    path = nightly.write("ids.txt", "\ufeff" + "".join(f" {user}\r\n" for user in users))
    ran = nightly.run("erase", "--users", path, status=status)
    assert not any(user in ran.out + ran.err for user in users)
    return " ".join(ran.out.split())


def stored(nightly):
    return b"".join(path.read_bytes() for path in (*nightly.state.iterdir(), *nightly.folder.glob("ledger.db*")))


def delete_from_logs(nightly, user):
    for path in nightly.folder.glob("*s/*.csv"):
        path.write_text("".join(line for line in path.read_text().splitlines(True) if user not in line))


@pytest.fixture
def running(nightly, clock):
    nightly.configure(privacy={"epsilon": 1e6, "epoch": "4d", "bound": 3}, attribution={"accept_late": "2d"})
    for number in range(2):
        nightly.usual_day(number, USERS)
        nightly.advance(number + 1)
    return nightly


def test_an_erased_user_is_gone_until_the_next_epoch_and_the_others_keep_their_budgets(running):
    assert zlib.crc32(GONE.encode()) == zlib.crc32(NAMESAKE.encode())
    said = erase(running, GONE, "stranger")
    assert "2 impressions, 2 conversions and 1 budgets. 1 of the ids had no event" in said and day(4) in said
    assert "0 impressions, 0 conversions and 0 budgets" in erase(running, GONE)
    for path in running.folder.glob("*s/*.csv"):
        path.touch()
    for number in range(2, 5):
        assert GONE.encode() not in stored(running) and NAMESAKE.encode() in stored(running)
        running.usual_day(number, USERS)
        running.advance(number + 1)
    assert rounded(running) == {0: 3, 1: 3, 2: 2, 4: 3} and spent(running, 0, 4) == 1e6


def test_an_event_that_waits_for_a_later_epoch_is_erased_with_that_epoch(running):
    running.add("impressions", "ahead", f"next,{at(5, 1)},{GONE},shop,news,")
    running.advance(2)
    assert f"before {day(4)}" in (said := erase(running, GONE, "stranger")) and f"up to {day(8)}" in said


@pytest.mark.parametrize("deleted", [False, True])
@pytest.mark.parametrize("lost", ["state", "ledger", "state, then ledger"])
def test_recovery_is_free_and_brings_nobody_back(running, lost, deleted):
    erase(running, GONE)
    if deleted:
        delete_from_logs(running, GONE)
    for what in lost.split(", then "):
        shutil.rmtree(running.state) if what == "state" else (running.folder / "ledger.db").unlink()
        assert "incomplete" not in running.run("recover", "--yes").out.replace("or incomplete", "")
    for path in running.folder.glob("*s/*.csv"):
        path.touch()
    running.usual_day(2, USERS)
    running.advance(3)
    assert rounded(running) == {0: 3, 1: 3, 2: 2} and GONE.encode() not in stored(running)
    assert spent(running, 0, 4) == 1e6


@pytest.mark.parametrize("nights_after", [0, 2])
def test_sums_that_stay_open_for_the_epoch_do_not_keep_a_rebuild_from_matching(nightly, clock, nights_after):
    study = {"name": "study", "metric": "lift", "bound": 1}
    privacy = {"epoch": "4d", "profile_share": 0.1}
    nightly.configure(privacy=privacy, attribution={"holdout": {"campaign": "none"}}, query=[{"name": "count"}, study])
    for number in range(2 + nights_after):
        nightly.usual_day(number, USERS)
        nightly.advance(number + 1)
        if number == 1:
            erase(nightly, GONE)
    shutil.rmtree(nightly.state)
    assert "Rebuild the state" in nightly.run("recover").out
    delete_from_logs(nightly, "ann")
    assert "cannot be rebuilt" in nightly.run("recover").out


def test_after_an_erasure_an_emptied_log_still_refills_no_budget(running):
    erase(running, GONE)
    delete_from_logs(running, "ann")
    shutil.rmtree(running.state)
    assert "cannot be rebuilt" in running.run("recover", "--yes", status=1).out


@pytest.mark.parametrize("step", ["sync", "set_current", "keep_only"])
def test_an_erasure_that_is_cut_short_is_finished_by_the_next(running, monkeypatch, step):
    def die(*_):
        raise KeyboardInterrupt

    real, calls = getattr(StateFolder, step), iter([step == "keep_only"])
    with monkeypatch.context() as patch:
        patch.setattr(StateFolder, step, lambda *arguments: (real if next(calls, False) else die)(*arguments))
        erase(running, GONE, status=130)
    erase(running, GONE)
    assert GONE.encode() not in stored(running) and "Nothing is damaged" in running.run("recover").out


@pytest.mark.parametrize(
    "privacy",
    [
        {"unit": "user", "enforcement": "admission", "bound": 30},
        {"unit": "user_advertiser"},
        {"unit": "impression", "bound": 1},
        {"unit": "user_publisher", "enforcement": "pre", "epoch": "none"},
    ],
    ids=lambda privacy: privacy["unit"],
)
def test_erasing_is_like_a_log_that_stops(tmp_path, capsys, clock, privacy):
    """The lookback is short, so some of the budgets that must go have outlived their events."""
    results = []
    for erases in (True, False):
        (tmp_path / str(erases)).mkdir()
        nightly, random = Nightly(tmp_path / str(erases), capsys), Random(1)
        nightly.configure(privacy=privacy, attribution={"lookback": "6h", "id_memory": "1h"})
        for number in range(5):
            for kind, last in (("impressions", ["news", "video"]), ("conversions", [1, 2])):
                fields = (
                    (random.randrange(9), random.randrange(9), *map(random.choice, ("ab", last))) for _ in range(40)
                )
                rows = [f",{at(number, hour)},u{user}_,{brand},{other}," for hour, user, brand, other in fields]
                nightly.add(kind, number, *(row for row in rows if erases or number < 3 or "u0_" not in row))
            nightly.advance(number + 1, "--exact")
            if erases and number == 2:
                erase(nightly, "u0_")
        if erases:
            delete_from_logs(nightly, "u0_")
            shutil.rmtree(nightly.state)
            assert "Rebuild the state" in nightly.run("recover").out
        results.append(nightly.released())
    assert results[0] == results[1] and sum(row["value"] for row in results[0]) > 9


def test_a_job_that_version_0_2_began_can_erase(project, clock):
    shutil.copytree(KEPT, project.folder, dirs_exist_ok=True)
    shutil.unpack_archive(KEPT / "state.zip", project.folder / "state")
    project.config = project.folder / "nightly.toml"
    assert "1 impressions, 1 conversions and 1 budgets" in erase(project, "bob")
    assert not any(b"\x1fbob\x1f" in path.read_bytes() for path in project.folder.glob("state/*/nightly/*"))


def test_users_can_be_erased_before_the_first_night_in_any_letter_case(nightly, clock):
    nightly.configure(input={"clean": {"user_id": {"case": "lower"}}})
    erase(nightly, "BOB")
    nightly.nights([0], "--exact")
    assert nightly.daily() == {0: 1}


@pytest.mark.parametrize(("content", "message"), [(b"\n \n", "has no id"), (b"\xe9t\xe9", "not text in UTF-8")])
def test_a_bad_list_is_refused(nightly, content, message):
    assert message in nightly.run("erase", "--users", nightly.write("ids.txt", content), status=1).err


def test_check_says_how_long_raw_data_is_kept(nightly):
    nightly.configure(attribution={"lookback": "7d", "id_memory": "2d", "accept_late": "1d"})
    assert "until the reports are 11d past an event's own time" in " ".join(nightly.run("check").out.split())
