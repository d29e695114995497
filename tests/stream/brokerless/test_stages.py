"""The router, the shards and the releaser, through lost commits and changes of owner."""

import json
import random
import shutil
from itertools import count

import pytest

from scripts.support.lab import as_cells, as_triples
from stream_attr.stepping.cursor import Cursor
from stream_attr.stream.records.checkpoints import ShardCheckpoint
from tests.stream.brokerless.driver import event


def reasons(stream):
    return [dict(each.headers)["reason"].decode() for each in stream.cluster.read("shop.dead-letter")]


def test_a_backlog_is_never_late_but_what_follows_the_watermark_is(stream):
    stream.convert("backlog", 1)
    stream.run_until(30)
    worker = stream.start(exact=True)
    stream.run_until(33)
    for record in (event("late", 30), b"{", None, event("ahead", 90_000), event("timely", 32)):
        stream.send("conversions", record)
    stream.run_until(36)
    assert stream.attributed == ["backlog", "timely"]
    assert reasons(stream) == ["late", "not_json", "tombstone", "too_far_ahead"]
    assert worker.metric("dead_letters_total") == 4


def test_an_accepted_late_conversion_counts_in_the_first_open_window(stream):
    stream.configure(attribution={"accept_late": "15s"})
    stream.send("impressions", event("i", 1, publisher_id="news"))
    stream.start(exact=True)
    stream.run_until(25)
    for name, seconds in (("too-late", 5), ("late", 15)):
        stream.send("conversions", event(name, seconds))
    stream.run_until(34)
    assert reasons(stream) == ["late"]
    assert [(row["window_start"][-3:], row["value"]) for row in stream.read("reports") if row["value"]] == [("20Z", 1)]


@pytest.mark.parametrize("absent", ["conversions:1", "shop.routed:1"])
def test_no_window_is_released_until_every_partition_has_passed_it(stream, absent):
    worker = stream.start(lambda partition: str(partition) != absent)
    stream.run_until(15)
    assert stream.released == []
    worker.assign()
    stream.run_until(21.9)
    assert stream.released == [0]
    stream.run_until(24)
    assert stream.released == [0, 10]


def test_an_added_partition_is_waited_for(stream):
    worker = stream.start()
    stream.run_until(3)
    stream.cluster.create("conversions", 3)
    stream.send("impressions", event("i", 3, publisher_id="news"))
    stream.send("conversions", event("c", 4), partition=2)
    stream.run_until(15)
    assert stream.released == []
    worker.assign()
    stream.run_until(18)
    assert (stream.attributed, stream.released) == (["c"], [0])


def test_a_budget_outlives_its_worker_and_its_tables_and_renews_with_the_epoch(stream):
    for name, seconds in (("c1", 1), ("c2", 2), ("over", 11), ("renewed", 61)):
        stream.convert(name, seconds)
    worker = stream.start()
    stream.run_until(6)
    assert stream.attributed == ["c1", "c2"]
    worker.stop(0)
    shutil.rmtree(stream.folder / "state")
    stream.run_until(62)
    stream.start()
    stream.run_until(66)
    assert stream.attributed == ["c1", "c2", "renewed"]


def test_a_shard_stores_its_cursor_under_the_names_that_released_versions_read():
    record = ShardCheckpoint(cursor=Cursor(5, 7)).encode()
    stored = json.loads(record)
    assert (stored["watermark"], stored["turn"], "cursor" in stored) == (5, 7, False)
    assert ShardCheckpoint.decode(record, "").cursor == (5, 7)


def test_records_that_retention_removed_unread_stop_the_worker(stream):
    worker = stream.start()
    stream.run_until(2)
    stream.convert("c", 3)
    stream.cluster.logs["conversions", 0].first = 1
    stream.run_until(15)
    assert "removed offsets 0 to 0 of conversions:0" in str(worker.failure) and stream.released == []


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("failing", [2, 3])
def test_a_release_is_drawn_once_whichever_of_its_commits_fails(stream, when, failing):
    """The releaser's first commit opens it, the second records the release, and the third publishes its rows."""
    worker = stream.start(lambda partition: partition.topic != "shop.sums")
    stream.run_until(14)
    commits = count(1)

    def fail(name, now):
        if name == "shop@shop.sums:0" and now == when and next(commits) >= failing:
            stream.cluster.on_commit = lambda *_: None
            raise TimeoutError

    stream.cluster.on_commit = fail
    worker.assign()
    stream.run_until(19)
    stored = stream.run("reports").rows
    assert worker.metric("task_reopenings_total") == 1 and len(stored) == 2
    assert stream.read("reports") == stored
    assert all(row in stored for row in stream.read("reports", committed=False))


@pytest.mark.parametrize(
    ("seed", "changes"),
    [
        (0, {}),
        (1, {"attribution": {"rule": "uniform"}, "privacy": {"unit": "user_publisher", "enforcement": "pre"}}),
        (2, {"privacy": {"unit": "user", "enforcement": "admission", "bound": 3}}),
    ],
)
def test_through_failed_commits_and_rival_workers_the_stream_gives_what_a_replay_does(stream, seed, changes):
    stream.configure(**changes)
    stream.configure(release={"end": "2026-01-01T00:00:40Z"}, privacy={"epoch": "20s"}, attribution={"lookback": "15s"})
    choose, sent = random.Random(seed), {"impressions": [], "conversions": []}

    def fail_sometimes(name, when):
        if choose.random() < 0.03:
            raise TimeoutError

    stream.cluster.on_commit = fail_sometimes
    stream.start(exact=True)
    for second in range(0, 40, 2):
        for topic, records in sent.items():
            for _ in range(6):
                others = {"publisher_id": choose.choice(["news", "video"])}
                new = event(
                    f"{topic[0]}{len(records)}", second + choose.random() * 2, f"u{choose.randrange(12)}", **others
                )
                records.append(new)
                for _ in range(choose.choice([1, 1, 2])):
                    stream.send(topic, new, choose.randrange(2))
        # For a while two workers each believe that they hold every partition.
        if second % 10 == 4:
            stream.start(exact=True)
        elif second % 10 == 8:
            stream.workers[0].stop(0)
        stream.run_until(max(second + 2, stream.clock.seconds))
        assert [worker.failure for worker in stream.workers if worker.failure] == []
    stream.cluster.on_commit = lambda *_: None
    stream.run_until(50)
    triples, cells = as_triples(stream.read("attributed")), as_cells(stream.read("reports"))
    assert stream.workers[0].metric("task_reopenings_total") > 3 and len(triples) > 20

    stream.configure(name="replayed")
    stream.impressions, stream.conversions = (
        stream.write(f"{topic}.jsonl", "\n".join(map(json.dumps, records))) for topic, records in sent.items()
    )
    assert triples == stream.triples()
    assert cells == as_cells(stream.rows)


def test_all_stages_change_plan_at_the_same_window(stream):
    stream.start(exact=True)
    stream.run_until(2)
    stream.configure(query=[{"name": "all"}])
    stream.run("apply")
    for name, seconds in (("c1", 8), ("c2", 12)):
        stream.convert(name, seconds)
    stream.run_until(24)
    rows = [(row["window_start"][-3:], row["query"]) for row in stream.read("reports") if row["value"]]
    assert rows == [("00Z", "count"), ("10Z", "all")]
