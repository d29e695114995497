"""What a run on files is told and what it reports, be it a replay or a nightly run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.calendar import FOREVER
from stream_attr.errors import InputError
from stream_attr.events.reader import Progress
from stream_attr.reports.guarantee import delta_warning, state_guarantee
from stream_attr.reports.places import Out
from stream_attr.runs.billing import Bill
from stream_attr.runs.rejected import DEFAULT_LIMIT
from stream_attr.runs.summary import Summary

DEFAULT_MEMORY = 768 << 20
# Paths or frames, under "impression", "conversion" and "both".
Given = dict[str, Sequence[Any]]


@dataclass(frozen=True)
class Options:
    out: Out | None = None
    exact: bool = False
    new_release: bool = False
    triples: Path | None = None
    rejected: Path | None = None
    max_rejected: str | int = DEFAULT_LIMIT
    memory: int = DEFAULT_MEMORY
    progress: Progress = lambda stage, done, rows: None
    dry_run: bool = False
    # Told at once, so that the operator can still interrupt the run.
    warn: Callable[[str], None] = lambda message: None
    # Only nightly runs have these.
    allow_empty: bool = False
    resume: bool = False
    simulate: bool = False
    # In place of the clock, for the audit, which plays nights that are past.
    now: int | None = None
    # Past so many rows, the outcome has only the newest.
    most_rows: int = FOREVER


@dataclass(frozen=True)
class Outcome:
    # None in a dry run.
    rows: pl.DataFrame | None
    summary: Summary
    rejections: list[str]
    # None for exact totals.
    bill: Bill | None
    # Set if windows of this run are withheld: the instant at which reports go on.
    withheld_until: int | None = field(default=None, kw_only=True)


def require_both_kinds(given: Given) -> None:
    if not given["both"] and not (given["impression"] and given["conversion"]):
        raise InputError("Give both --impressions and --conversions, or --events for a log that holds both kinds.")


def check_request(config: Config, given: Given, options: Options) -> list[str]:
    """The guarantee in plain words. Refuses a run that has none, or lacks a kind of event."""
    guarantee = state_guarantee(config, exact=options.exact)
    if "conversion" in config.design.needs:
        require_both_kinds(given)
    elif not given["both"] and not given["impression"]:
        raise InputError("Give --impressions, or --events for a log that holds both kinds.")
    if not options.exact and (warning := delta_warning(config.delta)):
        options.warn(f"{warning} Lower privacy.delta.")
    return guarantee
