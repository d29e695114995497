"""What a run costs, worked out before anything is charged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from stream_attr.errors import LedgerError
from stream_attr.ledger.accounting import Charge, Total
from stream_attr.ledger.ledger import Ledger


@dataclass(frozen=True)
class Bill:
    """What a run cost or, in a dry run, would cost."""

    # False if the rows were in the ledger already.
    drawn: bool
    # Less than the plan's ε where the epoch has been paid for.
    added: Fraction
    total: Total
    ledger: str
    new_ledger: bool
    # Why the release would be refused.
    refusal: LedgerError | None = None
    # How many epochs the windows lie in. `added` and `total` are of the costliest.
    epochs: int = 1


def settle_caps(ledger: Ledger, warn: Callable[[str], None], *, dry_run: bool) -> None:
    for note in ledger.account.cap_notes(stored_now=False) if dry_run else ledger.account.store_caps():
        warn(note)


def bill_for(ledger: Ledger, run: str, charges: Sequence[Charge]) -> Bill:
    account = ledger.account
    _, total = account.charge(run, charges, capped=False)
    first, last = charges[0], charges[-1]
    counted = first.epochs if first.unit != "conversion" else None
    epochs = counted.number(last.end - 1) - counted.number(first.start) + 1 if counted else 1
    added = account.added(run, charges)
    return Bill(True, added, total, ledger.label, ledger.is_new(), account.refusal(total), epochs)


def free_bill(ledger: Ledger, start: int, end: int) -> Bill:
    return Bill(False, Fraction(), ledger.account.total(start, end), ledger.label, ledger.is_new())
