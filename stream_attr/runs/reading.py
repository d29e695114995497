"""Reads logs for a run, with the checks that come before any release."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from stream_attr.config.model import Config
from stream_attr.core.arrays import Ints
from stream_attr.core.columns import KINDS, REQUIRED, Kind
from stream_attr.errors import InputError
from stream_attr.events.chunks import Prepared
from stream_attr.events.formats.header import locate, missing_column
from stream_attr.events.key_notes import DeclaredKeys
from stream_attr.events.reader import Events, Log, Progress, read_logs
from stream_attr.runs.findings import Findings
from stream_attr.runs.rejected import RejectedRows

# The distinct headers in the order met. None stands for files that list no columns, such as JSON.
Headers = dict[tuple[str, ...] | None, None]


class MissingFieldError(InputError):
    """No log has a column for a field that the settings use."""


class Intake(Protocol[Prepared]):
    """Where a run's events go. Every log that holds conversions is read before any that does not."""

    def preparer(self, *, conversions_complete: bool) -> Callable[[Events], Prepared]:
        """The work on one batch. It runs wherever the batch is parsed, and changes nothing."""

    def add(self, prepared: Prepared, /) -> None:
        """Gets the results one at a time, in the order of the logs."""


def read_checked(
    config: Config, logs: Sequence[Log], intake: Intake[Prepared], rejected: RejectedRows, progress: Progress
) -> Findings:
    found, keys = Findings(labels=[log.source.label for log in logs]), DeclaredKeys(config)
    total, read_bytes = max(sum(log.source.size for log in logs), 1), 0.0
    shares, read, ignored = dict.fromkeys(map(id, logs), 0.0), Counter[int](), Counter[int]()
    zones = {kind: settings.dialect.timezone for kind, settings in config.inputs.items()}
    headers: dict[Kind, Headers] = {kind: {} for kind in KINDS}
    for with_conversions in (True, False):
        numbers = np.flatnonzero([("conversion" in log.kinds) == with_conversions for log in logs])
        prepare = partial(_examine, keys, zones, numbers, intake.preparer(conversions_complete=not with_conversions))
        for log, chunk in read_logs([logs[number] for number in numbers.tolist()], prepare):
            while chunk.batches:
                own, prepared = chunk.batches.pop()
                found.merge(own)
                intake.add(prepared)
            found.count(chunk)
            read[id(log)] += chunk.read
            ignored[id(log)] += chunk.ignored
            rejected.record(log.source.label, chunk)
            read_bytes += (chunk.progress - shares[id(log)]) * log.source.size
            shares[id(log)] = chunk.progress
            progress("Reading", read_bytes / total, found.tally["read"])
            for kind in log.kinds if chunk.read else ():
                headers[kind].setdefault(None if chunk.header is None else tuple(chunk.header))
    found.empty_files = [log.source.label for log in logs if not read[id(log)]]
    found.ignored_files = [log.source.label for log in logs if read[id(log)] == ignored[id(log)] > 0]
    rejected.enforce_limit(found.tally["read"])
    for kind in KINDS:
        _require_fields(config, kind, headers[kind])
        found.absent_columns |= _absent_choices(config, kind, headers[kind])
    return found


def _examine(
    keys: DeclaredKeys, zones: dict[Kind, str], numbers: Ints, prepare: Callable[[Events], Prepared], events: Events
) -> tuple[Findings, Prepared]:
    events = events._replace(files=numbers[events.files])
    return Findings.of(events, keys, zones[events.kind]), prepare(events)


def _absent_choices(config: Config, kind: Kind, headers: Headers) -> set[str]:
    """A file needs only one of a field's columns, so a slip in the name of another stops nothing."""
    settings = config.inputs[kind]
    listed = [header for header in headers if header is not None]
    choices = (
        column
        for name, steps in settings.clean.items()
        if steps.fallback and (name in ("id", "value", *REQUIRED[kind]) or name in config.fields(kind))
        for column in (*settings.columns.get(name, ()), *steps.fallback)
    )
    if not listed or len(listed) < len(headers):
        return set()
    return {column for column in choices if not any(locate(header, column) for header in listed)}


def _require_fields(config: Config, kind: Kind, headers: Headers) -> None:
    """A field that no file has is a slip, and a release would spend the budget on it."""
    settings = config.inputs[kind]
    listed = [header for header in headers if header is not None]
    optional = {"priority", *settings.columns, *settings.constants}
    optional |= {name for name, steps in settings.clean.items() if steps.fallback}
    for name in sorted(config.fields(kind) - optional) if listed and len(listed) == len(headers) else ():
        if not any(locate(header, name) for header in listed):
            raise MissingFieldError(f"The settings use {kind}.{name}. {missing_column(name, listed[0])}")
