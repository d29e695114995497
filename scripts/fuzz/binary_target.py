"""Avro and Protobuf: a damaged record gives a fault or one line of JSON, and sound Avro agrees with fastavro.

A Protobuf record that the kernel does not doubt must read like the library's own form of it.
"""

import io
import json
from collections import Counter
from functools import cache
from random import Random

import fastavro
import numpy as np
from google.protobuf.message_factory import GetMessageClass

from scripts.fuzz.checks import mutated, require_equal
from stream_attr.events.formats.binary.asked import Asked
from stream_attr.events.formats.binary.avro import avro_layout
from stream_attr.events.formats.binary.descriptors import descriptors_of
from stream_attr.events.formats.binary.layout import LaidOut, SchemaTables
from stream_attr.events.formats.binary.protobuf import protobuf_layout
from stream_attr.events.formats.binary.rewriting import as_json_lines

_PIECES = [b"\0", b"\1", b"\2", b"\x7f", b"\x80", b"\xff" * 9 + b"\1", b"\xfe" + b"\xff" * 8 + b"\1", b"\xff\xff\x7f"]
_SCALARS = {
    "null": [None],
    "boolean": [True, False],
    "long": [0, -1, 300, 2**63 - 1, -(2**63)],
    "double": [0.0, -1.5, 1e300, 5e-324],
    "string": ["", "a", 'é"\\\n', "x" * 200],
}
# These change how a value is spelled, so only the checks for damage apply to them.
_LOGICAL = {
    '"long"': {"type": "long", "logicalType": "timestamp-micros"},
    '"string"': {"type": "bytes", "logicalType": "decimal", "scale": 4},
    '"double"': {"type": "fixed", "name": "eight", "size": 8, "logicalType": "decimal", "scale": 0},
    '"boolean"': {"type": "int", "logicalType": "time-millis"},
}
_OTHER_LOGICAL = {'"decimal"': '"big-decimal"', '"timestamp-micros"': '"date"', '"time-millis"': '"time-micros"'}
_PROTO = """syntax = "proto3"; import "google/protobuf/timestamp.proto"; import "google/protobuf/struct.proto";
import "google/protobuf/wrappers.proto"; import "google/type/money.proto"; import "google/type/datetime.proto";
message Event { enum Kind { NONE = 0; SOME = 1; }
  string text = 1; sint64 whole = 2; double real = 3; repeated float reals = 4; Event inner = 5; Kind kind = 6;
  repeated Event more = 7; map<string, int32> tags = 8; google.protobuf.Timestamp time = 9; bytes raw = 10;
  google.protobuf.Struct any = 11; google.protobuf.StringValue wrapped = 12; google.type.Money price = 13;
  google.type.DateTime civil = 14; map<sint32, Event> by_number = 15;
  oneof one { string left = 16; Event right = 17; } }"""


def _schema(pick: Random, depth: int, name: str) -> object:
    shape = pick.randrange(7) if depth else 6
    if shape < 2:
        fields = [{"name": f"f{n}", "type": _schema(pick, depth - 1, f"{name}_{n}")} for n in range(pick.randrange(5))]
        return {"type": "record", "name": name, "fields": fields}
    if shape < 4:
        kind, member = ("array", "items") if shape == 2 else ("map", "values")
        return {"type": kind, member: _schema(pick, depth - 1, f"{name}_")}
    return pick.sample(["null", "string", "long"], 2) if shape == 4 else pick.choice(list(_SCALARS))


def _datum(pick: Random, schema: object) -> object:
    if isinstance(schema, list):
        return _datum(pick, pick.choice(schema))
    if not isinstance(schema, dict):
        return pick.choice(_SCALARS[schema])
    if schema["type"] == "record":
        return {field["name"]: _datum(pick, field["type"]) for field in schema["fields"]}
    items = [_datum(pick, schema.get("items", schema.get("values"))) for _ in range(pick.randrange(4))]
    return items if schema["type"] == "array" else {f"k{number}": item for number, item in enumerate(items)}


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _message(pick: Random, depth: int) -> bytes:
    fields = []
    for _ in range(pick.randrange(6)):
        wire = pick.choice([0, 1, 2, 2, 2, 3, 5])
        inner = _message(pick, depth - 1) if depth and wire in (2, 3) else b"text"
        tag = pick.choice([1, 2, pick.randint(1, 18)]) << 3 | wire
        values = {0: _varint(pick.getrandbits(pick.choice([1, 30, 64]))), 2: _varint(len(inner)) + inner}
        values[3] = inner + _varint(tag + 1)
        fields.append(_varint(tag) + values.get(wire, pick.randbytes(8 if wire == 1 else 4)))
    return b"".join(fields)


@cache
def _protobuf() -> tuple[LaidOut, type]:
    descriptors = descriptors_of(_PROTO, {})
    return protobuf_layout(descriptors, Asked()), GetMessageClass(descriptors.own.message_types_by_name["Event"])


def _event(pick: Random, depth: int) -> dict[str, object]:
    word, inner = pick.choice(_SCALARS["string"]), _event(pick, depth - 1) if depth else {}
    choices = {
        "text": word,
        "real": pick.random(),
        "reals": [0.5, pick.random()],
        "inner": inner,
        "more": [inner],
        "tags": {pick.choice("ab"): pick.randrange(3), word: 1},
        "time": {pick.choice(["seconds", "nanos"]): pick.randrange(10**9)},
        "any": {pick.choice("ab"): pick.choice([pick.random(), word, None, [1.5, {"a": 2.5, "b": 3.5}]]), "c": 0.25},
        "civil": pick.choice([{"year": 2026, "utc_offset": {"seconds": 60}}, {"time_zone": {"id": word}}]),
        "by_number": {pick.randrange(-1, 2): inner, 5: {"real": pick.random()}},
        **pick.choice([{"left": word}, {"right": inner}]),
    }
    return dict(pick.sample(list(choices.items()), pick.randrange(5)))


def _check_merging(pick: Random) -> list[bytes]:
    schema, event = _protobuf()
    parts = [[event(**_event(pick, 2)).SerializeToString() for _ in range(pick.randint(1, 3))] for _ in range(10)]
    bodies = [b"\0" + b"".join(each) for each in parts]
    for body in bodies:
        plain = b"\0" + event.FromString(body[1:]).SerializeToString()
        expected = _rewritten([plain], schema.layout)
        require_equal(len(expected), 1, body)
        require_equal(_rewritten([body], schema.layout) or expected, expected, body)
    return bodies


def _first_wins(members: list[tuple[str, object]]) -> dict[str, object]:
    return dict(reversed(members))


def _rewritten(bodies: list[bytes], layout: SchemaTables, *, chained: bool = False) -> list[object]:
    """The sound records."""
    data, edges = np.frombuffer(b"".join(bodies), np.uint8), np.cumsum([0, *map(len, bodies)])
    places = (edges * 0, np.full(len(bodies), len(data))) if chained else (edges[:-1], edges[1:])
    text, faults = as_json_lines(data, *places, layout)
    found = [
        json.loads(line.decode(errors="replace"), object_pairs_hook=_first_wins) for line in text.split(b"\n")[:-1]
    ]
    assert len(found) == (faults == 0).sum()
    return found


def check(pick: Random) -> Counter[str]:
    schema = _schema(pick, 3, "r")
    records, bodies = [_datum(pick, schema) for _ in range(20)], []
    for record in records:
        fastavro.schemaless_writer(body := io.BytesIO(), schema, record)
        bodies.append(body.getvalue())
    text, chained = json.dumps(schema), pick.random() < 0.5
    require_equal(_rewritten(bodies, avro_layout(text, (), Asked()).layout, chained=chained), records, schema)
    for plain, logical in pick.sample(list(_LOGICAL.items()), pick.randrange(3)):
        text = text.replace(plain, json.dumps(logical))
    text = text.replace(*pick.choice([*_OTHER_LOGICAL.items(), ("", "")]))
    damaged = [mutated(pick, body, _PIECES) for body in bodies]
    sound = len(_rewritten(damaged, avro_layout(text, (), Asked()).layout, chained=chained))
    messages = [b"\0" + _message(pick, 3) for _ in range(20)] + _check_merging(pick)
    messages += [mutated(pick, message, _PIECES) for message in messages]
    sound += len(records) + len(_rewritten(messages, _protobuf()[0].layout._replace(doubts=pick.random() < 0.5)))
    everything = [*bodies, *damaged, *messages]
    return Counter({"bytes": sum(map(len, everything)), "rows": len(everything), "rows read fast": sound})
