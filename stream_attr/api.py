"""The public Python API. docs/python.md describes it."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, Protocol

import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.calendar import to_datetime
from stream_attr.errors import ConfigError, InputError
from stream_attr.ledger.ledger import Ledger
from stream_attr.loading import load_config
from stream_attr.nightly.job import run_advance
from stream_attr.release.profile import query_rows
from stream_attr.release.rows import ROWS
from stream_attr.reports import frame
from stream_attr.reports.guarantee import state_guarantee
from stream_attr.reports.selection import Selection, read_instant
from stream_attr.reports.table import report_table
from stream_attr.runs.options import Given, Options, Outcome
from stream_attr.runs.replay.job import run_replay
from stream_attr.runs.summary import Summary

__all__ = [
    "Config",
    "ReplayResult",
    "Row",
    "Summary",
    "advance",
    "guarantee",
    "load_config",
    "read_frame",
    "read_reports",
    "replay",
]


class _ArrowFrame(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


_Path = str | os.PathLike[str]
_Log = _Path | _ArrowFrame
_Logs = _Log | Sequence[_Log]
_Names = str | Sequence[str]


@dataclass(frozen=True, kw_only=True, slots=True)
class Row:
    """One released figure. `ci_low` to `ci_high` is a 95% interval that covers the noise only."""

    query: str
    window_start: datetime
    window_end: datetime
    key: dict[str, str]
    value: float
    ci_low: float
    ci_high: float
    noise_scale: float
    epsilon: float | None
    private: bool


@dataclass(frozen=True, kw_only=True)
class ReplayResult:
    rows: list[Row]
    summary: Summary
    # Whether this call drew noise and was charged, as opposed to finding its report stored.
    charged: bool
    # The account's running total in the costliest epoch of this period; None for exact totals.
    epsilon_spent: float | None
    # Set if `advance` passed over windows that a recovery withholds: the instant at which reports go on.
    withheld_until: datetime | None = None


def guarantee(config: Config | _Path) -> str:
    """The guarantee in plain words. Raises ConfigError if there is none."""
    return "\n\n".join(state_guarantee(_loaded(config)))


def replay(
    config: Config | _Path,
    *,
    impressions: _Logs = (),
    conversions: _Logs = (),
    events: _Logs = (),
    out: _Path | None = None,
    exact: bool = False,
    new_release: bool = False,
    triples: _Path | None = None,
    rejected: _Path | None = None,
    max_rejected: str | int = "1%",
    dry_run: bool = False,
) -> ReplayResult:
    """Attributes recorded logs and releases their report, as `stream-attr replay` does."""
    config, given = _loaded(config), _given(impressions, conversions, events)
    options = Options(out, exact, new_release, _path(triples), _path(rejected), max_rejected, dry_run=dry_run)
    return _result(lambda options: run_replay(config, given, options), options)


def advance(
    config: Config | _Path,
    *,
    impressions: _Logs = (),
    conversions: _Logs = (),
    events: _Logs = (),
    until: str | date | None = None,
    out: _Path | None = None,
    exact: bool = False,
    allow_empty: bool = False,
    triples: _Path | None = None,
    rejected: _Path | None = None,
    max_rejected: str | int = "1%",
    dry_run: bool = False,
    resume: bool = False,
    simulate: bool = False,
) -> ReplayResult:
    """Takes in what is new and releases the windows that end by `until`, as `stream-attr advance` does."""
    config, given = _loaded(config), _given(impressions, conversions, events)
    edge = None if until is None else read_instant(until, config)
    options = Options(out, exact, False, _path(triples), _path(rejected), max_rejected, dry_run=dry_run)
    options = replace(options, allow_empty=allow_empty, resume=resume, simulate=simulate)
    return _result(lambda options: run_advance(config, given, edge, options), options)


def read_reports(
    config: Config | _Path,
    *,
    query: _Names | None = None,
    since: str | date | None = None,
    until: str | date | None = None,
    where: Mapping[str, _Names] | None = None,
    sum_over: _Names = (),
) -> list[Row]:
    """The latest released rows under the configuration's name, for windows that start in [since, until)."""
    if any(isinstance(moment, datetime) and moment.tzinfo is None for moment in (since, until)):
        raise InputError("since and until need a time zone, as in datetime(2026, 1, 1, tzinfo=UTC).")
    config = _loaded(config)
    selection = Selection.of(
        config,
        queries=frame.listed(query or ()),
        since=since,
        until=until,
        where={name: frame.listed(values) for name, values in (where or {}).items()}.items(),
        sum_over=frame.listed(sum_over),
    )
    with Ledger(config) as ledger:
        return _rows(report_table(selection.read(ledger, config), selection))


def read_frame(
    config: Config | _Path,
    *,
    query: _Names | None = None,
    since: str | date | None = None,
    until: str | date | None = None,
    where: Mapping[str, _Names] | None = None,
    sum_over: _Names = (),
    ratios: bool = False,
    facts: _Path | pl.DataFrame | None = None,
    adjust: bool = False,
) -> pl.DataFrame:
    """What `stream-attr reports` prints, as a Polars frame with a column for each key field."""
    filters: dict[str, Any] = {"queries": query or (), "since": since, "until": until, "where": where}
    return frame.read_frame(_loaded(config), **filters, sum_over=sum_over, ratios=ratios, facts=facts, adjust=adjust)


def _loaded(config: Config | _Path) -> Config:
    if not isinstance(config, Config | str | os.PathLike):
        raise ConfigError(f"Give a configuration's path, or what load_config returns, not {type(config).__name__}.")
    return config if isinstance(config, Config) else load_config(config)


def _path(path: _Path | None) -> Path | None:
    return None if path is None else Path(path)


def _given(impressions: _Logs, conversions: _Logs, events: _Logs) -> Given:
    roles = {"impression": impressions, "conversion": conversions, "both": events}
    return {role: logs if isinstance(logs, list | tuple) else [logs] for role, logs in roles.items()}


def _result(run: Callable[[Options], Outcome], options: Options) -> ReplayResult:
    warnings: list[str] = []
    outcome = run(replace(options, out=None if options.dry_run else options.out, warn=warnings.append))
    bill = outcome.bill
    if bill and bill.refusal:
        raise bill.refusal
    return ReplayResult(
        rows=[] if outcome.rows is None else _rows(query_rows(outcome.rows)),
        summary=replace(outcome.summary, notes=(*outcome.summary.notes, *warnings)),
        charged=bill is not None and bill.drawn and not options.dry_run,
        epsilon_spent=float(bill.total.epsilon) if bill else None,
        withheld_until=None if outcome.withheld_until is None else to_datetime(outcome.withheld_until),
    )


def _rows(table: pl.DataFrame) -> list[Row]:
    readers = {"window_start": to_datetime, "window_end": to_datetime, "key": json.loads}
    return [
        Row(**row | {name: read(row[name]) for name, read in readers.items()})  # type: ignore[operator]
        for row in table.select(ROWS.names()).iter_rows(named=True)
    ]
