"""Stores each release together with its charge, before anyone can see it.

A name belongs to replays, to one stream or to one series of nightly runs. All three publish in the same steps:

1. Find. The driver checks that this is the ledger that it wrote to last, and whether the releases are there already.
2. Price. A charge past the account's cap is refused, before any noise is drawn.
3. Store. One transaction writes the releases, hidden, with their charge and the driver's own records.
4. Record. The driver's state, a checkpoint or `current.json`, takes note of that transaction.
5. Reveal. The ledger shows the releases, and the driver sends their rows to a folder or a topic.

`Ledger.stage` is steps 1 to 3, and `Ledger.reveal` is step 5. Before step 3 nothing has happened, and after it the next
run does the rest. Nobody sees a value before step 4, and after it a ledger that lacks the value fails step 1. So no
window is seen with two draws of noise unless the ledger and the state are both lost. A replay has no state to
record anything in, so its step 3 stores the release as visible.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import cache
from typing import Any, NamedTuple, Self

import polars as pl

from stream_attr.config.id_reading import ID_READING
from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.errors import LedgerError
from stream_attr.ledger import records
from stream_attr.ledger.account import CAPS, Account, charges_collection
from stream_attr.ledger.accounting import Charge, Total, costliest_epoch, extended
from stream_attr.ledger.entries import Entries, entry
from stream_attr.ledger.records import DamagedLedgerError, Release
from stream_attr.ledger.store import META, ROWS_PREFIX, Write
from stream_attr.ledger.terms import Mark, Terms

_RELEASES_PER_READ = 64
_OWNERS = {"streams": "a stream", "nights": "nightly runs of `advance`"}
# The collections that all names share. docs/upgrading.md says what each holds.
_SHARED = (META, CAPS, *_OWNERS, "counts", "guarantees", "id_readings", "marks", "outputs", "plans", "stops", "terms")


class Draft(NamedTuple):
    """Consecutive windows under one plan, which are to become one release."""

    start: int
    end: int
    terms: Terms
    # The encoded rows. Every call returns the same draw of noise.
    data: Callable[[], bytes]

    @classmethod
    def of(cls, start: int, end: int, terms: Terms, draw: Callable[[], pl.DataFrame]) -> Self:
        return cls(start, end, terms, cache(lambda: records.encode_rows(draw())))


class Ledger:
    """The releases under one configuration's name, and the charges on its account."""

    def __init__(self, config: Config) -> None:
        self._config, self.name = config, config.name
        self._releases, self._links, self._rows = (each + self.name for each in ("releases:", "terms:", ROWS_PREFIX))
        logs = (f"night_log:{self.name}", f"erasures:{self.name}")
        own = (self._releases, self._links, *logs, charges_collection(config.ledger.account))
        self.entries = Entries(config.ledger, (*_SHARED, *own))
        self._store = self.entries.store
        self.label = self._store.label
        self.account = Account(self.entries, config.ledger)
        self._terms_by_key: dict[str, Terms] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._store.close()

    def check_usable(self) -> None:
        self.entries.check_usable()

    def names(self) -> set[str]:
        """All that have released into this ledger."""
        return set(self._store.items("counts"))

    def is_new(self) -> bool:
        """Whether nothing was ever released into this ledger, under any name."""
        return not self.names()

    def count(self) -> int:
        return int((self.entries.record("counts", self.name) or {"releases": 0})["releases"])

    def releases(self, first: int = 0, stop: int | None = None) -> list[Release]:
        numbers = range(first, self.count() if stop is None else min(stop, self.count()))
        stored = self._store.get(self._releases, [str(number) for number in numbers])
        if None in stored:
            raise DamagedLedgerError(f"The ledger {self.label} has lost some releases.")
        return [records.decode_as(Release, data) for data in stored if data]

    def rows(self, releases: Sequence[Release]) -> Iterator[pl.DataFrame]:
        return map(records.decode_rows, self.encoded_rows(releases), releases)

    def encoded_rows(self, releases: Sequence[Release]) -> Iterator[bytes]:
        """Rows that the ledger has lost are empty, which fails their checksum."""
        for at in range(0, len(releases), _RELEASES_PER_READ):
            keys = [str(each.number) for each in releases[at : at + _RELEASES_PER_READ]]
            yield from (data or b"" for data in self._store.get(self._rows, keys))

    def guarantee(self, run: str) -> list[str]:
        """The guarantee with which a run started."""
        return list((self.entries.record("guarantees", run) or {"paragraphs": []})["paragraphs"])

    def charges(self) -> dict[str, Charge]:
        return self.account.charges()

    def terms(self, releases: Sequence[Release]) -> list[Terms]:
        """Each release's terms. Releases under one plan share one object."""
        links = self._store.get(self._links, [str(each.number) for each in releases])
        keys = [records.decode(link)["terms"] if link else each.run for each, link in zip(releases, links, strict=True)]
        for key, link in dict(zip(keys, links, strict=True)).items():
            if key not in self._terms_by_key:
                record = self.entries.record("terms", key)
                if link and record is None:
                    raise DamagedLedgerError(f"The ledger {self.label} has lost a release's terms.")
                self._terms_by_key[key] = Terms.decode(record) if record else self._unrecorded_terms(key)
        return [self._terms_by_key[key] for key in keys]

    def _unrecorded_terms(self, run: str) -> Terms:
        """Before terms were stored, a run had its guarantee in words and one charge, unless it was exact."""
        paragraphs = tuple(self.guarantee(run))
        if charge := self.charges().get(run):
            return Terms(charge.unit, charge.epsilon, charge.delta, False, paragraphs)
        return Terms.from_words(paragraphs, self._config.policy.unit)

    def cost(self, releases: Sequence[Release]) -> Total:
        """What these releases cost one unit together, in their costliest epoch."""
        stored, runs = self.charges(), defaultdict[str, list[Charge]](list)
        for release, terms in zip(releases, self.terms(releases), strict=True):
            if terms.exact:
                continue
            if terms.config:
                charge = terms.charge(self.name, release.start, release.end)
            else:
                epochs = stored[release.run].epochs if release.run in stored else self._config.period.epochs
                charge = Charge(self.name, terms.unit, terms.epsilon, terms.delta, release.start, release.end, epochs)
            runs[release.run] = extended(runs[release.run], charge)
        # An epoch that was charged again costs twice if rows from both sides of the loss are among these.
        again = [
            charge
            for key, charge in stored.items()
            if "!" in key and (own := runs.get(key.partition("!")[0])) and own[0].start < charge.end < own[-1].end
        ]
        start, end = min((r.start for r in releases), default=NEVER), max((r.end for r in releases), default=FOREVER)
        return costliest_epoch([*(charge for own in runs.values() for charge in own), *again], start, end)

    def marks(self) -> list[Mark]:
        return [Mark(**each) for each in (self.entries.record("marks", self.name) or {"marks": []})["marks"]]

    def marking(self, added: Sequence[Mark]) -> list[Write]:
        marks = self.marks()
        new = [each for each in added if each not in marks]
        return [entry("marks", self.name, {"marks": [asdict(each) for each in (*marks, *new)]})] if new else []

    def mark(self, mark: Mark) -> None:
        self.entries.transact(lambda: (self.marking([mark]), None))

    def stage(
        self,
        run: str,
        drafts: Sequence[Draft],
        find: Callable[[], list[Release] | None],
        alongside: Callable[[Sequence[Release], Sequence[Write]], Sequence[Write]],
        *,
        fingerprint: str = "",
        visible: bool = False,
    ) -> list[Release]:
        """Stores the drafts as the name's next releases, all or none.

        `find` raises if the driver may not go on. It returns the releases that stand in place of the drafts, because
        another process was first or because the answer to our own commit was lost, and otherwise None. `alongside`
        gets the new releases and the writes of their charge, and returns the driver's own records. Both are called
        again if anything is committed meanwhile.
        """

        def decide() -> tuple[list[Write], list[Release]]:
            if (stored := find()) is not None:
                return [], stored
            charges = self.charging(run, drafts)
            releases, writes = self.appending(run, drafts, self.count(), fingerprint=fingerprint, visible=visible)
            return [*charges, *writes, *alongside(releases, charges)], releases

        return self.entries.transact(decide)

    def reveal(self, confirm: Callable[[], None], first: int, stop: int | None = None) -> list[Release]:
        """Shows these releases, unless `confirm` raises because they are not the ones that the driver recorded."""

        def decide() -> tuple[list[Write], list[Release]]:
            confirm()
            found = self.releases(first, stop)
            return self.revealing(found), found

        return self.entries.transact(decide)

    def charging(self, run: str, drafts: Sequence[Draft], *, capped: bool = True) -> list[Write]:
        charges = [each.terms.charge(self.name, each.start, each.end) for each in drafts if not each.terms.exact]
        return self.account.charge(run, charges, capped=capped)[0] if charges else []

    def appending(
        self, run: str, drafts: Sequence[Draft], first: int, *, fingerprint: str = "", visible: bool = True
    ) -> tuple[list[Release], list[Write]]:
        """The drafts as releases from number `first` on. Their writes must be committed together with their charge."""
        releases, writes = [], []
        for number, (start, end, terms, data) in enumerate(drafts, first):
            releases.append(Release(number, run, start, end, records.checksum(data()), fingerprint, visible))
            writes += self.entries_of(releases[-1], data(), terms)
        # Terms can be large, and many releases share them.
        used = {each.terms.digest: each.terms for each in drafts}
        known = dict(zip(used, self._store.get("terms", list(used)), strict=True))
        return releases, [*writes, *(terms_entry(terms) for key, terms in used.items() if known[key] is None)]

    def entries_of(self, release: Release, data: bytes, terms: Terms) -> list[Write]:
        """All that the ledger holds of a release, but for its charge and the text of its terms."""
        return [
            self.release_entry(release),
            self.rows_entry(release, data),
            entry(self._links, str(release.number), {"terms": terms.digest}),
            entry("counts", self.name, {"releases": release.number + 1}),
        ]

    def release_entry(self, release: Release) -> Write:
        return Write(self._releases, str(release.number), release.encode())

    def rows_entry(self, release: Release, data: bytes) -> Write:
        return Write(self._rows, str(release.number), data)

    def revealing(self, releases: Sequence[Release]) -> list[Write]:
        return [self.release_entry(replace(each, visible=True)) for each in releases if not each.visible]

    def owner(self) -> str | None:
        """The collection, `streams` or `nights`, that has this name. None if it is new or belongs to replays."""
        return next((each for each in _OWNERS if self.entries.record(each, self.name)), None)

    def require_own_name(self, owners: str | None, run: str) -> None:
        """Stops if the name belongs to another way of running. `owners` is None for a replay."""
        owner = self.owner()
        if owner and owner != owners:
            raise LedgerError(f"The name {self.name!r} belongs to {_OWNERS[owner]}. Give this {run} another name.")
        if owners and not owner and self.count():
            raise LedgerError(f"The name {self.name!r} has releases from replay. Give this {run} another name.")

    def id_reading(self) -> str | None:
        """How this name's stream or replays read ids when they began, or None if it is new."""
        if stream := self.stream():
            return str(stream["settings"].get(ID_READING, ""))
        if recorded := self.entries.record("id_readings", self.name):
            return str(recorded["reading"])
        return "" if self.count() else None

    def timeline(self) -> tuple[int, Timeline] | None:
        """The recorded plans and their revision, which counts from 1."""
        record = self.entries.record("plans", self.name)
        return (record["revision"], Timeline.decode(record, self._config)) if record else None

    def planning(self, revision: int, timeline: Timeline) -> Write:
        return entry("plans", self.name, {"revision": revision, **timeline.encode()})

    def record_timeline(self, run: str, revision: int, timeline: Timeline) -> None:
        """Stores a stream's plans, unless this revision or a later one is there."""

        def decide() -> tuple[list[Write], None]:
            self.confirm_stream(run, None)
            stored = self.entries.record("plans", self.name)
            writes = [] if stored and stored["revision"] >= revision else [self.planning(revision, timeline)]
            return [*writes, *self.keeping_unrecorded_terms(run)], None

        self.entries.transact(decide)

    def keeping_unrecorded_terms(self, run: str) -> list[Write]:
        """Old releases take their terms from the run's charge, which a later plan may raise."""
        if self._store.get("terms", [run])[0] or not self.count() or self._store.get(self._links, ["0"])[0]:
            return []
        return [entry("terms", run, self._unrecorded_terms(run).encode())]

    def charge_again(self, run: str, token: str, instant: int) -> Total:
        """Pays for full budgets in the epoch of `instant`, the first one that they may be spent at."""
        return self.entries.transact(lambda: self.account.charge_again(run, token, instant))

    def stream(self) -> dict[str, Any] | None:
        return self.entries.record("streams", self.name)

    def register_stream(self, manifest: dict[str, Any], guarantee: list[str]) -> dict[str, Any]:
        """The first manifest under this name stays, and is returned."""

        def decide() -> tuple[list[Write], dict[str, Any]]:
            if existing := self.stream():
                return [], existing
            self.require_own_name("streams", "stream")
            return [entry("streams", self.name, manifest), guarantee_entry(manifest["id"], guarantee)], manifest

        return self.entries.transact(decide)

    def confirm_stream(self, run: str, last: tuple[int, str] | None) -> None:
        """Stops unless this ledger holds the stream and the release, by number and checksum, that it recorded last."""
        if (self.stream() or {}).get("id") != run:
            problem = f"does not know the stream {self.name!r}: it was emptied, or is another ledger"
        elif last and [each.checksum for each in self.releases(last[0], last[0] + 1)] != [last[1]]:
            problem = f"lacks release {last[0]} of {self.name!r}: it was restored from an old copy"
        else:
            return
        raise LedgerError(
            f"The ledger {self.label} {problem}. Releasing is stopped, since drawing noise again would spend the "
            "budget twice. Point ledger.url at the current ledger, restore its latest copy, or run "
            "`stream-attr recover`."
        )


def guarantee_entry(run: str, paragraphs: Sequence[str]) -> Write:
    return entry("guarantees", run, {"paragraphs": paragraphs})


def terms_entry(terms: Terms) -> Write:
    return entry("terms", terms.digest, terms.encode())
