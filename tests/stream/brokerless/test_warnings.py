"""What a worker and `publish` do for a stream that began with other settings, or under an earlier release."""

import json
import logging
from decimal import Decimal
from functools import partial

import polars as pl
import pytest

from stream_attr import load_config
from stream_attr.config.id_reading import with_former_ids
from stream_attr.ledger.ledger import Ledger
from stream_attr.stream.commands import publish
from stream_attr.stream.manifest import establish
from tests.stream.brokerless import cluster_in_memory as memory
from tests.stream.brokerless.driver import event


def begin(stream, reading):
    config = reading(load_config(stream.config))
    with Ledger(config) as ledger:
        stream.wait(establish(config, memory.Admin(stream.cluster, None), ledger, exact=False))


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.levelno == logging.WARNING]


@pytest.mark.parametrize(("reading", "spelled"), [(with_former_ids, "7.50"), (lambda config: config, "7.5")])
def test_publish_spells_a_typed_id_as_the_stream_does(stream, monkeypatch, reading, spelled):
    monkeypatch.setattr(publish, "Admin", partial(memory.Admin, stream.cluster))
    monkeypatch.setattr(publish, "AIOKafkaProducer", partial(memory.Producer, stream.cluster))
    begin(stream, reading)
    pl.DataFrame([event("c", 1, Decimal("7.50"))]).write_parquet(path := stream.folder / "c.parquet")
    stream.run("publish", "--conversions", path)
    assert [json.loads(each.value)["user_id"] for each in stream.cluster.read("conversions")] == [spelled]


def test_a_worker_says_once_that_it_keeps_a_former_spelling(stream, caplog):
    begin(stream, with_former_ids)
    decimal = {"field": "user_id", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal"}
    schema = {"type": "struct", "fields": [decimal | {"parameters": {"scale": "2"}}]}
    stream.start()
    for seconds in (1, 3):
        stream.send("conversions", {"schema": schema, "payload": event(f"c{seconds}", seconds, "Arw=")})
        stream.run_until(seconds + 1)
    assert ["spelling of user_id" in each for each in warnings(caplog)] == [True]


def test_a_worker_warns_when_it_replaces_the_cap(stream, caplog):
    for cap in (1, None, 1, 5):
        stream.configure(ledger={"max_epsilon": cap})
        stream.start().stop(0)
    assert ["max_epsilon = 5 replaces the cap of 1" in each for each in warnings(caplog)] == [True]
