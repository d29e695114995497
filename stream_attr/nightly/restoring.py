"""Gives an old, empty or damaged ledger what it lacks, from the state folder's copies or from published reports."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import iso
from stream_attr.errors import StateError
from stream_attr.ledger import records
from stream_attr.ledger.account import CAPS
from stream_attr.ledger.inspection import Address, Held
from stream_attr.ledger.ledger import Draft
from stream_attr.ledger.records import Release
from stream_attr.ledger.store import ROWS_PREFIX, Write
from stream_attr.ledger.terms import Mark, Terms
from stream_attr.nightly.folder import DamageError, StateFolder, state_path
from stream_attr.nightly.journal import NIGHTS, Head, Journal, changes_only_with_the_head
from stream_attr.nightly.published import Evidence
from stream_attr.nightly.state import State
from stream_attr.release.rows import ROWS
from stream_attr.reports.guarantee import state_guarantee
from stream_attr.stepping.diagnosis import restored_total
from stream_attr.stepping.recovery_policy import ROWS_LOST


def _intact_copies(config: Config, held: Held) -> dict[Address, bytes]:
    """Those in the state that the ledger's head names, if it is there."""
    folder, copies = StateFolder(state_path(config)), {}
    if head := held.get((NIGHTS, config.name)):
        with suppress(DamageError):
            for each in State.load(folder, records.decode_as(Head, head).manifest).copies:
                with suppress(DamageError):
                    copies[each.collection, each.key] = folder.get(each.file)
    return copies


def records_in_state(config: Config, held: Held) -> Iterator[Write]:
    """What the state knows that the ledger's records must be. It finds damage from before records had twins."""
    copies = _intact_copies(config, held)
    for (collection, key), value in copies.items():
        if collection == f"releases:{config.name}":
            release, rows = records.decode_as(Release, value), copies.get((ROWS_PREFIX + config.name, key), b"")
            # The copy was made while the release was hidden. Without good rows beside it, they may have been dropped.
            if held.get((collection, key)) != value and records.checksum(rows) == release.checksum:
                yield Write(collection, key, replace(release, visible=True).encode())
        elif collection == "terms" and (collection, key) in held:
            if records.decode(held[collection, key]) != records.decode(value):
                yield Write(collection, key, value)
        elif not collection.startswith(ROWS_PREFIX):
            # Caps and marks may have changed since the state was written, so those copies only fill a gap.
            current = changes_only_with_the_head(collection) or collection == f"terms:{config.name}"
            if current or (collection, key) not in held:
                yield Write(collection, key, value)


def rows_in_state(config: Config, held: Held, releases: Sequence[Release]) -> list[bytes]:
    copies = _intact_copies(config, held)
    return [rows for each in releases if (rows := copies.get((ROWS_PREFIX + config.name, str(each.number))))]


def _copied(journal: Journal, state: State, collection: str) -> list[dict[str, Any]]:
    return [records.decode(journal.folder.get(each.file)) for each in state.copies if each.collection == collection]


def _kept_releases(journal: Journal, head: Head, state: State) -> tuple[list[Release], int, int]:
    """The releases that the state has a copy of, and the number and the instant from which it has all."""
    kept = [Release(**record) for record in _copied(journal, state, f"releases:{journal.ledger.name}")]
    released = sum(record["releases"] for record in _copied(journal, state, "counts"))
    number, start = min(((each.number, each.start) for each in kept), default=(released, head.watermark))
    return kept, number, start


def rows_out_of_reach(journal: Journal, head: Head, state: State) -> str:
    """A sentence and a space, if restoring would leave any rows lost."""
    _, kept_from, kept_since = _kept_releases(journal, head, state)
    if journal.ledger.count() >= kept_from:
        return ""
    return f"Rows from before {iso(kept_since)} that the ledger lacks stay LOST: only a backup of it has them. "


def _require_unchanged(journal: Journal) -> None:
    if journal.ledger_head() != journal.head:
        raise StateError("The ledger has changed meanwhile. Run `stream-attr recover` again.")


def restore_ledger(journal: Journal, head: Head, state: State) -> str:
    ledger = journal.ledger
    copies = [Write(each.collection, each.key, journal.folder.get(each.file)) for each in state.copies]
    kept, kept_from, kept_since = _kept_releases(journal, head, state)
    start = Timeline.decode(_copied(journal, state, "plans")[0], journal.config).period.start

    def decide() -> tuple[list[Write], list[Mark]]:
        _require_unchanged(journal)
        ledger.require_own_name(NIGHTS, "nightly job")
        count, empty, lost = ledger.count(), list[Write](), []
        if count < kept_from:
            # The state has no copy of these any more. They keep their numbers, and are never drawn again.
            since = ledger.releases(count - 1)[0].end if count else start
            blank = Draft.of(since, since, Terms.of(journal.config, (), exact=True), ROWS.to_frame)
            _, empty = ledger.appending(head.run, [blank] * (kept_from - count), count)
            lost.append(Mark("withheld", since, kept_since, ROWS_LOST))
        lacking = [each for each in copies if each.collection != CAPS]
        for caps in _copied(journal, state, CAPS):
            lacking += ledger.account.restoring_caps(caps)
        return [*empty, *lacking, *ledger.revealing(kept), journal.heading(replace(head, delivered=True))], lost

    for mark in ledger.entries.transact(decide):
        ledger.mark(mark)
    return restored_total(ledger.account, max(head.watermark - 1, start))


def record_published(journal: Journal, head: Head, timeline: Timeline, evidence: Evidence) -> str:
    """Charges the windows up to the last published one, and moves the head past them.

    Their budgets were spent by nights that left no record. So the new head names no state and has no night log, and
    the next recovery finds the budgets lost.
    """
    ledger, period = journal.ledger, timeline.period
    first = period.windows_closed(max(head.watermark, min(head.withheld_until, evidence.start)))
    windows = range(first, period.windows.number(min(evidence.end, period.end) - 1) + 1)

    def blank(plan: Config, some: range) -> Draft:
        terms = Terms.of(plan, state_guarantee(plan, exact=False), exact=False)
        return Draft.of(period.windows.edge(some.start), period.window_end(some.stop - 1), terms, ROWS.to_frame)

    # The lost nights may have changed to the plan that the configuration has now, so the greater cost is charged.
    drafts = [
        blank(journal.config if journal.config.total_epsilon > plan.total_epsilon else plan, some)
        for plan, some in timeline.spans(windows)
    ]
    start, end = drafts[0].start, drafts[-1].end

    def decide() -> tuple[list[Write], None]:
        _require_unchanged(journal)
        releases, writes = ledger.appending(head.run, drafts, ledger.count())
        moved = replace(head, night=head.night + 1, watermark=end, manifest=secrets.token_hex(16), counters="")
        return [
            *ledger.charging(head.run, drafts, capped=False),
            *ledger.revealing(ledger.releases(head.delivery)),
            *writes,
            *ledger.marking([Mark("withheld", start, end, ROWS_LOST)]),
            journal.heading(replace(moved, delivery=releases[-1].number + 1, delivered=True)),
        ], None

    ledger.entries.transact(decide)
    return (
        f"{restored_total(ledger.account, end - 1)}\nRun `stream-attr recover` again, for the ways on from {iso(end)}."
    )
