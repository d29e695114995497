"""What each requested column is read as, for formats whose schemas give a value's type.

A type can be good for one role and not for another: the bytes 12 80 make an id, but their digits are no amount. Where a
type is good for none of a column's roles, the format puts the type's name in place of the value. That is neither a
time nor a number, so the mapping refuses the row if it needs the value, and says which type was at fault.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, fields
from enum import Enum, auto

from stream_attr.events.table import Request


class Role(Enum):
    TEXT = auto()
    # A user's or an event's id, for which a default would join strangers.
    ID = auto()
    # An advertiser or a publisher. Budgets are kept under these too.
    PARTY = auto()
    AMOUNT = auto()
    TIME = auto()
    # A time that is joined from several columns, or whose form `time_format` states.
    STATED_TIME = auto()


# The roles that a type is good for.
AS_TEXT = frozenset({Role.TEXT, Role.ID, Role.PARTY})
AS_PART_OF_TIME = AS_TEXT | {Role.STATED_TIME}
AS_TIME = AS_PART_OF_TIME | {Role.TIME}
AS_ANYTHING = frozenset(Role)


@dataclass(frozen=True)
class TypedRequest(Request):
    roles: frozenset[tuple[str, Role]] = frozenset()
    # Times that are read in another zone than UTC. Debezium writes a wall clock as a number that looks like Unix time.
    local_times: frozenset[str] = frozenset()
    # Amounts that the settings say are integers in base64.
    in_base64: frozenset[str] = frozenset()
    # Whether the name began before version 0.3, so that `Table.former` is of use.
    wants_former: bool = False

    @classmethod
    def of(cls, request: Request) -> "TypedRequest":
        if isinstance(request, cls):
            return request
        return cls(**{each.name: getattr(request, each.name) for each in fields(Request)})

    def roles_of(self, name: str) -> frozenset[Role]:
        return frozenset(role for column, role in self.roles if column == name) or frozenset({Role.TEXT})


def stand_in(type_name: str, good_for: Collection[Role], roles: Collection[Role]) -> str | None:
    """The text to put in place of each value of a type, or None if the values are of use."""
    return None if not roles or any(role in good_for for role in roles) else f"<{type_name[:100]}>"


def type_stood_for(text: str) -> str | None:
    match = re.fullmatch(r"<((?:Avro|Protobuf|Connect) .+)>", text, re.DOTALL)
    return match and match[1]
