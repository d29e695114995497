"""A changed or lost record stops every run that rests on it, and `recover` mends it."""

import shutil
from functools import partial
from random import Random

import pytest

from stream_attr import load_config
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.store import META, VERSION, Write
from tests.nightly.test_advance import spent

# For what does not depend on the store.
ONE_STORE = pytest.mark.parametrize("ledger_settings", ["sqlite"], indirect=True)


def unchecked(project):
    return Ledger(load_config(project.config)).entries.store.unchecked


def overwrite(project, *writes):
    store = unchecked(project)
    assert store.commit(*store.get(META, [VERSION]), writes)


def execute(project, statement, *command):
    """What no store offers, as SQL and as a Redis command."""
    store = unchecked(project)
    if hasattr(store, "_redis"):
        store._redis.execute_command(*command)
    else:
        with store._connection() as connection:
            connection.execute(statement)


def remove(project, collection):
    execute(project, f"DELETE FROM entries WHERE collection = '{collection}'", "DEL", f"stream-attr:{collection}")


def flipped(value, at, bit=1):
    return value[:at] + bytes([value[at] ^ bit]) + value[at + 1 :]


def flip(project, collection, key=None, after=b""):
    """Flips one bit, by default in the collection's first record. A digit becomes another, so the JSON stays valid."""
    found = unchecked(project).items(collection)
    key = key or min(found)
    overwrite(project, Write(collection, key, flipped(found[key], found[key].index(after) + len(after))))


def everything(project):
    store = Ledger(load_config(project.config)).entries.store
    collections = [*store.collections, *(f"twins:{each}" for each in store.collections), "rows:shop"]
    found = {(each, key): value for each in collections for key, value in store.unchecked.items(each).items()}
    return {at: value for at, value in found.items() if at[0] != META or at[1] == "ledger"}


def said(project, *flags, status=0):
    return " ".join(" ".join(project.run("recover", *flags, status=status)[1:]).split())


@pytest.fixture
def running(nightly):
    nightly.configure(ledger={"max_epsilon": 2})
    nightly.nights([0, 1])
    nightly.usual_day(2)
    return nightly


def test_a_flip_in_anything_that_is_stored_is_found_and_mended(running):
    intact, random = everything(running), Random(0)
    assert len(intact) > 25
    for (collection, key), value in intact.items():
        damaged = flipped(value, random.randrange(len(value)), 1 << random.randrange(8))
        overwrite(running, Write(collection, key, damaged))
        assert f"Mend {key!r} in {collection.removeprefix('twins:')!r} from" in said(running, "--yes")
        assert everything(running) == intact
    assert "Nothing is damaged" in said(running)


def test_a_flipped_or_lost_record_stops_the_night(running):
    rows = running.released()
    flips = {
        "charges:default": b'"epsilon": "',
        "accounts": b'"max_epsilon": "',
        "counts": b'"releases": ',
        "plans": b'"revision": ',
        "nights": b'"watermark": 1',
    }
    for collection, after in flips.items():
        for damage in (partial(flip, after=after), remove):
            damage(running, collection)
            error = running.advance(3, status=1).err
            assert f"in {collection!r}" in error and "stream-attr recover" in error
            assert "With --yes: Mend" in said(running) and "is mended" in said(running, "--yes")
    assert running.released() == rows
    assert "replaces" not in running.advance(3).err and spent(running, 0, 3) == 1


def test_damaged_rows_are_mended_from_the_state(running):
    rows = running.released()
    flip(running, "rows:shop")
    assert "stream-attr recover" in running.run("reports", status=1).err
    said(running, "--yes")
    assert running.released() == rows


def test_a_charge_under_a_damaged_key_counts_once(running):
    ((key, value),) = unchecked(running).items("charges:default").items()
    remove(running, "charges:default")
    overwrite(running, Write("charges:default", key[:-1] + "x", value))
    running.advance(3, status=1)
    said(running, "--yes")
    running.advance(3)
    assert spent(running, 0, 3) == 1


@ONE_STORE
def test_a_charge_that_is_lost_with_its_twin_is_mended_from_the_state(running):
    for collection in ("charges:default", "twins:charges:default"):
        remove(running, collection)
    assert "damaged record" in running.advance(3, status=1).err
    said(running, "--yes")
    assert spent(running, 0, 2) == 1


@ONE_STORE
def test_a_record_without_a_good_copy_needs_a_backup(running):
    shutil.rmtree(running.state)
    for collection in ("accounts", "twins:accounts"):
        flip(running, collection, after=b'"max_epsilon": "' if collection == "accounts" else b'"max_')
    assert "no good copy of 'default' in 'accounts'" in said(running, "--yes", status=1)


@ONE_STORE
def test_rows_without_a_copy_are_dropped_only_on_request(nightly):
    nightly.configure(attribution={"lookback": "1h", "id_memory": "1h"})
    nightly.nights(range(3))
    rows = nightly.released()
    flip(nightly, "rows:shop", "0")
    assert "no good copy of the rows of release 0 (2026-01-01" in said(nightly, "--yes")
    nightly.run("reports", status=1)
    said(nightly, "--drop-damaged-rows")
    assert nightly.released() == rows[2:] and "Nothing is damaged" in said(nightly) and spent(nightly, 0, 1) == 1


def test_the_ledger_of_replays_is_checked_and_mended_too(stored):
    stored.configure(ledger={"max_epsilon": 1.5})
    stored.replay()
    assert "Nothing is damaged" in said(stored)
    flip(stored, "charges:default", after=b'"epsilon": "')
    assert "damaged record" in stored.replay("--new-release", status=1).err
    said(stored, "--yes")
    assert "to ε = 2" in stored.replay("--new-release", status=1).err
    flip(stored, "rows:shop")
    said(stored, "--drop-damaged-rows")
    assert "already released" in stored.replay(status=1).err


def test_a_commit_between_two_reads_is_not_damage(stored, monkeypatch):
    config = load_config(stored.config)
    with Ledger(config) as ledger, Ledger(config) as other:
        values, real = [b"1", b"2", b"3", b"4"], ledger.entries.store.unchecked.items

        def overtaken(collection):
            if values and collection == "twins:test":
                other.entries.transact(lambda: ([Write("test", "key", values.pop(0))], None))
            return real(collection)

        monkeypatch.setattr(ledger.entries.store.unchecked, "items", overtaken)
        assert ledger.entries.store.items("test") == {"key": b"4"}
