"""The publishable folder."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO

import polars as pl

from stream_attr.reports.page import as_page
from stream_attr.reports.text import write_csv, write_jsonl


def write_reports(folder: Path, name: str, guarantee: Sequence[str], rows: pl.DataFrame) -> None:
    writers: dict[str, Callable[[IO[bytes]], object]] = {
        "report.html": lambda file: file.write(as_page(name, guarantee, rows).encode()),
        "reports.jsonl": lambda file: write_jsonl(rows, file),
        "reports.csv": lambda file: write_csv(rows, file),
    }

    def write(file_name: str) -> None:
        # Renaming means that a reader never finds half a report.
        partial = folder / f".{file_name}.partial"
        with partial.open("wb") as file:
            writers[file_name](file)
        partial.replace(folder / file_name)

    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(len(writers)) as pool:
        list(pool.map(write, writers))
