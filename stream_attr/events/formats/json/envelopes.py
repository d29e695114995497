"""Envelopes: objects such as {"data": [...]} that only carry a list of records.

A user may control a list inside their own record, and its elements must never become rows. So, unless input.records
says otherwise, an object is an envelope only if it has none of the required fields itself, and a file that mixes
envelopes with records that stand alone stops the run. What comes out of an envelope is never opened again.
"""

import re
from collections.abc import Iterable
from typing import Any

from stream_attr.config.file_format import NONE
from stream_attr.errors import InputError, excerpt
from stream_attr.events.formats.json.outline import ListInObject, lists_in_object, skip_separators
from stream_attr.events.formats.json.record import decoded, follow
from stream_attr.events.table import Request, loose

# These names vouch for a list whose elements cannot, because there are none or no field is required.
_USUAL_LISTS = ("data", "batch", "events", "records", "results", "rows")
# Kafka Connect's records lack the required fields too, and the mapping opens those.
_CONNECT = re.compile(rb'\s*\{\s*"(?:schema|payload)"\s*:\s*\{')
_OBJECT_ON_A_LINE = re.compile(rb"\n[ \t,]*+(\{[^\n]*\})")
REMEDY = 'Set input.records to the path of the list that holds the records, such as "data", or to "none".'


class Envelopes:
    """Opens the envelopes of one file, on any thread."""

    def __init__(self, request: Request, setting: str | None) -> None:
        self._required, self.path = request.required, None if setting == NONE else setting
        self._needs = [request.serving_for(name) for name in request.required]
        self.possible, self._is_set = setting != NONE, setting is not None
        # Whether envelopes were seen, or records that stand alone, or both.
        self._seen: set[bool] = set()

    def note(self, *, enveloped: bool) -> None:
        self._seen.add(enveloped)
        if len(self._seen) > 1 and self._required:
            raise InputError(f"Some of its records stand alone, and others seem to lie in a list. {REMEDY}")

    def records_in(self, value: bytes) -> ListInObject | None:
        """The list of records, if this is a whole envelope."""
        start = skip_separators(value, 0)
        if b"[" not in value or not value.startswith(b"{", start) or (not self.path and _CONNECT.match(value)):
            return None
        lists = lists_in_object(value, start)
        if any(each.close is None for each in lists) or (shell := decoded(_without(lists, value))) is None:
            return None
        if self.path:
            return next((each for each in lists if loose(each.path) == loose(self.path)), None)
        if any(_has_any(shell, names) for names in self._needs):
            return None
        holding = [each for each in lists if self._required and self._holds_records(each, value)]
        if len(holding) > 1:
            raise InputError(f"Both {excerpt(holding[0].path)} and {excerpt(holding[1].path)} hold records. {REMEDY}")
        usual = (each for each in lists if loose(each.path) in _USUAL_LISTS and not (self._required and each.elements))
        return holding[0] if holding else next(usual, None)

    def hides_records(self, value: bytes) -> bool:
        """Whether a value that is no envelope has a line that is a whole record, and no setting says what it is."""
        if self._is_set or not self._required:
            return False
        lines = (decoded(line) for line in _OBJECT_ON_A_LINE.findall(value))
        whole = any(all(_has_any(line, names) for names in self._needs) for line in lines)
        return whole and not self.records_in(value)

    def _holds_records(self, found: ListInObject, value: bytes) -> bool:
        objects = (value[start:end] for start, end in found.elements if value.startswith(b"{", start))
        return any(_has_any(decoded(each), self._needs[0]) for each in objects)


def _without(lists: list[ListInObject], value: bytes) -> bytes:
    kept = zip([0, *(each.close for each in lists)], [*(each.start for each in lists), len(value)], strict=True)
    return b"".join(value[start:end] for start, end in kept)


def _has_any(record: Any, names: Iterable[str]) -> bool:
    try:
        return any(follow(record, name) is not None for name in names)
    except ValueError:
        return True
