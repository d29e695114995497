"""Replay. Each timed run of ours is a whole private release: noise, ledger and all three report files."""

import json
import sys
import uuid
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

import tomlkit

from scripts.benchmark.measure import SETTINGS, Cost, log_folder, run, show
from scripts.support.lab import COMMAND, merged

_DUCKDB = Path(__file__).parent / "peers" / "duckdb_job.py"
_OTHER_POLICIES = [
    *(
        (rule, "user_advertiser", "post")
        for rule in ("first_touch", "time_decay", "u_shaped", "positional", "priority")
    ),
    ("last_touch", "user", "post"),
    ("uniform", "conversion", "post"),
    ("last_touch", "impression", "post"),
    *(("uniform", unit, "pre") for unit in ("user_publisher", "user_publisher_advertiser", "impression")),
    *(("uniform", unit, "admission") for unit in ("user", "user_advertiser")),
]


def _ours(
    log: Path, suffix: str, rule: str, unit: str = "user_advertiser", enforcement: str = "post", *flags: str
) -> Cost:
    attribution = {"rule": rule, "weights": {"first": 0.3, "middle": 0.2, "last": 0.5}}
    changes = {"attribution": attribution, "privacy": {"unit": unit, "enforcement": enforcement}}
    ledger = log / f"{uuid.uuid4().hex}.db"
    config = log / "replay.toml"
    config.write_text(
        tomlkit.dumps(merged(SETTINGS, changes | {"name": "benchmark", "ledger": {"url": f"sqlite:///{ledger}"}}))
    )
    logs = ["--impressions", log / f"impressions.{suffix}", "--conversions", log / f"conversions.{suffix}"]
    cost = run([*COMMAND, "replay", "-c", config, *logs, "--out", log / "out", *flags])
    ledger.unlink(missing_ok=True)
    return cost


def _check_agreement(log: Path, suffix: str, rule: str) -> None:
    _ours(log, suffix, rule, "user_advertiser", "post", "--exact")
    run([sys.executable, _DUCKDB, log, suffix, rule, log / "peer.json"])
    theirs = {tuple(cell[:3]): cell[3] for cell in json.loads((log / "peer.json").read_text())}
    for row in map(json.loads, (log / "out" / "reports.jsonl").read_text().splitlines()):
        day = int(datetime.fromisoformat(row["window_start"]).timestamp()) // 86_400
        if abs(theirs.pop((day, *row["key"].values()), 0) - row["value"]) > 1e-5:
            sys.exit(f"DuckDB disagrees about {row}.")
    if theirs:
        sys.exit(f"DuckDB has {len(theirs)} cells that we lack.")


def _medians(repeats: int, *jobs: Callable[[], Cost]) -> list[Cost]:
    """Taking turns spreads a noisy machine's moods over all of them."""
    rounds = [[job() for job in jobs] for _ in range(repeats)]
    return [sorted(costs)[len(costs) // 2] for costs in zip(*rounds, strict=True)]


def _against_duckdb(log: Path, suffix: str, repeats: int) -> None:
    for rule in ("last_touch", "uniform"):
        _check_agreement(log, suffix, rule)
        ours, theirs = _medians(
            repeats,
            lambda rule=rule: _ours(log, suffix, rule),
            lambda rule=rule: run([sys.executable, _DUCKDB, log, suffix, rule]),
        )
        show(f"{log.name} {suffix} {rule}, DuckDB", theirs)
        show(
            f"{log.name} {suffix} {rule}, ours",
            ours,
            f"{ours.wall / theirs.wall:.2f} of DuckDB's time; all cells agree",
        )


def replay(work: Path, events: int, repeats: int) -> None:
    _against_duckdb(log_folder(work, events, "plain"), "csv", repeats)


def shapes(work: Path, events: int, repeats: int) -> None:
    for suffix in ("parquet", "jsonl"):
        _against_duckdb(log_folder(work, events, "wide"), suffix, repeats)


def policies(work: Path, events: int, repeats: int) -> None:
    log = log_folder(work, events, "plain")
    (base,) = _medians(repeats, lambda: _ours(log, "csv", "last_touch"))
    show("last_touch user_advertiser post", base)
    for policy in _OTHER_POLICIES:
        cost = _ours(log, "csv", *policy)
        show(" ".join(policy), cost, f"{cost.wall / base.wall:.2f} of last touch")


def scale(work: Path, events: int, repeats: int) -> None:
    small, large = log_folder(work, events, "plain"), log_folder(work, events * 10, "plain")
    (base,) = _medians(repeats, lambda: _ours(small, "csv", "last_touch"))
    cost = _ours(large, "csv", "last_touch")
    show(f"{events:,} events", base)
    show(f"{events * 10:,} events", cost, f"{cost.wall / base.wall:.1f} times the time")


def hot_user(work: Path, events: int, repeats: int) -> None:
    log = log_folder(work, 1_010_000, "hot")
    for policy in [
        ("last_touch", "conversion", "post"),
        ("priority", "conversion", "post"),
        *_OTHER_POLICIES[1:3],
        *_OTHER_POLICIES[7:12],
    ]:
        show(f"one user, {' '.join(policy)}", _ours(log, "csv", *policy))
