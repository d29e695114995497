"""A table as a Parquet file, written a batch at a time."""

from collections.abc import Iterator
from typing import IO

import polars as pl
from polars.io.plugins import register_io_source

from stream_attr.reports.spool import Table
from stream_attr.reports.text import REPORT_FORMAT, typed


def typed_frames(table: Table) -> Iterator[pl.DataFrame]:
    """The marks are always among the columns, so that one night's file has the schema of the next."""
    return (typed(frame, table.fields) for frame in table.frames(all_marks=True))


def write_parquet(table: Table, file: IO[bytes]) -> None:
    frames = register_io_source(lambda *_: typed_frames(table), schema=next(typed_frames(table)).schema)
    frames.sink_parquet(file, metadata={"stream_attr.format": str(REPORT_FORMAT)}, engine="streaming")
