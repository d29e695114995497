"""A short pass of the fault harness, and the faults after which a stream must stop."""

import json
import shutil
import signal
import time

import pytest
import redis as redis_client
from kafka import TopicPartition

from scripts.chaos.trial import run_trial
from scripts.support.lab import as_cells, iso, wait_for
from tests.stream.conftest import attributed, convert, event

STEPS = [f"kill -9 when {step}" for step in ("computed", "stored", "recorded", "revealed", "sent")]


@pytest.mark.parametrize(
    ("seed", "exact", "plan"),
    [
        (0, False, ["worker joins", "worker frozen", "Redis restarts", *STEPS, "worker with a wrong clock"]),
        (
            1,
            True,
            [
                "all workers down",
                "partition added",
                "worker joins",
                "kill -9",
                "state stale",
                "broker restarts",
                "state corrupt",
            ],
        ),
    ],
)
def test_faults_change_nothing(kafka, redis, tmp_path, seed, exact, plan):
    assert run_trial(kafka, redis, tmp_path, seed, plan, exact=exact)["triples"] > 100


def test_releases_wait_for_an_absent_redis_while_attribution_goes_on(live, redis):
    worker = live.start().wait_ready()
    live.reports_through(iso(time.time()))
    redis.stop(signal.SIGKILL)
    wait_for(lambda: worker.get("/ready")[0] == 503, "the worker to notice")
    released = live.read_json(".reports")
    convert(live, "c1")
    wait_for(lambda: attributed(live) == ["c1"], "the triple")
    assert live.read_json(".reports") == released
    assert worker.log.count("Releasing is paused. Cannot use Redis") == 1 and worker.get("/healthy")[0] == 200
    redis.start()
    assert as_cells(live.reports_through(iso(time.time()))).items() > as_cells(released).items()


@pytest.mark.parametrize("loss", ["emptied", "restored from an old copy"])
def test_a_ledger_that_lost_releases_stops_the_stream_for_good(live, redis, tmp_path, loss):
    worker = live.start().wait_ready()
    live.reports_through(iso(time.time()))
    shutil.copytree(redis.folder / "appendonlydir", tmp_path / "copy")
    live.reports_through(iso(time.time() + 2))
    if loss == "emptied":
        with redis_client.Redis.from_url(redis.url) as client:
            client.flushall()
    else:
        redis.stop(signal.SIGKILL)
        shutil.rmtree(redis.folder / "appendonlydir")
        shutil.copytree(tmp_path / "copy", redis.folder / "appendonlydir")
        redis.start()
    assert loss in worker.last_words()
    seen = live.read_json(".reports", committed=False)
    assert loss in live.start().last_words()
    assert live.read_json(".reports", committed=False) == seen
    assert len(as_cells(seen)) == len(seen)


@pytest.mark.parametrize("lost", [["state"], ["routed", "history", "state", "sums", "checkpoints"]])
def test_lost_topics_stop_the_stream_instead_of_refilling_its_budgets(live, lost):
    assert live.start().wait_ready().stop() == 0
    admin = live.admin()
    admin.delete_topics([f"{live.name}.{suffix}" for suffix in lost])
    admin.close()
    assert "was deleted or replaced" in live.start().last_words()


def test_records_that_retention_removed_unread_stop_the_stream(live):
    assert live.start().wait_ready().stop() == 0
    live.send(live.conversions, [event(f"c{n}") for n in range(5)])
    admin = live.admin()
    admin.delete_records({TopicPartition(live.conversions, 0): 3})
    admin.close()
    assert f"removed offsets 0 to 2 of {live.conversions}:0 before they were read" in live.start().last_words()


def test_a_stream_refuses_other_privacy_settings_under_its_name(live):
    assert live.start().wait_ready().stop() == 0
    assert "private for life" in live.start("--exact").last_words()
    assert "privacy.bound (was 2, now 3)" in live.start(environment={"STREAM_ATTR_PRIVACY__BOUND": "3"}).last_words()
    elsewhere = {"STREAM_ATTR_LEDGER__URL": f"sqlite:///{live.folder}/other.db"}
    assert "is another ledger" in live.start(environment=elsewhere).last_words()
    live.start(environment={"STREAM_ATTR_STREAM__ALLOWED_LATENESS": "2s"}).wait_ready()


def test_a_stream_past_max_epsilon_releases_nothing_and_says_what_spent_it(live):
    live.configure({"ledger": {"max_epsilon": 0.5}})
    worker = live.start()
    wait_for(lambda: "past ledger.max_epsilon = 0.5" in worker.log, "the refusal")
    assert not live.read(".reports", committed=False) and not live.run("reports")
    assert json.loads(live.run("status", "--json"))["budget"]["epsilon"] == 0


def test_budgets_survive_compaction(live):
    live.start().wait_ready()
    live.compact_eagerly()
    for name in ("c1", "c2"):
        convert(live, name)
    wait_for(lambda: attributed(live) == ["c1", "c2"], "both triples")
    # The broker keeps each producer's last marker as a batch with no record in it.
    live.workers[0].stop(signal.SIGKILL)
    live.start().wait_ready()
    live.reports_through(iso(time.time() + 15))
    live.workers[1].stop(signal.SIGKILL)
    shutil.rmtree(live.folder / "state")
    live.start().wait_ready()
    convert(live, "over-the-bound")
    live.reports_through(iso(time.time() + 3))
    assert attributed(live) == ["c1", "c2"]


def test_a_broker_that_lost_the_end_of_the_state_stops_the_stream(live, kafka):
    worker = live.start().wait_ready()
    convert(live, "c1")
    wait_for(lambda: attributed(live), "the triple")
    assert worker.stop() == 0
    kafka.stop(signal.SIGKILL)
    for segment in kafka.folder.glob(f"data/{live.name}.state-*/0*"):
        segment.write_bytes(b"") if segment.suffix == ".log" else segment.unlink()
    kafka.start()
    shutil.rmtree(live.folder / "state")
    assert "lost committed records" in live.start().last_words()


def test_a_session_timeout_that_the_broker_refuses_is_said_so(live):
    live.configure({"stream": {"session_timeout": "29m"}})
    assert "stream.session_timeout" in live.start().last_words()


def test_a_worker_woken_after_its_successor_trimmed_the_topics_carries_on(live):
    frozen = live.start().wait_ready()
    convert(live, "c1")
    wait_for(lambda: attributed(live), "the triple")
    frozen.process.send_signal(signal.SIGSTOP)
    successor = live.start()
    live.reports_through(iso(time.time() + 15))
    frozen.process.send_signal(signal.SIGCONT)
    assert successor.stop() == 0
    convert(live, "c2")
    wait_for(lambda: attributed(live) == ["c1", "c2"] or not frozen.alive, "the second triple")
    assert frozen.alive, frozen.log
