"""A nightly run: take in what is new, and release the windows that have ended."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import polars as pl

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import FOREVER, NEVER, Period
from stream_attr.errors import InputError
from stream_attr.events.reader import open_logs
from stream_attr.ledger import records
from stream_attr.ledger.erasures import Erasures
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.records import Release
from stream_attr.ledger.terms import Terms
from stream_attr.nightly.completeness import check_events, check_over, gap_notes, unfinished_notes
from stream_attr.nightly.folder import open_folder
from stream_attr.nightly.journal import Drawn, Journal
from stream_attr.nightly.known_files import reads_values
from stream_attr.nightly.night import Night
from stream_attr.nightly.night_log import NightLog
from stream_attr.nightly.published import check_published
from stream_attr.nightly.state import State
from stream_attr.nightly.stops import check_not_stopped, sticking
from stream_attr.nightly.summary import night_summary
from stream_attr.release.rows import MAX_CELLS, ROWS
from stream_attr.release.totals import merge
from stream_attr.reports.folder import write_reports
from stream_attr.reports.guarantee import state_guarantee
from stream_attr.reports.released import History
from stream_attr.runs.billing import Bill, bill_for, free_bill, settle_caps
from stream_attr.runs.options import Given, Options, Outcome, check_request
from stream_attr.runs.outputs import check_outputs, rejected_rows, triples_file
from stream_attr.stepping.changes import plan_change, without_spent_plans
from stream_attr.stepping.expiry import history_needed

# A reader fetches and checks a release whole, however few of its rows it wants.
_CELLS_IN_A_RELEASE, _CELLS_IN_A_COMMIT = 50_000, 250_000


@dataclass(frozen=True)
class Advanced(Outcome):
    # The start and the end of the windows in `rows` or, in a dry run, of those that would be released.
    span: tuple[int, int] | None


@dataclass(frozen=True)
class _Due:
    """Windows to release under one plan."""

    windows: range
    start: int
    end: int
    terms: Terms
    cells: int


def run_advance(config: Config, given: Given, until: int | None, options: Options) -> Advanced:
    check_request(config, given, options)
    with ExitStack() as stack:
        ledger = stack.enter_context(Ledger(config))
        ledger.check_usable()
        folder = stack.enter_context(open_folder(config, rehearsal=options.dry_run))
        journal = Journal(config, ledger, folder)
        state = journal.load(exact=options.exact)
        if not options.dry_run:
            journal.settle(state)
        revision, recorded = ledger.timeline() or (0, None)
        timeline = _plans(config, recorded, state.watermark, options)
        before, edge = state.watermark, _last_edge(config, timeline.period, until)
        due = _due(timeline, max(before, state.withheld_until), edge, exact=options.exact)
        check_not_stopped(journal, timeline, options)
        if due and not options.simulate:
            check_over(edge, _now())
        with sticking(journal, timeline, options, listing=True):
            logs = stack.enter_context(open_logs(timeline.reading, given))
        check_outputs(config, logs, options)
        if not options.exact:
            check_published(ledger, config, timeline, before, options.out)
        bill = None if options.exact else _bill(journal, state.run, due, max(edge - 1, timeline.period.start), options)

        night = Night(
            timeline, state, folder, options.progress, Erasures.read(ledger, history_needed(timeline, before))
        )
        passed_over = edge >= max(before, NEVER + 1) and min(before, edge - 1) < state.withheld_until
        withheld = state.withheld_until if passed_over else None
        with sticking(journal, timeline, options), rejected_rows(options) as rejected:
            if before < timeline.period.end:
                widened = recorded is not None and _reads_more(timeline, recorded, state)
                until = max(before, edge, timeline.period.start)
                night.take_in(logs, until, rejected, options.memory, widened=widened)
            now = FOREVER if options.simulate else options.now or _now()
            state.exported |= dict.fromkeys(night.exported, now)
            for note in unfinished_notes(night.fresh):
                options.warn(note)
            if due and not options.allow_empty:
                check_events(night, due[0].start, edge)
                for note in gap_notes(night, due[0].start, edge):
                    options.warn(note)
        plans = [] if timeline is recorded else [ledger.planning(revision + 1, timeline)]
        with (
            sticking(journal, timeline, options),
            triples_file(options.triples if edge > before else None) as on_triples,
        ):
            for stop, releasing in _commits(due, edge):
                start = state.watermark
                totals = night.attribute(stop, on_triples) if stop > start else merge([])
                summary = night_summary(night, rejected.counts, before)
                if not options.dry_run and (night.read or stop > start or plans):
                    night.forget(logs)
                    log = NightLog.of(night, start, totals).write(config.name, state.night + 1)
                    journal.commit(state, timeline, [_draw(each, totals) for each in releasing], plans, [log])
                    night.committed()
                    plans = []
        if options.dry_run:
            span = (due[0].start, edge) if due else None
            return Advanced(None, summary, rejected.lines(), bill, span, withheld_until=withheld)
        releases = journal.delivery_through(edge)
        if options.out:
            write_reports(options.out, History(ledger, config, releases))
        rows = _newest_rows(ledger, releases, options.most_rows)
        journal.mark_delivered(releases, options.out)
        span = (releases[0].start, releases[-1].end) if releases else None
        return Advanced(rows, summary, rejected.lines(), bill, span, withheld_until=withheld)


def _commits(due: Sequence[_Due], edge: int) -> Iterator[tuple[int, list[_Due]]]:
    """The end and the releases of each commit. Catching up commits as it goes, so that memory stays bounded."""
    pending: list[_Due] = []
    for each in due:
        if pending and sum(some.cells for some in pending) + each.cells > _CELLS_IN_A_COMMIT:
            yield each.start, pending
            pending = []
        pending.append(each)
    yield edge, pending


def _newest_rows(ledger: Ledger, releases: Sequence[Release], most: int) -> pl.DataFrame:
    """The rows of whole releases, from the last one back until there are `most`."""
    parts: list[pl.DataFrame] = []
    for release in reversed(releases):
        if sum(part.height for part in parts) < most:
            parts = [*ledger.rows([release]), *parts]
    return pl.concat([ROWS.to_frame(), *parts])


def _reads_more(timeline: Timeline, recorded: Timeline, state: State) -> bool:
    return recorded.columns != timeline.columns or (reads_values(timeline) and not state.valued)


def _plans(config: Config, recorded: Timeline | None, watermark: int, options: Options) -> Timeline:
    """The recorded timeline itself, unless the configuration changes it."""
    if recorded is None:
        return Timeline.begin(config)
    change = plan_change(recorded, config, watermark, exact=options.exact)
    if change is None:
        return recorded
    for note in change.notes:
        options.warn(note)
    return without_spent_plans(change.timeline, watermark)


def _now() -> int:
    return time.time_ns() // 1000


def _last_edge(config: Config, period: Period, until: int | None) -> int:
    closed = period.windows_closed(_now() - config.stream.allowed_lateness if until is None else until)
    return period.window_end(closed - 1) if closed else NEVER


def _due(timeline: Timeline, start: int, end: int, *, exact: bool) -> list[_Due]:
    period = timeline.period
    windows = range(period.windows_closed(start), period.windows_closed(end))
    spans = list(timeline.spans(windows))
    if (cells := sum(len(some) * plan.design.cells_per_window for plan, some in spans)) > MAX_CELLS:
        raise InputError(
            f"{len(windows):,} windows make {cells:,} cells, over the limit of {MAX_CELLS:,} for one run. Catch up in "
            "several runs, with an earlier --until first."
        )
    due = []
    for plan, span in spans:
        terms, cells = Terms.of(plan, state_guarantee(plan, exact=exact), exact=exact), plan.design.cells_per_window
        step = max(_CELLS_IN_A_RELEASE // max(cells, 1), 1)
        for some in (span[first : first + step] for first in range(0, len(span), step)):
            edges = period.windows.edge(some.start), period.window_end(some.stop - 1)
            due.append(_Due(some, *edges, terms, cells * len(some)))
    return due


def _bill(journal: Journal, run: str, due: Sequence[_Due], last: int, options: Options) -> Bill:
    """Refuses a release past the cap before the logs are read."""
    ledger = journal.ledger
    settle_caps(ledger, options.warn, dry_run=options.dry_run)
    if not due:
        return free_bill(ledger, last, last + 1)
    bill = bill_for(ledger, run, [each.terms.charge(ledger.name, each.start, each.end) for each in due])
    if bill.refusal and not options.dry_run:
        # The cap may be full because a run from another state folder has just paid for these very windows.
        journal.require_unchanged()
        raise bill.refusal
    return bill


def _draw(due: _Due, totals: pl.DataFrame) -> Drawn:
    assert due.terms.config
    own = totals.filter(pl.col("window").is_between(due.windows.start, due.windows.stop - 1))
    rows = due.terms.config.design.draw(due.windows, own, exact=due.terms.exact)
    return Drawn(due.start, due.end, due.terms, records.encode_rows(rows))
