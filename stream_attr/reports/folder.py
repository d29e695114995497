"""The publishable folder."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl

from stream_attr.reports.page import as_page
from stream_attr.reports.text import as_csv, as_jsonl


def write_reports(folder: Path, name: str, guarantee: Sequence[str], rows: pl.DataFrame) -> None:
    writers = {
        "report.html": lambda: as_page(name, guarantee, rows),
        "reports.jsonl": lambda: as_jsonl(rows),
        "reports.csv": lambda: as_csv(rows),
    }

    def write(file: str) -> None:
        # Renaming means that a reader never finds half a report.
        partial = folder / f".{file}.partial"
        partial.write_bytes(writers[file]().encode())
        partial.replace(folder / file)

    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, writers))
