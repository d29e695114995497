"""One stream under a series of faults, checked against replay."""

import json
import math
import random
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from scripts.chaos.faults import LATENESS_SECONDS, PATIENCE_SECONDS, SESSION_SECONDS, Faults
from scripts.chaos.network import ClusterFaults
from scripts.chaos.operating import OPTIONAL_QUERY, Operator
from scripts.chaos.traffic import PUBLISHERS, Traffic
from scripts.support.cluster import Cluster
from scripts.support.lab import Lab, as_cells, as_triples, cell_of, iso
from scripts.support.servers import Kafka, Redis
from stream_attr.stepping.recovery_policy import BUDGETS_LOST, ROWS_LOST

_WINDOW_SECONDS = 2
_POLICIES = [
    ("time_decay", "user", "post", "15s"),
    ("uniform", "user_publisher", "pre", {"click": "8s", "view": "3s"}),
    ("last_touch", "user_advertiser", "post", "10m"),
    ("first_touch", "impression", "post", "6s"),
    ("u_shaped", "user", "admission", "9s"),
    ("priority", "user_publisher_advertiser", "pre", "12s"),
]


def _settings(seed: int) -> dict[str, Any]:
    rule, unit, enforcement, lookback = _POLICIES[seed % len(_POLICIES)]
    sliced = {"by": ["publisher_id"], "keys": {"publisher_id": PUBLISHERS}}
    return {
        "attribution": {"rule": rule, "lookback": lookback, "half_life": "2s", "priority": {"click": 1, "view": 0}},
        # So large an ε leaves so little noise that a lost or doubled event still shows.
        "privacy": {"unit": unit, "enforcement": enforcement, "bound": 3, "epsilon": 10_000, "epoch": "12s"},
        "release": {"window": f"{_WINDOW_SECONDS}s", "start": iso(time.time())},
        "query": [
            {"name": "count", **sliced},
            {"name": "users", "metric": "users", **sliced},
            {"name": "value", "metric": "value", "value_cap": 50, "value_min": -2},
        ],
        "stream": {"allowed_lateness": f"{LATENESS_SECONDS}s", "session_timeout": f"{SESSION_SECONDS}s"},
    }


def run_trial(
    kafka: Kafka | Cluster, redis: Redis, folder: Path, seed: int, plan: Sequence[str] | int, *, exact: bool
) -> Counter[str]:
    """`plan` names the faults, or says how many to draw. Returns counts of what happened."""
    pick, tally = random.Random(seed), Counter[str]()
    with Lab(kafka.address, redis.url, folder, _settings(seed)) as lab:
        replicas = 3 if isinstance(kafka, Cluster) else 1
        stamped = {"message.timestamp.type": "LogAppendTime", "min.insync.replicas": str(min(replicas, 2))}
        lab.create_topic(lab.impressions, stamped, 3, replicas)
        lab.create_topic(lab.conversions, stamped, 1, replicas)
        traffic = Traffic(lab, seed, {lab.impressions: 2, lab.conversions: 1})
        rest = (redis, traffic, ["--exact"] * exact, seed)
        faults = ClusterFaults(lab, kafka, *rest) if isinstance(kafka, Cluster) else Faults(lab, [kafka], *rest)
        operator = Operator(lab, faults, redis.url)
        traffic.start()
        faults.start().wait_ready(PATIENCE_SECONDS)
        lab.compact_eagerly()
        if isinstance(plan, int):
            plan = _deal([name for name in faults.catalogue for _ in range(faults.weights.get(name, 1))], seed, plan)
        try:
            for name in plan:
                time.sleep(pick.uniform(0.2, 1.5))
                print(iso(time.time()), name, file=sys.stderr, flush=True)
                faults.catalogue[name]()
                tally.update(["faults", f"fault: {name}"])
            faults.settle()
        finally:
            traffic.finish()
        start = datetime.fromisoformat(lab.settings["release"]["start"]).timestamp()
        end = iso(start + ((time.time() - start) // _WINDOW_SECONDS + 1) * _WINDOW_SECONDS)
        # The report that ends then may have been withheld.
        faults.wait_for_a_release(end)
        rows = lab.reports_through(end, PATIENCE_SECONDS)
        for worker in faults.running:
            assert worker.stop() == 0, worker.log
        for worker in lab.workers:
            assert "Traceback" not in worker.log, worker.log
        tally.update(_compare(lab, traffic, operator, rows, end, exact))
    return tally


def _deal(names: list[str], seed: int, count: int) -> list[str]:
    """From shuffled decks, one after another, so that consecutive seeds meet every fault before any comes again."""
    places = range(seed * count, (seed + 1) * count)
    return [random.Random(at // len(names)).sample(names, len(names))[at % len(names)] for at in places]


def _within(moment: str, stretches: Sequence[tuple[str, str]]) -> bool:
    return any(start[:19] <= moment[:19] < end[:19] for start, end in stretches)


def _check_triples(lab: Lab, operator: Operator, triples: list[tuple[str, str, float]]) -> None:
    """Without checkpoints, the triples that followed the last release are sent a second time."""
    sent = lab.read_json(".attributed")
    repeatable = set(as_triples(each for each in sent if _within(each["conversion_time"], operator.unaccounted)))
    streamed, wanted = Counter(as_triples(sent)), Counter(triples)
    missing, extra = wanted - streamed, (streamed - wanted).keys() - (repeatable & wanted.keys())
    assert not missing and not extra, f"missing: {sorted(missing)[:5]}, extra: {sorted(extra)[:5]}"


def _withheld(lab: Lab, operator: Operator, exact: bool) -> list[tuple[str, str]]:
    """Checks the ledger's marks and charges. Only a loss that leaves no other way may cost a report."""
    with lab.ledger() as ledger:
        marks, charges = ledger.marks(), ledger.charges()
    assert {each.reason for each in marks} <= {
        *[ROWS_LOST] * operator.ledger_lost,
        *[BUDGETS_LOST] * bool(operator.unaccounted),
    }, marks
    assert bool(charges) != exact and not any("!" in key for key in charges), charges
    return [(iso(each.start / 1e6), iso(each.end / 1e6)) for each in marks]


def _compare(
    lab: Lab, traffic: Traffic, operator: Operator, rows: list[dict[str, Any]], end: str, exact: bool
) -> dict[str, int]:
    logs, events = _accepted_logs(lab, traffic, operator.unaccounted)
    stored = [json.loads(line) for line in lab.run("reports").splitlines()]
    lab.configure({"query": [OPTIONAL_QUERY, *_settings(0)["query"]]})
    triples, cells = lab.replay("--impressions", logs[0], "--conversions", logs[1], end=end)
    assert len(triples) > 100
    _check_triples(lab, operator, triples)
    withheld = _withheld(lab, operator, exact)
    planned = {
        (query, start, key)
        for query, start, key in cells
        if query != OPTIONAL_QUERY["name"] or [has for since, has in operator.plans if since <= start][-1]
    }
    due = {cell for cell in planned if not _within(cell[1], withheld)}
    for found in (as_cells(rows), as_cells(row for row in stored if row["window_end"] <= end)):
        assert due <= found.keys() <= planned, (sorted(due - found.keys())[:5], sorted(found.keys() - planned)[:5])
    for row in rows:
        # Laplace noise passes 30 times its scale once in 10**13 draws.
        assert abs(row["value"] - cells[cell_of(row)]) <= 30 * row["noise_scale"], row
        assert row["private"] != exact
    ever_seen = defaultdict(set)
    for row in [*lab.read_json(".reports", committed=False), *stored]:
        ever_seen[cell_of(row)].add(row["value"])
    assert all(len(values) == 1 for values in ever_seen.values()), "a cell was seen with two values"
    return {"events": events, "triples": len(triples), "cells": len(due), "cells withheld": len(planned - due)}


def _accepted_logs(lab: Lab, traffic: Traffic, unaccounted: list[tuple[str, str]]) -> tuple[list[Path], int]:
    """The committed input without the dead letters, each of which must be deserved and be there once."""
    letters = [(dict(record.headers), record.value) for record in lab.read(".dead-letter")]
    dead = {
        (h["source_topic"].decode(), int(h["source_partition"]), int(h["source_offset"])): (h["reason"], v)
        for h, v in letters
    }
    assert len(dead) == len(letters), "a dead letter was doubled"
    paths, count = [], 0
    for topic in (lab.impressions, lab.conversions):
        accepted = []
        for record in lab.read(topic):
            reason, original = dead.pop((topic, record.partition, record.offset), (None, record.value))
            assert original == record.value
            age = (
                record.timestamp - json.loads(record.value)["timestamp"]
                if b"advertiser_id" in (record.value or b"")
                else None
            )
            # A recovery without checkpoints writes no dead letters for what it reads.
            excused = not reason and _within(iso(record.timestamp / 1000), unaccounted)
            if age is None:
                assert reason or excused, record
            elif age < -86_400_000:
                assert reason == b"too_far_ahead" or excused, record
            elif reason:
                # A record has reached the cluster once it is replicated, which can be long after the leader stamped it.
                arrived = traffic.acknowledged.get((topic, record.partition, record.offset), math.inf)
                assert reason == b"late" and age + arrived - record.timestamp >= LATENESS_SECONDS * 1000, record
            else:
                accepted.append(record.value)
        paths.append(lab.folder / f"{topic}.jsonl")
        paths[-1].write_bytes(b"\n".join(accepted))
        count += len(accepted)
    assert not dead, "a dead letter came from an aborted record"
    return paths, count
