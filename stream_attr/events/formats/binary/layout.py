"""A writer's schema, cut down to the requested paths, as arrays that compiled code can walk.

A node is a type. Its entries are a record's fields, a union's branches, an enum's symbols or a list's one item type.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_attr.core.arrays import Ints
from stream_attr.events.formats.binary.asked import Asked

# A node's columns. SIZE is the length of a fixed type, or -1. SCALE is a decimal's places or a time's ticks in a day.
# STAND_IN is the entry whose label is written in place of the value, or -1.
KIND, FIRST, COUNT, SIZE, SCALE, STAND_IN = range(6)
# An entry's columns. Its label is `text[LABEL:ABSENT]`; what is written when it is absent is `text[ABSENT:END]`.
# RIVALS is a node whose entries have the numbers of the other fields in its `oneof`, or -1.
NODE, LABEL, ABSENT, END, NUMBER, REPEATED, RIVALS = range(7)
# What REPEATED holds. The last of two equal keys counts, but in our JSON the first does, so maps are written backwards.
SINGLE, AS_LIST, AS_BACKWARD_LIST, AS_BACKWARD_OBJECT = range(4)
# Kinds of node. Numbers come first, in the order of Protobuf's wire types: variable length, 64 bits, 32 bits.
BOOLEAN, ZIGZAG, SIGNED, UNSIGNED, ENUM, TIME, LOCAL_TIME, DATE, TIME_OF_DAY = range(9)
DOUBLE, SIGNED_64, UNSIGNED_64 = range(9, 12)
FLOAT, SIGNED_32, UNSIGNED_32 = range(12, 15)
STRING, BYTES, UUID, DECIMAL, BIG_DECIMAL = range(15, 20)
# From here on, a Protobuf value is a message. A pair is a map's item, written as `key: value`.
SCALED_DECIMAL, TIMESTAMP, MONEY, CIVIL_DATE, CIVIL_TIME, CIVIL_DATE_TIME, RECORD, WRAPPER, PAIR = range(20, 29)
NULL, UNION, ARRAY, MAP, BACKWARD_MAP, INDEX = range(29, 35)
_MAX_NODES = 100_000


class Rules(Enum):
    NEW_NAME = auto()
    # For a name that began before version 0.3, and goes on taking the types that we do not know as it did.
    OLD_NAME = auto()
    # As OLD_NAME, with ids as in version 0.2: for records that are sent on to a stream, which cannot tell their types.
    FORMER_IDS = auto()
    # For `Table.former`.
    VERSION_0_2 = auto()


class SchemaTables(NamedTuple):
    nodes: Ints
    entries: Ints
    text: NDArray[np.uint8]
    root: int
    # Whether a Protobuf message that comes in parts, or has two fields of one `oneof`, is left to the library.
    doubts: bool = False

    def equals(self, other: "SchemaTables") -> bool:
        arrays = (self.nodes, other.nodes), (self.entries, other.entries), (self.text, other.text)
        return self.root == other.root and all(np.array_equal(*pair) for pair in arrays)


class LaidOut(NamedTuple):
    """A schema, ready to read records with."""

    layout: SchemaTables
    # The names of the types at which columns end that are neither text nor numbers.
    odd_types: Mapping[str, set[str]]
    # Writes a record that the layout doubts in its plain form, or gives None if it is damaged.
    settle: Callable[[bytes], bytes | None] = lambda record: None


class Entry(NamedTuple):
    node: int
    # JSON: a field's key with its colon, or a symbol. A field without one is passed over.
    label: str = ""
    absent: str = ""
    number: int = 0
    repeated: int = SINGLE
    rivals: int = -1


class LayoutBuilder:
    def __init__(self) -> None:
        self._nodes: list[list[int]] = []
        self._entries: list[tuple[int, ...]] = []
        self._text = bytearray()
        self._odd_types: dict[str, set[str]] = {}

    def add(
        self, kind: int, entries: Sequence[Entry] = (), *, size: int = -1, scale: int = 0, stand_in: str = ""
    ) -> int:
        if len(self._nodes) >= _MAX_NODES:
            raise ValueError(f"it has over {_MAX_NODES:,} types")
        self._nodes.append([kind, 0, 0, size, scale, self._append(Entry(0, stand_in)) if stand_in else -1])
        node = len(self._nodes) - 1
        self.fill(node, entries)
        return node

    def fill(self, node: int, entries: Sequence[Entry]) -> None:
        """A type that holds itself is added first, and filled once its entries can name it."""
        self._nodes[node][FIRST], self._nodes[node][COUNT] = len(self._entries), len(entries)
        for entry in entries:
            self._append(entry)

    def _append(self, entry: Entry) -> int:
        label = len(self._text)
        self._text += entry.label.encode()
        absent = len(self._text)
        self._text += entry.absent.encode()
        self._entries.append((entry.node, label, absent, len(self._text), entry.number, entry.repeated, entry.rivals))
        return len(self._entries) - 1

    def note_odd_type(self, asked: Asked, name: str) -> None:
        for path in asked.ending:
            self._odd_types.setdefault(path.column, set()).add(name)

    def finish(self, root: int) -> LaidOut:
        entries = np.array(self._entries, np.int64).reshape(-1, RIVALS + 1)
        layout = SchemaTables(np.array(self._nodes, np.int64), entries, np.array(self._text, np.uint8), root)
        return LaidOut(layout, self._odd_types)
