"""The work of one night on the state: take in new rows, attribute up to a window edge, and forget what has expired.

A nightly run stops only at window edges, so every window that it has summed into is complete.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.core.columns import Kind
from stream_attr.errors import InputError
from stream_attr.events.reader import Log, Progress, read_logs
from stream_attr.ledger.erasures import NO_ERASURES, Erasures
from stream_attr.nightly.counters import CounterStore
from stream_attr.nightly.finding_logs import head_digest
from stream_attr.nightly.folder import StateFolder
from stream_attr.nightly.history import StoredHistory, reader_schemas
from stream_attr.nightly.intake import NightlyIntake
from stream_attr.nightly.known_files import is_new, log_key, must_read, reading_of, reads_values
from stream_attr.nightly.segments import SegmentReader
from stream_attr.nightly.state import KnownFile, Reading, State
from stream_attr.release.clipping import Clipping
from stream_attr.release.measure import TripleSink
from stream_attr.release.totals import merge
from stream_attr.runs.findings import Findings
from stream_attr.runs.reading import read_checked
from stream_attr.runs.rejected import RejectedRows
from stream_attr.stepping.counters import FIRST_KEY
from stream_attr.stepping.cursor import Cursor
from stream_attr.stepping.expiry import held_budgets, history_needed
from stream_attr.stepping.step import History, Step, StepLimits, take_step

_LIMITS = StepLimits(events=500_000, expired_keys=FOREVER, skip_spent=False)


def steps_until(
    timeline: Timeline, store: CounterStore, history: History, first: int, until: int, on_triples: TripleSink | None
) -> Iterator[Step]:
    """Attributes the conversions from `first` to `until`, and keeps the budgets that they spend in `store`."""
    cursor, held = Cursor(first, 0), held_budgets(timeline)
    while cursor.time < until:
        step = take_step(timeline, store, history, cursor, until, FIRST_KEY, _LIMITS, on_triples)
        cursor = step.following
        store.apply(step.changes, step.sweep.edge, held if held.until > cursor.time else None)
        yield step


@dataclass
class Night:
    """It changes `state` in memory and writes new files. Nothing lasts until the journal commits it."""

    timeline: Timeline
    state: State
    folder: StateFolder
    progress: Progress = lambda stage, done, rows: None
    erasures: Erasures = NO_ERASURES
    tally: Counter[str] = field(default_factory=Counter)
    undeclared: Counter[str] = field(default_factory=Counter)
    clipped: Clipping = field(default_factory=Clipping)
    # By the first window of their plan, the positions of the queries that have counted anything.
    counted: dict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    findings: Findings = field(default_factory=Findings)
    # The logs that were read, those of them that are new or have changed, and the time of their newest event.
    read: Sequence[Log] = ()
    fresh: Sequence[Log] = ()
    newest: int = NEVER
    # The kinds of which a file has come or changed its size. A file that was only touched is no export.
    exported: set[Kind] = field(default_factory=set)
    # The size and the `head_digest` of each log that was read, by which a rebuild finds it.
    sizes: list[int] = field(default_factory=list)
    heads: list[str] = field(default_factory=list)
    widened: bool = False

    def take_in(
        self,
        logs: Sequence[Log],
        until: int,
        rejected: RejectedRows,
        memory: int,
        *,
        widened: bool,
        as_formerly: bool = False,
    ) -> None:
        """`widened` says that the plan needs more of each row than before, which waiting events may then take."""
        state, self.widened = self.state, widened
        reading = reading_of(self.timeline, as_formerly=as_formerly)
        self._check_mapping(logs, reading, until, memory)
        self.read = [log for log in logs if must_read(log, self._known(log), reading)]
        self.fresh = [log for log in self.read if is_new(log, self._known(log))]
        resized = (log for log in self.fresh if not (known := self._known(log)) or known.size != log.source.size)
        self.exported = {kind for log in resized for kind in log.kinds}
        self.sizes = [log.source.size for log in self.read]
        self.heads = [head_digest(log.source, log.source.size) for log in self.read]
        self.tally["skipped_files"], state.valued = len(logs) - len(self.read), reads_values(self.timeline)
        if not self.read:
            return
        intake = NightlyIntake(
            self.timeline, state, self.folder, self.erasures, until, memory, refresh=widened, as_formerly=as_formerly
        )
        self.findings = read_checked(self.timeline.latest, self.read, intake, rejected, self.progress)
        intake.store()
        self.tally.update(self.findings.tally + intake.tally)
        self.newest = intake.newest
        state.files |= {
            key: KnownFile(str(log.source.stamp), reading, intake.newest, log.source.size)
            for log in self.read
            if (key := log_key(log))
        }

    def _known(self, log: Log) -> KnownFile | None:
        return self.state.files.get(log_key(log) or "")

    def _check_mapping(self, logs: Sequence[Log], reading: Reading, until: int, memory: int) -> None:
        """A row without an id is known only by its content, so under another mapping it could count twice."""
        remapped = [log for log in logs if (known := self._known(log)) and known.reading.mapping != reading.mapping]
        if not remapped:
            return
        trial = NightlyIntake(self.timeline, replace(self.state), self.folder, self.erasures, until, memory)
        for _, chunk in read_logs(remapped, trial.preparer(conversions_complete=False)):
            for batch in chunk.batches:
                trial.add(batch)
        trial.store()
        if count := trial.tally["new_without_id"]:
            raise InputError(
                f"[input] has changed, and files that were read before, such as {remapped[0].source.label}, now give "
                f"{count:,} rows that are not known. They have no id, so they may have been counted already. Nothing "
                "was charged or released. Run once more with the old [input], to take in any rows that are really "
                "new. If this comes again, move those files out of the folders."
            )

    @property
    def history(self) -> StoredHistory:
        reader = SegmentReader(self.folder, reader_schemas(self.timeline))
        return StoredHistory(self.timeline, reader, self.state.segments)

    def attribute(self, until: int, on_triples: TripleSink | None = None) -> pl.DataFrame:
        """The exact totals of the windows from the watermark to `until`."""
        state, history = self.state, self.history
        store = CounterStore.open(self.folder, state.counters)
        start = max(state.watermark, self.timeline.period.start)
        first, totals = max(state.watermark, min(state.withheld_until, until)), []
        for step in steps_until(self.timeline, store, history, first, until, on_triples):
            totals.append(step.closed_totals)
            self.tally.update(step.tally)
            self.undeclared.update(step.undeclared)
            self.clipped.update(step.clipped)
            done = max(step.following.time - start, 0) / max(until - start, 1)
            self.progress("Attributing", done, self.tally["read"])
        state.watermark = until
        state.keep(self.folder, store)
        merged = merge(totals)
        since = self.timeline.period.windows_closed(self.timeline.at(until - 1).since)
        self.counted[since].update(merged.filter(pl.col("window") >= since)["query"].unique().to_list())
        return merged

    def committed(self) -> None:
        """A later commit of the same run reads nothing."""
        self.read, self.sizes, self.heads, self.newest, self.widened = (), [], [], NEVER, False

    def forget(self, logs: Sequence[Log]) -> None:
        state, listed = self.state, set(map(log_key, logs))
        ended = state.watermark >= self.timeline.period.end
        oldest = FOREVER if ended else history_needed(self.timeline, state.watermark)
        state.segments = [each for each in state.segments if each.newest >= oldest]
        state.files = {key: known for key, known in state.files.items() if key in listed or known.newest >= oldest}
