"""Publishes a replay's one release, and tells a replay that repeats it from one that would draw it again."""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import polars as pl

from stream_attr.config.id_reading import id_reading
from stream_attr.config.model import Config
from stream_attr.core.calendar import iso
from stream_attr.errors import AlreadyReleasedError
from stream_attr.ledger.accounting import Total
from stream_attr.ledger.entries import entry
from stream_attr.ledger.ledger import Draft, Ledger, guarantee_entry
from stream_attr.ledger.records import Release
from stream_attr.ledger.store import Write
from stream_attr.ledger.terms import Terms


@dataclass(frozen=True)
class Receipt:
    release: Release
    rows: pl.DataFrame
    # False if the rows were in the ledger already, and cost nothing.
    drawn: bool
    total: Total


def find_replay(ledger: Ledger, config: Config, fingerprint: str, *, new_release: bool) -> Release | None:
    """The stored release that this replay repeats, or None if it may draw a new one."""
    ledger.require_own_name(None, "replay")
    period = config.period
    overlapping = [each for each in ledger.releases() if each.start < period.end and period.start < each.end]
    if new_release or not overlapping:
        return None
    if same := [each for each in overlapping if each.fingerprint == fingerprint]:
        return same[-1]
    raise AlreadyReleasedError(
        f"{ledger.name!r} has already released {iso(overlapping[-1].start)} to {iso(overlapping[-1].end)}, "
        "from other data or settings. Nothing was released now. `stream-attr reports` prints the stored report; "
        f"--new-release draws a new one and charges another ε = {float(config.total_epsilon):g}."
    )


def release_replay(
    ledger: Ledger,
    config: Config,
    fingerprint: str,
    guarantee: Sequence[str],
    draw: Callable[[], pl.DataFrame],
    *,
    new_release: bool,
) -> Receipt:
    start, end = config.period.start, config.period.end
    run, draw = secrets.token_hex(16), cache(draw)

    def find() -> list[Release] | None:
        if own := [each for each in ledger.releases() if each.run == run]:
            return own
        repeated = find_replay(ledger, config, fingerprint, new_release=new_release)
        return [repeated] if repeated else None

    def alongside(releases: Sequence[Release], _: Sequence[Write]) -> list[Write]:
        reading = [] if releases[0].number else [entry("id_readings", ledger.name, {"reading": id_reading(config)})]
        return [guarantee_entry(run, guarantee), *reading]

    draft = Draft.of(start, end, Terms.of(config, guarantee, exact=False), draw)
    (release,) = ledger.stage(run, [draft], find, alongside, fingerprint=fingerprint, visible=True)
    drawn = release.run == run
    return Receipt(release, draw() if drawn else next(ledger.rows([release])), drawn, ledger.account.total(start, end))
