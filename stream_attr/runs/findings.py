"""What reading finds out about the events, for the checks and the notes that come before a release."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import polars as pl

from stream_attr.config.id_reading import about_former_ids
from stream_attr.config.model import Config
from stream_attr.core.arrays import Ints
from stream_attr.core.columns import KINDS, NUMBER_FIELD, REQUIRED, Kind
from stream_attr.errors import excerpt, respelling
from stream_attr.events.chunks import Chunk, Events
from stream_attr.events.id_notes import IdNotes
from stream_attr.events.key_notes import DeclaredKeys, Miss, undeclared_advertisers
from stream_attr.events.order_notes import OrderNotes
from stream_attr.events.row_notes import RowNotes, is_currency
from stream_attr.events.values.whole_days import share_of_midnights

_MOST_ADVERTISERS = 10_000
_EMPTY_FILES_NAMED = 5
_TIMES_SEEN = 64
# Times in whole hours put a 24th of the events at midnight.
_MANY_MIDNIGHTS = 0.2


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
    # The files that have rows, all of which were ignored.
    ignored_files: list[str] = field(default_factory=list)
    # As `filled`, for each file that gave events of a kind, by its number among `labels`.
    filled_by_file: dict[tuple[Kind, int], set[str]] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    # The columns that a field with a fallback names, and no file has.
    absent_columns: set[str] = field(default_factory=set)
    # An estimate of the events whose time is a midnight.
    midnights: Counter[Kind] = field(default_factory=Counter)
    orders: OrderNotes = field(default_factory=OrderNotes)
    rows: RowNotes = field(default_factory=RowNotes)

    @classmethod
    def of(cls, batch: Events, keys: DeclaredKeys, zone: str) -> Self:
        """`zone` is the one in which the batch's times were read."""
        kind, events = batch.kind, batch.frame
        found = cls(Counter({f"{kind}s": events.height}), ids=IdNotes.of(kind, events))
        found.filled[kind] = {column.name for column in events if _has_content(column)}
        found.advertisers[kind] = set(events["advertiser_id"].unique().head(_MOST_ADVERTISERS).to_list())
        found.missed_keys = keys.missed_by_case(kind, events)
        found.filled_by_file = {
            (kind, file): names for file, names in _by_file(events, batch.files, found.filled[kind])
        }
        times = events["timestamp"].gather_every(events.height // _TIMES_SEEN + 1).to_numpy()
        found.midnights[kind] = round(events.height * share_of_midnights(times, zone))
        if kind == "conversion":
            found.orders = OrderNotes.of(events)
        return found

    def count(self, chunk: Chunk[Any]) -> None:
        """Takes in what a chunk knows beside its events."""
        self.tally.update(read=chunk.read, ignored=chunk.ignored, empty_values=chunk.empty_values)
        self.ids.anonymous.update(chunk.anonymous)
        self.former_ids |= chunk.former_ids
        self.rows.merge(chunk.row_notes)

    def merge(self, other: Self) -> None:
        self.tally.update(other.tally)
        self.ids.merge(other.ids)
        self.missed_keys |= other.missed_keys
        self.former_ids |= other.former_ids
        self.empty_files += other.empty_files
        self.ignored_files += other.ignored_files
        self.absent_columns |= other.absent_columns
        self.midnights.update(other.midnights)
        self.orders.merge(other.orders)
        self.rows.merge(other.rows)
        for key, names in other.filled_by_file.items():
            self.filled_by_file[key] = self.filled_by_file.get(key, set()) | names
        for kind in KINDS:
            self.filled[kind] |= other.filled[kind]
            if len(self.advertisers[kind]) < _MOST_ADVERTISERS:
                self.advertisers[kind] |= other.advertisers[kind]

    def notes(self, config: Config, *, expecting_values: bool = False) -> Iterator[str]:
        """With `expecting_values`, amounts get their notes though no query adds them up yet."""
        yield from (f"{label} has no rows." for label in self.empty_files[:_EMPTY_FILES_NAMED])
        if len(self.empty_files) > _EMPTY_FILES_NAMED:
            yield f"{len(self.empty_files) - _EMPTY_FILES_NAMED:,} more files have no rows."
        if self.ignored_files:
            yield f"Every row of {_some_of(self.ignored_files)} was ignored. Check `where` and `exclude` under [input]."
        for column in sorted(self.absent_columns):
            yield f"No file that was read has the column {excerpt(column)}, so its field was read from another."
        for kind in KINDS:
            yield from self._unfilled(config, kind)
            yield from self._whole_days(config, kind)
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
        yield from self.orders.notes()
        # Queries that tell the currencies apart have been thought about.
        adds_values = config.design.reads_values and not any(map(is_currency, config.fields("conversion")))
        yield from self.rows.notes(adds_values=adds_values or expecting_values)
        yield from DeclaredKeys(config).notes(self.missed_keys) if self.missed_keys else ()

    def _unfilled(self, config: Config, kind: Kind) -> Iterator[str]:
        """A column that an export has renamed is simply empty, wherever its field is optional."""
        settings, used = config.inputs[kind], {"id", *config.fields(kind)}
        used |= {"value"} if kind == "conversion" and config.design.reads_values else set()
        for name in sorted(used.intersection([*settings.columns, *self.filled[kind]]) - {*REQUIRED[kind]}):
            files = [file for (own, file), names in self.filled_by_file.items() if own == kind and name not in names]
            if files and self.labels:
                content = "a number other than 0" if name == NUMBER_FIELD[kind] else "anything"
                yield (
                    f"No {kind} of {_some_of([self.labels[file] for file in sorted(files)])} has {content} in "
                    f"{excerpt(', '.join(settings.columns.get(name, (name,))))}. If that column has another name "
                    f'there, set {name} = {{ fallback = "COLUMN" }} under [input.{kind}s.clean].'
                )

    def _whole_days(self, config: Config, kind: Kind) -> Iterator[str]:
        count, total = self.midnights[kind], self.tally[f"{kind}s"]
        if count > max(1, total * _MANY_MIDNIGHTS) and not config.inputs[kind].dialect.whole_days:
            effect, way = ("no ad of their own day earns credit", "end")
            if kind == "impression":
                effect, way = ("they earn credit for orders that came earlier that day", "start")
            yield (
                f"The times of about {count / total:.0%} of the {kind}s are whole days. They stand at midnight, so "
                f'{effect}. Map a time of day if there is one, or else set whole_days = "{way}" under [input.{kind}s].'
            )


def _some_of(labels: list[str]) -> str:
    return labels[0] + (
        f" or of {len(labels) - 1:,} more files" if len(labels) > 2 else "".join(f" or {each}" for each in labels[1:])
    )


def _by_file(events: pl.DataFrame, files: Ints, filled: set[str]) -> Iterator[tuple[int, set[str]]]:
    """The fields that each file has anything in. A file's events lie together."""
    if not len(files) or files[0] == files[-1]:
        yield from ((file, set(filled)) for file in files[:1].tolist())
        return
    starts = np.flatnonzero(np.diff(files, prepend=-1))
    found = {
        column.name: np.logical_or.reduceat(_is_filled(column).to_numpy(), starts)
        for column in events
        if column.has_nulls() or column.dtype == pl.Float64
    }
    for place, file in enumerate(files[starts].tolist()):
        yield file, {name for name in filled if name not in found or found[name][place]}


def _is_filled(column: pl.Series) -> pl.Series:
    return column != 0 if column.dtype == pl.Float64 else column.is_not_null()


def _has_content(column: pl.Series) -> bool:
    return bool((column != 0).any()) if column.dtype == pl.Float64 else column.null_count() < len(column)
