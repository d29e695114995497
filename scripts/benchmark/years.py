"""Reading the reports of a platform on day 30 and after three years: the cost must follow what is asked for."""

import shutil
import sys
import tempfile
from datetime import date, timedelta
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
import tomlkit

from scripts.benchmark.measure import Cost, medians, run, show
from scripts.support.lab import COMMAND
from stream_attr.ledger.ledger import Draft, Ledger
from stream_attr.ledger.records import encode_rows
from stream_attr.ledger.terms import Terms
from stream_attr.loading import load_config
from stream_attr.release.totals import merge
from stream_attr.reports.guarantee import state_guarantee

_FIRST, _AGES = date(2022, 1, 1), (30, 1095)
_ADVERTISERS, _CAMPAIGNS = 200, 20
_PAIRS = [(f"adv{a}", f"adv{a}-campaign{c}") for a, c in product(range(_ADVERTISERS), range(_CAMPAIGNS))]
_BY_CAMPAIGN = {"by": ["advertiser_id", "impression.campaign"], "keys_from": "campaigns.csv"}
_SETTINGS = {
    "name": "platform",
    "attribution": {"lookback": "7d"},
    "privacy": {"unit": "user_advertiser", "bound": 2, "epsilon": 1, "epoch": "1mo"},
    "release": {"start": f"{_FIRST}T00:00:00Z"},
    "query": [
        {"name": "orders", **_BY_CAMPAIGN},
        {"name": "revenue", "metric": "value", "value_cap": 100, **_BY_CAMPAIGN},
    ],
}
_MOST_MIB, _MOST_PAGE_MB, _MOST_SECONDS = 1024, 15, 60


def configure(folder: Path) -> Path:
    folder.mkdir(parents=True)
    pl.DataFrame(_PAIRS, ["advertiser_id", "campaign"], orient="row").write_csv(folder / "campaigns.csv")
    (folder / "platform.toml").write_text(tomlkit.dumps(_SETTINGS))
    return folder / "platform.toml"


def age(path: Path, days: int) -> None:
    """Stores a release for each day, as nightly runs do. They have one real draw's shape and made-up values."""
    config, random, run_id = load_config(path), np.random.default_rng(7), "0" * 32
    terms, windows = Terms.of(config, state_guarantee(config, exact=False), exact=False), config.period.windows
    first = config.design.draw(range(1), merge([]), exact=False)
    scales = first["noise_scale"].to_numpy()

    def draft(day: int) -> Draft:
        start, end = windows.edge(day), windows.edge(day + 1)
        values = pl.Series((random.poisson(8, len(scales)) + random.laplace(size=len(scales))) * scales)
        rows = first.with_columns(
            (pl.col("value", "ci_low", "ci_high") - pl.col("value") + values).round(6),
            window_start=pl.lit(start, pl.Int64),
            window_end=pl.lit(end, pl.Int64),
        )
        data = encode_rows(rows)
        return Draft(start, end, terms, lambda: data)

    with Ledger(config) as ledger:
        ledger.stage(run_id, [draft(day) for day in range(days)], lambda: None, lambda *_: [], visible=True)


def _catch_up(folder: Path, days: int) -> Cost:
    """Each advertiser has one order a day, so that nearly all of the cost is that of the reports."""
    shutil.rmtree(folder, ignore_errors=True)
    path = configure(folder)
    orders = pl.DataFrame(
        [
            (f"{_FIRST + timedelta(day)}", f"u{day}-{campaign}", advertiser, campaign)
            for day in range(days)
            for advertiser, campaign in _PAIRS[day % _CAMPAIGNS :: _CAMPAIGNS]
        ],
        ["timestamp", "user_id", "advertiser_id", "campaign"],
        orient="row",
    )
    logs = []
    for kind, hour in (("impressions", 11), ("conversions", 12)):
        events = orders.with_columns(pl.col("timestamp") + f"T{hour}:00:00Z", publisher_id=pl.lit("news"), value=40)
        events.write_csv(folder / f"{kind}.csv")
        logs += [f"--{kind}", folder / f"{kind}.csv"]
    return run([*COMMAND, "advance", "-c", path, *logs, "--until", _FIRST + timedelta(days), "--out", folder / "out"])


def _costs(folder: Path, days: int, repeats: int) -> dict[str, Cost]:
    age(path := configure(folder), days)
    reports = [*COMMAND, "reports", "-c", path]
    jobs = {
        "one advertiser's last week": ["--where", "advertiser_id=adv7", "--since", _FIRST + timedelta(days - 7)],
        "--split-by": ["--split-by", "advertiser_id", "--out", folder / "split"],
        "--out": ["--out", folder / "whole"],
    }
    costs = {name: medians(repeats, lambda flags=flags: run([*reports, *flags]))[0] for name, flags in jobs.items()}
    for name, rows in (("whole", len(_PAIRS)), ("split/adv7", _CAMPAIGNS)):
        with (folder / name / "reports.jsonl").open("rb") as file:
            if sum(1 for _ in file) != days * rows * len(_SETTINGS["query"]):
                sys.exit(f"{name} does not have one row for each day, query and campaign.")
        megabytes = (folder / name / "report.html").stat().st_size / 10**6
        show(f"day {days}, the page in {name}", f"{megabytes:6.2f} MB", f"at most {_MOST_PAGE_MB}")
        shutil.rmtree(folder / Path(name).parts[0])
    return costs | {"advance catching up": _catch_up(folder / "late", days)}


def years(work: Path, _events: int, repeats: int) -> None:
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        young, old = (_costs(Path(scratch, str(days)), days, repeats) for days in _AGES)
    limits = {
        "one advertiser's last week": "at most 1.3 times each",
        "--split-by": f"at most {_MOST_SECONDS} s and twice the memory",
    }
    for name, before in young.items():
        after = old[name]
        show(f"day {_AGES[0]}, {name}", before)
        growth = f"{after.cpu / before.cpu:.2f} times the CPU, {after.peak_mib / before.peak_mib:.2f} times the memory"
        show(f"day {_AGES[1]}, {name}", after, f"{growth}; {limits.get(name, f'at most {_MOST_MIB} MiB')}")
