"""Nightly runs on two growing folders, against DuckDB recomputing a night from the raw logs."""

import json
import shutil
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import tomlkit

from scripts.benchmark import logs
from scripts.benchmark.measure import SETTINGS, Cost, medians, run, show
from scripts.support.lab import COMMAND, merged

_DUCKDB = Path(__file__).parent / "peers" / "duckdb_night.py"
_FIRST, _DAY_MS, _LOOKBACK_DAYS = date(2026, 1, 1), 86_400_000, 30
_KINDS = {"impressions": 0.95, "conversions": 0.05}
_TIMED = (65, 130)


def _days(work: Path, per_night: int) -> Path:
    """One file a day of each kind. A user has about 12 events in 60 days, as in the other logs."""
    folder = work / f"nights-{per_night}"
    if not (folder / "complete").exists():
        random = np.random.default_rng(7)
        users = logs.activity(per_night * 5, random)
        for kind, share in _KINDS.items():
            (folder / kind).mkdir(parents=True, exist_ok=True)
            count = int(per_night * share)
            for day in range(max(_TIMED)):
                times = np.sort(logs.START_MS + day * _DAY_MS + random.integers(0, _DAY_MS, count))
                logs.events(random, users, kind, day * count, times).write_csv(folder / kind / f"{day:03}.csv")
        (folder / "complete").touch()
    return folder


class _Job:
    """A measurement whose folders gain a day's files before each night."""

    def __init__(self, days: Path, folder: Path, *flags: str) -> None:
        self._days, self.folder, self._flags, self._added = days, folder, flags, 0
        self.kept = folder / "kept"
        self.kept.mkdir(parents=True)
        changes = {"name": "benchmark", "privacy": {"epoch": "1mo"}, "release": {"end": None}}
        (self.kept / "nightly.toml").write_text(tomlkit.dumps(merged(SETTINGS, changes)))

    def night(self, number: int) -> Cost:
        for kind in _KINDS:
            (self.folder / kind).mkdir(exist_ok=True)
            for day in range(self._added, number):
                (self.folder / kind / f"{day:03}.csv").symlink_to(self._days / kind / f"{day:03}.csv")
        self._added = number
        given = [part for kind in _KINDS for part in (f"--{kind}", self.folder / kind)]
        until = ["--until", _FIRST + timedelta(number), "--out", self.folder / "out"]
        return run([*COMMAND, "advance", "-c", self.kept / "nightly.toml", *given, *until, *self._flags])

    def erase(self, count: int) -> Cost:
        """Of the users who were last seen, so that nearly every file of the state has some of them."""
        users = pl.read_csv(self._days / "impressions" / f"{self._added - 1:03}.csv")["user_id"].unique()
        users.sample(min(count, len(users)), seed=0).to_frame().write_csv(self.folder / "ids.txt", include_header=False)
        return run([*COMMAND, "erase", "-c", self.kept / "nightly.toml", "--users", self.folder / "ids.txt"])

    def night_from(self, backup: Path, number: int) -> Cost:
        """Turns the state and the ledger back first, as only a benchmark may."""
        shutil.rmtree(self.kept)
        shutil.rmtree(self.folder / "out", ignore_errors=True)
        _copy(backup, self.kept)
        return self.night(number)


def _copy(source: Path, target: Path) -> None:
    """The state's files never change, so links will do for them."""
    shutil.copytree(
        source,
        target,
        copy_function=lambda old, new: Path(new).hardlink_to(old) if "nightly/" in old else shutil.copy(old, new),
    )


def _duckdb(days: Path, night: int, out: Path, *, whole_epoch: bool = False) -> Cost:
    """An exact answer needs the impressions of 30 days before the epoch. It is timed on the last 30 days alone."""
    day = night - 1
    epoch_day = day - (_FIRST + timedelta(day)).day + 1
    first = (epoch_day if whole_epoch else day) - _LOOKBACK_DAYS
    return run([sys.executable, _DUCKDB, days, day, epoch_day, first, out])


def _check_agreement(days: Path, folder: Path, night: int) -> None:
    job = _Job(days, folder, "--exact")
    for number in (night - 10, night - 1, night):
        job.night(number)
    _duckdb(days, night, folder / "peer.json", whole_epoch=True)
    theirs = {tuple(cell[:2]): cell[2] for cell in json.loads((folder / "peer.json").read_text())}
    rows = map(json.loads, (folder / "out" / "reports.jsonl").read_text().splitlines())
    if theirs != {tuple(row["key"].values()): row["value"] for row in rows if row["value"]}:
        sys.exit(f"DuckDB disagrees about night {night}.")
    shutil.rmtree(folder)


def nights(work: Path, events: int, repeats: int) -> None:
    days = _days(work, events // 10)
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        _check_agreement(days, Path(scratch, "exact"), 35)
        job, costs, timed = _Job(days, Path(scratch, "private")), [], []
        for night in range(1, max(_TIMED) + 1):
            if night not in _TIMED:
                costs.append(job.night(night))
                continue
            _copy(job.kept, backup := Path(scratch, f"before-{night}"))
            ours, theirs = medians(
                repeats,
                lambda backup=backup, night=night: job.night_from(backup, night),
                lambda night=night: _duckdb(days, night, Path(scratch, "peer.json")),
            )
            timed.append(ours)
            state = sum(path.stat().st_size for path in job.kept.rglob("*") if path.is_file()) / 2**30
            show(f"night {night}, DuckDB", theirs)
            show(
                f"night {night}, ours", ours, f"{ours.wall / theirs.wall:.2f} of DuckDB's time; {state:.1f} GiB stored"
            )
        show(f"night {_TIMED[1]} over night {_TIMED[0]}", f"{timed[1].wall / timed[0].wall:.2f}")
        show("the most of any night", Cost(*map(max, zip(*costs, *timed, strict=True))))
        erasure = job.erase(100_000)
        show("erasing 100,000 users", erasure, f"{erasure.wall / timed[1].wall:.1f} nights")
