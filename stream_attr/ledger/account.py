"""An account's charges and its caps.

A run's first charge is filed under the run's id and its later ones under `id#1`, `id#2` and so on. An epoch that
was charged again, because its budgets were lost, is filed under `id!token`. Nothing is ever taken off an account.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import product

from stream_attr.config.ledger import LedgerSettings
from stream_attr.core.calendar import NEVER
from stream_attr.errors import BudgetError
from stream_attr.ledger import records
from stream_attr.ledger.accounting import Charge, Total, costliest_epoch, extended
from stream_attr.ledger.entries import Entries, entry
from stream_attr.ledger.store import Write

CAPS = "accounts"
_CAP_NAMES = ("max_epsilon", "max_delta")


def charges_collection(account: str) -> str:
    return f"charges:{account}"


class Account:
    def __init__(self, entries: Entries, settings: LedgerSettings) -> None:
        self._entries, self._settings = entries, settings
        self.name = settings.account
        self.collection = charges_collection(self.name)

    def charges(self) -> dict[str, Charge]:
        stored = self._entries.store.items(self.collection)
        return {
            key: charge for key, data in stored.items() if (charge := records.decode_charge(data)).end > charge.start
        }

    def total(self, start: int, end: int) -> Total:
        return costliest_epoch(list(self.charges().values()), start, end)

    def _stored_caps(self) -> dict[str, Fraction]:
        return {name: Fraction(cap) for name, cap in (self._entries.record(CAPS, self.name) or {}).items()}

    def stored_record(self) -> list[Write]:
        """The caps as the ledger has them, if it has any."""
        return [Write(CAPS, self.name, data) for data in self._entries.store.get(CAPS, [self.name]) if data]

    def _stated_caps(self) -> dict[str, Fraction]:
        return {name: cap for name in _CAP_NAMES if (cap := getattr(self._settings, name)) is not None}

    def caps(self) -> dict[str, Fraction]:
        """A cap that the configuration states replaces the account's. One that it omits is inherited."""
        return self._stored_caps() | self._stated_caps()

    def cap_changes(self, verb: str) -> list[str]:
        """A sentence for each recorded cap that the configuration states otherwise."""
        stated = self._stated_caps()
        return [
            f"ledger.{name} = {float(stated[name]):g} {verb} the cap of {float(cap):g} on account {self.name!r}."
            for name, cap in self._stored_caps().items()
            if stated.get(name, cap) != cap
        ]

    def cap_notes(self, *, stored_now: bool = True) -> list[str]:
        """What the operator should know of the caps, before `store_caps`."""
        return self.cap_changes("replaces" if stored_now else "would replace") + [
            f"Account {self.name!r} has the cap ledger.{name} = {float(cap):g}, which this run inherits."
            for name, cap in self._stored_caps().items()
            if name not in self._stated_caps()
        ]

    def store_caps(self) -> list[str]:
        return self._entries.transact(lambda: (self._capping(self.caps()), self.cap_notes()))

    def restoring_caps(self, copy: Mapping[str, str]) -> list[Write]:
        """Nothing says whether the ledger's caps or a state's copy of them is newer, so the lower holds."""
        stored, copied = self._stored_caps(), {name: Fraction(cap) for name, cap in copy.items()}
        return self._capping(stored | {name: min(cap, stored.get(name, cap)) for name, cap in copied.items()})

    def _capping(self, caps: Mapping[str, Fraction]) -> list[Write]:
        record = {name: str(cap) for name, cap in caps.items()}
        return [] if caps == self._stored_caps() else [entry(CAPS, self.name, record)]

    def charge(self, run: str, released: Sequence[Charge], *, capped: bool = True) -> tuple[list[Write], Total]:
        """Extends the run's charges over the next windows that it releases."""
        stored = self.charges()
        keys = {key for key in stored if key.partition("#")[0] == run}
        own = sorted((stored.pop(key) for key in keys), key=lambda charge: charge.start)
        before = dict(zip(_keys(run, len(own)), own, strict=True))
        for each in released:
            own = extended(own, each)
        after = dict(zip(_keys(run, len(own)), own, strict=True))
        since = min([released[0].start, *_rises(before.values(), own)])
        total = costliest_epoch([*stored.values(), *own], since, released[-1].end)
        if capped:
            self._check_caps(total)
        # A store cannot delete, so a charge that has merged into another is left covering no time.
        merged = {key: replace(own[0], end=own[0].start) for key in keys - after.keys()}
        changed = {key: charge for key, charge in after.items() if before.get(key) != charge}
        return [self._write(key, charge) for key, charge in (changed | merged).items()], total

    def added(self, run: str, released: Sequence[Charge]) -> Fraction:
        """The most that these releases add to what the run has cost in any one epoch."""
        own = sorted((c for key, c in self.charges().items() if key.partition("#")[0] == run), key=lambda c: c.start)

        def paid(charge: Charge) -> Fraction:
            if not own or charge.unit == "conversion":
                return Fraction()
            epochs = charge.epochs
            same_epoch = epochs is None or epochs.number(own[-1].end - 1) == epochs.number(charge.end - 1)
            return own[-1].epsilon * same_epoch

        return max(Fraction(), *(each.epsilon - paid(each) for each in released))

    def charge_again(
        self, run: str, token: str, instant: int, *, capped: bool = True, pending: Mapping[str, Charge] | None = None
    ) -> tuple[list[Write], Total]:
        """Charges once more what the run has cost so far in the epoch of `instant`. A token is charged once.

        `pending` are charges that are about to be stored. The caps that a charge was held against are stored with it.
        """
        stored, key = self.charges() | dict(pending or {}), f"{run}!{token}"
        own = [each for name, each in stored.items() if name.partition("#")[0] == run and each.start <= instant]
        if key in stored or (again := _cost_so_far(own, instant)) is None:
            return [], self.total(instant, instant + 1)
        total = costliest_epoch([*stored.values(), again], instant, instant + 1)
        if not capped:
            return [self._write(key, again)], total
        self._check_caps(total)
        return [self._write(key, again), *self._capping(self.caps())], total

    def _write(self, key: str, charge: Charge) -> Write:
        return Write(self.collection, key, records.encode_charge(charge))

    def _check_caps(self, total: Total) -> None:
        if refusal := self.refusal(total):
            raise refusal

    def refusal(self, total: Total) -> BudgetError | None:
        for name, cap in self.caps().items():
            if (total.epsilon if name == "max_epsilon" else total.delta) > cap:
                spenders = "".join(f"\n  {line}" for line in total.lines())
                inherited = "" if name in self._stated_caps() else ", which the ledger keeps with the account"
                return BudgetError(
                    f"Nothing was released: it would take account {self.name!r} to {total.headline()}, "
                    f"past ledger.{name} = {float(cap):g}{inherited}. With this release, that is spent as:{spenders}\n"
                    f"Lower privacy.{name.removeprefix('max_')}, report on another epoch, or raise ledger.{name} if "
                    "you accept the cost."
                )
        return None


def _cost_so_far(own: Sequence[Charge], instant: int) -> Charge | None:
    """A conversion has no epoch, and a late copy may repeat an old one, so with that unit the whole run counts."""
    epochs = own[0].epochs if own and own[0].unit != "conversion" else None
    opens = epochs.edge(epochs.number(instant)) if epochs else NEVER
    if not (pieces := [each for each in own if each.end > opens]):
        return None
    return replace(
        pieces[0],
        epsilon=max(each.epsilon for each in pieces),
        delta=max(each.delta for each in pieces),
        start=max(opens, min(each.start for each in pieces)),
        end=min(max(each.end for each in pieces), instant + 1),
    )


def _rises(before: Iterable[Charge], after: Sequence[Charge]) -> Iterator[int]:
    """Where time that was already charged now costs more."""
    for old, new in product(before, after):
        if (new.epsilon > old.epsilon or new.delta > old.delta) and new.start < old.end and old.start < new.end:
            yield max(old.start, new.start)


def _keys(run: str, count: int) -> list[str]:
    return [f"{run}#{number}" if number else run for number in range(count)]
