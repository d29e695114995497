"""What reading finds out about the events, for the checks and the notes that come before a release."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import polars as pl

from stream_attr.config.id_reading import about_former_ids
from stream_attr.config.model import Config
from stream_attr.core.columns import KINDS, Kind
from stream_attr.errors import excerpt, respelling
from stream_attr.events.id_notes import IdNotes
from stream_attr.events.key_notes import DeclaredKeys, Miss, undeclared_advertisers

_MOST_ADVERTISERS = 10_000
_EMPTY_FILES_NAMED = 5


def _sets_by_kind() -> dict[Kind, set[str]]:
    return {kind: set() for kind in KINDS}


@dataclass
class Findings:
    """Of one batch of events, or of any number that were merged."""

    tally: Counter[str] = field(default_factory=Counter)
    # The fields that some event has anything in.
    filled: dict[Kind, set[str]] = field(default_factory=_sets_by_kind)
    advertisers: dict[Kind, set[str]] = field(default_factory=_sets_by_kind)
    ids: IdNotes = field(default_factory=IdNotes)
    missed_keys: set[Miss] = field(default_factory=set)
    former_ids: set[str] = field(default_factory=set)
    empty_files: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, kind: Kind, events: pl.DataFrame, keys: DeclaredKeys) -> Self:
        found = cls(Counter({f"{kind}s": events.height}), ids=IdNotes.of(kind, events))
        found.filled[kind] = {column.name for column in events if _has_content(column)}
        found.advertisers[kind] = set(events["advertiser_id"].unique().head(_MOST_ADVERTISERS).to_list())
        found.missed_keys = keys.missed_by_case(kind, events)
        return found

    def merge(self, other: Self) -> None:
        self.tally.update(other.tally)
        self.ids.merge(other.ids)
        self.missed_keys |= other.missed_keys
        self.former_ids |= other.former_ids
        self.empty_files += other.empty_files
        for kind in KINDS:
            self.filled[kind] |= other.filled[kind]
            if len(self.advertisers[kind]) < _MOST_ADVERTISERS:
                self.advertisers[kind] |= other.advertisers[kind]

    def notes(self, config: Config) -> Iterator[str]:
        yield from (f"{label} has no rows." for label in self.empty_files[:_EMPTY_FILES_NAMED])
        if len(self.empty_files) > _EMPTY_FILES_NAMED:
            yield f"{len(self.empty_files) - _EMPTY_FILES_NAMED:,} more files have no rows."
        if empty := self.tally["empty_values"]:
            yield f"{empty:,} conversions have an empty value, which was read as 0."
        if self.former_ids:
            yield about_former_ids(config.name, self.former_ids)
        # `Shop` and `shop` are two advertisers, which is rarely what was meant.
        shown, converted = self.advertisers["impression"], self.advertisers["conversion"]
        for name in sorted(converted - shown)[:3] if 0 < len(shown) < _MOST_ADVERTISERS else ():
            yield (
                f"Some conversions are for the advertiser {excerpt(name)}, which has no impression; ids must match "
                f"exactly. {respelling(name, shown)}"
            ).rstrip()
        yield from undeclared_advertisers(config, converted)
        yield from self.ids.notes()
        yield from DeclaredKeys(config).notes(self.missed_keys) if self.missed_keys else ()


def _has_content(column: pl.Series) -> bool:
    return bool((column != 0).any()) if column.dtype == pl.Float64 else column.null_count() < len(column)
