"""Damage is never taken for fresh budgets, and `recover` goes on under the same name."""

import shutil

import pytest

from tests.nightly.conftest import at
from tests.nightly.test_advance import spent


def rounded(nightly):
    return {number: round(total) for number, total in nightly.daily().items() if round(total)}


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0x80
    path.write_bytes(data)


def lose_logs(nightly):
    for path in nightly.folder.glob("conversions/[0-9]*.csv"):
        path.unlink()


@pytest.fixture
def running(nightly):
    """Two nights into an epoch of four days, in which a user's first three conversions count."""
    nightly.configure(privacy={"epsilon": 1e6, "epoch": "4d", "bound": 3}, attribution={"accept_late": "1d"})
    nightly.nights([0])
    shutil.copytree(nightly.state, nightly.folder / "old-state")
    shutil.copy(nightly.folder / "ledger.db", nightly.folder / "old.db")
    nightly.add("conversions", 0, f"late,{at(0, 13)},ann,shop,1,")
    nightly.nights([1])
    return nightly


DAMAGES = {
    "missing": lambda n: shutil.rmtree(n.state),
    "old": lambda n: (shutil.rmtree(n.state), shutil.copytree(n.folder / "old-state", n.state)),
    **{
        name: lambda n, name=name: flip(next(n.state.glob(f"{name}*")))
        for name in ("manifest", "counters", "impr", "current")
    },
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_state_stops_the_run_and_is_rebuilt_from_the_logs(running, damage):
    assert "Nothing is damaged" in running.run("recover").out
    DAMAGES[damage](running)
    running.usual_day(2)
    assert "stream-attr recover" in running.advance(3, status=1).err
    assert "Rebuild the state" in running.run("recover").out and running.advance(3, status=1)
    assert "The state is rebuilt" in running.run("recover", "--yes").out
    running.nights(range(2, 5))
    assert rounded(running) == {0: 2, 1: 3, 2: 1, 4: 2} and spent(running, 0, 5) == 1e6
    assert not any("incomplete" in row for row in running.released())


def test_a_later_epoch_is_rebuilt_without_the_logs_that_have_expired(nightly):
    nightly.configure(
        privacy={"epsilon": 1e6, "epoch": "2d", "bound": 1}, attribution={"lookback": "1d", "id_memory": "1d"}
    )
    nightly.nights(range(7))
    for path in nightly.folder.glob("*s/[0-2].csv"):
        path.unlink()
    shutil.rmtree(nightly.state)
    assert "The state is rebuilt" in nightly.run("recover", "--yes").out
    nightly.nights([7, 8])
    assert rounded(nightly) == dict.fromkeys((0, 2, 4, 6, 8), 2)


def test_without_logs_intact_budgets_are_kept(running):
    DAMAGES["impr"](running)
    lose_logs(running)
    assert "Go on with the budgets" in running.run("recover", "--yes").out
    running.nights([2, 3])
    assert rounded(running) == {0: 2, 1: 3, 2: 1} and all(row["incomplete"] for row in running.rows)


def test_without_logs_or_budgets_the_epoch_is_withheld_for_free(running):
    shutil.rmtree(running.state)
    lose_logs(running)
    said = running.run("recover", "--withhold").out
    assert "cannot be rebuilt" in said and "With --withhold: Withhold" in said and "With --charge-again" in said
    running.nights([2, 3], status=3)
    running.nights([4])
    assert rounded(running) == {0: 2, 1: 3, 4: 2} and len(running.released()) == 6 and spent(running, 0, 5) == 1e6


def test_no_day_is_given_up_for_a_log_that_can_be_put_back(running):
    shutil.rmtree(running.state)
    log, aside = running.folder / "conversions/0.csv", running.folder / "aside"
    log.rename(aside)
    assert "Put it back" in " ".join(running.run("recover", "--yes", status=1).err.split())
    aside.rename(log)
    assert "The state is rebuilt" in running.run("recover", "--yes").out
    running.nights(range(2, 5))
    assert rounded(running) == {0: 2, 1: 3, 2: 1, 4: 2}


def test_full_budgets_cost_the_epoch_again_within_the_cap(running):
    shutil.rmtree(running.state)
    lose_logs(running)
    running.configure(ledger={"max_epsilon": 1.5e6})
    assert "past its cap" in " ".join(running.run("recover").out.split())
    running.configure(ledger={"max_epsilon": 2e6})
    running.run("recover", "--charge-again")
    running.nights(range(2, 5))
    # The late conversion is read again, but has counted already.
    assert rounded(running) == {0: 2, 1: 3, 2: 2, 3: 2, 4: 2}
    assert (spent(running, 0, 4), spent(running, 4, 5)) == (2e6, 1e6)


def test_without_an_epoch_there_is_no_free_way(nightly):
    nightly.configure(privacy={"epoch": "none"})
    nightly.nights([0])
    shutil.rmtree(nightly.state)
    lose_logs(nightly)
    assert "no free way" in nightly.run("recover", "--yes", status=1).err and spent(nightly, 0, 1) == 1


@pytest.mark.parametrize("old", [True, False])
def test_an_old_or_empty_ledger_is_restored_from_the_state(running, old):
    released = running.released()
    (running.folder / "ledger.db").unlink()
    if old:
        shutil.copy(running.folder / "old.db", running.folder / "ledger.db")
    assert "stream-attr recover" in running.advance(2, status=1).err
    assert "ε = 1e+06 in the epoch" in running.run("recover", "--yes").out
    assert running.released() == released
    running.nights([2])
    assert rounded(running) == {0: 2, 1: 3, 2: 1}


def test_a_rebuilt_state_can_restore_the_ledger(running):
    released = running.released()
    shutil.rmtree(running.state)
    running.run("recover", "--yes")
    (running.folder / "ledger.db").unlink()
    assert "LOST" not in running.run("recover", "--yes").out and running.released() == released


def test_releases_that_the_state_has_forgotten_are_never_drawn_again(nightly):
    nightly.configure(attribution={"lookback": "1d", "id_memory": "1d"})
    nightly.nights(range(5))
    released = nightly.released()
    (nightly.folder / "ledger.db").unlink()
    assert "2026-01-04T00:00:00Z that the ledger lacks stay LOST" in " ".join(
        nightly.run("recover", "--yes").out.split()
    )
    assert nightly.released() == released[-4:] and "no window to release" in nightly.advance(1).err
    nightly.nights([5])
    assert spent(nightly, 0, 6) == 1


def test_a_restored_ledger_can_rebuild_the_state_once_its_gap_has_expired(nightly):
    nightly.configure(attribution={"lookback": "1d", "id_memory": "1h"}, privacy={"epoch": "1d"})
    nightly.nights([0])
    (nightly.folder / "ledger.db").unlink()
    nightly.run("recover", "--yes")
    for day, said in ((1, "no record of what some runs read"), (2, "no record"), (3, "Rebuild the state")):
        nightly.nights([day])
        nightly.state.rename(nightly.folder / "aside")
        assert said in " ".join(nightly.run("recover").out.split())
        shutil.rmtree(nightly.state)
        (nightly.folder / "aside").rename(nightly.state)


def test_an_impression_that_is_read_again_cannot_have_a_second_budget(nightly):
    nightly.configure(privacy={"unit": "impression", "enforcement": "pre"})
    nightly.nights([0])
    flip(next(nightly.state.glob("impr*")))
    lose_logs(nightly)
    ways = nightly.run("recover").out
    assert "Withhold the rest of the epoch" in ways and "Go on with the budgets" not in ways
