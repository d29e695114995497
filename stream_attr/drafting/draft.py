"""Writes the draft as TOML, with notes on what its reviewer should check."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from stream_attr.core.calendar import DAY, to_datetime
from stream_attr.core.columns import KINDS
from stream_attr.drafting.fields import draft_fields
from stream_attr.drafting.kind_draft import KindDraft
from stream_attr.drafting.roles import assign_roles
from stream_attr.drafting.sampling import Sample, sample_logs
from stream_attr.events.sources.listing import Finder

_COLUMNS_LISTED = 40
# A time this far from the median is a slip, and would give the report thousands of windows.
_FARTHEST = 3 * 365 * DAY


@dataclass(frozen=True)
class Draft:
    toml: str
    notes: list[str]
    # The days of the first and the last conversion.
    dates: tuple[date, date] | None
    include_simultaneous: bool
    # The samples under "impression", "conversion" and "both".
    given: dict[str, list[Sample]]
    has_both_kinds: bool


def draft_mapping(arguments: Sequence[str], scratch: Callable[[], Path]) -> Draft:
    roles = assign_roles(sample_logs(arguments, Finder(scratch)))
    drafts = draft_fields(roles.sides)
    notes = list(roles.notes)
    for draft in drafts.values():
        sample = draft.side.sample
        notes += sample.notes
        if sample.export:
            notes.append(f"{sample.label} looks like {sample.export.name}. {sample.export.caution or ''}".strip())
    notes += (note for draft in drafts.values() for note in draft.notes)
    if shares_rows := any(side.shares_rows for side in roles.sides.values()):
        notes.append("a conversion stands on its impression's row, so attribution.include_simultaneous is true.")
    if dates := next(filter(None, (_dates(drafts[kind]) for kind in reversed(KINDS) if kind in drafts)), None):
        notes.append(
            "release.start and release.end are the months of the sample. They are published: set them from your plan."
        )
    tables = ("\n".join(_table(drafts[kind])) if kind in drafts else f"# [input.{kind}s]" for kind in KINDS)
    return Draft("\n\n".join(tables), list(dict.fromkeys(notes)), dates, shares_rows, roles.given, len(drafts) == 2)


def _dates(draft: KindDraft) -> tuple[date, date] | None:
    if not len(times := draft.instants):
        return None
    times = times[np.abs(times - np.sort(times)[len(times) // 2]) < _FARTHEST]
    return to_datetime(int(times.min())).date(), to_datetime(int(times.max())).date()


def _table(draft: KindDraft) -> Iterator[str]:
    sample = draft.side.sample
    listed = ", ".join(_toml(name[:80]) for name in list(sample.columns)[:_COLUMNS_LISTED])
    more = f" and {len(sample.columns) - _COLUMNS_LISTED} more" if len(sample.columns) > _COLUMNS_LISTED else ""
    yield draft.table
    has_header = "header" not in sample.settings
    yield f"# From {_toml(Path(sample.label).name)}, " + (
        f"whose columns are {listed}{more}" if has_header else "which has no header"
    )
    columns = {name: own[0] if len(own) == 1 else own for name, own in draft.columns.items() if own != (name,)}
    entries = {**draft.settings, "where": draft.side.where, "columns": columns, "constants": draft.constants}
    if sample.header_file:
        entries |= {"header": None, "header_from": str(sample.header_file)}
    yield from (f"{key} = {_toml(value)}" for key, value in entries.items() if value)
    if draft.clean:
        yield f"\n[input.{draft.side.kind}s.clean]"
        for name, steps in draft.clean.items():
            alone = {"fallback": steps["fallback"][0]} if len(steps.get("fallback", ())) == 1 else {}
            yield f"{_key(name)} = {_toml(steps | alone)}"


def _key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(key)} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    # JSON's escapes are TOML's too. A file's name may hold bytes that are no text.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f").encode(errors="replace").decode()
