"""What the released plans say of their keys. Today's configuration may differ from all of them."""

import json
import re
from collections.abc import Collection, Iterator, Mapping

from stream_attr.ledger.terms import Terms
from stream_attr.release.query import Query
from stream_attr.reports.keys import same_field, spellings
from stream_attr.reports.released import Released

# The fields whose values belong to one advertiser, unlike a publisher or a country.
_ADVERTISERS_OWN = re.compile(r"campaign|creative|ad_?group|ad_?set|line_?item|product|sku", re.IGNORECASE)


def declared_values(terms: Mapping[int, Terms], field: str) -> dict[str, int]:
    """The values that these releases declare for a key field, each with the number of the first that does."""
    found: dict[str, int] = {}
    for number, each in {id(each): (number, each) for number, each in sorted(terms.items())[::-1]}.values():
        for query in each.config.queries if each.config else ():
            for name in spellings(field, query.by):
                found |= {value: min(number, found.get(value, number)) for value in _values(query, name)}
    return found


def _values(query: Query, field: str) -> Collection[str]:
    if query.key_table and field in query.listed_fields:
        return set(query.key_table.columns[query.listed_fields.index(field)])
    return query.keys.get(field, ())


def crossed_keys(outline: Released, fixed: Collection[str]) -> dict[tuple[str, str], tuple[int, int]]:
    """The queries and fields in which one advertiser's rows name the others' campaigns, with the span of such rows.

    `fixed` are the fields that have one value for a reader.
    """
    spans: dict[tuple[str, str], tuple[int, int]] = {}
    if not spellings("advertiser_id", fixed):
        return spans
    rows = outline.rows.filter(thresholded=False).select("release", "query", "key", "window_start", "window_end")
    for number, name, key, start, end in rows.iter_rows():
        for field in _crossed(outline.terms[number], name, list(json.loads(key))):
            if not spellings(field, fixed):
                first, last = spans.get((name, field), (start, end))
                spans[name, field] = min(first, start), max(last, end)
    return spans


def _crossed(terms: Terms, name: str, by: Collection[str]) -> Iterator[str]:
    """A release from before plans were stored had no table of keys, so it paired everything with everything."""
    query = next((each for each in terms.config.queries if each.name == name), None) if terms.config else None
    if query and not query.declared:
        return
    listed = set(map(same_field, query.listed_fields)) if query else set()
    for field in by:
        if _ADVERTISERS_OWN.search(field) and not {same_field(field), "advertiser_id"} <= listed:
            yield field
