"""What `recover` tells the operator of a stream or a nightly job, and which offer each of its flags accepts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

from stream_attr.core.calendar import FOREVER, iso
from stream_attr.errors import StateError
from stream_attr.ledger.account import Account
from stream_attr.ledger.accounting import Total
from stream_attr.ledger.terms import Mark
from stream_attr.stepping.recovery_policy import Facts, Option

Flag = Literal["--yes", "--withhold", "--charge-again"]


@dataclass(frozen=True)
class Offer:
    """A way on, in words."""

    description: str
    # Carries the offer out, and says what was done. None if it is closed, for the reason that the description gives.
    accept: Callable[[], str] | None = None
    flag: Flag = "--yes"

    def __str__(self) -> str:
        return f"With {self.flag}: {self.description}" if self.accept else self.description


@dataclass(frozen=True)
class Diagnosis:
    # What is damaged, or that nothing is.
    summary: str
    # The one that loses least comes first. There are none if nothing is damaged.
    offers: tuple[Offer, ...] = ()

    def chosen(self, *, withhold: bool, charge_again: bool) -> Callable[[], str]:
        """The action that the flags ask for. Every flag includes --yes."""
        paid = [offer for offer in self.offers if offer.flag == "--charge-again"]
        # Whoever asks to pay is not given withheld reports instead, if the cap refuses.
        wanted = paid if paid and charge_again else [offer for offer in self.offers if offer not in paid]
        for offer in wanted:
            if offer.accept and (withhold or offer.flag != "--withhold"):
                return offer.accept
        if wanted is paid:
            raise StateError("There is no way on within the cap. Nothing was changed.")
        if any(offer.flag == "--withhold" for offer in wanted):
            raise StateError(
                "A log is missing or unreadable, so nothing was changed. Put it back and run this again, which may "
                "lose nothing. If it is gone for good, accept the loss with --withhold."
            )
        raise StateError("There is no free way on. Nothing was changed.")


def offer(
    facts: Facts, option: Option, accept: Callable[[], str], account: Account, recharged: Callable[[int], Total]
) -> Offer:
    """`recharged` gives the account's total if the epoch of an instant were charged again."""
    if option.recharge_at is not None:
        total = recharged(option.recharge_at)
        cost = f"Start with full budgets, and charge this epoch again. The account's total becomes {total.headline()}."
        if account.refusal(total):
            refusal = "That is past its cap; raise ledger.max_epsilon or ledger.max_delta first."
            return Offer(f"{cost} {refusal}", None, "--charge-again")
        return Offer(f"{cost} {_effects(option.marks)}", accept, "--charge-again")
    effects = _effects(option.marks)
    if option.restart and option.next_window > facts.next_window:
        withheld, *others = option.marks
        opening = f"Withhold the rest of the epoch, {iso(withheld.start)} to {iso(withheld.end)}, for free."
        effects = _effects(others, "Later reports are whole.")
    elif option.restart:
        opening = "Go on, for free: no budget is at stake."
    elif all(shard.budgets_intact for shard in facts.shards):
        opening = "Go on with the budgets, which are intact, for free."
    else:
        opening = "Rebuild the state from the logs, for free. They give the very budgets and totals that were recorded."
    return Offer(f"{opening} {effects}", accept, "--withhold" if option.avoidable_loss else "--yes")


def _effects(marks: Iterable[Mark], otherwise: str = "No report to come is withheld or incomplete.") -> str:
    def span(mark: Mark) -> str:
        return f"from {iso(mark.start)} " + (f"to {iso(mark.end)}" if mark.end < FOREVER else "on")

    said = {"withheld": "No report is released {}.", "incomplete": "Reports {} say that they may be incomplete."}
    return " ".join(said[mark.kind].format(span(mark)) for mark in marks) or otherwise


def other_names_warning(account: Account) -> str:
    return (
        f"The ledger will still lack whatever other names have charged to the account {account.name!r} since it was "
        "lost, so check the total that is then shown against your own records."
    )


def restored_total(account: Account, instant: int) -> str:
    total = account.total(instant, instant + 1)
    return "\n".join(
        (f"The ledger is restored. It has account {account.name!r} at {total.headline()}:", *total.lines())
    )
