"""What a load needs from a database."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import polars as pl

from stream_attr.errors import StreamAttrError

_TYPES = {
    pl.String: "TEXT",
    pl.Datetime: "TIMESTAMP WITH TIME ZONE",
    pl.Float64: "DOUBLE PRECISION",
    pl.Int64: "BIGINT",
    pl.Boolean: "BOOLEAN",
}


class WarehouseError(StreamAttrError):
    """The table cannot be loaded, and is as it was."""


class WarehouseUnreachableError(WarehouseError):
    """The database does not answer, or is in use. Trying again may succeed."""


class Found(NamedTuple):
    # The table's full name, as SQL.
    sql: str
    # There are none if it does not exist.
    columns: list[str]
    comment: str | None


class Transaction(Protocol):
    def execute(self, sql: str) -> list[tuple[Any, ...]]: ...

    def lock(self, table: str) -> Found:
        """Keeps other loads off the table. Text before a dot is its schema, if the database has such a schema."""

    def stage(self, name: str, frames: Iterable[pl.DataFrame]) -> str:
        """Puts one or more frames into a temporary table, and returns its name as SQL."""


class Database(Protocol):
    # Names the database in messages, without its secrets.
    label: str

    def transaction(self) -> AbstractContextManager[Transaction]:
        """Connects for this transaction alone. It commits only if the block ends well."""

    def column_identity(self, name: str) -> str:
        """Equal for the names that the database takes for one column."""


def quoted(*names: str) -> str:
    return ".".join('"' + name.replace('"', '""') + '"' for name in names)


def column_definitions(schema: pl.Schema) -> dict[str, str]:
    return {name: f"{quoted(name)} {_TYPES[dtype.base_type()]}" for name, dtype in schema.items()}


def missing_extra(name: str) -> WarehouseError:
    return WarehouseError(f"Loading {name}:// needs an extra: pip install 'stream-attr[{name}]'.")
