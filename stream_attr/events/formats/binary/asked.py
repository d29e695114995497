"""Follows the requested paths down a schema, so that each type knows what is asked of it."""

import json
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from stream_attr.events.table import Request, loose, sought
from stream_attr.events.values.roles import Role, TypedRequest, stand_in


class Path(NamedTuple):
    column: str
    role: Role
    # Those that are still to be taken, loosely spelled.
    steps: tuple[str, ...]


class Asked(NamedTuple):
    paths: frozenset[Path] = frozenset()
    # Whether all of the value is written, and not only the fields that lie on a path.
    whole: bool = True

    @classmethod
    def by(cls, request: Request, columns: Iterable[str] | None = None) -> "Asked":
        roles = TypedRequest.of(request).roles_of
        names = request.names if columns is None else columns
        paths = (Path(name, role, tuple(map(sought, name.split(".")))) for name in names for role in roles(name))
        return cls(frozenset(paths), whole=False)

    @property
    def ending(self) -> list[Path]:
        return [path for path in self.paths if not path.steps]

    def field(self, names: Sequence[str]) -> tuple[str, "Asked"]:
        """A field's label, under the first of its names that is asked for, or "" if none is."""
        for name in names:
            paths = frozenset(
                _after(path) for path in self.paths if path.steps[:1] in ((loose(name),), (sought(name),))
            )
            if paths or self.whole:
                return f"{json.dumps(name)}:", Asked(paths, self.whole or any(not path.steps for path in paths))
        return "", Asked()

    def map_value(self) -> "Asked":
        """Keys are only known record by record, so every value is written whole."""
        return Asked(frozenset(_after(path) for path in self.paths if path.steps))

    def list_item(self) -> "Asked":
        """A step is a position, or the key in a list of keys and values."""
        paths = (path for path in self.paths if path.steps)
        return Asked(frozenset(_after(path) if path.steps[0].isdecimal() else _after(path, "value") for path in paths))

    def stand_in(self, type_name: str, good_for: Collection[Role]) -> str:
        """As JSON, or "" if the type's values are of use."""
        text = stand_in(type_name, good_for, {path.role for path in self.paths})
        return json.dumps(text) if text else ""


def _after(path: Path, *instead: str) -> Path:
    return path._replace(steps=(*instead, *path.steps[1:]))
