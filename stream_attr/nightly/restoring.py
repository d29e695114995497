"""Gives an old or empty ledger what it lacks, from the copies in the state folder."""

from dataclasses import replace
from typing import Any

from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import iso
from stream_attr.errors import StateError
from stream_attr.ledger import records
from stream_attr.ledger.account import CAPS
from stream_attr.ledger.ledger import Draft
from stream_attr.ledger.records import Release
from stream_attr.ledger.store import Write
from stream_attr.ledger.terms import Mark, Terms
from stream_attr.nightly.journal import NIGHTS, Head, Journal
from stream_attr.nightly.state import State
from stream_attr.release.rows import ROWS
from stream_attr.stepping.diagnosis import restored_total
from stream_attr.stepping.recovery_policy import ROWS_LOST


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


def restore_ledger(journal: Journal, head: Head, state: State) -> str:
    ledger = journal.ledger
    copies = [Write(each.collection, each.key, journal.folder.get(each.file)) for each in state.copies]
    kept, kept_from, kept_since = _kept_releases(journal, head, state)
    start = Timeline.decode(_copied(journal, state, "plans")[0], journal.config).period.start

    def decide() -> tuple[list[Write], list[Mark]]:
        if journal.ledger_head() != journal.head:
            raise StateError("The ledger has changed meanwhile. Run `stream-attr recover` again.")
        ledger.require_own_name(NIGHTS, "nightly job")
        count, empty, lost = ledger.count(), list[Write](), []
        if count < kept_from:
            # The state has no copy of these any more. They keep their numbers, and are never drawn again.
            since = ledger.releases(count - 1)[0].end if count else start
            blank = Draft.of(since, since, Terms.of(journal.config, (), exact=True), ROWS.to_frame)
            _, empty = ledger.appending(head.run, [blank] * (kept_from - count), count)
            lost.append(Mark("withheld", since, kept_since, ROWS_LOST))
        # Caps that the ledger has may be newer than the state's copy.
        lacking = [each for each in copies if each.collection != CAPS or not ledger.entries.record(CAPS, each.key)]
        return [*empty, *lacking, *ledger.revealing(kept), journal.heading(replace(head, delivered=True))], lost

    for mark in ledger.entries.transact(decide):
        ledger.mark(mark)
    ledger.account.store_caps()
    return restored_total(ledger.account, max(head.watermark - 1, start))
