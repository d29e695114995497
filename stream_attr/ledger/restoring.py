"""Puts back into a ledger what a stream knows that it once held. Nothing here draws noise or lowers a charge."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from stream_attr.ledger import records
from stream_attr.ledger.accounting import Total
from stream_attr.ledger.entries import entry
from stream_attr.ledger.ledger import Draft, Ledger, guarantee_entry
from stream_attr.ledger.store import Write
from stream_attr.ledger.terms import Terms


class Lost(NamedTuple):
    """Released windows under one plan, with those of their rows that survive."""

    start: int
    end: int
    rows: pl.DataFrame
    terms: Terms


def _drafts(lost: Sequence[Lost]) -> list[Draft]:
    return [Draft.of(each.start, each.end, each.terms, each.rows.clone) for each in lost]


def total_charged_again(ledger: Ledger, run: str, lost: Sequence[Lost], instant: int) -> Total:
    """What the account would stand at with `lost` restored, and the epoch of `instant` charged again."""
    charges = ledger.charging(run, _drafts(lost), capped=False)
    restored = {each.key: records.decode_charge(each.value) for each in charges}
    return ledger.account.charge_again(run, str(instant), instant, capped=False, pending=restored)[1]


def keep_charged_again(ledger: Ledger, run: str, instants: Sequence[int]) -> None:
    """Repeats charges that were made once. Those that the ledger still has cost nothing."""
    for instant in instants:
        ledger.entries.transact(partial(ledger.account.charge_again, run, str(instant), instant, capped=False))


def restore(
    ledger: Ledger, manifest: dict[str, Any], guarantee: Sequence[str], kept: int, lost: Sequence[Lost]
) -> None:
    """In one transaction: the stream's record if it is absent, and `lost` in place of the releases from `kept` on."""
    run, drafts = manifest["id"], _drafts(lost)

    def decide() -> tuple[list[Write], None]:
        # These windows were released, so they are charged whatever the account's cap is.
        writes = [*ledger.charging(run, drafts, capped=False), *ledger.appending(run, drafts, kept)[1]]
        if not ledger.stream():
            writes += [entry("streams", ledger.name, manifest), guarantee_entry(run, guarantee)]
        return writes, None

    ledger.entries.transact(decide)


def drop_hidden(ledger: Ledger, kept: int) -> None:
    """Forgets a release that nobody has seen and no checkpoint names. Its charge stays."""

    def decide() -> tuple[list[Write], None]:
        later = ledger.releases(kept)
        unseen = later and not any(each.visible for each in later)
        return [entry("counts", ledger.name, {"releases": kept})] if unseen else [], None

    ledger.entries.transact(decide)


def replace_manifest(ledger: Ledger, manifest: dict[str, Any]) -> None:
    ledger.entries.transact(lambda: ([entry("streams", ledger.name, manifest)], None))
