"""A worker on a log that is on the broker already: from launch to the last committed triple."""

import asyncio
import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import aclosing
from pathlib import Path

import numpy as np
import polars as pl

from scripts.benchmark import topics
from scripts.benchmark.measure import SETTINGS, Cost, log_folder, resident_mib, show, so_far
from scripts.support import install
from scripts.support.lab import Lab, as_triples, merged
from scripts.support.servers import Kafka, Redis
from stream_attr.stream.kafka.topics import Partition

Triples = list[tuple[str, str, float]]
_PEER = Path(__file__).parent / "peers" / "LastTouch.java"
_PATIENCE_SECONDS = 1800
_NESTED_COLUMNS = {"user_id": "user.id", "advertiser_id": "params.advertiser_id"}
_NESTED_INPUT = {
    "impressions": {"columns": _NESTED_COLUMNS | {"publisher_id": "params.publisher_id"}},
    "conversions": {"columns": _NESTED_COLUMNS},
}


def _nested(wide: pl.DataFrame) -> pl.DataFrame:
    """As analytics exports have it: objects for the user and the device, and a list of keys and values."""
    listed = ["campaign", "creative", "page", "advertiser_id", "publisher_id"]
    pairs = [pl.struct(key=pl.lit(name), value=pl.struct(string_value=name)) for name in listed if name in wide]
    return wide.select(
        "id",
        "timestamp",
        pl.selectors.by_name("value", require_all=False),
        user=pl.struct("country", "language", id="user_id"),
        device=pl.struct("device", "browser", "os"),
        params=pl.concat_list(pairs),
    )


async def _until_committed(
    lab: Lab, processes: Sequence[subprocess.Popen[bytes]], started: float, expected: Triples
) -> Cost:
    """The processor time of all the processes, and the memory of the largest."""
    found: list[bytes] = []
    memory, topic = [], f"{lab.name}.attributed"
    async with aclosing(topics.committed(lab.broker, topic)) as fetches:
        async for _, records in fetches:
            found += records
            memory.append((time.monotonic() - started, resident_mib(processes[0].pid)))
            if len(found) >= len(expected):
                break
            if any(each.poll() is not None for each in processes) or time.monotonic() - started > _PATIENCE_SECONDS:
                sys.exit(f"{topic} got only {len(found):,} of {len(expected):,} triples.")
    walls, cpus, peaks = zip(*(so_far(each.pid, started) for each in processes), strict=True)
    cost = Cost(max(walls), sum(cpus), max(peaks))
    times, sizes = np.array(memory).T
    tenths = np.unique(times * 10 // cost.wall, return_inverse=True)[1]
    show("mean MiB in each tenth of the run", (np.bincount(tenths, sizes) // np.bincount(tenths)).astype(int))
    if as_triples(map(json.loads, found)) != expected:
        sys.exit(f"The triples on {topic} are not those of replay.")
    return cost


def _create(lab: Lab, *names: str) -> None:
    admin = lab.admin()
    admin.create_topics({name: {"num_partitions": topics.PARTITIONS} for name in names}, wait_for_metadata=True)
    admin.close()


def ours(
    kafka: Kafka,
    redis: Redis,
    scratch: Path,
    log: Path,
    suffix: str = "jsonl",
    *,
    nested: bool = False,
    partitions: int = topics.PARTITIONS,
    workers: int = 1,
    send: Callable[[Lab], None] | None = None,
    queries: Sequence[object] = SETTINGS["query"],
) -> tuple[Cost, Triples]:
    """`send` fills the input topics in place of `publish`."""
    settings = merged(SETTINGS, {"kafka": {"partitions": partitions}, "stream": {"session_timeout": "10s"}})
    settings["query"] = list(queries)
    logs = ["--impressions", log / f"impressions.{suffix}", "--conversions", log / f"conversions.{suffix}"]
    with Lab(kafka.address, redis.url, scratch / f"ours-{time.monotonic_ns()}", settings) as lab:
        expected, _ = lab.replay(*logs)
        if nested:
            lab.configure({"input": _NESTED_INPUT})
            for place in (1, 3):
                flat, logs[place] = logs[place], lab.folder / f"nested-{place}.jsonl"
                _nested(pl.read_ndjson(flat)).write_ndjson(logs[place])
        if send:
            _create(lab, lab.impressions, lab.conversions)
            send(lab)
        else:
            lab.run("publish", *logs)
        _create(lab, f"{lab.name}.attributed")
        started = time.monotonic()
        processes = [lab.start().process for _ in range(workers)]
        return asyncio.run(_until_committed(lab, processes, started, expected)), expected


async def _send_keyed(lab: Lab, log: Path, nested: bool) -> None:
    """The peer gets the easy version: one topic, keyed by user and in order of time."""
    parts = [pl.read_ndjson(log / f"{kind}.jsonl") for kind in ("conversions", "impressions")]
    rows = pl.concat(
        part.select(
            "timestamp", "id", "user_id", record=pl.Series(topics.as_records(_nested(part) if nested else part))
        )
        for part in parts
    )
    rows = rows.sort("timestamp", "id").with_columns(pl.col("user_id").cast(pl.Binary))
    async with topics.producer(lab.broker) as client:
        for (number,), part in rows.group_by(pl.col("user_id").hash() % topics.PARTITIONS):
            await topics.send(
                client, Partition(f"{lab.name}.events", number), part.select("user_id", "record").iter_rows()
            )


def kafka_streams(kafka: Kafka, redis: Redis, scratch: Path, log: Path, expected: Triples, nested: bool) -> Cost:
    jars = install.kafka_classpath("kafka-streams", "4.4.0")
    subprocess.run(
        [install.require("javac", "default-jdk-headless"), "-nowarn", "-cp", jars, "-d", scratch, _PEER], check=True
    )
    with Lab(kafka.address, redis.url, scratch / f"peer-{time.monotonic_ns()}", SETTINGS) as lab:
        _create(lab, f"{lab.name}.events", f"{lab.name}.attributed")
        asyncio.run(_send_keyed(lab, log, nested))
        quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=error"
        started = time.monotonic()
        job = subprocess.Popen(
            [install.java(), quiet, "-cp", f"{jars}:{scratch}", "LastTouch", lab.broker, lab.name, lab.folder]
        )
        try:
            return asyncio.run(_until_committed(lab, [job], started, expected))
        finally:
            job.kill()
            job.wait()


def worker(kafka: Kafka, redis: Redis, scratch: Path, work: Path, events: int, shape: str) -> float:
    """Returns our rate."""
    nested = shape == "nested"
    log = log_folder(work, events, "wide" if nested else shape)
    cost, expected = ours(kafka, redis, scratch, log, nested=nested)
    peer = kafka_streams(kafka, redis, scratch, log, expected, nested)
    show(f"{shape}-{events}, Kafka Streams", peer, f"{events / peer.wall:,.0f} events/s")
    show(
        f"{shape}-{events}, ours",
        cost,
        f"{events / cost.wall:,.0f} events/s, {peer.wall / cost.wall:.2f} times; {len(expected):,} triples agree",
    )
    return events / cost.wall


def spread(
    kafka: Kafka, redis: Redis, scratch: Path, work: Path, events: int, base_rate: float, partitions: int, workers: int
) -> None:
    """With so many partitions in each input topic, and as many shards."""
    cost, _ = ours(kafka, redis, scratch, log_folder(work, events, "records"), partitions=partitions, workers=workers)
    rate = events / cost.wall
    show(
        f"{partitions} partitions and shards, {workers} worker{'s' * (workers > 1)}",
        cost,
        f"{rate:,.0f} events/s, {rate / base_rate:.2f} of the rate",
    )


def more_state(kafka: Kafka, redis: Redis, scratch: Path, work: Path, events: int, base_rate: float) -> None:
    cost, _ = ours(kafka, redis, scratch, log_folder(work, events * 10, "records"))
    rate = events * 10 / cost.wall
    show(f"{events * 10:,} events, ours", cost, f"{rate:,.0f} events/s, {rate / base_rate:.2f} of the rate")
    cost, _ = ours(kafka, redis, scratch, log_folder(work, 1_010_000, "hot"), "csv")
    show("one user with a million impressions, ours", cost)
