"""Kafka Connect's JSON: `{"schema": ..., "payload": ...}`.

Each record carries its own schema, and is read by that schema alone.
"""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, stable_order
from stream_attr.errors import excerpt
from stream_attr.events.formats.json.lines import parse_block
from stream_attr.events.formats.json.texts import join_json_texts
from stream_attr.events.records.json_types import PAIRS, JsonType, in_connect_schema
from stream_attr.events.records.spelling import Group, looks_like_base64, spell_out
from stream_attr.events.table import Rejection, Request, Table
from stream_attr.events.values.roles import TypedRequest

__all__ = ["Opened", "looks_like_base64", "open_envelopes", "records_of", "with_envelope"]
_PAYLOAD = "payload."
_SCHEMA_TYPE = "schema.type"
_SCHEMA = r'"schema"\s*:\s*\{'


class Opened(NamedTuple):
    # It has the rows of the table that was given, in their order.
    table: Table
    # The reason and the detail of each row whose payload cannot be read.
    faults: dict[int, tuple[str, str]]


def with_envelope(request: TypedRequest) -> TypedRequest:
    """Where the settings reach into `payload`, also asks which rows have a schema."""
    if any(name.startswith(_PAYLOAD) for name in request.names):
        return replace(request, names=tuple(dict.fromkeys([*request.names, _SCHEMA_TYPE])))
    return request


def open_envelopes(table: Table, request: TypedRequest) -> Opened:
    """Reads the payload of each row that has nothing outside it, and spells out the typed values."""
    opened = Opened(table, {})
    described = table.columns.get(_SCHEMA_TYPE)
    if described is not None and described.dtype == pl.String:
        rows = np.flatnonzero(described.eq_missing("struct").to_numpy())
        table = replace(table, broken=[_naming_type(each, request) for each in table.broken])
        names = [name for name in table.columns if name.startswith(_PAYLOAD)]
        opened = _spell_out(Opened(table, {}), rows, records_of(table, rows), names, request)
    table = opened.table
    columns = table.columns.values()
    if not columns or not all(column.has_nulls() and column.dtype == pl.String for column in columns):
        return opened
    rows = np.flatnonzero(np.logical_and.reduce([column.is_null().to_numpy() for column in columns]))
    records = _originals(table, rows)
    wrapped = records.bin.contains(b'"schema"') & records.bin.contains(b'"payload"')
    return _read_payloads(opened, rows[wrapped.to_numpy()], _as_text(records.filter(wrapped)), request)


def records_of(table: Table, rows: Ints) -> pl.Series:
    return _as_text(_originals(table, rows))


def _originals(table: Table, rows: Ints) -> pl.Series:
    if table.cut_rows and len(rows):
        return table.cut_rows(rows)
    return pl.Series([record for _, record in table.originals(rows)] if len(rows) else [], dtype=pl.Binary)


def _as_text(records: pl.Series) -> pl.Series:
    """A row of JSON is UTF-8 already, but one of CSV may hold other bytes where nothing reads it."""
    try:
        return records.cast(pl.String).str.strip_prefix("\ufeff")
    except pl.exceptions.PolarsError:
        return pl.Series([record.decode(errors="replace") for record in records], dtype=pl.String)


def _read_payloads(opened: Opened, rows: Ints, records: pl.Series, request: TypedRequest) -> Opened:
    if not len(rows):
        return opened
    table, faults = opened
    inside = Request(
        names=tuple(_PAYLOAD + name for name in table.columns),
        never_boolean=frozenset(_PAYLOAD + name for name in request.never_boolean),
        comma_decimals=frozenset(_PAYLOAD + name for name in request.comma_decimals),
        json_only=frozenset(_PAYLOAD + name for name in request.json_only),
    )
    inner = parse_block(*join_json_texts(records), inside, known_utf8=True)
    named = (_naming_type(each, inside) for each in inner.broken)
    faults = faults | {int(rows[line]): (reason, detail) for line, reason, detail, _ in named}
    read = inner.starts()
    columns, former = (
        {name: column.clone().scatter(rows[read], inner.columns[_PAYLOAD + name]) for name, column in each.items()}
        for each in (table.columns, table.former)
    )
    table = replace(table, columns=columns, former=former, plain=table.plain and inner.plain)
    return _spell_out(Opened(table, faults), rows[read], records.gather(read), list(columns), request)


def _spell_out(opened: Opened, rows: Ints, records: pl.Series, names: list[str], request: TypedRequest) -> Opened:
    if not len(rows):
        return opened
    groups: list[Group] = [(rows[some], _types(schema, tuple(names))) for schema, some in _by_schema(records)]
    faults = dict(opened.faults)
    for some, types in groups:
        for name in (name for name, found in types.items() if found and found.base == PAIRS):
            detail = f"{excerpt(name)} leads into a Connect {PAIRS}; give the map keys of text"
            faults |= dict.fromkeys(some.tolist(), ("wrong_type", detail))

    def some_records(some: Ints) -> pl.Series:
        return records.gather(np.searchsorted(rows, some))

    return Opened(spell_out(opened.table, groups, some_records, request, enveloped=True), faults)


def _by_schema(records: pl.Series) -> Iterator[tuple[str, Ints]]:
    """Each distinct part of a record that holds its schema, with the records that have it."""
    # Connect writes the schema first, so most records have the same text before their payload.
    first, mark, _ = records[0].partition('"payload":')
    if '"schema"' in first and mark and records.str.starts_with(first + mark).all():
        yield first, np.arange(len(records))
        return
    head = records.str.split('"payload":').list.first()
    later = records.set(head.str.contains('"schema"', literal=True), None)
    schemas = later.str.replace(f"(?s)^.*?({_SCHEMA})", "$1").fill_null(head)
    distinct = schemas.unique()
    numbers = schemas.replace_strict(distinct, pl.int_range(len(distinct), eager=True)).to_numpy()
    yield from zip(distinct, np.split(stable_order(numbers), np.cumsum(np.bincount(numbers))[:-1]), strict=True)


@lru_cache(maxsize=64)
def _types(record: str, names: tuple[str, ...]) -> Mapping[str, JsonType | None]:
    """What the schema in this record, or in this part of one, says of each column."""
    try:
        start = re.search(_SCHEMA, record)
        schema = json.JSONDecoder().raw_decode(record, start.end() - 1)[0] if start else {}
    except (ValueError, RecursionError):
        return {}
    return {name: in_connect_schema(schema, name.removeprefix(_PAYLOAD)) for name in names}


def _naming_type(rejection: Rejection, request: Request) -> Rejection:
    for name in request.names if rejection.reason == "wrong_type" else ():
        if rejection.detail.startswith(f"{excerpt(name)} "):
            found = _types(rejection.original.decode(errors="replace"), (name,)).get(name)
            return (
                rejection._replace(detail=f"{rejection.detail}: its type is {excerpt(str(found))}")
                if found
                else rejection
            )
    return rejection
