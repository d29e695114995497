"""Reads logs for a run, with the checks and the notes that come before any release."""

import threading
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.arrays import Ints
from stream_attr.core.columns import KINDS, Kind
from stream_attr.errors import InputError, excerpt, suggestion
from stream_attr.events.formats.header import locate, missing_column
from stream_attr.events.id_notes import IdNotes
from stream_attr.events.key_notes import KeyNotes
from stream_attr.events.reader import Log, Progress, Take, read_logs
from stream_attr.runs.rejected import RejectedRows

_MOST_ADVERTISERS = 10_000
_EMPTY_FILES_NAMED = 5
# The distinct headers in the order met. None stands for files that list no columns, such as JSON.
Headers = dict[tuple[str, ...] | None, None]


class CheckedReading:
    def __init__(self, config: Config, rejected: RejectedRows, progress: Progress) -> None:
        self._config, self._rejected, self._progress = config, rejected, progress
        self._lock = threading.Lock()
        self._id_notes = IdNotes()
        self._key_notes = KeyNotes(config)
        self._advertisers: dict[Kind, set[str]] = {kind: set() for kind in KINDS}
        # Every log that holds conversions is read before any that does not.
        self.conversions_complete = False
        self.tally: Counter[str] = Counter()
        self.filled: dict[Kind, set[str]] = {kind: set() for kind in KINDS}
        self.notes: list[str] = []

    def read(self, logs: Sequence[Log], take: Take) -> None:
        """`take` is given, for each event, the position of its log in `logs`."""
        total, read_bytes = max(sum(log.source.size for log in logs), 1), 0.0
        shares, with_rows = dict.fromkeys(map(id, logs), 0.0), set[int]()
        headers: dict[Kind, Headers] = {kind: {} for kind in KINDS}
        for with_conversions in (True, False):
            self.conversions_complete = not with_conversions
            numbers = np.flatnonzero([("conversion" in log.kinds) == with_conversions for log in logs])

            def noting(kind: Kind, events: pl.DataFrame, files: Ints, numbers: Ints = numbers) -> None:
                self._note(kind, events)
                take(kind, events, numbers[files])

            for log, chunk in read_logs([logs[number] for number in numbers.tolist()], noting):
                with self._lock:
                    self.tally.update(read=chunk.read, ignored=chunk.ignored)
                self._id_notes.anonymous.update(chunk.anonymous)
                self._rejected.record(log.source.label, chunk)
                read_bytes += (chunk.progress - shares[id(log)]) * log.source.size
                shares[id(log)] = chunk.progress
                self._progress("Reading", read_bytes / total, self.tally["read"])
                for kind in log.kinds if chunk.read else ():
                    with_rows.add(id(log))
                    headers[kind].setdefault(None if chunk.header is None else tuple(chunk.header))
        self._note_empty([log.source.label for log in logs if id(log) not in with_rows])
        self._rejected.enforce_limit(self.tally["read"])
        for kind in KINDS:
            self._require_fields(kind, headers[kind])
        self._note_strange_advertisers()
        self.notes += [*self._id_notes.notes(), *self._key_notes.notes()]

    def _note_empty(self, labels: list[str]) -> None:
        self.notes += [f"{label} has no rows." for label in labels[:_EMPTY_FILES_NAMED]]
        if len(labels) > _EMPTY_FILES_NAMED:
            self.notes.append(f"{len(labels) - _EMPTY_FILES_NAMED:,} more files have no rows.")

    def _note(self, kind: Kind, events: pl.DataFrame) -> None:
        self._id_notes.add(kind, events)
        self._key_notes.add(kind, events)
        filled = [column.name for column in events if column.name not in self.filled[kind] and _has_content(column)]
        advertisers = self._new_advertisers(kind, events)
        with self._lock:
            self._advertisers[kind].update(advertisers)
            self.tally[f"{kind}s"] += events.height
            self.filled[kind].update(filled)

    def _note_strange_advertisers(self) -> None:
        """`Shop` and `shop` are two advertisers, which is rarely what was meant."""
        shown, converted = self._advertisers["impression"], self._advertisers["conversion"]
        for name in sorted(converted - shown)[:3] if 0 < len(shown) < _MOST_ADVERTISERS else ():
            self.notes.append(
                f"Some conversions are for the advertiser {excerpt(name)}, which has no impression; ids must match "
                f"exactly. {suggestion(unicodedata.normalize('NFKC', name), shown)}"
            )

    def _new_advertisers(self, kind: Kind, events: pl.DataFrame) -> list[str]:
        with self._lock:
            known = self._advertisers[kind]
            enough = len(known) >= _MOST_ADVERTISERS or (
                self.conversions_complete and self._advertisers["conversion"] <= known
            )
        return [] if enough else events["advertiser_id"].unique().head(_MOST_ADVERTISERS).to_list()

    def _require_fields(self, kind: Kind, headers: Headers) -> None:
        """A field that no file has is a slip, and a release would spend the budget on it."""
        settings = self._config.inputs[kind]
        listed = [header for header in headers if header is not None]
        optional = {"priority", *settings.columns, *settings.constants}
        optional |= {name for name, steps in settings.clean.items() if steps.fallback}
        for name in sorted(self._config.fields(kind) - optional) if listed and len(listed) == len(headers) else ():
            if not any(locate(header, name) for header in listed):
                raise InputError(f"The settings use {kind}.{name}. {missing_column(name, listed[0])}")


def _has_content(column: pl.Series) -> bool:
    return bool((column != 0).any()) if column.dtype == pl.Float64 else column.null_count() < len(column)
