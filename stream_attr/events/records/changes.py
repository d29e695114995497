"""Debezium's change events. An event cannot be taken back, so a change to a row that may have counted is refused.

A change event holds the row under `after`, beside `op`. A flattened one is the row itself, with `__op` or `__deleted`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from stream_attr.events.table import CHANGE_MARKS, loose

_PLACE = re.compile(r"((?:payload\.|value\.)*)(after\.)?")
_CREATIONS = ("c", "r")
_CHANGES = {"u": "update", "d": "delete", "t": "truncate"}


@dataclass(frozen=True)
class ChangeFeed:
    # What stands before `op` and `after`, or before `__op`, in a path.
    prefix: str
    flattened: bool

    @classmethod
    def find(cls, time_and_user: Sequence[str], where: Mapping[str, tuple[str, ...]]) -> "ChangeFeed | None":
        """None if `where` takes only creations or only changes. Any row that is not under `after` may be flattened."""
        places = [match for name in time_and_user if (match := _PLACE.match(name))]
        image = next((place for place in places if place[2]), None)
        feed = cls(image[1], False) if image else cls(places[0][1] if places else "", True)
        conditions = {loose(name): {value.lower() for value in values} for name, values in where.items()}
        taken = conditions.get(loose(feed.operation), {"*"})
        creations, changes = taken & set(_CREATIONS), taken & set(_CHANGES)
        return feed if "*" in taken or bool(creations) == bool(changes) else None

    @property
    def operation(self) -> str:
        return self.prefix + (CHANGE_MARKS[0] if self.flattened else "op")

    def marks(self, where: Mapping[str, tuple[str, ...]]) -> dict[str, Mapping[str, str]]:
        """For each column that can mark a change, the name of the change that each of its values marks."""
        deleted = self.prefix + CHANGE_MARKS[1]
        is_left_to_us = self.flattened and loose(deleted) not in map(loose, where)
        return {self.operation: _CHANGES} | ({deleted: {"true": "delete"}} if is_left_to_us else {})

    def tells_table(self, column: str) -> bool:
        """Whether a condition on this column holds for a row's changes as it does for its creation."""
        if self.flattened:
            return column.startswith(f"{self.prefix}__") and column.removeprefix(self.prefix) not in CHANGE_MARKS
        return column != self.operation and not column.startswith((f"{self.prefix}after.", f"{self.prefix}before."))

    def refusal(self, change: str) -> str:
        needed = " (which needs add.fields = op in the connector's transform)" if self.flattened else ""
        return (
            f"the row is a Debezium {change}, and an event cannot be changed or taken back; to count rows as they "
            f'were first written, set where = {{ "{self.operation}" = ["c", "r"] }}{needed}, or else read an export '
            "of the finished table"
        )
