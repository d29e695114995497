"""Lays out an Avro schema. A record is read by the schema that wrote it, so any evolution of a topic is readable."""

import json
from collections.abc import Iterable
from typing import Any

from stream_attr.events.formats.binary import layout
from stream_attr.events.formats.binary.asked import Asked
from stream_attr.events.formats.binary.layout import Entry, LaidOut, LayoutBuilder, Rules
from stream_attr.events.values import connect_types
from stream_attr.events.values.connect_types import MICROS, MILLIS, NANOS, Counted, Ticks
from stream_attr.events.values.roles import AS_ANYTHING, AS_PART_OF_TIME, AS_TEXT, AS_TIME, Role

_PRIMITIVES = {
    "null": layout.NULL,
    "boolean": layout.BOOLEAN,
    "int": layout.ZIGZAG,
    "long": layout.ZIGZAG,
    "float": layout.FLOAT,
    "double": layout.DOUBLE,
    "string": layout.STRING,
    "bytes": layout.BYTES,
}
_NAMED = ("record", "error", "enum", "fixed")
_TIMES = {
    **connect_types.TIMES,
    "date": Ticks(Counted.DATE, 1),
    **{
        f"{name}-{unit}": Ticks(counted, ticks)
        for name, counted in (
            ("time", Counted.TIME_OF_DAY),
            ("timestamp", Counted.INSTANT),
            ("local-timestamp", Counted.WALL_CLOCK),
        )
        for unit, ticks in (("millis", MILLIS), ("micros", MICROS), ("nanos", NANOS))
    },
}
_TIME_KINDS = {
    Counted.INSTANT: layout.TIME,
    Counted.WALL_CLOCK: layout.LOCAL_TIME,
    Counted.DATE: layout.DATE,
    Counted.TIME_OF_DAY: layout.TIME_OF_DAY,
}


def avro_layout(text: str, references: Iterable[str], asked: Asked, rules: Rules = Rules.NEW_NAME) -> LaidOut:
    reader = _SchemaReader(rules)
    for reference in references:
        reader.node(json.loads(reference), "", Asked())
    return reader.builder.finish(reader.node(json.loads(text), "", asked))


class _SchemaReader:
    def __init__(self, rules: Rules) -> None:
        self.builder, self._rules = LayoutBuilder(), rules
        self._definitions: dict[str, dict[str, Any]] = {}
        self._nodes: dict[tuple[str, Asked], int] = {}

    def node(self, schema: Any, namespace: str, asked: Asked) -> int:
        if isinstance(schema, list):
            return self.builder.add(layout.UNION, [Entry(self.node(each, namespace, asked)) for each in schema])
        schema = {"type": schema} if isinstance(schema, str) else schema
        kind = schema["type"]
        if not isinstance(kind, str):
            return self.node(kind, namespace, asked)
        if kind in ("boolean", "array", "map"):
            self.builder.note_odd_type(asked, f"Avro {kind}")
        if kind in _PRIMITIVES:
            return self._scalar(schema, _PRIMITIVES[kind], -1, asked)
        if kind == "array":
            return self.builder.add(layout.ARRAY, [Entry(self.node(schema["items"], namespace, asked.list_item()))])
        if kind == "map":
            # No writer repeats a key, so an old name is spared a second reading of every map.
            order = layout.BACKWARD_MAP if self._rules is Rules.NEW_NAME else layout.MAP
            return self.builder.add(order, [Entry(self.node(schema["values"], namespace, asked.map_value()))])
        if kind in _NAMED:
            name = _full_name(schema["name"], schema.get("namespace", namespace))
            self._definitions.setdefault(name, schema)
        elif (name := _full_name(kind, namespace)) not in self._definitions:
            name = kind
        if name not in self._definitions:
            raise ValueError(f"it does not define the type {name}")
        return self._nodes[name, asked] if (name, asked) in self._nodes else self._named(name, asked)

    def _named(self, name: str, asked: Asked) -> int:
        schema = self._definitions[name]
        if schema["type"] == "enum":
            symbols = [Entry(0, json.dumps(str(each))) for each in schema["symbols"]]
            return self.builder.add(layout.ENUM, symbols, stand_in=self._stand_in(asked, "enum", AS_TEXT))
        if schema["type"] == "fixed":
            return self._scalar(schema, layout.BYTES, max(int(schema["size"]), 0), asked)
        types = [field["type"] for field in schema["fields"]]
        # A converter may have renamed the type.
        alike = asked.ending and [field["name"] for field in schema["fields"]] == ["scale", "value"]
        if (name == connect_types.VARIABLE_SCALE_DECIMAL or alike) and types == ["int", "bytes"]:
            return self.builder.add(layout.SCALED_DECIMAL)
        self.builder.note_odd_type(asked, f"Avro record {name}")
        node = self._nodes[name, asked] = self.builder.add(layout.RECORD)
        entries = []
        for field in schema["fields"]:
            # A renamed field answers to its old name too.
            label, inner = asked.field([field["name"], *field.get("aliases", ())])
            entries.append(Entry(self.node(field["type"], name.rpartition(".")[0], inner), label))
        self.builder.fill(node, entries)
        return node

    def _scalar(self, schema: dict[str, Any], kind: int, size: int, asked: Asked) -> int:
        logical = schema.get("logicalType") or schema.get("connect.name")
        scale, good_for = 0, AS_ANYTHING
        if kind == layout.ZIGZAG and logical in _TIMES:
            counted, scale = _TIMES[logical]
            kind, good_for = _TIME_KINDS[counted], AS_PART_OF_TIME if counted is Counted.TIME_OF_DAY else AS_TIME
        elif kind == layout.BYTES and logical == "decimal":
            kind, scale = layout.DECIMAL, int(schema.get("scale", 0))
        elif kind == layout.BYTES and logical == connect_types.DECIMAL:
            kind, scale = layout.DECIMAL, int(schema.get("connect.parameters", {}).get("scale", 0))
        elif kind == layout.BYTES and logical == "big-decimal":
            kind = layout.BIG_DECIMAL
        elif kind in (layout.BYTES, layout.BOOLEAN):
            kind, good_for = layout.UUID if size == 16 and logical == "uuid" else kind, AS_TEXT
        elif logical and kind not in (layout.STRING, layout.NULL) and self._rules is Rules.NEW_NAME:
            # The number may count cents, or days. Text says what it holds by itself.
            good_for = AS_PART_OF_TIME
        is_id = any(path.role in (Role.ID, Role.PARTY) for path in asked.paths)
        if self._rules is Rules.VERSION_0_2 or (self._rules is Rules.FORMER_IDS and is_id):
            kind, scale = _as_in_version_0_2(str(logical), kind, scale)
        stand_in = self._stand_in(asked, logical or schema["type"], good_for)
        return self.builder.add(kind, size=size, scale=scale, stand_in=stand_in)

    def _stand_in(self, asked: Asked, name: str, good_for: frozenset[Role]) -> str:
        return "" if self._rules is Rules.VERSION_0_2 else asked.stand_in(f"Avro {name}", good_for)


def _as_in_version_0_2(logical: str, kind: int, scale: int) -> tuple[int, int]:
    if kind == layout.BIG_DECIMAL or (kind == layout.DECIMAL and logical != "decimal"):
        return layout.BYTES, 0
    if kind == layout.TIME_OF_DAY or (kind in _TIME_KINDS.values() and logical.startswith("org.apache.")):
        return layout.ZIGZAG, 0
    return layout.LOCAL_TIME if kind == layout.DATE else kind, scale


def _full_name(name: str, namespace: str | None) -> str:
    return f"{namespace}.{name}" if namespace and "." not in name else name
