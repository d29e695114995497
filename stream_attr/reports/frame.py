"""Released rows as a flat frame, for programs."""

import os
from collections.abc import Mapping, Sequence

import polars as pl

from stream_attr.config.model import Config
from stream_attr.errors import InputError
from stream_attr.ledger.ledger import Ledger
from stream_attr.reports.released import History
from stream_attr.reports.report import Report, facts_for
from stream_attr.reports.selection import Moment, Selection
from stream_attr.reports.text import typed


def read_frame(
    config: Config,
    *,
    queries: str | Sequence[str] = (),
    since: Moment = None,
    until: Moment = None,
    where: Mapping[str, str | Sequence[str]] | None = None,
    sum_over: str | Sequence[str] = (),
    ratios: bool = False,
    facts: str | os.PathLike[str] | pl.DataFrame | None = None,
    adjust: bool = False,
) -> pl.DataFrame:
    """What `stream-attr reports` prints, with a column for each key field and with times in UTC."""
    if adjust and (ratios or facts is not None):
        raise InputError("Ratios are not adjusted. Ask for them and for `adjust` in two calls.")
    selection = Selection.of(
        config,
        queries=listed(queries),
        since=since,
        until=until,
        where={name: listed(values) for name, values in (where or {}).items()}.items(),
        sum_over=listed(sum_over),
        adjust=adjust,
    )
    with Ledger(config) as ledger:
        history = History(ledger, config)
        known = None if facts is None else facts_for(facts, history, selection)
        ratios |= known is not None
        with Report(history, selection, rows=not ratios, ratios=ratios, facts=known) as report:
            table = report.table()
            return typed(pl.concat(table.frames()), table.fields)


def listed(given: object) -> list[str]:
    """A key is text, though a program may hold an id as a number."""
    return [str(each) for each in given] if isinstance(given, list | tuple | set | frozenset) else [str(given)]
