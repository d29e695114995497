"""PostgreSQL, through psycopg. The password comes from the environment, where libpq looks for it."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import polars as pl

from stream_attr.errors import excerpt
from stream_attr.reports.warehouse.database import (
    Found,
    WarehouseError,
    WarehouseUnreachableError,
    column_definitions,
    missing_extra,
    quoted,
)

if TYPE_CHECKING:
    import psycopg

# A password may hold any character, so any colon before an "@" counts.
_PASSWORD = re.compile(r"://[^/]*:.*@", re.DOTALL)
_SECRET_OPTION = re.compile(r"(password|secret|_key)\s*=", re.IGNORECASE)
_REFUSED = re.compile(r"authentication failed|no password supplied|does not exist|pg_hba\.conf|invalid ")
# PostgreSQL would cut a longer name short without an error.
_MOST_NAME_BYTES = 63
_CONNECT_SECONDS = 20


class Postgresql:
    def __init__(self, url: str) -> None:
        if _PASSWORD.search(url) or _SECRET_OPTION.search(unquote(url)):
            raise WarehouseError(
                "--to may not hold a password, since other users can see a command line. Put it in PGPASSWORD, or in "
                "the file that PGPASSFILE names."
            )
        try:
            import psycopg.conninfo
        except ImportError:
            raise missing_extra("postgresql") from None
        try:
            self._options: dict[str, Any] = psycopg.conninfo.conninfo_to_dict(url)
        except psycopg.Error:
            raise WarehouseError("--to is malformed. Write it as postgresql://USER@HOST:PORT/DATABASE.") from None
        self._options.setdefault("connect_timeout", os.getenv("PGCONNECT_TIMEOUT", _CONNECT_SECONDS))
        self._options["client_encoding"] = "utf8"
        self.label = url.partition("?")[0]

    def column_identity(self, name: str) -> str:
        return _whole(name)

    @contextmanager
    def transaction(self) -> Iterator["_Transaction"]:
        import psycopg

        try:
            with psycopg.connect(**self._options) as connection:
                # A load that waited for the lock must see what the one before it wrote.
                connection.isolation_level = psycopg.IsolationLevel.READ_COMMITTED
                connection.execute("SET LOCAL standard_conforming_strings = on")
                yield _Transaction(connection)
        except psycopg.Error as error:
            problem = f"Cannot load {self.label}: {str(error).splitlines()[0].rstrip('.')}."
            if isinstance(error, psycopg.OperationalError) and not _REFUSED.search(problem):
                raise WarehouseUnreachableError(f"{problem} Check the server. Loading again is safe.") from None
            raise WarehouseError(
                f"{problem} Nothing was changed. Check the URL, PGPASSWORD, the user's rights and the table's columns."
            ) from None


class _Transaction:
    def __init__(self, connection: "psycopg.Connection") -> None:
        self._connection = connection

    def execute(self, sql: str) -> list[tuple[Any, ...]]:
        cursor = self._connection.execute(sql.encode())
        return cursor.fetchall() if cursor.description else []

    def lock(self, table: str) -> Found:
        ask = self._connection.execute
        schema, dot, name = table.partition(".")
        if not (dot and name and ask("SELECT FROM pg_namespace WHERE nspname::text = %s", [schema]).fetchall()):
            schema, name = self.execute("SELECT coalesce(current_schema(), 'public')")[0][0], table
        sql = quoted(schema, _whole(name))
        # The table may not exist yet, so it cannot be locked itself.
        ask("SELECT pg_advisory_xact_lock(hashtextextended(%s, 0))", [f"stream-attr {sql}"])
        columns = ask(
            "SELECT attname, obj_description(attrelid, 'pg_class') FROM pg_attribute "
            "WHERE attrelid = to_regclass(%s) AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
            [sql],
        ).fetchall()
        return Found(sql, [column for column, _ in columns], columns[0][1] if columns else None)

    def stage(self, name: str, frames: Iterable[pl.DataFrame]) -> str:
        sql = quoted("pg_temp", name)
        for number, frame in enumerate(frames):
            if not number:
                columns = ", ".join(column_definitions(frame.schema).values())
                self.execute(f"CREATE TEMPORARY TABLE {sql} ({columns}) ON COMMIT DROP")
            # PostgreSQL's text cannot hold a NUL.
            frame = frame.with_columns(pl.col(pl.String).str.replace_all("\0", "␀", literal=True))
            with self._connection.cursor().copy(f"COPY {sql} FROM STDIN (FORMAT csv)".encode()) as copy:
                copy.write(frame.write_csv(include_header=False, quote_style="non_numeric"))
        self.execute(f"ANALYZE {sql}")
        return sql


def _whole(name: str) -> str:
    if len(name.encode()) > _MOST_NAME_BYTES:
        raise WarehouseError(
            f"The name {excerpt(name)} is longer than the {_MOST_NAME_BYTES} bytes that PostgreSQL allows. Choose a "
            "shorter --table, or leave such a field's query out with --query."
        )
    return name
