"""What each night read and found, kept in the ledger so that a lost state can be rebuilt and checked."""

from dataclasses import asdict, dataclass, field
from itertools import takewhile
from typing import Self

import polars as pl

from stream_attr.core.columns import KINDS
from stream_attr.ledger import records
from stream_attr.ledger.entries import entry
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.store import Write
from stream_attr.nightly.known_files import log_key
from stream_attr.nightly.night import Night
from stream_attr.release.totals import totals_digest


@dataclass(frozen=True)
class NightLog:
    # The watermark before the night, and after it.
    before: int
    after: int
    # As in `State.files`. None stands for a pipe or a frame.
    files: list[str | None]
    # Their sizes in bytes when they were read. Rows that were appended since belong to a later night.
    sizes: list[int]
    newest: int
    # How many of the timeline's columns each kind was read with.
    widths: list[int]
    widened: bool
    totals: str
    withheld_until: int
    history_lost_at: int
    # Version 0.2 recorded none of these: each file's `head_digest`, and `StoredHistory.digest` after the night.
    heads: list[str] | None = None
    history: str | None = None
    waiting: int = 0
    # As in `State`.
    budgets: str = ""
    exported: dict[str, int] = field(default_factory=dict)
    # Users were erased, so the totals of earlier nights cannot be had again.
    erasure: bool = False

    @classmethod
    def of(cls, night: Night, before: int, totals: pl.DataFrame, *, erasure: bool = False) -> Self:
        state = night.state
        history, waiting = night.history.digest(state.watermark)
        return cls(
            before=before,
            after=state.watermark,
            files=list(map(log_key, night.read)),
            sizes=night.sizes,
            newest=night.newest,
            widths=[len(night.timeline.columns[kind]) for kind in KINDS],
            widened=night.widened,
            totals=totals_digest(totals),
            withheld_until=state.withheld_until,
            history_lost_at=state.history_lost_at,
            heads=night.heads,
            history=history,
            waiting=waiting,
            budgets=state.budgets,
            exported=state.exported,
            erasure=erasure,
        )

    def write(self, name: str, night: int) -> Write:
        return entry(f"night_log:{name}", str(night), asdict(self))


def read_night_logs(ledger: Ledger, last: int) -> list[NightLog]:
    """The unbroken run of nights up to `last`. A ledger that was restored lacks some before it."""
    stored = ledger.entries.store.items(f"night_log:{ledger.name}")
    nights = list(takewhile(stored.__contains__, map(str, range(last, 0, -1))))
    return [NightLog(**records.decode(stored[night])) for night in reversed(nights)]
