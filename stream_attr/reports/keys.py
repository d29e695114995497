"""Keys. A row's key is a JSON object with a member for each field in its query's `by`."""

import json
from collections.abc import Collection, Iterable

import polars as pl

from stream_attr.release.keys import parse_keys, spell_keys
from stream_attr.release.metrics import METRICS
from stream_attr.release.query import SHORT_FIELDS, locate

_TEXT = r'"(?:[^"\\]|\\.)*"'
VALUE = rf"(?:{_TEXT}|null)"
MEMBER = rf"{_TEXT}: {VALUE}"
# The fields that some metric adds to its rows' keys. They tell kinds of figure apart, so no sum drops them.
OWN_FIELDS = frozenset(name for metric in METRICS.values() for name in metric.own_fields)


def same_field(reference: str) -> str:
    """Equal for all spellings of one field. An impression only ever earns credit from its own advertiser."""
    if "." not in reference and reference not in SHORT_FIELDS:
        return reference
    kind, name = locate(reference)
    return name if name == "advertiser_id" else f"{kind}.{name}"


def spellings(field: str, known: Iterable[str]) -> list[str]:
    return [each for each in known if same_field(each) == same_field(field)]


def fields_of(rows: pl.DataFrame) -> list[str]:
    """All the key fields, in the order in which they first occur."""
    return fields_by_owner(rows.select("key", owner=pl.lit(""))).get("", [])


def fields_by_owner(rows: pl.DataFrame) -> dict[str, list[str]]:
    keys = rows.select("owner", "key").unique(maintain_order=True)
    # With their values blanked, only a few keys are left to parse.
    shapes = keys.with_columns(pl.col("key").str.replace_all(f"({_TEXT}: ){VALUE}", "${1}0")).unique(
        maintain_order=True
    )
    found: dict[str, dict[str, int]] = {}
    for owner, shape in shapes.iter_rows():
        found.setdefault(owner, {}).update(json.loads(shape))
    return {owner: list(fields) for owner, fields in found.items()}


def key_columns(keys: pl.Series, fields: Collection[str]) -> pl.DataFrame:
    """A column for each field. It is null where a key lacks the field, and in a row for "the rest"."""
    if not fields:
        return pl.DataFrame()
    distinct = keys.unique().rename("key")
    decoded = distinct.str.json_decode(pl.Struct(dict.fromkeys(fields, pl.String))).rename("fields")
    found = keys.to_frame("key").join(pl.DataFrame([distinct, decoded]), on="key", how="left", maintain_order="left")
    return found["fields"].struct.unnest()


def field_values(rows: pl.DataFrame, field: str) -> pl.Series:
    """Each row's value of one field, under any of its spellings."""
    columns = key_columns(rows["key"], spellings(field, fields_of(rows)))
    if not columns.width:
        return pl.repeat(None, rows.height, dtype=pl.String, eager=True)
    return columns.select(pl.coalesce(pl.all())).to_series()


def without_fields(keys: pl.Series, fields: Collection[str]) -> pl.Series:
    if not fields:
        return keys
    dropped = set(map(same_field, fields))
    shortened = {
        key: json.dumps(
            {name: value for name, value in json.loads(key).items() if same_field(name) not in dropped},
            ensure_ascii=False,
        )
        for key in keys.unique()
    }
    return keys.replace_strict(shortened, return_dtype=pl.String)


def only_own_fields(keys: pl.Series) -> pl.Series:
    """Own fields come last in a key."""
    own = rf'"(?:{"|".join(sorted(OWN_FIELDS))})": {VALUE}'
    distinct = keys.unique()
    kept = "{" + distinct.str.extract(rf"(?:^\{{|, )({own}(?:, {own})*)\}}$").fill_null("") + "}"
    return keys.replace_strict(distinct, kept, return_dtype=pl.String)


def respelled(keys: pl.Series, example: str) -> pl.Series | None:
    """One query's keys with the order and spelling of fields that `example` has. None if the fields differ."""
    ours, theirs = list(json.loads(keys[0])), list(json.loads(example))
    if ours == theirs:
        return keys
    if sorted(map(same_field, ours)) != sorted(map(same_field, theirs)):
        return None
    columns = parse_keys(ours, keys)
    return spell_keys(theirs, pl.DataFrame({name: columns[spellings(name, ours)[0]] for name in theirs}))
