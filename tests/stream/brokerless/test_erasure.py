"""Epochs last a minute and allow two conversions. Segments of the history topic are closed after 20 s."""

import csv
import json
import random
import shutil

import pytest
from rocksdict import AccessType, Options, Rdict

from scripts.support.lab import as_triples
from stream_attr import load_config
from stream_attr.config.id_reading import ID_READING, with_first_reading, with_former_ids
from stream_attr.errors import StreamError
from stream_attr.ledger.erasures import stored_records
from stream_attr.ledger.ledger import Ledger
from stream_attr.stepping.counters import BUDGET, table_of
from stream_attr.stepping.step import tags_counters
from stream_attr.stream.kafka.tail import Tail
from stream_attr.stream.manifest import Manifest, establish
from stream_attr.stream.plan_checks import first_plan
from stream_attr.stream.records.erasures import ERASURE_KEY
from stream_attr.stream.records.packets import Events, read_routed
from stream_attr.stream.tables import erasing
from tests.stream.brokerless.cluster_in_memory import Admin
from tests.stream.brokerless.driver import event
from tests.stream.brokerless.test_recovery import recover

ANN, BOB = "ann@example.org", "bob@example.org"


@pytest.fixture
def shop(stream):
    stream.configure(stream={"max_ahead": "5s"}, kafka={"partitions": 1})
    return stream


def begin(stream, reading=None, *, exact=False):
    """Ann and Bob have each spent half their budget, in the window that is open."""
    if reading:
        config = reading(load_config(stream.config))
        with Ledger(config) as ledger:
            stream.wait(establish(config, Admin(stream.cluster, None), ledger, exact=exact))
    stream.convert("a1", 1, ANN)
    stream.convert("b1", 1, BOB)
    worker = stream.start(exact=exact)
    stream.run_until(4.5)
    assert stream.attributed == ["a1", "b1"]
    return worker


def erase(stream, *users):
    (stream.folder / "ids.txt").write_text("\n".join(users or [ANN]))
    return " ".join(stream.run("erase", "--users", stream.folder / "ids.txt").out.split())


def convert_on(stream, seconds, *, exact=False):
    """Both convert twice more in this epoch. Returns what was attributed."""
    stream.run_until(seconds)
    for name, user in (("a2", ANN), ("a3", ANN), ("b2", BOB), ("b3", BOB)):
        stream.convert(name, seconds + int(name[1]) / 10, user)
    worker = stream.workers[0] if stream.workers else stream.start(exact=exact)
    stream.run_until(seconds + 6)
    assert worker.failure is None
    return stream.attributed


def users_in(stream, suffix):
    """Also in aborted records."""
    packets = (read_routed(each.value) for each in stream.cluster.read(f"shop.{suffix}", committed=False))
    frames = [each.frame() for each in packets if isinstance(each, Events)]
    return {user for frame in frames if frame.height for user in frame["user_id"]}


def budgets(stream):
    latest = {each.key: each.value for each in stream.cluster.read("shop.state")}
    return sum(value is not None and table_of(key) == BUDGET for key, value in latest.items())


def on_disk(stream):
    """The bytes of every file in the state folder, and the values of every table, since files may be compressed."""
    files = [path for path in (stream.folder / "state").rglob("*") if path.is_file()]
    tables = [
        Rdict(str(it.parent), Options(True), None, AccessType.read_only()) for it in files if it.name == "CURRENT"
    ]
    return b"".join([*(path.read_bytes() for path in files), *(value for each in tables for value in each.values())])


@pytest.mark.parametrize(
    ("reading", "unit"), [(None, "user_advertiser"), (with_former_ids, "user"), (with_first_reading, "user_advertiser")]
)
def test_an_erased_user_is_gone_until_the_epoch_ends(shop, reading, unit):
    shop.configure(privacy={"unit": unit})
    begin(shop, reading, exact=True)
    assert ANN.encode() in on_disk(shop) and budgets(shop) == 2
    receipt = erase(shop)
    assert "dated before 2026-01-01T00:01:00Z" in receipt and ANN not in receipt
    assert "1 of 1 shards have NOT followed it yet, and no worker is running" in receipt
    assert "shop.history for up to 40 seconds" in receipt and "NOT followed" in shop.run("status").out
    assert convert_on(shop, 12) == ["a1", "b1", "b2"]
    assert ANN.encode() not in on_disk(shop) and BOB.encode() in on_disk(shop) and budgets(shop) == 1
    erase(shop)
    assert json.loads(shop.run("status", "--json").out)["stream"]["erasures"]["requests"] == 1
    shop.send("conversions", event("late", 1, ANN))
    shop.send("conversions", event("unusable", 1, ANN, timestamp="soon"))
    shop.send("conversions", event("bobs", 1, BOB))
    shop.run_until(32)
    assert [each["id"] for each in shop.read("dead-letter")] == ["bobs"]
    assert (users_in(shop, "history"), users_in(shop, "routed")) == ({BOB}, set())
    assert not any(ANN.encode() in each.value for each in shop.cluster.read("shop.checkpoints"))
    assert sum(row["value"] for row in shop.read("reports")) == 3
    # In the next epoch she is a new user, whose old impressions earn nothing.
    shop.run_until(60)
    for name, user in (("a4", ANN), ("b4", BOB)):
        shop.send("conversions", event(name, 61, user))
    shop.convert("a5", 62, ANN)
    shop.run_until(66)
    assert shop.attributed == ["a1", "a5", "b1", "b2", "b4"]


def test_without_an_epoch_or_a_lookback_she_is_ignored_for_ever(shop):
    shop.configure(privacy={"epoch": None}, attribution={"lookback": "none"}, release={"end": "2026-01-02"})
    begin(shop)
    assert "ignored for ever" in erase(shop)
    assert convert_on(shop, 30) == ["a1", "b1", "b2"] and users_in(shop, "history") == {BOB}


def test_a_budget_is_dropped_though_its_events_have_expired(shop):
    shop.configure(privacy={"unit": "user", "epoch": "5m"}, attribution={"lookback": "2s", "id_memory": "2s"})
    begin(shop)
    shop.run_until(25)
    assert (users_in(shop, "history"), budgets(shop)) == (set(), 2)
    erase(shop)
    assert convert_on(shop, 26) == ["a1", "b1", "b2"] and budgets(shop) == 1


@pytest.mark.parametrize(("when", "commit"), [*(("after", n) for n in range(6)), ("before", 0), ("before", 3)])
def test_a_shard_may_fail_at_any_commit(shop, monkeypatch, when, commit):
    """The first drops the budgets. The others begin the rewrite, move one record each, and end it."""
    monkeypatch.setattr(erasing, "_MOVED_AT_ONCE_BYTES", 1)
    begin(shop)
    erase(shop)
    seen = []

    def fail(name, now):
        if now == when and "routed" in name:
            last = shop.cluster.logs["shop.checkpoints", 0].read(committed=False)
            stored = json.loads(next(it.value for it in reversed(last) if it.key == b"shop.routed:0"))
            mark = [stored.get(key) for key in ("erasures", "rewrites", "rewriting_to")] + [stored["starts"]]
            if stored.get("erasures") and mark not in seen:
                seen.append(mark)
                if len(seen) == commit + 1:
                    raise TimeoutError

    shop.cluster.on_commit = fail
    assert convert_on(shop, 33) == ["a1", "b1", "b2"]
    assert shop.workers[0].metric("task_reopenings_total") == 1
    assert (users_in(shop, "history"), budgets(shop)) == ({BOB}, 1) and ANN.encode() not in on_disk(shop)
    stored = [read_routed(each.value).frame() for each in shop.cluster.read("shop.history")]
    assert sorted(name for frame in stored if frame.height for name in frame["id"]) == [
        *("b1", "b2", "b3", "i-b1", "i-b2", "i-b3")
    ]
    shop.workers[0].stop()
    assert "Nothing is damaged" in recover(shop)


def test_folders_that_no_task_uses_are_deleted_and_an_old_copy_brings_nobody_back(shop):
    begin(shop).stop()
    state = shop.folder / "state" / "shop"
    for copy in (shop.folder / "backup", state / "worker-7", state / "recovery"):
        shutil.copytree(state / "worker-0", copy)
    erase(shop)
    idle, busy = shop.start(lambda partition: False), shop.start()
    shop.run_until(12)
    assert ANN.encode() not in on_disk(shop)
    idle.stop(), busy.stop(0)
    shutil.copytree(shop.folder / "backup", state / "worker-0", dirs_exist_ok=True)
    assert convert_on(shop, 13) == ["a1", "b1", "b2"] and ANN.encode() not in on_disk(shop)


@pytest.mark.parametrize("lost", [["state"], ["state", "history", "routed", "sums"]], ids="+".join)
@pytest.mark.parametrize("stop_at", [4.5, 8, 15, 30], ids=["not followed", "window open", "closed", "rewritten"])
def test_a_rebuild_is_free_and_brings_nobody_back(shop, lost, stop_at):
    worker = begin(shop)
    erase(shop)
    if stop_at > 4.5:
        shop.run_until(stop_at)
    worker.stop(0)
    for suffix in lost:
        shop.cluster.delete(f"shop.{suffix}")
    assert "No report to come is withheld or incomplete" in recover(shop, "--yes")
    assert "history" not in lost or users_in(shop, "history") == {BOB}
    assert convert_on(shop, 31) == ["a1", "b1", "b2"]
    assert (shop.released, budgets(shop)) == ([0, 10, 20], 1) and ANN.encode() not in on_disk(shop)


def stop_in_the_window_of_the_erasure(stream):
    """The first window is released, and the second is open."""
    worker = begin(stream)
    stream.run_until(13)
    stream.convert("a2", 13, ANN)
    stream.run_until(16)
    erase(stream)
    stream.run_until(19)
    worker.stop()
    stream.cluster.delete("shop.state")


def test_a_rebuild_from_an_emptied_log_is_still_caught(shop):
    stop_in_the_window_of_the_erasure(shop)
    shop.cluster.delete("shop.history")
    shop.cluster.logs["conversions", 0].first = 2
    assert "Withhold the rest of the epoch" in recover(shop, "--yes")


def test_open_sums_that_cannot_be_checked_cost_their_window_only(shop):
    stop_in_the_window_of_the_erasure(shop)
    shop.cluster.delete("shop.history")
    shop.cluster.logs["shop.dead-letter", 0].append(None, b"expired")
    shop.cluster.logs["shop.dead-letter", 0].first = 1
    recover(shop, "--yes")
    assert convert_on(shop, 31) == ["a1", "a2", "b1", "b2"] and shop.released == [0, 20]


@pytest.mark.parametrize("whole", [True, False], ids=["topic", "request"])
def test_the_ledger_restores_an_erasure_that_the_checkpoints_lost(shop, whole):
    worker = begin(shop)
    erase(shop)
    shop.run_until(14)
    worker.stop()
    log = shop.cluster.logs["shop.checkpoints", 0]
    log.entries = [None if each and each.key.startswith(ERASURE_KEY) else each for each in log.entries]
    if whole:
        shop.cluster.delete("shop.checkpoints")
    with pytest.raises(StreamError, match="stream-attr recover"):
        shop.start()
    assert "Withhold the rest of the epoch" in recover(shop, "--yes")
    assert "Nothing is damaged" in recover(shop)
    assert convert_on(shop, 15) == ["a1", "b1", "b2"] and ANN.encode() not in on_disk(shop)


def test_the_checkpoints_restore_an_erasure_that_the_ledger_lost(shop):
    worker = begin(shop)
    erase(shop)
    shop.run_until(14)
    worker.stop()
    for path in shop.folder.glob("ledger.db*"):
        path.unlink()
    recover(shop, "--yes")
    with Ledger(load_config(shop.config)) as ledger:
        assert len(stored_records(ledger)) == 1
    assert convert_on(shop, 15) == ["a1", "b1", "b2"]


def test_a_worker_finishes_an_erase_that_was_killed(shop, monkeypatch):
    begin(shop)
    append = Tail.append

    async def append_and_die(*arguments):
        await append(*arguments)
        raise TimeoutError

    (shop.folder / "ids.txt").write_text(ANN)
    with monkeypatch.context() as patch:
        patch.setattr(Tail, "append", append_and_die)
        shop.run("erase", "--users", shop.folder / "ids.txt", status=1)
    assert convert_on(shop, 12) == ["a1", "b1", "b2"]
    with Ledger(load_config(shop.config)) as ledger:
        assert len(stored_records(ledger)) == 1


def test_a_request_that_comes_after_its_deadline_is_made_again(shop, monkeypatch):
    """The first would have ended with an epoch that was over when it came."""
    begin(shop)
    append, delays = Tail.append, [61]

    async def append_late(*arguments):
        shop.clock.seconds += delays.pop() if delays else 0
        await append(*arguments)

    monkeypatch.setattr(Tail, "append", append_late)
    assert "dated before 2026-01-01T00:02:00Z" in erase(shop)
    assert convert_on(shop, 70) == ["a1", "b1", "b2", "b3"]


def test_an_erasure_before_the_first_start_keeps_her_out(shop):
    assert "nothing of theirs is stored" in erase(shop)
    assert convert_on(shop, 1) == ["b2", "b3"] and users_in(shop, "history") == {BOB}


def test_only_her_own_shard_is_rewritten(stream):
    stream.configure(stream={"max_ahead": "5s"})
    begin(stream)
    assert "1 of 2 shards" in erase(stream)
    stream.run_until(30)
    assert sorted(bool(stream.cluster.logs["shop.history", shard].first) for shard in (0, 1)) == [False, True]


@pytest.mark.parametrize("reading", [with_first_reading, with_former_ids])
def test_a_stream_of_an_earlier_release_never_gets_tags(shop, reading):
    """Its budgets would be looked up under other keys, and so be full again."""
    begin(shop, reading).stop()
    config = load_config(shop.config)
    with Ledger(config) as ledger:
        manifest = Manifest(**ledger.stream())
        assert "types" not in manifest.settings.get(ID_READING, "")
        assert not tags_counters(first_plan(config, manifest))
    shop.configure(privacy={"epsilon": 0.5})
    shop.run("apply")
    shop.cluster.delete("shop.state")
    assert "No report to come is withheld or incomplete" in recover(shop, "--yes")
    assert convert_on(shop, 12) == ["a1", "a2", "b1", "b2"] and budgets(shop) == 2


@pytest.mark.parametrize(
    "privacy",
    [
        {"unit": "user", "profile_share": 0.2},
        {"unit": "user_advertiser", "enforcement": "admission", "bound": 8},
        {"unit": "impression"},
    ],
    ids=str,
)
def test_the_others_get_what_a_replay_without_the_erased_gives_them(shop, privacy):
    shop.configure(privacy=privacy, attribution={"lookback": "15s", "id_memory": "5s"})
    chance, logs = random.Random(3), {"impressions": [], "conversions": []}
    for number in range(160):
        topic, user = chance.choice(list(logs)), f"u{chance.randrange(6)}"
        logs[topic].append(event(f"e{number}", chance.uniform(0, 50), user, publisher_id="news"))
        shop.send(topic, logs[topic][-1])
    shop.configure(stream={"max_ahead": "51s"})
    worker = shop.start(exact=True)
    shop.run_until(16)
    erase(shop, "u0", "u1")
    shop.run_until(20)
    worker.stop(0)
    shop.cluster.delete("shop.state")
    assert "No report to come is withheld or incomplete" in recover(shop, "--yes")
    shop.start(exact=True)
    shop.run_until(55)
    for topic, events in logs.items():
        kept = (json.dumps(each) for each in events if each["user_id"] > "u1")
        (shop.folder / f"{topic}.jsonl").write_text("\n".join(kept))
    shop.configure(name="replayed", release={"end": "2026-01-01T00:01:00Z"})
    flags = [part for topic in logs for part in (f"--{topic}", shop.folder / f"{topic}.jsonl")]
    shop.run("replay", *flags, "--exact", "--out", shop.folder / "out", "--triples", shop.folder / "triples.csv")
    with (shop.folder / "triples.csv").open() as file:
        expected = as_triples(csv.DictReader(file))
    triples = shop.read("attributed")
    assert as_triples(each for each in triples if each["user_id"] > "u1") == expected and len(expected) > 5
    assert max(each["conversion_time"] for each in triples if each["user_id"] <= "u1") < "2026-01-01T00:00:16"
