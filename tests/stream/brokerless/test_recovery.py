"""Every stream here has a bound of 2 for each minute. It has credited ann once, and released its first window."""

import json

import pytest

from scripts.support.lab import as_cells
from stream_attr import load_config
from stream_attr.errors import StreamError
from stream_attr.ledger.ledger import Ledger


@pytest.fixture
def stopped(stream):
    stream.configure(ledger={"max_epsilon": 1})
    stream.convert("c1", 1)
    worker = stream.start()
    stream.run_until(14)
    worker.stop()
    return stream


def recover(stream, *flags, status=0):
    ran = stream.run("recover", *flags, status=status)
    return " ".join((ran.out + ran.err).split())


def lose_budgets(stream):
    for topic in ("shop.state", "shop.history"):
        stream.cluster.delete(topic)
    stream.cluster.logs["conversions", 0].first = 1


def go_on(stream):
    """Ann converts twice more in the first epoch. Returns the windows that are released 15 s into the second."""
    for name, seconds in (("c2", 31), ("c3", 32)):
        stream.convert(name, seconds)
    stream.run_until(72)
    worker = stream.start()
    stream.run_until(75)
    assert worker.failure is None
    as_cells(stream.read("reports"))
    return stream.released


def spent(stream):
    return json.loads(stream.run("status", "--json").out)["budget"]["epsilon"]


@pytest.mark.parametrize("lost", [["state"], ["history"], ["routed"], ["sums"], ["state", "history", "routed", "sums"]])
def test_what_the_inputs_can_give_again_is_rebuilt_without_loss(stopped, lost):
    for suffix in lost:
        stopped.cluster.delete(f"shop.{suffix}")
    with pytest.raises(StreamError, match="stream-attr recover"):
        stopped.start()
    assert "No report to come is withheld or incomplete" in recover(stopped, "--yes")
    assert "Nothing is damaged" in recover(stopped)
    assert go_on(stopped) == list(range(0, 70, 10))
    assert (stopped.attributed, spent(stopped)) == (["c1", "c2"], 1)


@pytest.mark.parametrize("damage", [lose_budgets, lambda stream: stream.cluster.delete("shop.checkpoints")])
def test_without_budgets_the_rest_of_the_epoch_is_withheld(stopped, damage):
    damage(stopped)
    assert "Withhold the rest of the epoch, 2026-01-01T00:00:10Z to 2026-01-01T00:01:00Z" in recover(stopped, "--yes")
    assert (go_on(stopped), spent(stopped)) == ([0, 60], 1)


def test_full_budgets_cost_the_epoch_again_within_the_cap(stopped):
    lose_budgets(stopped)
    assert "no way on within the cap" in recover(stopped, "--charge-again", status=1)
    stopped.configure(ledger={"max_epsilon": 2})
    recover(stopped, "--charge-again")
    assert (go_on(stopped), spent(stopped)) == (list(range(0, 70, 10)), 2)


def test_a_free_recovery_keeps_the_recorded_cap(stopped):
    lose_budgets(stopped)
    stopped.configure(ledger={"max_epsilon": 9})
    recover(stopped, "--yes")
    stopped.configure(ledger={"max_epsilon": None})
    with Ledger(load_config(stopped.config)) as ledger:
        assert ledger.account.caps() == {"max_epsilon": 1}


def test_a_lost_ledger_gets_back_its_rows_and_no_window_is_drawn_again(stopped):
    rows = stopped.run("reports").rows
    for path in stopped.folder.glob("ledger.db*"):
        path.unlink()
    assert "at ε = 1" in recover(stopped, "--yes")
    assert stopped.run("reports").rows == rows
    assert go_on(stopped) == list(range(0, 70, 10))
