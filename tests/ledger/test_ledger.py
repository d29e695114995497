"""One suite for both stores."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import pytest
import redis as redis_client

from stream_attr import AlreadyReleasedError, BudgetError, LedgerError, load_config, replay
from stream_attr.ledger.ledger import Draft, Ledger
from stream_attr.ledger.reading import visible_releases
from stream_attr.ledger.replays import release_replay
from stream_attr.ledger.store import META, VERSION, Write
from stream_attr.ledger.terms import Terms
from stream_attr.release.totals import TOTALS
from tests.helpers import CONVERSIONS


def spend(project, first_day=1, last_day=3, **options):
    project.configure(release={"start": f"2026-01-{first_day:02}", "end": f"2026-01-{last_day + 1:02}"})
    config = load_config(project.config)
    return replay(config, impressions=project.impressions, conversions=project.conversions, **options)


def test_the_same_replay_returns_the_stored_report_for_free(stored):
    first = spend(stored)
    header, *rows = CONVERSIONS.splitlines()
    stored.write("conversions.csv", "\n".join([header, *reversed(rows)]))
    again = spend(stored)
    assert (first.charged, again.charged, again.epsilon_spent) == (True, False, 1)
    assert again.rows == first.rows
    assert [row["value"] for row in stored.run("reports").rows] == [row.value for row in first.rows]


@pytest.mark.parametrize("change", ["an event that earns nothing", "epsilon", "an overlapping period"])
def test_other_data_or_settings_stop_until_a_new_release_is_asked_for(stored, change):
    first, days = spend(stored), (3, 5) if change == "an overlapping period" else (1, 3)
    if change == "epsilon":
        stored.configure(privacy={"epsilon": 0.5})
    elif change == "an event that earns nothing":
        stored.write("conversions.csv", CONVERSIONS + "c4,2026-01-03T10:00:00Z,dan,shop,1\n")
    with pytest.raises(AlreadyReleasedError, match="--new-release"):
        spend(stored, *days)
    assert len(stored.run("reports", "--all").rows) == 6
    second = spend(stored, *days, new_release=True)
    assert second.epsilon_spent == (1.5 if change == "epsilon" else 2)
    kept = [row for row in first.rows if row.window_start < second.rows[0].window_start]
    assert [row["value"] for row in stored.run("reports").rows] == [row.value for row in kept + second.rows]
    assert [row["release"] for row in stored.run("reports", "--all").rows] == [0] * 6 + [1] * 6


def test_a_new_release_always_draws(stored):
    assert spend(stored).rows != spend(stored, new_release=True).rows


@pytest.mark.parametrize(
    ("privacy", "days", "totals"),
    [
        ({}, [(1, 1), (2, 2), (3, 3)], [1, 2, 3]),
        ({"epoch": "30d"}, [(1, 1), (2, 2), (3, 3)], [1, 2, 3]),
        ({"epoch": "1d"}, [(1, 1), (2, 2), (3, 3)], [1, 1, 1]),
        ({"epoch": "2d"}, [(1, 1), (2, 2), (3, 3), (9, 20)], [1, 2, 2, 1]),
        ({"epoch": "7d"}, [(5, 5), (1, 1), (20, 20)], [1, 2, 1]),
        ({"unit": "conversion"}, [(1, 1), (2, 2), (3, 3), (2, 5), (5, 6)], [1, 1, 1, 2, 2]),
        ({"unit": "conversion", "epoch": "30d"}, [(1, 1), (2, 2)], [1, 1]),
    ],
)
def test_runs_add_up_where_one_unit_spans_them(stored, privacy, days, totals):
    stored.configure(privacy=privacy)
    assert [spend(stored, *period, new_release=True).epsilon_spent for period in days] == totals


def test_each_epoch_counts_against_a_run_without_epochs(stored):
    stored.configure(privacy={"epoch": "1d"})
    assert spend(stored, 1, 3).epsilon_spent == 1
    stored.configure(privacy={"epoch": None})
    assert spend(stored, 10, 10).epsilon_spent == 4


def test_max_epsilon_is_exact_spans_names_and_says_what_spent_it(stored):
    stored.configure(privacy={"epsilon": 0.1}, ledger={"max_epsilon": 0.3})
    for name in ("first", "second", "third"):
        stored.configure(name=name)
        spend(stored)
    stored.configure(name="fourth")
    with pytest.raises(BudgetError, match=r"(?s)ε = 0\.4 over all time.*max_epsilon = 0\.3.*'first'") as refusal:
        spend(stored, out=stored.out)
    assert "'third'" in str(refusal.value)
    assert not stored.out.exists() and not stored.run("reports").rows
    stored.configure(ledger={"account": "another"})
    assert spend(stored).epsilon_spent == 0.1


def test_racing_replays_share_one_draw_and_one_charge(stored):
    config = load_config(stored.config)
    with ThreadPoolExecutor(6) as pool:
        results = list(
            pool.map(lambda _: replay(config, impressions=stored.impressions, conversions=stored.conversions), range(6))
        )
    assert sum(result.charged for result in results) == 1
    assert all(result.rows == results[0].rows and result.epsilon_spent == 1 for result in results)


def test_a_commit_whose_answer_is_lost_is_not_charged_again(stored):
    config = load_config(stored.config)
    with Ledger(config) as ledger:
        commit = ledger._store.commit
        ledger._store.commit = lambda *arguments: commit(*arguments) and False
        receipt = release_replay(ledger, config, "x", [], lambda: drawn(config), new_release=True)
        assert (receipt.drawn, receipt.total.epsilon, ledger.count()) == (True, 1, 1)


def drawn(config):
    return config.design.draw(range(1), TOTALS.to_frame(), exact=False)


def test_several_drafts_are_stored_together_or_not_drawn_at_all(stored):
    stored.configure(privacy={"epoch": "1d"}, ledger={"max_epsilon": 1.5})
    config, draws = load_config(stored.config), []
    edges, terms = [config.period.windows.edge(n) for n in range(4)], Terms.of(config, [], exact=False)
    drafts = [Draft.of(*span, terms, lambda: draws.append(1) or drawn(config)) for span in pairwise(edges)]
    with Ledger(config) as ledger:
        ledger.stage("first", drafts[2:], lambda: None, lambda *_: [])
        with pytest.raises(BudgetError):
            ledger.stage("second", drafts, lambda: None, lambda *_: [])
        assert (ledger.count(), len(draws)) == (1, 1)
        assert [each.number for each in ledger.stage("second", drafts[:2], lambda: None, lambda *_: [])] == [1, 2]
        assert (ledger.count(), len(draws), ledger.account.total(edges[0], edges[3]).epsilon) == (3, 3, 1)


def test_a_decision_that_writes_nothing_sees_one_state_of_the_ledger(stored):
    config, pending = load_config(stored.config), [Write("test", "key", b"new")]
    with Ledger(config) as ledger, Ledger(config) as other:

        def read_twice():
            before = ledger.entries.store.get("test", ["key"])
            if pending:
                write = pending.pop()
                other.entries.transact(lambda: ([write], None))
            return [], before + ledger.entries.store.get("test", ["key"])

        assert ledger.entries.transact(read_twice) == [b"new", b"new"]


def test_a_streams_release_is_drawn_once_and_hidden_until_revealed(stored):
    config = load_config(stored.config)
    day = (config.period.start, config.period.window_end(0))
    with Ledger(config) as ledger:
        first, second = ({"id": run, "settings": {}} for run in ("one", "two"))
        assert ledger.register_stream(first, []) == ledger.register_stream(second, []) == first

        def stage():
            draft = Draft.of(*day, Terms.of(config, [], exact=False), lambda: drawn(config))
            return ledger.stage("one", [draft], lambda: ledger.releases() or None, lambda *_: [])

        (release,) = stage()
        assert stage() == [release]
        for run, last in (("two", None), ("one", (0, "another draw")), ("one", (1, release.checksum))):
            with pytest.raises(LedgerError, match="Releasing is stopped"):
                ledger.reveal(partial(ledger.confirm_stream, run, last), 0)
        assert not visible_releases(ledger)
        (rows,) = ledger.rows(ledger.reveal(partial(ledger.confirm_stream, "one", (0, release.checksum)), 0))
        assert rows["value"].to_list() == [row["value"] for row in stored.run("reports").rows]
    assert "belongs to a stream" in stored.replay(status=1).err


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (Write("rows:shop", "0", b"PAR1"), "missing or damaged"),
        (Write("releases:shop", "0", b"{"), "damaged record"),
        (Write(META, "ledger", json.dumps({"format": 99}).encode()), "newer stream-attr"),
    ],
)
def test_a_damaged_or_newer_ledger_releases_nothing(stored, write, message):
    spend(stored)
    with Ledger(load_config(stored.config)) as ledger:
        assert ledger._store.commit(*ledger._store.get(META, [VERSION]), [write])
    assert message in stored.replay(status=1).err


@pytest.mark.parametrize(
    ("change", "count"),
    [
        (lambda path, _: path.unlink(), 0),
        (lambda path, old: old.replace(path), 1),
        (lambda path, old: shutil.copy(old, path), 1),
    ],
    ids=["deleted", "replaced", "overwritten"],
)
def test_an_open_ledger_notices_what_happens_to_its_file(project, change, count):
    path, backup = project.folder / "ledger.db", project.folder / "backup.db"
    spend(project)
    shutil.copy(path, backup)
    spend(project, new_release=True)
    with Ledger(load_config(project.config)) as ledger:
        assert ledger.count() == 2
        change(path, backup)
        assert ledger.count() == count


def test_the_default_ledger_is_beside_the_configuration_and_private(project, monkeypatch, tmp_path_factory):
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    spend(project)
    assert (project.folder / "ledger.db").stat().st_mode & 0o077 == 0
    shutil.copy(project.config, project.folder / "ledger.db")
    assert "restore the file" in project.replay(status=1).err


@pytest.mark.parametrize(
    ("setting", "value"), [("appendonly", "no"), ("appendfsync", "everysec"), ("maxmemory-policy", "allkeys-lru")]
)
def test_a_redis_that_could_lose_a_write_is_refused_unless_overridden(project, redis, setting, value):
    with redis_client.Redis.from_url(redis.url) as client:
        client.config_set(setting, value)
    project.configure(ledger={"url": redis.url})
    assert setting in project.replay(status=1).err
    project.configure(ledger={"allow_unsafe_redis": True})
    assert spend(project).charged


def test_an_unreachable_redis_gives_one_message_without_its_password(project, redis):
    redis.stop()
    project.configure(ledger={"url": redis.url.replace("//", "//:hunter2@")})
    message = project.replay(status=1).err
    assert message.count("\n") == 1 and f"127.0.0.1:{redis.port}" in message and "hunter2" not in message
