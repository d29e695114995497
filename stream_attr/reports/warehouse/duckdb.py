"""A DuckDB file. Only one process can have it open for writing, which is the lock on its tables."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from stream_attr.reports.warehouse.database import (
    Found,
    WarehouseError,
    WarehouseUnreachableError,
    column_definitions,
    missing_extra,
    quoted,
)

if TYPE_CHECKING:
    import duckdb

_PREFIX = "duckdb:///"
_SETTINGS: dict[str, Any] = {"autoinstall_known_extensions": False, "memory_limit": "512MiB"}


class Duckdb:
    def __init__(self, url: str) -> None:
        if not url.startswith(_PREFIX) or url == _PREFIX:
            raise WarehouseError("--to names no file. Write it as duckdb:///shop.duckdb or duckdb:////srv/shop.duckdb.")
        try:
            import duckdb  # noqa: F401
        except ImportError:
            raise missing_extra("duckdb") from None
        path = Path(url.removeprefix(_PREFIX))
        # Some tools read three slashes as a path from here, and others as one from the root.
        if not path.parent.is_dir() and ("/" / path).parent.is_dir():
            path = "/" / path
        # DuckDB would take a name such as `md:x` or `:memory:` for something other than a file.
        self.label = str(path.absolute())

    def column_identity(self, name: str) -> str:
        return name.encode().lower().decode()

    @contextmanager
    def transaction(self) -> Iterator["_Transaction"]:
        import duckdb

        try:
            with duckdb.connect(self.label, config=_SETTINGS) as connection:
                # DuckDB opens a CSV or Parquet file as a database in memory, where a load would be lost.
                kind = "SELECT type, path IS NOT NULL FROM duckdb_databases() WHERE database_name = current_database()"
                if connection.execute(kind).fetchall() != [("duckdb", True)]:
                    raise WarehouseError(f"{self.label} is no DuckDB database. Name a file that ends in .duckdb.")
                connection.execute("SET enable_progress_bar = false")
                connection.begin()
                yield _Transaction(connection)
                connection.commit()
        except duckdb.Error as error:
            if "Could not set lock" in str(error):
                raise WarehouseUnreachableError(f"{self.label} is open in another program. Close it there.") from None
            raise WarehouseError(
                f"Cannot load {self.label}: {str(error).splitlines()[0].rstrip('.')}. Nothing was changed. Check the "
                "path, the free space and the table's columns."
            ) from None


class _ArrowStream:
    """DuckDB needs PyArrow for a frame that it knows to be Polars', and nothing for a plain stream."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self.__arrow_c_stream__ = frame.__arrow_c_stream__


class _Transaction:
    def __init__(self, connection: "duckdb.DuckDBPyConnection") -> None:
        self._connection = connection

    def execute(self, sql: str) -> list[tuple[Any, ...]]:
        return self._connection.execute(sql).fetchall()

    def lock(self, table: str) -> Found:
        ask, here = self._connection.execute, "database_name = current_database() AND lower(schema_name) = lower(?)"
        schema, dot, name = table.partition(".")
        if not (dot and name and ask(f"SELECT 1 FROM duckdb_schemas() WHERE {here}", [schema]).fetchall()):
            schema, name = "main", table
        sql = quoted(self.execute("SELECT current_database()")[0][0], schema, name)
        named = f"WHERE {here} AND lower(table_name) = lower(?)"
        columns = ask(
            f"SELECT column_name FROM duckdb_columns() {named} ORDER BY column_index", [schema, name]
        ).fetchall()
        comments = ask(f"SELECT comment FROM duckdb_tables() {named}", [schema, name]).fetchall()
        return Found(sql, [column for (column,) in columns], comments[0][0] if comments else None)

    def stage(self, name: str, frames: Iterable[pl.DataFrame]) -> str:
        sql = quoted("temp", "main", name)
        for number, frame in enumerate(frames):
            if not number:
                self.execute(f"CREATE TEMPORARY TABLE {sql} ({', '.join(column_definitions(frame.schema).values())})")
            self._connection.register("stream_attr_frame", stream := _ArrowStream(frame))
            self.execute(f"INSERT INTO {sql} SELECT * FROM temp.main.stream_attr_frame")
            # The transaction keeps every object that was ever registered, and would keep all the frames with them.
            del stream.__arrow_c_stream__
        return sql
