"""Lays out a Protobuf schema: every message of its file, since each record says which one it is."""

import json
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from stream_attr.events.formats.binary import layout
from stream_attr.events.formats.binary.asked import Asked
from stream_attr.events.formats.binary.descriptors import (
    Descriptors,
    FieldDescriptorProto,
    FileDescriptorProto,
    in_plain_form,
)
from stream_attr.events.formats.binary.layout import Entry, LaidOut, LayoutBuilder, Rules
from stream_attr.events.table import loose
from stream_attr.events.values.roles import AS_ANYTHING, AS_PART_OF_TIME, AS_TEXT, AS_TIME, Role

_SCALARS = {
    getattr(FieldDescriptorProto, f"TYPE_{name}"): kind
    for kind, names in {
        layout.BOOLEAN: "BOOL",
        layout.SIGNED: "INT32 INT64",
        layout.UNSIGNED: "UINT32 UINT64",
        layout.ZIGZAG: "SINT32 SINT64",
        layout.DOUBLE: "DOUBLE",
        layout.SIGNED_64: "SFIXED64",
        layout.UNSIGNED_64: "FIXED64",
        layout.FLOAT: "FLOAT",
        layout.SIGNED_32: "SFIXED32",
        layout.UNSIGNED_32: "FIXED32",
        layout.STRING: "STRING",
        layout.BYTES: "BYTES",
    }.items()
    for name in names.split()
}
_ONLY_TEXT = {layout.BOOLEAN: "bool", layout.BYTES: "bytes"}
_ZEROS = {layout.BOOLEAN: "false", layout.STRING: '""', layout.BYTES: '""'}
# Messages that stand for one value, with the roles that each is good for.
_AS_ONE_VALUE = {
    "google.protobuf.Timestamp": (layout.TIMESTAMP, AS_TIME),
    "google.type.Money": (layout.MONEY, AS_TEXT | {Role.AMOUNT}),
    "confluent.type.Decimal": (layout.SCALED_DECIMAL, AS_ANYTHING),
    "google.type.Date": (layout.CIVIL_DATE, AS_TIME),
    "google.type.TimeOfDay": (layout.CIVIL_TIME, AS_PART_OF_TIME),
    "google.type.DateTime": (layout.CIVIL_DATE_TIME, AS_TIME),
}
_WRAPPERS = {
    "google.type.Decimal": layout.STRING,
    "google.protobuf.StringValue": layout.STRING,
    "google.protobuf.BytesValue": layout.BYTES,
    "google.protobuf.BoolValue": layout.BOOLEAN,
    "google.protobuf.DoubleValue": layout.DOUBLE,
    "google.protobuf.FloatValue": layout.FLOAT,
    **{f"google.protobuf.Int{bits}Value": layout.SIGNED for bits in (32, 64)},
    **{f"google.protobuf.UInt{bits}Value": layout.UNSIGNED for bits in (32, 64)},
}
_STRUCT, _VALUE, _LIST = (f"google.protobuf.{name}" for name in ("Struct", "Value", "ListValue"))
_KNOWN = {*_AS_ONE_VALUE, *_WRAPPERS, _STRUCT, _VALUE, _LIST}
_KNOWN_IN_0_2 = _KNOWN - {_VALUE, _LIST, *(f"google.type.{name}" for name in ("Date", "TimeOfDay", "DateTime"))}


def protobuf_layout(descriptors: Descriptors, asked: Asked, rules: Rules = Rules.NEW_NAME) -> LaidOut:
    """A number that is absent is 0, as Protobuf has it, except in an id: there 0 would join strangers."""
    reader = _SchemaReader(descriptors.built_in, rules)
    messages = list(descriptors.own.message_types_by_name.values())
    laid_out = reader.builder.finish(reader.index(messages, -1, asked))
    doubting = laid_out.layout._replace(doubts=rules is not Rules.VERSION_0_2)
    return laid_out._replace(layout=doubting, settle=partial(_settled, messages))


def _settled(messages: list[Any], record: bytes) -> bytes | None:
    """The kernel has checked the positions that the record opens with."""
    numbers = _zigzags(record)
    count, start = next(numbers)
    message = messages[0]
    for _ in range(count):
        position, start = next(numbers)
        message = messages[position]
        messages = message.nested_types
    body = in_plain_form(message, record[start:])
    return None if body is None else record[:start] + body


def _zigzags(data: bytes) -> Iterator[tuple[int, int]]:
    """Each number, which is not negative, and where it ends."""
    value = shift = 0
    for end, byte in enumerate(data, start=1):
        value, shift = value | (byte & 127) << shift, shift + 7
        if byte < 128:
            yield value % 2**64 >> 1, end
            value = shift = 0


class _SchemaReader:
    def __init__(self, built_in: frozenset[str], rules: Rules) -> None:
        self.builder, self._built_in, self._rules = LayoutBuilder(), built_in, rules
        self._as_in_0_2 = rules is Rules.VERSION_0_2
        self._known = _KNOWN_IN_0_2 if self._as_in_0_2 else _KNOWN
        self._nodes: dict[tuple[str, Asked], int] = {}

    def index(self, messages: Iterable[Any], own: int, asked: Asked) -> int:
        """A message's node, in SIZE, and the messages declared inside it, which a record picks by position."""
        entries = [Entry(self.index(each.nested_types, self._record(each, asked), asked)) for each in messages]
        return self.builder.add(layout.INDEX, entries, size=own)

    def _record(self, message: Any, asked: Asked) -> int:
        if (message.full_name, asked) not in self._nodes:
            self.builder.note_odd_type(asked, f"Protobuf {message.full_name}")
            node = self._nodes[message.full_name, asked] = self.builder.add(layout.RECORD)
            self.builder.fill(node, [entry for field in message.fields for entry in self._entries(field, asked)])
        return self._nodes[message.full_name, asked]

    def _entries(self, field: Any, asked: Asked) -> Iterator[Entry]:
        label, inner = asked.field([field.name])
        if not label or self._left_out(field, inner):
            return
        pair = field.message_type if field.message_type and field.message_type.GetOptions().map_entry else None
        if field.is_repeated:
            self.builder.note_odd_type(inner, "Protobuf map" if pair else "Protobuf repeated field")
        if pair and self._is_object(pair, inner):
            held, inner, repeated = pair.fields_by_number[2], inner.map_value(), layout.AS_BACKWARD_OBJECT
        elif field.is_repeated:
            held, inner = field, inner._replace(whole=True) if self._as_in_0_2 else inner.list_item()
            repeated = layout.AS_BACKWARD_LIST if pair and not self._as_in_0_2 else layout.AS_LIST
        else:
            held, repeated = field, layout.SINGLE
        oneof = [each.number for each in field.containing_oneof.fields] if field.containing_oneof else []
        entry = partial(Entry, number=field.number, repeated=repeated, rivals=self._rivals(field.number, oneof))
        # `price` is one value, and `price.currency_code` is a field. Where both are asked for, each needs its own key.
        named = frozenset(path for path in inner.paths if self._names_field(held.message_type, path.steps))
        parts = [(label, inner)]
        if named and named != inner.paths:
            parts = [(label, inner._replace(paths=inner.paths - named))]
            if repeated or any(len(path.steps) > 1 for path in named):
                # A path that finds nothing under its exact key goes on to a loose spelling, though slowly.
                parts.append((f"{json.dumps(field.name + ' ')}:", Asked(named, whole=False)))
            else:
                for each in self._fields_alone(held.message_type, Asked(named, whole=False)):
                    yield entry(each.node, f'"{field.name}.{each.label[1:]}')
        for key, part in parts:
            node, absent = self._value(held, part)
            if pair and repeated == layout.AS_BACKWARD_OBJECT:
                node = self._pair(_SCALARS[pair.fields_by_number[1].type], node, absent)
            yield entry(node, key, "" if repeated else absent)

    def _fields_alone(self, message: Any, asked: Asked) -> Iterator[Entry]:
        """For each field that is asked for, its label and a node that reads the message as that field."""
        for each in (entry for field in message.fields for entry in self._entries(field, asked)):
            yield Entry(self.builder.add(layout.WRAPPER, [each._replace(label="")]), each.label)

    def _left_out(self, field: Any, asked: Asked) -> bool:
        """Version 0.2 read a built-in type that it did not know as empty. An old name still takes such rows."""
        held = field.message_type or field.enum_type
        if held is None or held.file.name not in self._built_in or held.full_name in self._known:
            return False
        is_single_value = field.enum_type and not field.is_repeated
        return self._as_in_0_2 or (self._rules is Rules.OLD_NAME and bool(asked.ending) and not is_single_value)

    def _is_object(self, pair: Any, asked: Asked) -> bool:
        """Otherwise the map is a list of keys and values, where a path may take a position or GA4's `*_value`."""
        key, value = pair.fields_by_number[1], pair.fields_by_number[2].message_type
        fields = value.fields if value and value.full_name not in self._known else ()
        by_position = any(
            path.steps[1:2] in (("key",), ("value",)) and path.steps[0].isdecimal() for path in asked.paths
        )
        as_list = by_position or any(each.name.endswith("_value") for each in fields)
        return not self._as_in_0_2 and not (as_list and key.type == FieldDescriptorProto.TYPE_STRING)

    def _names_field(self, message: Any, steps: tuple[str, ...]) -> bool:
        if self._as_in_0_2 or not steps or not message or message.full_name not in (*_AS_ONE_VALUE, *_WRAPPERS):
            return False
        return any(loose(field.name) == steps[0] for field in message.fields)

    def _value(self, field: Any, asked: Asked) -> tuple[int, str]:
        """The node of a field's type, and what it reads as when it is absent."""
        if field.message_type:
            return self._message(field.message_type, asked), ""
        if enum := field.enum_type:
            stand_in = self._stand_in(asked, f"enum {enum.full_name}", AS_TEXT)
            symbols = [Entry(0, json.dumps(each.name), number=each.number) for each in enum.values]
            node = self.builder.add(layout.ENUM, symbols, stand_in=stand_in)
            default = json.dumps(enum.values_by_number[field.default_value].name)
        else:
            node, stand_in = self._scalar(_SCALARS[field.type], asked)
            value = field.default_value
            default = json.dumps(value.hex() if isinstance(value, bytes) else value)
        in_id = any(path.role is Role.ID for path in asked.paths)
        if self._as_in_0_2:
            in_id = any(path.role is Role.ID and not path.steps for path in asked.paths)
            in_id &= not enum and not field.has_default_value
        in_map = field.containing_type.GetOptions().map_entry and not self._as_in_0_2
        implicit = not field.has_presence and not (self._as_in_0_2 and _is_edition(field.file))
        if field.is_repeated or in_id or not (implicit or in_map or field.has_default_value):
            return node, ""
        return node, stand_in or default

    def _scalar(self, kind: int, asked: Asked) -> tuple[int, str]:
        if kind == layout.BOOLEAN:
            self.builder.note_odd_type(asked, "Protobuf bool")
        stand_in = self._stand_in(asked, _ONLY_TEXT[kind], AS_TEXT) if kind in _ONLY_TEXT else ""
        return self.builder.add(kind, stand_in=stand_in), stand_in

    def _message(self, message: Any, asked: Asked) -> int:
        name = message.full_name
        if name not in self._known or any(self._names_field(message, path.steps) for path in asked.paths):
            return self._record(message, asked)
        if name in _AS_ONE_VALUE:
            kind, good_for = _AS_ONE_VALUE[name]
            return self.builder.add(kind, stand_in=self._stand_in(asked, name, good_for))
        if name in _WRAPPERS:
            node, stand_in = self._scalar(_WRAPPERS[name], asked)
            return self.builder.add(layout.WRAPPER, [Entry(node, "", stand_in or _ZEROS.get(_WRAPPERS[name], "0"), 1)])
        self.builder.note_odd_type(asked, f"Protobuf {name}")
        return self._json_types()[name]

    def _json_types(self) -> dict[str, int]:
        add = self.builder.add
        struct, value, items = nodes = [add(layout.WRAPPER) for _ in range(3)]
        if self._as_in_0_2:
            pair = add(layout.RECORD, [Entry(add(layout.STRING), '"key":', "", 1), Entry(value, '"value":', "", 2)])
        else:
            pair = self._pair(layout.STRING, value, "")
        repeated = layout.AS_LIST if self._as_in_0_2 else layout.AS_BACKWARD_OBJECT
        self.builder.fill(struct, [Entry(pair, number=1, repeated=repeated)])
        self.builder.fill(items, [Entry(value, number=1, repeated=layout.AS_LIST)])
        choices = enumerate((add(layout.DOUBLE), add(layout.STRING), add(layout.BOOLEAN), struct, items), start=2)
        self.builder.fill(value, [Entry(node, number=n, rivals=self._rivals(n, range(1, 7))) for n, node in choices])
        return dict(zip((_STRUCT, _VALUE, _LIST), nodes, strict=True))

    def _pair(self, key_kind: int, value: int, absent: str) -> int:
        quote = "" if key_kind == layout.STRING else '"'
        key = Entry(self.builder.add(key_kind), quote, _ZEROS.get(key_kind, "0"), 1)
        return self.builder.add(layout.PAIR, [key, Entry(value, f"{quote}:", absent or "null", 2)])

    def _rivals(self, number: int, oneof: Iterable[int]) -> int:
        others = [Entry(0, number=each) for each in oneof if each != number]
        return self.builder.add(layout.UNION, others) if others else -1

    def _stand_in(self, asked: Asked, name: str, good_for: frozenset[Role]) -> str:
        return "" if self._as_in_0_2 else asked.stand_in(f"Protobuf {name}", good_for)


def _is_edition(file: Any) -> bool:
    return bool(FileDescriptorProto.FromString(file.serialized_pb).syntax == "editions")
