"""stream-attr reports"""

import io
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from stream_attr.cli.console import say
from stream_attr.config.model import Config
from stream_attr.errors import InputError, LedgerUnreachableError
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.reading import visible_releases
from stream_attr.loading import load_config
from stream_attr.release.metrics import metric_named
from stream_attr.reports.facts import Facts, read_facts
from stream_attr.reports.folder import REPORT_FILES, write_reports
from stream_attr.reports.keys import same_field
from stream_attr.reports.page import for_page, pages
from stream_attr.reports.raw_data import folder_warnings
from stream_attr.reports.released import Released
from stream_attr.reports.selection import Selection
from stream_attr.reports.statement import statements, warnings
from stream_attr.reports.sums import time_sum
from stream_attr.reports.table import MARKS, published, ratio_table, report_table
from stream_attr.reports.text import as_table, printable, write_csv, write_jsonl

_POLL_SECONDS = 0.5


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    arguments.ratios |= arguments.facts is not None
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
    with Ledger(config) as ledger:
        releases = visible_releases(ledger)
        released = selection.read(ledger, config, releases, superseded=arguments.all)
        if _wants_page(arguments):
            released = for_page(released)
        facts = read_facts(arguments.facts, released, config) if arguments.facts else None
        if arguments.out:
            folders = write_reports(arguments.out, released, selection, ratios=arguments.ratios, facts=facts)
            if selection.split_by is not None:
                _say_folders(arguments.out, folders)
            for warning in folder_warnings(arguments.out, config):
                say(printable(warning))
        elif arguments.format == "html":
            print(pages(released, selection, facts)[""], end="")
        else:
            _print(arguments, config, released, selection, facts, header=True)
        if not releases:
            say(f"Nothing has been released under the name {config.name!r} in {ledger.label}.")
        elif released.rows.is_empty():
            say("No released row passes these filters.")
        for note in (*_notes(config, released, selection), *(facts.notes if facts else ()), *_terms(released)):
            say(printable(note))
        if arguments.follow:
            _follow(arguments, config, ledger, selection, len(releases), _terms(released))


def _wants_page(arguments: Namespace) -> bool:
    return bool(arguments.out) or arguments.format == "html"


def _check_flags(arguments: Namespace) -> None:
    page = _wants_page(arguments)
    if arguments.follow and (page or time_sum(arguments.sum_over) or arguments.facts):
        raise InputError(
            "--follow prints each release as it comes, so it cannot write a page, sum over time or use --facts."
        )
    if arguments.all and (page or arguments.sum_over or arguments.ratios):
        raise InputError("--all would count superseded rows twice in a sum, a ratio or a page. Leave it out.")
    if arguments.adjust and arguments.all:
        raise InputError("--adjust estimates from the latest releases, so it cannot adjust superseded rows of --all.")
    if arguments.adjust and arguments.ratios and not page:
        raise InputError("Ratios are not adjusted. Print them and --adjust in two calls, or write both with --out.")
    if arguments.adjust and page and (arguments.where or arguments.split_by is not None):
        raise InputError(
            "--adjust scales a figure by what the limits removed from everyone's, so it would put a figure about the "
            "whole platform into one reader's files. Leave it out, or print the rows for yourself with --where."
        )
    if arguments.split_by is not None and not arguments.out:
        raise InputError("--split-by writes a folder for each value, so it needs --out. To print one, use --where.")


def _follow(
    arguments: Namespace, config: Config, ledger: Ledger, selection: Selection, seen: int, said: list[str]
) -> None:
    reachable = True
    while True:
        time.sleep(_POLL_SECONDS)
        try:
            if releases := visible_releases(ledger, seen):
                released = selection.read(ledger, config, releases, superseded=arguments.all, check_names=False)
                news = [text for text in _terms(released) if text not in said]
                _print(arguments, config, released, selection, None, header=False)
                seen += len(releases)
                for text in news:
                    say(printable(f"Of the last rows alone: {text}"))
                said += news
            reachable = True
        except LedgerUnreachableError as error:
            if reachable:
                say(f"{error} Waiting for it.")
            reachable = False


def _print(
    arguments: Namespace, config: Config, released: Released, selection: Selection, facts: Facts | None, *, header: bool
) -> None:
    if arguments.ratios:
        rows = published(ratio_table(released, selection, facts))
        if rows.is_empty() and released.rows.height and header:
            say(
                "There are no ratios. Order value needs a value query and a count query with the same declared keys, "
                "`where` and rule. The others need --facts, summed over whole days."
            )
    else:
        rows = published(report_table(released, selection, with_release=arguments.all))
    text = io.BytesIO()
    if arguments.format == "csv" and arguments.follow:
        # Later releases must fit under the first one's header. Their marks are said on stderr.
        shown = [query for query in config.queries if not selection.queries or query.name in selection.queries]
        fields = [name for query in shown for name in query.by]
        write_csv(rows.drop(MARKS, strict=False), text, header=header, fields=fields)
    elif arguments.format == "csv":
        write_csv(rows, text)
    elif arguments.format == "jsonl":
        write_jsonl(rows, text)
    elif rows.height:
        text.write(as_table(rows).encode())
    print(text.getvalue().decode(), end="", flush=True)


def _terms(released: Released) -> list[str]:
    """For the operator, who sees all the owners' rows."""
    statement = statements(released.for_one_owner()).get("")
    return [*statement.warnings, statement.privacy] if statement else warnings(released)


def _notes(config: Config, released: Released, selection: Selection) -> Iterator[str]:
    shown = {released.measures[measure]: traits for (_, measure), traits in sorted(released.traits.items())}
    for measure, traits in shown.items() if selection.sum_over else ():
        if not metric_named(measure.metric).adds_up:
            yield f"Note: a sum of {measure.query!r} counts a user once for each row that they are in."
        if traits.thresholded:
            yield f"Note: a sum of {measure.query!r} leaves out the keys that its threshold withheld."
    if selection.adjust and released.rows.height:
        yield from _adjustment_notes(released)
    own = {same_field(name) for name in selection.fixed_fields("")}
    for query in config.queries if "advertiser_id" in own else ():
        crossed = [name for name in query.keys if same_field(name) not in own and "campaign" in name.lower()]
        if crossed and query.name in {measure.query for measure in shown}:
            yield (
                f"Warning: {query.name!r} pairs every advertiser with every listed {crossed[0]}, so each one's rows "
                "name the others'. List the real pairs with keys_from."
            )


def _adjustment_notes(released: Released) -> Iterator[str]:
    if released.profiled_rows.height < released.rows.height:
        yield "Note: rows that were released without privacy.profile_share are not adjusted, nor is a sum with any."
    if released.profile is not None and released.profile.is_empty():
        yield "Note: the profile has measured nothing yet, so only the adjusted intervals allow for what was removed."
    if released.narrowed:
        yield "Note: adjusted figures use what the limits removed from everyone's, and reveal that share."


def _say_folders(out: Path, folders: dict[str, Path]) -> None:
    for value, folder in folders.items():
        if folder.name != value:
            say(f"{value!r} is in {folder.name}, since it is no safe name for a folder.")
    say(f"Wrote {len(folders):,} folders to {out}.")
    if left := [name for name in REPORT_FILES if (out / name).exists()]:
        say(f"Warning: {out} itself holds {', '.join(left)} from an earlier run, which may show everyone's figures.")
