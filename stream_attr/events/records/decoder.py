"""Makes one table of a batch of Kafka records, each of which is plain JSON or in the schema registry's framing.

A framed record opens with a zero byte, which JSON never does, and then its schema's id in four bytes.
"""

import json
import threading
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.arrays import Ints
from stream_attr.errors import excerpt
from stream_attr.events.formats.binary.avro import avro_layout
from stream_attr.events.formats.binary.reading import RecordReader
from stream_attr.events.formats.json.lines import load_compiled_code, parse_records
from stream_attr.events.records.connect import records_of
from stream_attr.events.records.json_types import JsonType, in_json_schema
from stream_attr.events.records.registry import Registry, Schema, UnusableSchemaError
from stream_attr.events.records.spelling import spell_out
from stream_attr.events.table import Rejection, Request, Table
from stream_attr.events.values.roles import Role, TypedRequest

_FRAME_BYTES = 5
_SCHEMAS_KEPT = 1024
_UNFRAMED = -1
_NO_REGISTRY = "the record is in the schema registry's framing; set schema_registry.url to read such records"
# How the records of one schema are read. For JSON it is the columns' types.
_Reading = RecordReader | dict[str, JsonType] | UnusableSchemaError


class _Part(NamedTuple):
    table: Table
    # The record that each of the table's lines came from.
    records: Ints


class RecordDecoder:
    """Threads may share one. It asks the registry once for each schema, since an id never changes its meaning."""

    def __init__(self, config: Config) -> None:
        self._registry = Registry(config.schema_registry) if config.schema_registry else None
        self._lock = threading.Lock()
        self._schema = lru_cache(_SCHEMAS_KEPT)(self._fetch)
        self._reading = lru_cache(_SCHEMAS_KEPT)(self._prepare)

    def warm_up(self) -> None:
        """Loads the compiled code that the records will need, so that none has to wait for it."""
        load_compiled_code()
        if self._registry:
            from stream_attr.events.formats.binary import rewriting

            rewriting.load_compiled_code()

    def parse(self, values: Sequence[bytes], request: Request) -> Table:
        """A row's line is its record's position. Raises RegistryUnreachableError rather than reject a sound record."""
        if self._registry is None or not values:
            table = parse_records(values, request)
            table.broken = [
                each._replace(detail=_NO_REGISTRY) if _is_framed(each.original) else each for each in table.broken
            ]
            return table
        sizes = np.fromiter(map(len, values), np.int64, len(values))
        stops = np.cumsum(sizes)
        data, starts = np.frombuffer(b"".join([*values, bytes(_FRAME_BYTES)]), np.uint8), stops - sizes
        frames = np.lib.stride_tricks.sliding_window_view(data, _FRAME_BYTES)[starts]
        ids = np.ascontiguousarray(frames[:, 1:]).view(">u4")[:, 0].astype(np.int64)
        ids[(frames[:, 0] != 0) | (sizes < _FRAME_BYTES)] = _UNFRAMED
        parts, broken = [], list[Rejection]()
        for number, rows in _groups(ids):
            reading = {} if number == _UNFRAMED else self._reading_or_fault(number, request)
            if isinstance(reading, UnusableSchemaError):
                detail = f"the schema with id {number} is of no use: {reading}"
                broken += (Rejection(row, reading.reason, detail, values[row]) for row in rows.tolist())
            elif isinstance(reading, dict):
                skip = 0 if number == _UNFRAMED else _FRAME_BYTES
                parts.append(_Part(_parse_json([values[row][skip:] for row in rows.tolist()], reading, request), rows))
            else:
                # Loading the compiled code takes time that a topic of JSON need not spend.
                from stream_attr.events.formats.binary.rewriting import FAULTS

                table, faults = reading.read(data, starts[rows] + _FRAME_BYTES, stops[rows])
                unsound = zip(rows[faults != 0].tolist(), faults[faults != 0].tolist(), strict=True)
                broken += (Rejection(row, *FAULTS[fault], values[row]) for row, fault in unsound)
                parts += [_Part(table, rows[faults == 0])] if table.lines else []
        return _in_order(parts or [_Part(parse_records([], request), ids[:0])], broken, len(values))

    def _reading_or_fault(self, number: int, request: Request) -> _Reading:
        """That the registry lacks a schema is not remembered, since it may be registered yet."""
        try:
            with self._lock:
                return self._reading(number, request)
        except UnusableSchemaError as error:
            return error

    def _fetch(self, number: int) -> Schema:
        assert self._registry
        if number >= 2**31:
            raise UnusableSchemaError("unknown_schema", "no registry gives out such an id")
        return self._registry.schema(number)

    def _prepare(self, number: int, request: Request) -> _Reading:
        schema = self._schema(number)
        if schema.type == "JSON":
            return _json_types(schema.text, request)
        try:
            if schema.type == "AVRO":
                lay_out = partial(avro_layout, schema.text, schema.references.values())
            elif schema.type == "PROTOBUF":
                from stream_attr.events.formats.binary.descriptors import descriptors_of
                from stream_attr.events.formats.binary.protobuf import protobuf_layout

                lay_out = partial(protobuf_layout, descriptors_of(schema.text, schema.references))
            else:
                return UnusableSchemaError(
                    "bad_schema", f"its type is {excerpt(schema.type)}, not AVRO, PROTOBUF or JSON"
                )
            # A stream never compares rows with those that it has, so only ids need their former spelling.
            roles = TypedRequest.of(request).roles_of
            return RecordReader(
                lay_out, request, [name for name in request.names if roles(name) & {Role.ID, Role.PARTY}]
            )
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            return UnusableSchemaError("bad_schema", f"it cannot be read as {schema.type} ({excerpt(str(error))})")


def _json_types(text: str, request: Request) -> dict[str, JsonType]:
    """The records are JSON whatever their schema says, so one that cannot be parsed only gives no types."""
    try:
        schema = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return {name: found for name in request.names if (found := in_json_schema(schema, name))}


def _parse_json(records: list[bytes], types: dict[str, JsonType], request: Request) -> Table:
    table = parse_records(records, request)
    groups = [(np.arange(table.height), types)] if types else []
    return spell_out(table, groups, partial(records_of, table), TypedRequest.of(request), enveloped=False)


def _is_framed(value: bytes) -> bool:
    return len(value) >= _FRAME_BYTES and value[0] == 0


def _groups(ids: Ints) -> Iterator[tuple[int, Ints]]:
    order = np.argsort(ids, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
        yield int(ids[rows[0]]), rows


def _in_order(parts: list[_Part], broken: list[Rejection], count: int) -> Table:
    if len(parts) == 1 and len(parts[0].records) == count:
        parts[0].table.is_filler = lambda original: False
        return parts[0].table
    kept = [np.delete(records, [each.line for each in table.broken]) for table, records in parts]
    broken += (each._replace(line=int(records[each.line])) for table, records in parts for each in table.broken)
    lines, edges = np.concatenate(kept), np.cumsum([0, *map(len, kept)])
    order = np.argsort(lines)

    def originals(rows: Ints) -> list[tuple[int, bytes]]:
        places = order[rows]
        owners = np.searchsorted(edges, places, side="right") - 1
        found: dict[int, tuple[int, bytes]] = {}
        for owner in np.unique(owners).tolist():
            own = places[owners == owner]
            found.update(zip(own.tolist(), parts[owner].table.originals(own - edges[owner]), strict=True))
        return [(int(lines[place]), found[place][1]) for place in places.tolist()]

    names = parts[0].table.columns
    columns = {name: pl.concat([table.columns[name] for table, _ in parts]).gather(order) for name in names}
    former = {
        name: pl.concat([table.former.get(name, table.columns[name]) for table, _ in parts]).gather(order)
        for name in names
        if any(name in table.former for table, _ in parts)
    }
    plain = all(table.plain for table, _ in parts)
    return Table(columns, len(lines), originals, count, sorted(broken), plain=plain, former=former)
