"""What a worker retries, what stops it, and how one that makes no progress shows."""

import errno
import json
import logging

import pytest
from aiokafka import errors
from aiokafka.producer.transaction_manager import TransactionManager

from stream_attr.errors import LedgerUnreachableError, RegistryUnreachableError
from stream_attr.ledger.ledger import Ledger
from stream_attr.stream.stages.intake import Intake


def raising(error):
    def fail(*_):
        raise error

    return fail


def use_a_dead_producer(*_):
    TransactionManager("id", 1000).begin_transaction()


def only_routers(partition):
    return not partition.topic.startswith("shop.")


@pytest.fixture
def warnings(caplog):
    return lambda: [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize(
    "fail",
    [
        use_a_dead_producer,
        *map(raising, (errors.ProducerFenced(), errors.KafkaConnectionError(), ConnectionResetError(), TimeoutError())),
    ],
)
def test_a_failure_that_can_pass_is_retried_without_alarm(stream, warnings, fail):
    worker = stream.start()
    stream.convert("c", 1)
    stream.run_until(1)
    stream.cluster.on_commit = fail
    stream.run_until(3)
    assert worker.metric("stalled_seconds") > 1
    stream.cluster.on_commit = lambda *_: None
    stream.run_until(8)
    assert (worker.failure, stream.attributed, warnings()) == (None, ["c"], [])
    assert (worker.metric("stalled_seconds"), worker.monitor.not_ready()) == (0, [])


@pytest.mark.parametrize(
    "error", [AssertionError(), OSError(errno.ENOSPC, "No space left"), PermissionError(), KeyError("bug")], ids=repr
)
def test_a_bug_or_a_failing_disk_stops_the_worker(stream, monkeypatch, error):
    monkeypatch.setattr(Intake, "route", raising(error))
    worker = stream.start()
    stream.convert("c", 1)
    stream.run_until(2)
    assert worker.failure is error and worker.metric("task_reopenings_total") == 0


@pytest.mark.parametrize("error", [errors.TopicAuthorizationFailedError, errors.InvalidTransactionTimeout])
def test_a_refusal_stops_the_worker_and_is_named(stream, error):
    stream.cluster.on_commit = raising(error())
    worker = stream.start()
    stream.run_until(1)
    assert error.__name__ in str(worker.failure) and "docs/kafka.md" in str(worker.failure)


def test_a_task_that_opens_but_always_fails_on_one_record_comes_to_show_everywhere(stream, monkeypatch, warnings):
    worker = stream.start(only_routers)
    stream.run_until(2)
    # Each new task commits some empty steps before the record reaches it.
    worker.fetch_seconds = 2
    with monkeypatch.context() as patch:
        patch.setattr(Intake, "route", raising(errors.CorruptRecordException()))
        stream.convert("c", 3)
        stream.run_until(80)
        assert (warnings(), worker.monitor.stuck()) == ([], [])
        stream.run_until(100)
        (warning,) = warnings()
        assert "the router has made no progress" in warning and "CorruptRecordException" in warning
        assert "no progress" in worker.monitor.not_ready()[0] and worker.monitor.stuck() == []
        stream.run_until(310)
        assert worker.monitor.stuck() == ["the router is stuck"] and len(warnings()) == 1
        assert worker.metric("stalled_seconds") == pytest.approx(307, abs=2) and worker.metric("ready") == 0
    stream.run_until(315)
    assert (worker.monitor.stuck(), worker.monitor.not_ready(), worker.metric("stalled_seconds")) == ([], [], 0)


@pytest.mark.parametrize("service", ["kafka", "registry"])
def test_a_worker_that_waits_for_an_absent_service_stays_healthy(stream, monkeypatch, warnings, service):
    worker = stream.start(only_routers)
    stream.convert("c", 1)
    if service == "kafka":
        worker.monitor.report("kafka", "It is away.")
    error = errors.KafkaConnectionError() if service == "kafka" else RegistryUnreachableError("It is away.")
    monkeypatch.setattr(Intake, "route", raising(error))
    stream.run_until(310)
    assert (worker.monitor.stuck(), warnings()) == ([], ["It is away."])
    assert worker.monitor.not_ready()[0] == "It is away." and worker.metric("stalled_seconds") > 300


def test_a_releaser_that_waits_for_its_ledger_after_a_failure_stays_healthy(stream, monkeypatch):
    worker = stream.start(lambda partition: partition.topic == "shop.sums")
    stream.run_until(1)
    stream.cluster.on_commit = raising(TimeoutError())
    stream.run_until(4)
    stream.cluster.on_commit = lambda *_: None
    monkeypatch.setattr(Ledger, "confirm_stream", raising(LedgerUnreachableError("It is away.")))
    stream.run_until(310)
    assert worker.metric("stalled_seconds") > 300
    assert (worker.monitor.stuck(), worker.monitor.not_ready()) == ([], ["Releasing is paused. It is away."])


def test_status_names_the_stages_that_are_behind(stream):
    def behind():
        return json.loads(stream.run("status", "--json").out)["stream"]["behind"]

    worker = stream.start()
    stream.run_until(15)
    assert behind() == {}
    worker.stop()
    stream.run_until(215)
    assert behind() == pytest.approx({"route": 200, "attribute": 200, "release": 193}, abs=2)
    worker = stream.start(lambda partition: partition.topic != "shop.sums")
    stream.run_until(220)
    assert list(behind()) == ["release"] and "BEHIND: release by 198 s." in stream.run("status").out
    worker.assign()
    stream.run_until(224)
    assert behind() == {}
