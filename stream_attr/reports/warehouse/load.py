"""Makes a table agree with the selected rows, in one transaction.

A load has a *scope*: the rows of the table that its selection would have given, in the periods that the ledger has
released. Within the scope, each query's window that differs from the ledger's is replaced whole. So a second load
writes nothing, a period that was released again loses its old rows, and loads of different selections can share a
table. Keys reach the database only as data, in temporary tables.
"""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from stream_attr.core.calendar import FOREVER, NEVER, iso
from stream_attr.errors import excerpt
from stream_attr.reports.keys import OWN_FIELDS, same_field, spellings
from stream_attr.reports.parquet import typed_frames
from stream_attr.reports.released import History
from stream_attr.reports.report import Report
from stream_attr.reports.rollup import KEYS, WINDOWS
from stream_attr.reports.selection import Selection
from stream_attr.reports.text import REPORT_FORMAT
from stream_attr.reports.warehouse.database import (
    Database,
    Found,
    Transaction,
    WarehouseError,
    column_definitions,
    quoted,
)
from stream_attr.reports.warehouse.duckdb import Duckdb
from stream_attr.reports.warehouse.postgresql import Postgresql

_COMMENT = "Loaded by stream-attr: "
_ALWAYS = ("query", "window_start", "window_end", "value", "ci_low", "ci_high")
_INSTANT = pl.Datetime("us", "UTC")


class Loaded(NamedTuple):
    table: str
    selected: int
    added: int
    removed: int


def open_database(url: str) -> Database:
    """Checks the URL and the driver, without connecting."""
    if re.match(r"postgres(ql)?://", url):
        return Postgresql(url)
    if url.startswith("duckdb:"):
        return Duckdb(url)
    raise WarehouseError("--to takes postgresql://USER@HOST:PORT/DATABASE or duckdb:///PATH.")


def load(database: Database, name: str, history: History, report: Report, *, exact: bool) -> Loaded:
    """Loads the report's one table. `exact` allows rows without noise."""
    if not exact and not report.outline.rows["private"].all():
        raise WarehouseError(
            "These rows are exact, so they are raw data that no guarantee covers. Nothing was loaded. Add --exact to "
            "load them all the same."
        )
    rows = report.table()
    definitions = column_definitions(next(typed_frames(rows)).schema)
    _check_columns(database, list(definitions))
    with database.transaction() as transaction:
        table = _prepare(database, transaction, transaction.lock(name), definitions, _contents(history, report))
        staged = transaction.stage("stream_attr_rows", typed_frames(rows))
        own = " AND ".join(_selected(transaction, table, history, report)) or "TRUE"
        scope = own
        # A sum over all windows takes the place of the last one, whatever its dates.
        if WINDOWS not in report.selection.sum_over:
            _check_edges(transaction, table.sql, staged, own, report.selection)
            scope += f" AND {_released_periods(transaction, history, report.selection)}"
        elif not rows.height:
            scope = "FALSE"
        added, removed = _replace(transaction, table.sql, staged, ", ".join(map(quoted, definitions)), scope)
    return Loaded(table.sql, rows.height, added, removed)


def _check_columns(database: Database, names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(database.column_identity(name), name)) != name:
            raise WarehouseError(
                f"The database cannot tell the field {excerpt(name)} from {excerpt(other)}. Load their queries into "
                "two tables, with --query."
            )


def _summed_away(selection: Selection, field: str) -> bool:
    return (KEYS in selection.sum_over and field not in OWN_FIELDS) or bool(spellings(field, selection.sum_over))


def _contents(history: History, report: Report) -> dict[str, Any]:
    """What no column tells. Loads that differ in it would replace each other's rows, or be added to them in SQL."""
    selection = report.selection
    return {
        "format": REPORT_FORMAT,
        "name": history.config.name,
        "ratios": report.has_ratios,
        "sum_over": sorted(set(map(same_field, selection.sum_over))),
        "where": {
            same_field(field): sorted(set(values))
            for field, values in selection.where.items()
            if _summed_away(selection, field)
        },
    } | ({"lift": True} if report.has_lift else {})


def _prepare(
    database: Database, transaction: Transaction, table: Found, definitions: dict[str, str], contents: dict[str, Any]
) -> Found:
    """Creates the table or adds its new columns. Its comment records what it holds, unless someone wrote another."""
    comment = _COMMENT + json.dumps(contents, sort_keys=True)
    if table.comment and table.comment.startswith(_COMMENT) and table.comment != comment:
        raise WarehouseError(
            f"{table.sql} holds another kind of rows, so nothing was loaded. It has "
            f"{table.comment.removeprefix(_COMMENT)}, and these are {comment.removeprefix(_COMMENT)}. "
            "Choose another --table, or drop that one."
        )
    present = set(map(database.column_identity, table.columns))
    new = [name for name in definitions if database.column_identity(name) not in present]
    if not table.columns:
        transaction.execute(f"CREATE TABLE {table.sql} ({', '.join(definitions.values())})")
        literal = comment.replace("'", "''")
        transaction.execute(f"COMMENT ON TABLE {table.sql} IS '{literal}'")
    elif lacking := [name for name in _ALWAYS if name in new]:
        raise WarehouseError(
            f"{table.sql} is no table of reports: it has no column {lacking[0]}. Choose another --table."
        )
    else:
        for name in new:
            transaction.execute(f"ALTER TABLE {table.sql} ADD COLUMN {definitions[name]}")
    return table._replace(columns=[*table.columns, *new])


def _selected(transaction: Transaction, table: Found, history: History, report: Report) -> Iterator[str]:
    """The conditions of --query and --where."""

    def among(name: str, values: object) -> str:
        return f"(SELECT item FROM {transaction.stage(name, [pl.DataFrame({'item': values}, {'item': pl.String})])})"

    selection = report.selection
    if not report.has_ratios:
        # A query whose threshold withheld every key has no rows, but may have had some before.
        designs = {id(terms): terms.design or {} for terms in history.terms(selection.windows).values()}
        asked = [query["name"] for design in designs.values() for query in design.get("queries", ())]
        names = selection.queries or {*asked, *report.outline.rows["query"]}
        yield f'"query" IN {among("stream_attr_queries", list(names))}'
    elif selection.queries:
        # A ratio's `query` is a formula.
        yield '"query" IN ' + among(
            "stream_attr_queries",
            [each for frame in report.ratios.table().frames() for each in frame["query"].unique()],
        )
    for number, (field, values) in enumerate(selection.where.items()):
        if not _summed_away(selection, field):
            columns = ", ".join([*map(quoted, spellings(field, table.columns)), "CAST(NULL AS TEXT)"])
            yield f"coalesce({columns}) IN {among(f'stream_attr_values_{number}', list(values))}"


def _released_periods(transaction: Transaction, history: History, selection: Selection) -> str:
    """Rows of other periods stay, so that a ledger which is empty or out of date cannot empty the table."""
    spans: list[tuple[int, int]] = []
    for opens, closes in sorted(history.spans(selection.windows).values()):
        start, end = max(opens, selection.since), min(closes, selection.until)
        if spans and start <= spans[-1][1]:
            start, end = spans[-1][0], max(end, spans.pop()[1])
        spans.append((start, end))
    frame = pl.DataFrame(spans, {"opens": pl.Int64, "closes": pl.Int64}, orient="row").cast(_INSTANT)
    periods = transaction.stage("stream_attr_periods", [frame])
    return f"EXISTS (SELECT 1 FROM {periods} WHERE opens <= window_start AND window_start < closes)"


def _check_edges(transaction: Transaction, table: str, staged: str, own: str, selection: Selection) -> None:
    """Part of a week must neither stand beside the table's whole week nor take its place."""
    edges = (
        ("--since", selection.since, "window_start < {} AND window_end > opens"),
        ("--until", selection.until, "window_start < {} AND window_end > closes AND window_start < closes"),
    )
    spans = f'SELECT "query" AS loaded, min(window_start) AS opens, max(window_end) AS closes FROM {staged} GROUP BY 1'
    for flag, instant, cut in edges:
        if not NEVER < instant < FOREVER or (flag == "--until" and not selection.sum_over):
            continue
        condition = cut.format(f"TIMESTAMP WITH TIME ZONE '{iso(instant)}'")
        if transaction.execute(
            f'SELECT 1 FROM {table} JOIN ({spans}) AS spans ON "query" = loaded WHERE {own} AND {condition} LIMIT 1'
        ):
            raise WarehouseError(
                f"{flag} cuts through a period for which {table} has a row, so nothing was loaded. Move it to the edge "
                "of that week, month or window, or leave it out."
            )


def _replace(transaction: Transaction, table: str, staged: str, columns: str, scope: str) -> tuple[int, int]:
    """Returns how many rows were added, and how many removed."""
    old = f"SELECT {columns} FROM {table} WHERE {scope}"
    # Grouping takes nulls for equal, which a join would not.
    sides = f"SELECT {columns}, 1 AS side FROM {staged} UNION ALL SELECT *, -1 FROM ({old}) AS stored"
    shared = f'("query", window_start) IN (SELECT "query", window_start FROM {table} WHERE {scope})'
    transaction.execute(
        'CREATE TEMPORARY TABLE stream_attr_unchanged AS SELECT "query", window_start FROM ('
        f'SELECT "query", window_start, sum(side) AS surplus FROM ({sides}) AS sides WHERE {shared} GROUP BY {columns}'
        ") AS compared GROUP BY 1, 2 HAVING max(abs(surplus)) = 0"
    )
    changed = (
        "NOT EXISTS (SELECT 1 FROM stream_attr_unchanged AS same "
        'WHERE same."query" = own."query" AND same.window_start = own.window_start)'
    )
    gone, new = f"FROM {table} AS own WHERE {scope} AND {changed}", f"FROM {staged} AS own WHERE {changed}"
    added, removed = (transaction.execute(f"SELECT count(*) {rows}")[0][0] for rows in (new, gone))
    if removed:
        transaction.execute(f"DELETE {gone}")
    if added:
        transaction.execute(f"INSERT INTO {table} ({columns}) SELECT {columns} {new}")
    return added, removed
