"""Reach by 200 advertisers and 20 campaigns: in a replay against DuckDB, night after night, and in a worker."""

import json
import sys
import tempfile
import uuid
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import tomlkit

from scripts.benchmark import backlog, logs
from scripts.benchmark.measure import SETTINGS, Cost, log_folder, medians, run, show
from scripts.support.lab import COMMAND, merged
from scripts.support.servers import Kafka, Redis

_DUCKDB = Path(__file__).parent / "peers" / "duckdb_reach.py"
_FIRST, _DAY_MS, _DAYS, _NIGHTS = date(2026, 1, 1), 86_400_000, 60, 130
_ADVERTISERS, _CAMPAIGNS = 200, 20
_REACH = {"name": "reach", "metric": "reach", "bound": 4, "at_least": [1, 3]}
_KEYS = {
    "advertiser_id": [f"adv{number}" for number in range(_ADVERTISERS)],
    "impression.campaign": [f"c{number}" for number in range(_CAMPAIGNS)],
}
_SETTINGS = merged(
    SETTINGS,
    {
        "name": "benchmark",
        "privacy": {"unit": "user", "epoch": "1mo"},
        "query": [_REACH | {"by": list(_KEYS), "keys": _KEYS}],
    },
)


def _day(random: np.random.Generator, users: np.ndarray, day: int, count: int) -> pl.DataFrame:
    """Each user sees three advertisers, and mostly their largest campaigns."""
    times = np.sort(logs.START_MS + day * _DAY_MS + random.integers(0, _DAY_MS, count))
    events = logs.events(random, users, "impressions", day * count, times)
    number = pl.col("advertiser_id").str.slice(3).cast(pl.Int64)
    block = pl.col("user_id").str.slice(1).cast(pl.Int64) // 1000 % (_ADVERTISERS // 50)
    campaign = pl.lit(pl.Series(random.zipf(2, count) % _CAMPAIGNS))
    return events.with_columns(
        advertiser_id=pl.format("adv{}", number + 50 * block), campaign=pl.format("c{}", campaign)
    )


def _command(name: str, folder: Path, impressions: Path, changes: dict[str, Any]) -> list[object]:
    (folder / "job.toml").write_text(tomlkit.dumps(merged(_SETTINGS, changes)))
    (none := folder / "conversions.csv").write_text("id,timestamp,user_id,advertiser_id\n")
    given = ["--impressions", impressions, "--conversions", none]
    return [*COMMAND, name, "-c", folder / "job.toml", *given, "--out", folder / "out"]


def _log(work: Path, events: int) -> Path:
    log = work / f"audiences-{events}.csv"
    if not log.exists():
        random, partial = np.random.default_rng(7), log.with_suffix(".partial")
        users = logs.activity(events // 12, random)
        with partial.open("wb") as file:
            for day in range(_DAYS):
                _day(random, users, day, events // _DAYS).write_csv(file, include_header=day == 0)
        partial.rename(log)
    return log


def replay(work: Path, events: int, repeats: int) -> None:
    log = _log(work, events)
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        folder = Path(scratch)

        def ours(*flags: str) -> Cost:
            return run([*_command("replay", folder, log, {"ledger": {"url": f"sqlite:///{uuid.uuid4().hex}"}}), *flags])

        ours("--exact")
        run([sys.executable, _DUCKDB, log, folder / "peer.json"])
        rows = map(json.loads, (folder / "out" / "reports.jsonl").read_text().splitlines())
        found = {
            (int(datetime.fromisoformat(row["window_start"]).timestamp()) // 86_400, *row["key"].values()): row["value"]
            for row in rows
            if row["value"]
        }
        if found != {tuple(cell[:4]): cell[4] for cell in json.loads((folder / "peer.json").read_text())}:
            sys.exit("DuckDB disagrees about reach.")
        own, theirs = medians(repeats, ours, lambda: run([sys.executable, _DUCKDB, log]))
    shares = f"{own.wall / theirs.wall:.2f} of DuckDB's time, {own.cpu / theirs.cpu:.2f} of its CPU"
    show("reach, DuckDB", theirs)
    show("reach, ours", own, f"{shares}; all cells agree")


def nights(work: Path, events: int, repeats: int) -> None:
    """The counters are largest on an epoch's last night, so the most of any night is what counts."""
    random, per_night, costs = np.random.default_rng(7), events // 10, []
    users = logs.activity(per_night * 5, random)
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        (days := Path(scratch, "impressions")).mkdir()
        command = [*_command("advance", Path(scratch), days, {"release": {"end": None}}), "--allow-empty"]
        for day in range(_NIGHTS):
            _day(random, users, day, per_night).write_csv(file := days / f"{day:03}.csv")
            costs.append(run([*command, "--until", _FIRST + timedelta(day + 1)]))
            file.unlink()
            if (day + 1) % 10 == 0:
                show(f"reach, night {day + 1}", costs[-1])
    show("reach, the most of any night", Cost(*map(max, zip(*costs, strict=True))))


def worker(kafka: Kafka, redis: Redis, scratch: Path, work: Path, events: int) -> None:
    """The same backlog, without and with reach beside the conversions."""
    log, (credit,) = log_folder(work, events, "records"), SETTINGS["query"]
    without, _ = backlog.ours(kafka, redis, scratch, log)
    cost, _ = backlog.ours(kafka, redis, scratch, log, queries=[credit, credit | _REACH])
    show("worker", without)
    show("worker with reach", cost, f"{without.wall / cost.wall:.2f} of the rate")
