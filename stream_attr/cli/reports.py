"""stream-attr reports"""

import io
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import polars as pl

from stream_attr.cli.console import say
from stream_attr.core.calendar import NEVER
from stream_attr.errors import InputError, LedgerUnreachableError, respelling
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.reading import visible_releases
from stream_attr.ledger.records import Release
from stream_attr.loading import load_config
from stream_attr.release.metrics import metric_named
from stream_attr.reports.dates import calendar_span, span_text
from stream_attr.reports.declared import crossed_keys, declared_values
from stream_attr.reports.facts import Facts
from stream_attr.reports.folder import REPORT_FILES, publish
from stream_attr.reports.keys import OWN_FIELDS
from stream_attr.reports.places import open_place
from stream_attr.reports.raw_data import folder_warnings
from stream_attr.reports.released import History, Released
from stream_attr.reports.report import Report, facts_for
from stream_attr.reports.rollup import WINDOWS
from stream_attr.reports.selection import Selection
from stream_attr.reports.spool import MARKS, Table
from stream_attr.reports.statement import statements, warnings
from stream_attr.reports.sums import calendar_sum, time_sum
from stream_attr.reports.text import as_table, printable, write_csv, write_jsonl
from stream_attr.reports.warehouse.database import WarehouseUnreachableError
from stream_attr.reports.warehouse.load import load, open_database

_POLL_SECONDS = 0.5
_RETRY_SECONDS = 2
# Hands a report to wherever the flags send it.
Delivery = Callable[[History, Report], None]


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    arguments.ratios |= arguments.facts is not None and (bool(arguments.out) or not arguments.lift)
    _check_flags(arguments)
    selection = Selection.of(
        config,
        queries=arguments.query,
        since=arguments.since,
        until=arguments.until,
        where=arguments.where,
        split_by=arguments.split_by,
        sum_over=arguments.sum_over,
        adjust=arguments.adjust,
    )
    deliver = _delivery(arguments)
    with Ledger(config) as ledger:
        marks, history = ledger.marks(), History(ledger, config, superseded=arguments.all)
        facts = facts_for(arguments.facts, history, selection) if arguments.facts else None
        with _report(arguments, history, selection, facts) as report:
            deliver(history, report)
        if not history.releases:
            say(f"Nothing has been released under the name {config.name!r} in {ledger.label}.")
        elif report.outline.rows.is_empty():
            say(printable(" ".join(["No released row passes these filters.", *_respellings(history, selection)])))
        notes = [*_notes(report), *(facts.notes if facts else ()), *_terms(report.outline)]
        for note in notes:
            say(printable(note))
        if arguments.follow:
            _follow(arguments, history, selection, deliver, notes, len(marks))


def _wants_page(arguments: Namespace) -> bool:
    return bool(arguments.format == "html" or (arguments.out and arguments.format != "parquet"))


def _check_flags(arguments: Namespace) -> None:
    page, files = _wants_page(arguments), bool(arguments.out) or arguments.format == "html"
    if (arguments.to is None) != (arguments.table is None) or arguments.table == "":
        raise InputError("--to and --table go together, as in --to duckdb:///shop.duckdb --table reports.")
    if arguments.to is not None and (arguments.out or arguments.format or arguments.all):
        raise InputError("--to loads the latest rows into a table. Leave out --out, --format and --all.")
    if arguments.exact and arguments.to is None:
        raise InputError("--exact lets --to load rows that were released without noise. It does nothing else here.")
    if arguments.format == "parquet" and not arguments.out:
        raise InputError("--format parquet writes reports.parquet, so it needs --out, the folder for that file.")
    if arguments.out and arguments.format not in (None, "parquet"):
        raise InputError(f"--format {arguments.format} prints, and --out writes files. Leave one of them out.")
    if arguments.follow and (files or arguments.facts or (time_sum(arguments.sum_over) and not arguments.to)):
        raise InputError(
            "--follow takes each release as it comes, so it cannot write files or use --facts, and sums over time "
            "only with --to."
        )
    if arguments.all and (page or arguments.sum_over or arguments.ratios or arguments.lift):
        raise InputError("--all would count superseded rows twice in a sum, a ratio, a study or a page. Leave it out.")
    if arguments.lift and (arguments.ratios or arguments.adjust) and not files:
        raise InputError("--lift gives rows of its own. Leave out --ratios and --adjust, or write them all with --out.")
    if arguments.lift and (own := min(OWN_FIELDS & dict(arguments.where).keys(), default=None)):
        raise InputError(f"--lift compares the people and outcomes of both arms. Leave out --where {own}.")
    if arguments.adjust and arguments.all:
        raise InputError("--adjust estimates from the latest releases, so it cannot adjust superseded rows of --all.")
    if arguments.adjust and arguments.ratios and not files:
        raise InputError("Ratios are not adjusted. Print them and --adjust in two calls, or write both with --out.")
    if arguments.adjust and files and (arguments.where or arguments.split_by is not None):
        raise InputError(
            "--adjust scales a figure by what the limits removed from everyone's, so it would put a figure about the "
            "whole platform into one reader's files. Leave it out, or print the rows for yourself with --where."
        )
    if arguments.split_by is not None and not arguments.out:
        raise InputError("--split-by writes a folder for each value, so it needs --out. To print one, use --where.")


def _report(
    arguments: Namespace, history: History, selection: Selection, facts: Facts | None, *, check_names: bool = True
) -> Report:
    tables = arguments.format != "html"
    return Report(
        history,
        selection,
        rows=bool(arguments.out) or (tables and not arguments.ratios and not arguments.lift),
        ratios=tables and arguments.ratios,
        lift=tables and arguments.lift,
        page=_wants_page(arguments),
        facts=facts,
        with_release=arguments.all,
        check_names=check_names,
    )


def _delivery(arguments: Namespace) -> Delivery:
    if arguments.to is not None:
        return _loading(arguments)
    return _writing(arguments) if arguments.out else _Printer(arguments)


def _loading(arguments: Namespace) -> Delivery:
    database = open_database(arguments.to)

    def deliver(history: History, report: Report) -> None:
        _say_if_empty(report)
        done = load(database, arguments.table, history, report, exact=arguments.exact)
        change = f"{done.added:,} added and {done.removed:,} removed" if done.added or done.removed else "no change"
        say(printable(f"{done.table} in {database.label} has the {done.selected:,} selected rows: {change}."))

    return deliver


def _writing(arguments: Namespace) -> Delivery:
    out, place = arguments.out, open_place(arguments.out)

    def deliver(history: History, report: Report) -> None:
        notes = publish(place, report, parquet=arguments.format == "parquet")
        if arguments.split_by is not None:
            notes.append(f"Wrote {len(report.owners):,} folders to {out}.")
            if left := ", ".join(name for name in REPORT_FILES if place.head(name, 1)):
                notes.append(
                    f"Warning: {out} itself holds {left} from an earlier run, which may show everyone's figures."
                )
        for note in (*notes, *folder_warnings(place, history.config)):
            say(printable(note))

    return deliver


class _Printer:
    def __init__(self, arguments: Namespace) -> None:
        self._format, self._follow, self._first = arguments.format, arguments.follow, True
        self._rows = not (arguments.ratios or arguments.lift)
        # Those of the last CSV header.
        self._fields: list[str] | None = None

    def __call__(self, history: History, report: Report) -> None:
        if self._first:
            _say_if_empty(report)
        self._first = False
        table = report.table()
        if self._format == "html":
            print(dict(report.pages())[""], end="")
        elif self._format == "table":
            print(as_table(pl.concat(table.frames())) if table.height else "", end="", flush=True)
        else:
            self._print_lines(table, self._widen_header(history, report.selection, table))

    def _widen_header(self, history: History, selection: Selection, table: Table) -> bool:
        """Whether a header is due. With --follow it has today's fields too, so that later releases fit under it."""
        if self._fields is None:
            queries = list(history.config.queries if self._follow else ())
            queries = [each for each in queries if each.name in (selection.queries or [each.name])]
            fields = [name for each in queries for name in (*each.by, *(each.metric.own_fields if self._rows else ()))]
        elif set(table.fields) <= set(self._fields):
            return False
        else:
            fields = self._fields
            if self._format == "csv":
                say("Note: the plan has a new key field, so a new header follows.")
        self._fields = list(dict.fromkeys([*fields, *table.fields]))
        return True

    def _print_lines(self, table: Table, header: bool) -> None:
        for number, rows in enumerate(table.frames()):
            text = io.BytesIO()
            if self._format == "csv":
                # A later release's marks would not fit under the header. They are said on stderr.
                rows = rows.drop(MARKS if self._follow else (), strict=False)
                write_csv(rows, text, header=header and not number, fields=self._fields)
            else:
                write_jsonl(rows, text)
            print(text.getvalue().decode(), end="", flush=True)


def _say_if_empty(report: Report) -> None:
    if report.outline.rows.is_empty() or report.table().height:
        return
    if report.has_lift:
        say("There is no lift study in these rows. One is released when its epoch ends, and is dated by its start.")
    elif report.has_ratios:
        say(
            "There are no ratios. Order value needs a value query and a count query with the same declared keys, "
            "`where` and rule, and a rate needs an impressions query with those keys. Average frequency needs a sum "
            "from the start of an epoch. The others need --facts, summed over whole days."
        )


def _follow(
    arguments: Namespace, history: History, selection: Selection, deliver: Delivery, said: list[str], marks: int
) -> None:
    ledger, config, seen, reachable = history.ledger, history.config, list(history.releases), True
    while True:
        time.sleep(_POLL_SECONDS if reachable else _RETRY_SECONDS)
        try:
            new = visible_releases(ledger, len(seen))
            # A gap can be recorded after its rows were loaded.
            marked = len(ledger.marks()) if arguments.to else marks
            if new or marked != marks:
                history = History(ledger, config, [*seen, *new] if arguments.to else new, superseded=arguments.all)
                part = _changed_part(history, selection, seen, new) if arguments.to and marked == marks else selection
                with _report(arguments, history, part, None, check_names=False) as report:
                    news = [text for text in _terms(report.outline) if text not in said]
                    notes = [text for text in _notes(report) if text not in said]
                    deliver(history, report)
                seen, marks, said = [*seen, *new], marked, [*said, *notes, *news]
                for text in (*notes, *(f"Of the last rows alone: {text}" for text in news)):
                    say(printable(text))
            reachable = True
        except (LedgerUnreachableError, WarehouseUnreachableError) as error:
            if reachable:
                say(printable(f"{error} Waiting for it."))
            reachable = False


def _changed_part(history: History, selection: Selection, seen: Sequence[Release], new: Sequence[Release]) -> Selection:
    """The selection without the early rows that the new releases cannot have changed."""
    start = min(each.start for each in new)
    if selection.adjust or WINDOWS in selection.sum_over or start < max((each.end for each in seen), default=NEVER):
        return selection
    # A study starts with its epoch, which can be before its release does.
    spans = history.spans()
    start = min(spans[each.number][0] for each in new)
    if grain := calendar_sum(selection.sum_over):
        start = calendar_span(start, grain, history.zone(selection.windows))[0]
    return replace(selection, since=max(start, selection.since))


def _respellings(history: History, selection: Selection) -> Iterator[str]:
    for field, values in selection.where.items():
        known = declared_values(history.terms(selection.windows), field)
        yield from filter(None, (respelling(value, known) for value in values if value not in known))


def _terms(outline: Released) -> list[str]:
    """For the operator, who sees all the owners' rows."""
    statement = statements(outline).get("")
    return [*statement.warnings, statement.privacy] if statement else warnings(outline)


def _notes(report: Report) -> Iterator[str]:
    outline, selection = report.outline, report.selection
    yield from (f"Note: a sum of {query!r} {note}" for query, note in sorted(report.notes))
    shown = {outline.measures[measure]: traits for (_, measure), traits in sorted(outline.traits.items())}
    metrics = {measure.query: metric_named(measure.metric) for measure in shown}
    if report.has_lift and any(metric.is_study for metric in metrics.values()):
        yield "Note: a study shows what the ads caused only if the platform drew the control group at random."
    for query, metric in () if report.has_lift or report.has_ratios else metrics.items():
        if metric.counts_reach:
            yield f"Note: {query!r} counts a person on reaching a level, so only a sum from an epoch's start is reach."
        if metric.is_fitted:
            yield f"Note: {query!r} describes the paths that led to conversions, and does not show what caused them."
    for measure, traits in shown.items() if selection.sum_over else ():
        if traits.thresholded:
            yield f"Note: a sum of {measure.query!r} leaves out the keys that its threshold withheld."
    if selection.adjust and outline.rows.height:
        yield from _adjustment_notes(outline)
    for (query, field), span in crossed_keys(outline, selection.fixed_fields("")).items():
        yield (
            f"Warning: {query!r} pairs every advertiser with every listed {field} in the rows for "
            f"{span_text(*span, outline.zone)}, so each one's rows name the others'. List the real pairs with "
            "keys_from. Released rows stay as they are, so leave those out with --since or --query."
        )


def _adjustment_notes(released: Released) -> Iterator[str]:
    if released.profiled_rows.height < released.rows.height:
        yield "Note: rows that were released without privacy.profile_share are not adjusted, nor is a sum with any."
    if released.profile is not None and released.profile.is_empty():
        yield "Note: the profile has measured nothing yet, so only the adjusted intervals allow for what was removed."
    if released.narrowed:
        yield "Note: adjusted figures use what the limits removed from everyone's, and reveal that share."
