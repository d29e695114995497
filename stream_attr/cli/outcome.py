"""What `replay` and `advance` take from their flags and print at their end."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import polars as pl

from stream_attr.cli.console import ProgressLine, say
from stream_attr.config.model import Config
from stream_attr.errors import InputError, StreamAttrError
from stream_attr.ledger.ledger import Ledger
from stream_attr.release.basis import basis_name, basis_rows
from stream_attr.release.profile import query_rows
from stream_attr.reports.guarantee import NOT_PRIVATE
from stream_attr.reports.places import Out
from stream_attr.reports.released import Released
from stream_attr.reports.rollup import WINDOWS, roll_up
from stream_attr.reports.selection import Selection
from stream_attr.reports.table import lift_table, report_table
from stream_attr.reports.text import as_table, printable
from stream_attr.runs.billing import Bill
from stream_attr.runs.options import Options, Outcome
from stream_attr.runs.summary import Summary

_MOST_ROWS = 40
_ROWS_PER_QUERY = 10
_MOST_ROWS_SUMMED = 200_000


@contextmanager
def running(config: Config, arguments: Namespace) -> Iterator[Options]:
    """If the run is cut short, says whether it had released anything."""
    if arguments.out is None and not arguments.dry_run:
        raise InputError("Give --out, the folder for the report, or --dry-run to rehearse without one.")
    charging = not arguments.exact and not arguments.dry_run
    before = _releases(config) if charging else None
    try:
        with ProgressLine() as progress:
            yield Options(
                out=None if arguments.dry_run else arguments.out,
                exact=arguments.exact,
                new_release=getattr(arguments, "new_release", False),
                triples=arguments.triples,
                rejected=arguments.rejected,
                max_rejected=arguments.max_rejected,
                memory=arguments.memory_mib << 20,
                progress=progress,
                dry_run=arguments.dry_run,
                warn=lambda message: say(printable(message)),
                most_rows=_MOST_ROWS_SUMMED,
                **{flag: getattr(arguments, flag, False) for flag in ("allow_empty", "resume", "simulate")},
            )
    except (KeyboardInterrupt, SystemExit, OSError, MemoryError) as error:
        after = _releases(config) if charging else None
        stopped = "Interrupted" if isinstance(error, KeyboardInterrupt | SystemExit) else "Stopped"
        if charging and None in (before, after):
            say(f"{stopped}. The ledger does not answer, so it may have been charged. The same call again is safe.")
        elif before == after:
            say(f"{stopped}. Nothing was charged or released.")
        else:
            again = "The same call, without --new-release," if getattr(arguments, "new_release", 0) else "The same call"
            say(f"{stopped} after the release was charged and stored. {again} writes it at no further charge.")
        raise


def _releases(config: Config) -> int | None:
    with suppress(StreamAttrError, OSError), Ledger(config) as ledger:
        return ledger.count()
    return None


def show(config: Config, outcome: Outcome, out: Out | None, *, nightly: bool = False) -> None:
    if outcome.rows is not None and query_rows(outcome.rows).height:
        _show_rows(config, outcome.rows)
    say("\nFor the operator only; these counts are exact and not private:")
    for line in (*counts(outcome.summary, nightly), *outcome.rejections, *outcome.summary.notes):
        say(f"  {printable(line)}")
    dry_run, bill = outcome.rows is None, outcome.bill
    say(f"\n{_charge(config, bill, outcome)}" if bill else "" if dry_run else f"\n{NOT_PRIVATE}")
    if dry_run:
        say("This was a dry run. Nothing was stored or released.")
    else:
        say(f"Wrote reports.jsonl, reports.csv and report.html to {out}.")
    if bill and bill.refusal:
        raise bill.refusal


def _show_rows(config: Config, stored: pl.DataFrame) -> None:
    # The rows of a study or a fit come from basis rows, and do not add up. Working with those takes their query's plan,
    # and a nightly run may have released them under an earlier one than the configuration's.
    rows, name = query_rows(stored), pl.col("query")
    derived = basis_rows(stored)["query"].unique().to_list()
    known = [
        query.name
        for query in config.queries
        if query.name in derived and (query.metric.is_study or query.metric.is_fitted)
    ]
    released = Released.exact(config, stored.filter(name.is_in([*known, *map(basis_name, known)]))) if known else None
    if rows.height > _MOST_ROWS:
        print(f"The largest figures, each summed over the dates shown (from {rows.height:,} rows):")
        tables = [roll_up(rows.filter(~name.is_in(derived)), [WINDOWS])]
        tables += [report_table(released, Selection(sum_over=[WINDOWS]))] if released else []
        sums = pl.concat(tables, how="diagonal_relaxed").partition_by("query", maintain_order=True) or [rows.clear()]
        rows = pl.concat(
            part.sort("value", descending=True, maintain_order=True).head(_ROWS_PER_QUERY) for part in sums
        )
    print(as_table(rows), end="", flush=True)
    if released and (studies := lift_table(released, Selection(), None, set())).height:
        print(f"\nWhat the ads added:\n{as_table(studies.head(_MOST_ROWS))}", end="", flush=True)


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def counts(summary: Summary, nightly: bool) -> Iterator[str]:
    others = {"ignored": summary.ignored, "seen before": summary.known, "lost as late": summary.lost_as_late}
    yield (
        f"{_many(summary.read, 'row')} read, {sum(summary.rejected.values()):,} rejected, "
        f"{summary.duplicates:,} duplicate"
        + "".join(f", {count:,} {what}" for what, count in others.items() if count)
        + (f"; {_many(summary.skipped_files, 'unchanged file')} skipped" if summary.skipped_files else "")
    )
    events = f"{_many(summary.impressions, 'impression')} and {_many(summary.conversions, 'conversion')}"
    if nightly:
        yield f"{events} are new" + (f", with {summary.late:,} late but counted now" if summary.late else "")
    yield (
        f"{'Conversions that fell due' if nightly else events}: {summary.attributed:,} attributed, "
        f"{summary.unattributed:,} unattributed, {summary.dropped_by_bound:,} dropped by the bound, "
        f"{summary.outside_period:,} outside the period"
    )


def _charge(config: Config, bill: Bill, outcome: Outcome) -> str:
    dry_run = outcome.rows is None
    if bill.added:
        charged = f"{'This would charge' if dry_run else 'Charged'} ε = {float(bill.added):g}."
        if bill.epochs > 1:
            charged += f" That is for one epoch, and these windows lie in {bill.epochs:,}."
    elif bill.drawn:
        charged = "The epoch has been paid for, so these windows come at no charge."
    elif outcome.rows is None or outcome.rows.is_empty():
        charged = "There is nothing new to release, and no charge."
    else:
        charged = "This is the stored report, at no charge."
    new = " This is a NEW ledger: it knows of no earlier release. If there were any, check ledger.url."
    return (
        f"{charged} Running total of account {config.ledger.account!r}: {bill.total.headline()}.\n"
        f"Ledger: {bill.ledger}.{new if bill.new_ledger else ''}"
    )
