"""Keeps the state folder and the ledger in step, so that losing either is noticed.

A night follows the steps in `ledger/ledger.py`. Its state is first written to new files beside the old ones. The
transaction that stores its releases also stores a `Head`, which names those files by checksum. The folder's
`current.json` then records that head, the releases are revealed, and the old files go.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.errors import ConfigError, StateError
from stream_attr.events.reader import in_parallel
from stream_attr.ledger.checked_store import place
from stream_attr.ledger.entries import entry
from stream_attr.ledger.erasures import erasures_collection
from stream_attr.ledger.ledger import Draft, Ledger, terms_entry
from stream_attr.ledger.records import DamagedLedgerError, Release, decode_as
from stream_attr.ledger.store import Write
from stream_attr.ledger.terms import Terms
from stream_attr.nightly.folder import DamageError, StateFolder, checksum
from stream_attr.nightly.published import Outputs
from stream_attr.nightly.state import LedgerCopy, State, decode_record, encode_record, manifest_file
from stream_attr.reports.places import Out
from stream_attr.stepping.expiry import history_needed

NIGHTS = "nights"


@dataclass(frozen=True)
class Head:
    """What the ledger knows of the newest night. `current.json` holds the same."""

    run: str
    exact: bool
    night: int
    watermark: int
    manifest: str
    # The checksum of the budgets and open sums, which a rebuilt state must match.
    counters: str
    withheld_until: int
    # The first release of the newest delivery: the releases that one --out folder gets.
    delivery: int
    delivered: bool


class Drawn(NamedTuple):
    start: int
    end: int
    terms: Terms
    data: bytes

    def draft(self) -> Draft:
        return Draft(self.start, self.end, self.terms, lambda: self.data)


class _RecoverableError(StateError):
    def __init__(self, problem: str, advice: str) -> None:
        super().__init__(f"{problem} Nothing was released, since {advice}, or run `stream-attr recover`.")
        self.problem = problem


class OldLedgerError(_RecoverableError):
    """The state folder has recorded a night that the ledger lacks."""


class DamagedStateError(_RecoverableError):
    """The state that the ledger points to is missing, old or corrupt."""


def changes_only_with_the_head(collection: str) -> bool:
    """Whether the state's copies from this collection are always current."""
    return collection in ("plans", "counts") or collection.startswith("charges:")


class Journal:
    def __init__(self, config: Config, ledger: Ledger, folder: StateFolder) -> None:
        self.config, self.ledger, self.folder = config, ledger, folder
        self.head = self.ledger_head()

    def ledger_head(self) -> Head | None:
        (data,) = self.ledger.entries.store.get(NIGHTS, [self.config.name])
        return decode_as(Head, data) if data else None

    def folder_head(self) -> Head | None:
        data = self.folder.current()
        try:
            return None if data is None else Head(**decode_record(data))
        except (ValueError, TypeError, KeyError, AttributeError):
            raise self._damaged("its file current.json is corrupt") from None

    def _damaged(self, problem: str) -> DamagedStateError:
        used = Outputs.read(self.ledger).state
        elsewhere = (
            f" Its last run used the folder {used}." if used not in ("", str(self.folder.path.resolve())) else ""
        )
        return DamagedStateError(
            f"The state of {self.config.name!r} in {self.folder.path} cannot be used: {problem}.{elsewhere}",
            "going on could spend budgets twice. Check stream.state_dir",
        )

    def load(self, *, exact: bool) -> State:
        """The state to go on from, with every file checked, or a first one."""
        self.ledger.require_own_name(NIGHTS, "nightly job")
        self.check_ledger()
        if self.head is None:
            return State(secrets.token_hex(16), exact)
        if self.head.exact != exact:
            raise ConfigError(
                f"{self.config.name!r} is {'exact' if self.head.exact else 'private'} for life. Run it "
                f"{'with' if self.head.exact else 'without'} --exact."
            )
        try:
            state = State.load(self.folder, self.head.manifest)
        except DamageError as error:
            own = self.folder_head()
            old = own and own.night < self.head.night
            raise self._damaged("it is an old copy" if old else str(error) if own else "it is missing") from None
        try:
            list(in_parallel(self.folder.verify, list(state.stored_files())))
        except DamageError as error:
            raise self._damaged(str(error)) from None
        self._check_copied_records(state)
        return state

    def _check_copied_records(self, state: State) -> None:
        """The ledger cannot itself notice damage from before its records had twins, or the loss of both."""
        for copy in state.copies:
            if changes_only_with_the_head(copy.collection):
                (value,) = self.ledger.entries.store.get(copy.collection, [copy.key])
                if checksum(value or b"") != copy.file.checksum:
                    self.require_unchanged()
                    where = place(copy.collection, copy.key)
                    raise DamagedLedgerError(f"The ledger {self.ledger.label} has a damaged record: {where}.")

    def check_ledger(self) -> None:
        own, head = self.folder_head(), self.head
        if own is None or (head and head.run == own.run and (head.night > own.night or head.manifest == own.manifest)):
            return
        if head is None:
            problem = f"does not know {self.config.name!r}: it was emptied, or is another ledger"
        elif head.run == own.run and head.night < own.night:
            problem = f"lacks the newest runs of {self.config.name!r}: it was restored from an old copy"
        else:
            raise self._damaged(f"it belongs to other runs than those in the ledger {self.ledger.label}")
        raise OldLedgerError(
            f"The ledger {self.ledger.label} {problem}.",
            "drawing noise again would spend the budget twice. Point ledger.url at the current ledger",
        )

    def commit(
        self,
        state: State,
        timeline: Timeline,
        drawn: Sequence[Drawn],
        writes: Sequence[Write],
        log: Sequence[Write],
        *,
        check_caps: Callable[[], object] | None = None,
    ) -> None:
        """Stores the state with its releases and the other `writes`. The state keeps a copy of all but the `log`."""
        ledger, before = self.ledger, self.head
        # Releases that never reached an --out folder go into the next one.
        delivery = before.delivery if before and not (before.delivered and drawn) else ledger.count()
        delivered = not drawn and (before is None or before.delivered)
        head: Head | None = None

        def find() -> list[Release] | None:
            if head and self.ledger_head() == head:
                return []
            self.require_unchanged()
            ledger.require_own_name(NIGHTS, "nightly job")
            if check_caps:
                check_caps()
            return None

        def alongside(releases: Sequence[Release], charges: Sequence[Write]) -> list[Write]:
            nonlocal head
            # While the ledger's head stays, so do this name's releases and charges, and the state is saved only once.
            if head is None:
                ends = dict.fromkeys([*ledger.account.stored_record(), *writes, *charges], FOREVER)
                for release, each in zip(releases, drawn, strict=True):
                    ends |= self._ends(release, each.data, each.terms)
                self._keep_copies(state, ends, history_needed(timeline, state.watermark))
                head = self._save(state, delivery, delivered=delivered)
            return [*writes, *log, self.heading(head)]

        ledger.stage(state.run, [each.draft() for each in drawn], find, alongside, fingerprint=str(delivery))
        self.head = head
        self.settle(state)

    def _save(self, state: State, delivery: int, *, delivered: bool) -> Head:
        state.night += 1
        counters = state.counters.checksum if state.counters else ""
        manifest = state.save(self.folder).checksum
        self.folder.sync()
        return Head(
            state.run,
            state.exact,
            state.night,
            state.watermark,
            manifest,
            counters,
            state.withheld_until,
            delivery,
            delivered,
        )

    def require_unchanged(self) -> None:
        if self.ledger_head() != self.head:
            raise StateError(
                f"Another run of {self.ledger.name!r} has just gone on from another state folder, so this one has "
                "stopped. Give all runs of one name the same stream.state_dir."
            )

    def heading(self, head: Head) -> Write:
        return entry(NIGHTS, self.ledger.name, asdict(head))

    def lasting_writes(self) -> list[Write]:
        """What the ledger holds of this name and a state keeps a copy of for good."""
        assert self.head
        ledger, store = self.ledger, self.ledger.entries.store
        charges = ledger.account.collection
        writes = [
            Write(charges, key, value) for key, value in store.items(charges).items() if key.startswith(self.head.run)
        ]
        erasures = erasures_collection(ledger)
        writes += [Write(erasures, key, value) for key, value in store.items(erasures).items()]
        for collection in ("plans", "marks", "counts"):
            writes += [Write(collection, ledger.name, value) for value in store.get(collection, [ledger.name]) if value]
        return writes

    def copy_recent_releases(self, state: State, timeline: Timeline) -> None:
        """A state that was recovered must be able to restore the ledger, as the lost one was."""
        ledger, oldest = self.ledger, history_needed(timeline, state.watermark)
        releases = [each for each in ledger.releases() if each.start < each.end]
        recent = [each for each in releases if each.end > oldest] or releases[-1:]
        ends: dict[Write, int] = {}
        for release, data, terms in zip(recent, ledger.encoded_rows(recent), ledger.terms(recent), strict=True):
            ends |= self._ends(release, data, terms)
        self._keep_copies(state, ends, oldest)

    def _ends(self, release: Release, data: bytes, terms: Terms) -> dict[Write, int]:
        """The state's copies of a release expire with the history of its last window."""
        return dict.fromkeys([*self.ledger.entries_of(release, data, terms), terms_entry(terms)], release.end)

    def _keep_copies(self, state: State, ends: dict[Write, int], oldest: int) -> None:
        copies = {(each.collection, each.key): each for each in state.copies}
        for (collection, key, value), end in ends.items():
            # Terms never change, and many releases share them.
            known = copies.get((collection, key)) if collection == "terms" else None
            copies[collection, key] = LedgerCopy(
                collection, key, known.file if known else self.folder.put("ledger", value), end
            )
        newest = max((each.end for each in copies.values() if each.end < FOREVER), default=NEVER)
        state.copies = [each for each in copies.values() if each.end > oldest or each.end == newest]

    def settle(self, state: State) -> None:
        """Records the ledger's head in the folder, and reveals its releases. It can be repeated."""
        if self.head is None:
            self.folder.keep_only(())
            return
        first, current = self.head.delivery, encode_record(asdict(replace(self.head, delivered=False)))
        if self.folder.current() != current:
            self.folder.set_current(current)
        self.ledger.reveal(self.require_unchanged, first)
        self.folder.keep_only({manifest_file(self.head.manifest).name, *(each.name for each in state.stored_files())})

    def delivery_through(self, edge: int) -> list[Release]:
        """The releases that went out together with the window that ends at `edge`."""
        if self.head is None:
            return []
        newest = self.ledger.releases(self.head.delivery)
        releases = newest if newest and newest[0].start < edge else self.ledger.releases()
        same = [each.fingerprint for each in releases if each.fingerprint and each.start < edge <= each.end]
        return [each for each in releases if each.fingerprint in same]

    def mark_delivered(self, releases: Sequence[Release], out: Out | None) -> None:
        """Also remembers where the run wrote, since its reports can one day show that the ledger is old."""
        before = self.head
        if before is None:
            return
        delivered = before.delivered or bool(releases and releases[0].number == before.delivery)
        self.head = head = replace(before, delivered=delivered)

        def decide() -> tuple[list[Write], None]:
            known = Outputs.read(self.ledger)
            outputs = known.after(self.folder.path, out)
            writes = [] if outputs == known else [outputs.write(self.ledger.name)]
            if head != before and self.ledger_head() == before:
                writes.append(self.heading(head))
            return writes, None

        self.ledger.entries.transact(decide)
