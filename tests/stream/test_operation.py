import json
import shutil
import signal
import subprocess
import time
from datetime import datetime

import pytest
from kafka import KafkaProducer, TopicPartition
from rocksdict import Options, Rdict

from scripts.support.lab import COMMAND, iso, wait_for
from scripts.support.servers import free_port
from stream_attr.stream.kafka.sequence import COUNT_KEY
from stream_attr.stream.tables.store import RocksStore
from tests.stream.conftest import attributed, convert, event


def test_noisy_reports_arrive_window_by_window_without_any_event(live):
    worker = live.start().wait_ready()
    with subprocess.Popen([*COMMAND, "reports", "-c", live.config, "--follow"], stdout=subprocess.PIPE) as follower:
        try:
            rows = live.reports_through(iso(time.time() + 4))
            assert [json.loads(follower.stdout.readline()) for _ in rows] == rows
        finally:
            follower.terminate()
    start = datetime.fromisoformat(live.settings["release"]["start"]).timestamp()
    assert [row["window_start"] for row in rows] == [iso(start + n // 2) for n in range(len(rows))]
    assert len({row["value"] for row in rows}) > len(rows) - 2 and all(row["private"] for row in rows)
    for record in live.read(".reports"):
        assert record.timestamp / 1000 >= datetime.fromisoformat(json.loads(record.value)["window_end"]).timestamp() + 1
    assert worker.metric("stream_attr_releases_total") > 1

    status = json.loads(live.run("status", "--json"))
    assert (status["budget"]["epsilon"], status["budget"]["charges"][0]["name"]) == (1, live.name)
    assert status["stream"]["next_release"]["window_start"] >= rows[-1]["window_end"]
    assert [task["lag"] for task in status["stream"]["tasks"] if task["stage"] == "route"] == [0] * 4
    assert "Next release" in live.run("status")
    assert [worker.get(path)[0] for path in ("/healthy", "/ready", "/", "/table/")] == [200, 200, 404, 404]
    for metric in ("lag_records{", "watermark_age_seconds{", "commit_seconds_count{", "dead_letters_total{"):
        assert f"stream_attr_{metric}" in worker.get("/metrics")[1]


def test_bad_records_become_dead_letters_and_stop_nothing(live):
    admin = live.admin()
    admin.create_topics(
        {live.conversions: {"num_partitions": 1, "configs": {"max.message.bytes": "9000000"}}}, wait_for_metadata=True
    )
    worker = live.start().wait_ready()
    live.reports_through(iso(time.time()))
    bad = [
        (b"\x00\x01 not json", "not_json"),
        (b"", "not_json"),
        (None, "tombstone"),
        (b"\xff{}", "bad_encoding"),
        (event("c", user=["a"]), "wrong_type"),
        (event("c", value="much"), "bad_number"),
        (event("c", user=""), "missing_user_id"),
        (b'{"a":' * 100_000, "too_deep"),
        (event("c", note="x" * 3_000_000), "too_large"),
        (event("c", seconds=-3600), "late"),
        (event("c", seconds=1e8), "too_far_ahead"),
    ]
    live.send(live.conversions, [record for record, _ in bad], max_request_size=9_000_000)
    convert(live, "good")
    wait_for(lambda: attributed(live) == ["good"], "the triple")
    letters = live.read(".dead-letter")
    assert [(each.key, each.value) for each in letters] == [
        (each.key, each.value) for each in live.read(live.conversions)[:-1]
    ]
    for offset, (letter, (_, reason)) in enumerate(zip(letters, bad, strict=True)):
        headers = {name: value.decode() for name, value in letter.headers}
        assert (headers["reason"], headers["source_topic"], headers["source_offset"]) == (
            reason,
            live.conversions,
            str(offset),
        )
    assert worker.metric("stream_attr_dead_letters_total") == len(bad)
    assert worker.stop(signal.SIGTERM) == 0
    (offsets,) = admin.list_group_offsets({live.name: None}).values()
    assert offsets[TopicPartition(live.conversions, 0)].offset == len(bad) + 1
    admin.close()


def test_a_restart_rereads_only_what_its_folder_lacks_and_keeps_the_budget(live):
    worker = live.start().wait_ready()
    for name in ("c1", "c2"):
        convert(live, name)
    wait_for(lambda: attributed(live) == ["c1", "c2"], "both triples")
    assert worker.stop() == 0
    # Another worker's router died in a transaction, which the broker would leave open for longer than we wait.
    source = f"{live.conversions}:1"
    dead = KafkaProducer(
        bootstrap_servers=live.broker, transactional_id=f"{live.name}@{source}", transaction_timeout_ms=600_000
    )
    dead.init_transactions()
    dead.begin_transaction()
    dead.send(f"{live.name}.checkpoints", b"never committed", source.encode()).get(60)
    worker = live.start().wait_ready()
    dead.close(timeout=1)
    assert worker.metric("stream_attr_restored_records_total") == 0
    worker.stop(signal.SIGKILL)
    shutil.rmtree(live.folder / "state")
    assert live.start().wait_ready().metric("stream_attr_restored_records_total") >= 3
    convert(live, "over-the-bound")
    convert(live, "c3", user="bob")
    live.reports_through(iso(time.time() + 3))
    assert sorted(attributed(live)) == ["c1", "c2", "c3"]


def test_state_expires_on_disk_and_in_the_topics(live):
    queries = [{"name": "users", "metric": "users"}]
    live.configure({"attribution": {"lookback": "1s"}, "privacy": {"epoch": "2s"}, "query": queries})
    worker = live.start().wait_ready()
    for turn in range(12):
        convert(live, f"c{turn}", user=f"u{turn}")
    wait_for(lambda: len(attributed(live)) == 12, "the triples")
    written = {record.key for record in live.read(".state")} - {COUNT_KEY}
    wait_for(lambda: not live.read(".history"), "the history to be trimmed")
    left = {record.key: record.value for record in live.read(".state") if record.key != COUNT_KEY}
    assert written and left == dict.fromkeys(written)
    assert not [record for record in live.read(".routed") if b'"kind"' in record.value]
    live.reports_through(iso(time.time() + 5))
    assert worker.stop() == 0
    for folder in (live.folder / "state").rglob("shard-*/*"):
        with Rdict(str(folder), Options(raw_mode=True)) as tables:
            assert [key for key in tables.keys() if not key.startswith(b"!")] == []  # noqa: SIM118
    # What the worker itself has trimmed is not taken for a loss.
    shutil.rmtree(live.folder / "state")
    live.start().wait_ready()


def test_a_store_with_a_gap_in_its_writes_or_of_another_stream_is_rebuilt(tmp_path):
    def reopened(identity, *extra):
        store = RocksStore(tmp_path / "shard", identity)
        before, batch = dict(store.positions), store.batch()
        for key in extra:
            batch.put(key, b"{}")
        store.write(batch, {"topic": 5})
        store.close()
        return before

    assert [reopened(b"a"), reopened(b"a"), reopened(b"b"), reopened(b"b", b"!link1"), reopened(b"b")] == [
        {},
        {"topic": 5},
        {},
        {"topic": 5},
        {},
    ]


@pytest.mark.parametrize("absent", ["Kafka", "Redis"])
def test_an_absent_service_gives_one_clear_message(lab, absent):
    nobody = f"127.0.0.1:{free_port()}"
    lab.configure(
        {"kafka": {"bootstrap_servers": nobody}} if absent == "Kafka" else {"ledger": {"url": f"redis://{nobody}"}}
    )
    (lab.folder / "log.csv").write_text("timestamp,user_id,advertiser_id\n")
    commands = [["status"], ["publish", "--conversions", lab.folder / "log.csv"] if absent == "Kafka" else ["reports"]]
    others = [
        subprocess.Popen([*COMMAND, *command, "-c", lab.config], stderr=subprocess.PIPE, text=True)
        for command in commands
    ]
    messages = [lab.start().last_words().split("\n", 1)[1], *(other.communicate()[1] for other in others)]
    for message in messages:
        assert message.count("\n") == 1 and absent in message and nobody in message
    assert [other.returncode for other in others] == [1, 1]
