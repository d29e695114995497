"""A fault that a rerun heals never asks for a backup or for a higher cap."""

import resource
import sqlite3
from contextlib import contextmanager

import pytest
import redis as redis_client

import stream_attr
from stream_attr.ledger.account import Account
from stream_attr.ledger.ledger import Ledger
from tests.nightly.conftest import day
from tests.nightly.test_advance import spent

MANY_KEYS = [{"name": "count", "by": ["publisher_id"], "keys": {"publisher_id": list(map(str, range(2000)))}}]


@contextmanager
def no_more_pages(project, monkeypatch):
    """SQLite fails as on a full disk."""
    connect = sqlite3.connect

    def limited(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA max_page_count = 1")
        return connection

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", limited)
        yield


@contextmanager
def no_larger_files(project, monkeypatch):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((project.folder / "ledger.db").stat().st_size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("full", [no_more_pages, no_larger_files])
def test_a_full_disk_needs_only_a_rerun(project, monkeypatch, full):
    project.replay()
    project.configure(name="second", query=MANY_KEYS)
    with full(project, monkeypatch):
        said = project.replay(status=1).err
    assert "ledger.db is full" in said and "run this again" in said and "backup" not in said
    assert "ε = 2 over all time" in project.replay().err


def test_a_full_redis_needs_only_a_rerun(project, redis):
    project.configure(ledger={"url": redis.url})
    with redis_client.Redis.from_url(redis.url) as client:
        client.config_set("maxmemory", 1)
        said = project.replay(status=1).err
        client.config_set("maxmemory", 0)
    assert "for lack of memory" in said and "run this again" in said
    assert "ε = 1 over all time" in project.replay().err


def test_a_ledger_that_cannot_be_opened_needs_no_backup(project):
    (project.folder / "ledger.db").mkdir()
    said = project.replay(status=1).err
    assert "permissions" in said and "backup" not in said


@pytest.mark.parametrize("step", ["timeline", "stage", "charging"])
def test_a_second_state_folder_is_not_told_to_raise_the_cap(nightly, monkeypatch, step):
    nightly.configure(ledger={"max_epsilon": 1})
    nightly.usual_day(0)
    elsewhere = {"STREAM_ATTR_STREAM__STATE_DIR": str(nightly.folder / "twin")}
    twin, real = stream_attr.load_config(nightly.config, environment=elsewhere), getattr(Ledger, step)

    def overtaken(*arguments, **options):
        monkeypatch.setattr(Ledger, step, real)
        logs = {kind: nightly.folder / kind for kind in ("impressions", "conversions")}
        stream_attr.advance(twin, **logs, until=day(1))
        return real(*arguments, **options)

    monkeypatch.setattr(Ledger, step, overtaken)
    said = nightly.advance(1, status=1).err
    assert "same stream.state_dir" in said and "max_epsilon" not in said and spent(nightly, 0, 1) == 1


def test_a_replay_that_is_overtaken_by_its_twin_is_free_at_the_cap(stored, monkeypatch):
    stored.configure(ledger={"max_epsilon": 1})
    config, real = stream_attr.load_config(stored.config), Account.charge
    logs = {"impressions": stored.impressions, "conversions": stored.conversions}

    def overtaken(*arguments, **options):
        monkeypatch.setattr(Account, "charge", real)
        stream_attr.replay(config, **logs)
        return real(*arguments, **options)

    monkeypatch.setattr(Account, "charge", overtaken)
    result = stream_attr.replay(config, **logs)
    assert (result.charged, result.epsilon_spent) == (False, 1)
