"""Finds the requested columns among a file's own, for every format that lists them."""

from collections.abc import Collection, Sequence
from difflib import get_close_matches
from typing import NamedTuple

from stream_attr.errors import InputError, excerpt
from stream_attr.events.table import KIND_COLUMN, MAX_COLUMNS, Request, loose, match_columns

MAX_TITLE_ROWS = 50
# What other logs call our fields. These only ever make suggestions.
USUAL_NAMES = {
    "timestamp": "time ts datetime date eventtime eventtimestamp createdat occurredat clicktime collectortstamp",
    "user_id": "user uid customerid customer visitorid cookie cookieid deviceid matchkey userpseudoid anonymousid",
    "advertiser_id": "advertiser adv brand app appid accountid merchant",
    "publisher_id": "publisher pub channel site siteid source utmsource breakdownkey placement",
    "id": "eventid messageid impressionid conversionid clickid orderid transactionid",
    "value": "conversionvalue revenue amount price total ordervalue triggervalue",
}


class Location(NamedTuple):
    position: int
    # What is left of a dotted name once its column is found: a path into a list, or into JSON held as text.
    path: str | None = None


def likely_column(name: str, header: Sequence[str]) -> str | None:
    by_spelling = {loose(column): column for column in header}
    by_last_part = {loose(column.rpartition(".")[2]): column for column in reversed(header)}
    for spelling in [loose(name), *USUAL_NAMES.get(name, "").split()]:
        if column := by_spelling.get(spelling) or by_last_part.get(spelling):
            return column
    return None


def missing_column(name: str, header: Sequence[str], taken: Collection[int] = ()) -> InputError:
    spare = [column[:100] for position, column in enumerate(header) if position not in taken]
    nearest = likely_column(name, spare) or next(iter(get_close_matches(name, spare, n=1)), None)
    columns = ", ".join(excerpt(column) for column in header[:12]) + (", ..." if len(header) > 12 else "")
    return InputError(
        f"There is no column {excerpt(name)}. {f'Did you mean {excerpt(nearest)}? ' if nearest else ''}"
        f"The columns are {columns}. Under [input.impressions] or [input.conversions], name the right one "
        "in `columns`, "
        "give a fixed value in `constants`, or set `header` if the file has none. `stream-attr init --from FILE` "
        "drafts these."
    )


def locate_columns(header: Sequence[str], request: Request) -> dict[str, Location]:
    if len(header) > MAX_COLUMNS:
        raise InputError(f"There are {len(header):,} columns, over the limit of {MAX_COLUMNS:,}. Export fewer.")
    found = {name: location for name in request.names if (location := locate(header, name))}
    for name in request.required:
        if name not in found and name == KIND_COLUMN:
            raise InputError(
                "Nothing tells impressions from conversions. Set `where` under [input.impressions] and "
                f"[input.conversions], or add a column {KIND_COLUMN!r} that says impression or conversion."
            )
        if found.keys().isdisjoint(request.serving_for(name)):
            raise missing_column(name, header, [location.position for location in found.values()])
    return found


def locate(header: Sequence[str], name: str) -> Location | None:
    for start in beginnings(name):
        if found := match_columns(header, [start]):
            return Location(found[start], None if start == name else name[len(start) + 1 :])
    return None


def required_among(names: Sequence[str], request: Request) -> int:
    """How many of the required columns a line would give as a header."""
    spellings = {loose(name) for name in names[: MAX_COLUMNS + 1]}
    return sum(
        any(loose(start) in spellings for each in request.serving_for(name) for start in beginnings(each))
        for name in request.required
    )


def beginnings(name: str) -> list[str]:
    """`a.b.c`, `a.b` and `a`: the columns that could hold a dotted name, best first."""
    steps = name.split(".")
    return [start for count in range(len(steps), 0, -1) if (start := ".".join(steps[:count]))]
