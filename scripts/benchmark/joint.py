"""What `release.joint` does to the noise, and to the time of a replay."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl

from stream_attr.config.load import build_config
from stream_attr.config.model import Config
from stream_attr.core.calendar import DAY
from stream_attr.runs.options import Options
from stream_attr.runs.replay.job import run_replay

ADVERTISER, CHANNEL, CAMPAIGN = "advertiser_id", "publisher_id", "impression.campaign"
Queries = list[dict[str, Any]]


def crossed(sizes: Mapping[str, int]) -> dict[str, Any]:
    return {"by": list(sizes), "keys": {field: list(range(size)) for field, size in sizes.items()}}


def count_and_revenue(*breakdowns: Mapping[str, Any]) -> Queries:
    metrics = {"count": {}, "revenue": {"metric": "value", "value_cap": 100}}
    return [
        {"name": f"{name} {number}", **metric, **breakdown}
        for number, breakdown in enumerate(breakdowns)
        for name, metric in metrics.items()
    ]


def marketer(campaigns: int) -> Queries:
    return count_and_revenue({}, crossed({CHANNEL: 5}), crossed({CAMPAIGN: campaigns}))


def platform() -> Queries:
    campaigns = np.arange(200 * 20)
    table = {ADVERTISER: (campaigns // 20).tolist(), CAMPAIGN: campaigns.tolist()}
    table["value_cap"] = (50 + campaigns // 20 % 10 * 50).tolist()
    return count_and_revenue(*({"by": by, "keys_from": table} for by in ([ADVERTISER], [ADVERTISER, CAMPAIGN])))


def settings(queries: Queries, days: int, folder: Path, *, joint: bool) -> Config:
    release = {"start": "2026-01-01", "end": f"2026-01-{days + 1:02}", "joint": joint}
    return build_config({"name": "joint", "privacy": {"epsilon": 1}, "release": release, "query": queries}, folder)


def relative_noise(queries: Queries) -> float:
    """The root mean, over the queries, of their noise against what their own shares give them."""
    planned, alone = (settings(queries, 1, Path(), joint=joint).calibrations() for joint in (True, False))
    return math.sqrt(np.mean([(ours.scale / theirs.scale) ** 2 for ours, theirs in zip(planned, alone, strict=True)]))


def replay_seconds(queries: Queries, days: int, users: int, *, joint: bool) -> tuple[float, float]:
    """Wall and CPU time, from the settings to the written reports. Each user has one impression and one order."""
    random = np.random.default_rng(0)
    with TemporaryDirectory() as scratch:
        campaigns = random.integers(0, 4000, users)
        times = settings([{"name": "any"}], 1, Path(), joint=False).period.start + random.integers(1, days * DAY, users)
        shared = {"user_id": np.arange(users), ADVERTISER: campaigns // 20}
        seen = pl.DataFrame(shared | {"timestamp": times - 1, CHANNEL: campaigns % 500, "campaign": campaigns})
        bought = pl.DataFrame(shared | {"timestamp": times, "value": random.lognormal(3, 1, users)})
        logs = [Path(scratch, f"{kind}.parquet") for kind in ("impressions", "conversions")]
        seen.write_parquet(logs[0])
        bought.write_parquet(logs[1])
        before = time.perf_counter(), time.process_time()
        config = settings(queries, days, Path(scratch), joint=joint)
        run_replay(config, {"impression": logs[:1], "conversion": logs[1:], "both": []}, Options(Path(scratch, "out")))
        return time.perf_counter() - before[0], time.process_time() - before[1]


def joint_plans(repeats: int = 3, users: int = 100_000) -> None:
    cases = {
        "count and revenue": (count_and_revenue({}), 0),
        "those by total, 5 channels and 3 campaigns": (marketer(3), 0),
        "the same with 20 campaigns": (marketer(20), 0),
        "by 200 advertisers and their 20 campaigns each, 30 days": (platform(), 30),
        "by 500 channels, 1,000 campaigns and both, one day": (
            count_and_revenue(*map(crossed, [{CHANNEL: 500}, {CAMPAIGN: 1000}, {CHANNEL: 500, CAMPAIGN: 1000}])),
            1,
        ),
    }
    for name, (queries, days) in cases.items():
        line = f"{name}: {relative_noise(queries):.2f} of the noise"
        for joint in (False, True) if days else ():
            wall, cpu = min(replay_seconds(queries, days, users, joint=joint) for _ in range(repeats))
            line += f"; {'joint' if joint else 'alone'} {wall:.1f} s, {cpu:.1f} s of CPU"
        print(line, flush=True)
