"""Finds what is damaged in a nightly job, and carries out what `stepping.recovery_policy` allows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import NEVER, iso
from stream_attr.events.reader import Progress
from stream_attr.ledger.accounting import Total
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.store import Write
from stream_attr.ledger.terms import Mark
from stream_attr.nightly.folder import CURRENT, DamageError, open_folder, state_path
from stream_attr.nightly.journal import NIGHTS, DamagedStateError, Head, Journal, OldLedgerError
from stream_attr.nightly.night import Night
from stream_attr.nightly.night_log import NightLog
from stream_attr.nightly.published import Outputs, find_evidence, has_report, named_folders
from stream_attr.nightly.rebuilding import LogMissingError, NotRebuiltError, rebuild
from stream_attr.nightly.restoring import record_published, restore_ledger, rows_out_of_reach
from stream_attr.nightly.state import State
from stream_attr.nightly.stops import about_stop, stored_stop
from stream_attr.nightly.summary import about_withholding
from stream_attr.release.totals import merge
from stream_attr.reports.places import Place
from stream_attr.stepping.diagnosis import Diagnosis, Offer, offer, other_names_warning
from stream_attr.stepping.recovery_policy import EVENTS_LOST, Facts, ShardFacts, decide, influence_ends

_REBUILT = ShardFacts(budgets_reproduced=True, history_reproduced=True)


def is_nightly(config: Config) -> bool:
    """Also true of a name that has never run, unless it is set up for Kafka."""
    with Ledger(config) as ledger:
        if ledger.entries.record(NIGHTS, config.name):
            return True
        streams = ledger.entries.record("streams", config.name) or "kafka" in config.document
    state = state_path(config)
    return (state / CURRENT).exists() or not (streams or any(path != state for path in state.parent.glob("*")))


@contextmanager
def diagnose(
    config: Config, progress: Progress, places: Sequence[str] = (), published: Sequence[str] = ()
) -> Iterator[Diagnosis]:
    """The state is locked meanwhile, and an offer can be accepted only until then."""
    with Ledger(config) as ledger, open_folder(config) as folder:
        ledger.check_usable()
        journal = Journal(config, ledger, folder)
        reports = [*Outputs.read(ledger).folders(), *named_folders(published)]
        try:
            state = journal.load(exact=bool(journal.head and journal.head.exact))
        except OldLedgerError as error:
            found = Diagnosis(error.problem, (_restoring_ledger(journal),))
        except DamagedStateError as error:
            found = _behind_reports(journal, reports) or Diagnosis(
                " ".join([error.problem, *_doubts(journal, reports)]),
                tuple(_offers_without_state(journal, progress, places)),
            )
        else:
            found = _behind_reports(journal, reports) or Diagnosis(" ".join(_about_sound_job(journal, state)))
        yield found


def _about_sound_job(journal: Journal, state: State) -> Iterator[str]:
    name = journal.config.name
    if state.withheld_until > state.watermark:
        yield about_withholding(state.withheld_until)
    if stop := stored_stop(journal):
        yield about_stop(stop)
    if journal.head is None:
        yield f"There is nothing to recover: neither the state nor the ledger {journal.ledger.label} knows {name!r}."
    elif state.withheld_until > state.watermark:
        yield f"Apart from that, the state and the ledger of {name!r} agree."
    else:
        yield f"Nothing is damaged: the state and the ledger of {name!r} agree."


def _behind_reports(journal: Journal, reports: Sequence[Place]) -> Diagnosis | None:
    ledger, head, recorded = journal.ledger, journal.head, journal.ledger.timeline()
    if not reports or (head and head.exact) or _is_of_another_run(journal):
        return None
    timeline = recorded[1] if recorded else Timeline.begin(journal.config)
    if (
        evidence := find_evidence(ledger, journal.config, timeline, head.watermark if head else NEVER, reports)
    ) is None:
        return None
    if head is None:
        remedy = "Check ledger.url and stream.state_dir, or restore the ledger or the state from a backup."
        return Diagnosis(f"{evidence} The ledger {ledger.label} does not know this name at all.", (Offer(remedy),))
    recording = Offer(
        f"Charge the windows up to {iso(evidence.end)} as released, so that they are never drawn again. The ledger "
        "will not have their rows, so keep a copy of those reports. The budgets that they spent are lost, and "
        "`stream-attr recover` then shows the ways on from that. Later reports cannot be ruled out: name the newest "
        f"with --published DIR. {other_names_warning(ledger.account)}",
        partial(record_published, journal, head, timeline, evidence),
    )
    return Diagnosis(
        f"The ledger {ledger.label} is an old copy, and the state cannot restore it: {evidence} If you have a newer "
        "copy of the ledger or of the state, put that back instead of going on.",
        (recording,),
    )


def _own_head(journal: Journal) -> Head | None:
    with suppress(DamagedStateError):
        return journal.folder_head()
    return None


def _is_of_another_run(journal: Journal) -> bool:
    own = _own_head(journal)
    return bool(own and journal.head and own.run != journal.head.run)


def _ledger_may_be_old(journal: Journal) -> bool:
    """Whether the folder has lost the record of its newest night, which would have shown it."""
    own, head = _own_head(journal), journal.head
    return bool(head and not head.exact and (own is None or own.manifest != head.manifest))


def _doubts(journal: Journal, reports: Sequence[Place]) -> Iterator[str]:
    if not (journal.head and _ledger_may_be_old(journal)):
        return
    watermark = journal.head.watermark
    reach = f"the windows up to {iso(watermark)}" if watermark > NEVER else "no window"
    yield f"Without the state, it cannot be known whether the ledger is current. It has {reach}."
    if at_hand := [each.label for each in reports if has_report(each)]:
        yield f"The reports at hand, such as that in {at_hand[-1]}, have no later one."
    else:
        yield "No published report is at hand to compare it with."
    yield (
        "If it was restored from a backup, going on may draw published windows again and spend their budget twice. "
        "Then name the newest reports with --published DIR, or restore a newer copy."
    )


def _restoring_ledger(journal: Journal) -> Offer:
    head = journal.folder_head()
    assert head
    try:
        state = State.load(journal.folder, head.manifest)
        for copy in state.copies:
            journal.folder.verify(copy.file)
    except DamageError as error:
        return Offer(f"The state cannot restore the ledger, since {error}. Restore the ledger from a backup.")
    return Offer(
        "Restore this name's charges, plans and recent releases from the state folder, for free. "
        + rows_out_of_reach(journal, head, state)
        + other_names_warning(journal.ledger.account),
        partial(restore_ledger, journal, head, state),
    )


def _offers_without_state(journal: Journal, progress: Progress, places: Sequence[str]) -> Iterator[Offer]:
    head, recorded = journal.head, journal.ledger.timeline()
    if head is None or recorded is None:
        yield Offer("The ledger does not know this name either. Restore the ledger or the state from a backup.")
        return
    if _is_of_another_run(journal):
        yield Offer("Correct ledger.url or stream.state_dir, or move that folder away and recover again.")
        return
    timeline, account, watermark = recorded[1], journal.ledger.account, head.watermark
    blank = State(
        head.run, head.exact, head.night, watermark, history_lost_at=watermark, withheld_until=head.withheld_until
    )
    next_window = timeline.period.windows_closed(max(watermark, head.withheld_until))
    facts = Facts(timeline, head.exact, watermark, next_window, [_REBUILT])
    try:
        state = rebuild(journal, timeline, progress, places)
        done = "The state is rebuilt, and nothing was lost."
        if _ledger_may_be_old(journal):
            done = "The state is rebuilt as the ledger recorded it. That is all of it only if the ledger is current."
    except NotRebuiltError as error:
        journal.folder.discard()
        yield Offer(f"The state cannot be rebuilt from the logs: {error}.")
        salvaged = _salvage(journal, head, blank)
        state, done = salvaged or blank, "Run `advance` again, with all the logs that you still have."
        until = influence_ends(timeline, max(watermark, timeline.period.start))
        # `history_lost_at` keeps older conversions from counting when they are read again, so lost ids do no harm.
        facts = replace(
            facts,
            shards=[ShardFacts(budgets_intact=salvaged is not None)],
            incomplete=[Mark("incomplete", watermark, until, EVENTS_LOST)] if watermark > NEVER else [],
            log_missing=isinstance(error, LogMissingError),
        )
    charge = partial(account.charge_again, head.run, head.manifest)
    for option in decide(facts):
        commit = partial(_commit, journal, timeline, done=done, marks=option.marks)
        if option.recharge_at is not None:
            accept = partial(commit, blank, charge=partial(charge, option.recharge_at))
        elif option.next_window > next_window:
            accept = partial(commit, replace(blank, withheld_until=timeline.period.windows.edge(option.next_window)))
        else:
            accept = partial(commit, state)
        yield offer(facts, option, accept, account, lambda instant: charge(instant, capped=False)[1])


def _salvage(journal: Journal, head: Head, blank: State) -> State | None:
    """The budgets and what is left of the history, if the budgets are intact."""
    folder, segments = journal.folder, []
    try:
        state = State.load(folder, head.manifest)
        if state.counters:
            folder.verify(state.counters)
    except DamageError:
        return None
    for segment in state.segments:
        with suppress(DamageError):
            folder.verify(segment.file)
            segments.append(segment)
    return replace(blank, counters=state.counters, budgets=state.budgets, segments=segments)


def _commit(
    journal: Journal,
    timeline: Timeline,
    state: State,
    done: str,
    marks: Sequence[Mark],
    charge: Callable[[], tuple[list[Write], Total]] | None = None,
) -> str:
    ledger = journal.ledger
    charges = charge()[0] if charge else []
    writes = {
        (each.collection, each.key): each for each in (*journal.lasting_writes(), *ledger.marking(marks), *charges)
    }
    log = NightLog.of(Night(timeline, state, journal.folder), state.watermark, merge([])).write(
        ledger.name, state.night + 1
    )
    journal.copy_recent_releases(state, timeline)
    journal.commit(state, timeline, [], list(writes.values()), [log], check_caps=charge)
    return done
