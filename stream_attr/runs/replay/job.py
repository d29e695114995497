"""Replay: read, attribute, add up, release."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import polars as pl

from stream_attr.config.id_reading import reading_for
from stream_attr.config.identity import digest, release_settings
from stream_attr.config.model import Config
from stream_attr.core.calendar import FOREVER
from stream_attr.errors import AlreadyReleasedError, ConfigError
from stream_attr.events.reader import Log, in_parallel, open_logs
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.replays import find_replay, release_replay
from stream_attr.ledger.terms import Terms
from stream_attr.release.clipping import Clipping
from stream_attr.release.measure import Measured, TripleSink, measure
from stream_attr.release.totals import merge, totals_digest
from stream_attr.reports.folder import write_reports
from stream_attr.reports.released import History, Released
from stream_attr.runs.billing import Bill, bill_for, free_bill, settle_caps
from stream_attr.runs.buckets import Batch
from stream_attr.runs.options import Given, Options, Outcome, check_request
from stream_attr.runs.outputs import check_outputs, rejected_rows, triples_file
from stream_attr.runs.reading import read_checked
from stream_attr.runs.rejected import RejectedRows
from stream_attr.runs.replay.intake import ReplayIntake
from stream_attr.runs.summary import Summary, advice, summarize, unmatched_filters

_TOTALS_BETWEEN_MERGES = 1 << 20


def run_replay(config: Config, given: Given, options: Options) -> Outcome:
    guarantee = check_request(config, given, options)
    windows = report_windows(config)
    with ExitStack() as stack:
        ledger = None if options.exact else stack.enter_context(Ledger(config))
        if ledger:
            ledger.check_usable()
        config, warning = reading_for(config, ledger.id_reading() if ledger else None)
        logs = stack.enter_context(open_logs(config, given))
        check_outputs(config, logs, options)
        totals, checksum, summary, rejected = _measure(config, logs, options)
        summary = replace(summary, notes=(warning, *summary.notes)) if warning else summary
        if ledger is None:
            rows = None if options.dry_run else config.design.draw(windows, totals, exact=True)
            if options.out and rows is not None:
                write_reports(options.out, Released.exact(config, rows))
            return Outcome(rows, summary, rejected.lines(), None)

        fingerprint, is_new = _fingerprint(config, summary, checksum, totals), ledger.is_new()
        settle_caps(ledger, options.warn, dry_run=options.dry_run)
        if options.dry_run:
            return Outcome(None, summary, rejected.lines(), _rehearsed_bill(ledger, config, fingerprint, options))
        receipt = release_replay(
            ledger,
            config,
            fingerprint,
            guarantee,
            lambda: config.design.draw(windows, totals, exact=False),
            new_release=options.new_release,
        )
        if options.out:
            write_reports(options.out, History(ledger, config, [receipt.release]))
        bill = Bill(receipt.drawn, config.total_epsilon * receipt.drawn, receipt.total, ledger.label, is_new)
        return Outcome(receipt.rows, summary, rejected.lines(), bill)


def _rehearsed_bill(ledger: Ledger, config: Config, fingerprint: str, options: Options) -> Bill:
    period = config.period
    charges = [Terms.of(config, (), exact=False).charge(config.name, period.start, period.end)]
    try:
        stored = find_replay(ledger, config, fingerprint, new_release=options.new_release)
    except AlreadyReleasedError as error:
        return replace(bill_for(ledger, "rehearsal", charges), refusal=error)
    if stored:
        return free_bill(ledger, period.start, period.end)
    return replace(bill_for(ledger, "rehearsal", charges), added=config.total_epsilon)


def report_windows(config: Config) -> range:
    if config.period.end >= FOREVER:
        raise ConfigError(
            "release.end is missing. A replay needs it, since its last window may not depend on the data."
        )
    config.design.check_size()
    return range(config.period.windows_closed(FOREVER))


def _measure(config: Config, logs: Sequence[Log], options: Options) -> tuple[pl.DataFrame, int, Summary, RejectedRows]:
    """The exact totals, a checksum of the events, and what the operator is told."""
    with rejected_rows(options) as rejected:
        intake = ReplayIntake(config, logs, options.memory)
        found = read_checked(config, logs, intake, rejected, options.progress)
    tally, undeclared, clipped = found.tally.copy(), Counter[str](), Clipping()
    parts: list[pl.DataFrame] = []
    done = 0
    with triples_file(options.triples) as on_triples:
        for size, measured in in_parallel(partial(_attribute, config, intake, on_triples), intake.buckets.batches()):
            tally.update(measured.tally)
            undeclared.update(measured.undeclared)
            clipped.update(measured.clipped)
            parts += measured.totals
            if parts and sum(part.height for part in parts[1:]) > max(_TOTALS_BETWEEN_MERGES, parts[0].height):
                parts = [merge(parts)]
            done += size
            options.progress("Attributing", done / max(intake.buckets.size, 1), tally["read"])
    totals = merge(parts)
    notes = [*found.notes(config), *advice(config, tally, undeclared, found.filled)]
    notes += unmatched_filters(config, set(totals["query"].unique().to_list()))
    notes += config.design.summary_notes(tally)
    if copies := tally["copies_kept"]:
        notes.append(
            f"{copies:,} rows without an id stand in more than one file, and count once for each, because "
            f"{config.name!r} first released under an earlier version. Under a new name they count once."
        )
    return totals, intake.checksum, summarize(tally, rejected.counts, notes, clipped), rejected


def _attribute(
    config: Config, intake: ReplayIntake, on_triples: TripleSink | None, batch: Batch
) -> tuple[int, Measured]:
    impressions, conversions, copies = intake.load(batch)
    measured = measure(config.design, impressions, conversions, on_triples=on_triples)
    measured.tally.update(copies)
    return batch.size, measured


def _fingerprint(config: Config, summary: Summary, checksum: int, totals: pl.DataFrame) -> str:
    return digest([release_settings(config), summary.impressions, summary.conversions, checksum, totals_digest(totals)])
