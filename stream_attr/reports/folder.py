"""The publishable folder, or one for each value of a key field."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import IO

from stream_attr.reports.declared import declared_values
from stream_attr.reports.facts import Facts
from stream_attr.reports.folder_names import folder_names, with_digest
from stream_attr.reports.parquet import write_parquet
from stream_attr.reports.places import Out, Place, open_place
from stream_attr.reports.released import History, Released
from stream_attr.reports.report import Report
from stream_attr.reports.selection import Selection
from stream_attr.reports.spool import Table
from stream_attr.reports.text import write_csv, write_jsonl

Writer = Callable[[IO[bytes]], object]
PAGE, JSONL, CSV, RATIOS, PARQUET, RATIOS_PARQUET, LIFT, LIFT_PARQUET = REPORT_FILES = (
    "report.html",
    "reports.jsonl",
    "reports.csv",
    "reports-ratios.csv",
    "reports.parquet",
    "reports-ratios.parquet",
    "reports-lift.csv",
    "reports-lift.parquet",
)
_ALL_ROWS = Selection()
_THREADS = 3


def write_reports(
    out: Out,
    source: History | Released,
    selection: Selection = _ALL_ROWS,
    *,
    ratios: bool = False,
    facts: Facts | None = None,
) -> None:
    """A history is selected from a piece at a time. Rows in memory must have had the selection applied."""
    with Report(source, selection, ratios=ratios, page=True, facts=facts) as report:
        publish(open_place(out), report)


def publish(place: Place, report: Report, *, parquet: bool = False) -> list[str]:
    """Writes the page and the text files, or else Parquet. Returns what the operator should know of the folders."""
    split = report.selection.split_by
    existing = [] if split is None else place.folders()
    names = {"": ""} if split is None else _names(report, split, existing)
    folders = {owner: name and f"{name}/" for owner, name in names.items()}

    def files() -> Iterator[tuple[str, Writer]]:
        # Pages are made in this thread, and meanwhile the others write rows.
        for owner, page in ((each, "") for each in folders) if parquet else report.pages():
            folder = folders[owner]
            rows = report.rows.table(owner)
            if parquet:
                yield folder + PARQUET, partial(write_parquet, rows)
            else:
                yield folder + JSONL, partial(write_jsonl_table, rows)
                yield folder + CSV, partial(write_csv_table, rows)
                yield folder + PAGE, partial(_write_text, page)
            for asked, spool, name in (
                (report.has_ratios, report.ratios, RATIOS_PARQUET if parquet else RATIOS),
                (report.has_lift, report.lift, LIFT_PARQUET if parquet else LIFT),
            ):
                if asked:
                    yield folder + name, partial(write_parquet if parquet else write_csv_table, spool.table(owner))
                else:
                    # It would pass for part of the new report.
                    place.remove(folder + name)

    place.create()
    _write_all(place, files())
    return [] if split is None else list(_tidy(place, names, existing))


def _names(report: Report, field: str, existing: list[str]) -> dict[str, str]:
    first_seen = dict(report.owners)
    # Who came first must not depend on the dates that are selected. Only a value without a folder needs to know.
    present = set(existing)
    if any(present.isdisjoint((owner, with_digest(owner))) for owner in report.owners):
        terms = report.source.terms() if isinstance(report.source, History) else report.source.terms
        for value, number in declared_values(terms, field).items():
            first_seen[value] = min(number, first_seen.get(value, number))
    return folder_names(report.owners, REPORT_FILES, existing, first_seen)


def _tidy(place: Place, names: dict[str, str], existing: list[str]) -> Iterator[str]:
    others = set(existing) - set(names.values())
    for value, name in names.items():
        if name != value:
            yield f"{value!r} is in {name}, since it is no safe name for a folder, or is too like another."
        elif (second := with_digest(value)) in others:
            # Version 0.2.0 moved a value to this folder while another differed from it only in case.
            for file in REPORT_FILES:
                place.remove(f"{second}/{file}")
            place.remove_if_empty(second)
            others.remove(second)
            yield f"{value!r} had two folders. It keeps {name}, and the reports in {second} were removed."
    if stale := [
        name for name in sorted(others) if place.head(f"{name}/{PAGE}", 1) or place.head(f"{name}/{PARQUET}", 1)
    ]:
        listed = ", ".join(stale[:10]) + (f" and {len(stale) - 10:,} more" if len(stale) > 10 else "")
        yield f"Warning: these folders got no rows in this run, and still hold an earlier run's reports: {listed}."


def _write_all(place: Place, files: Iterator[tuple[str, Writer]]) -> None:
    def write(path: str, writer: Writer) -> None:
        with place.writing(path) as file:
            writer(file)

    with ThreadPoolExecutor(_THREADS) as pool:
        waiting: deque[Future[None]] = deque()
        for file in files:
            waiting.append(pool.submit(write, *file))
            # A page that waits for its turn is in memory.
            if len(waiting) > _THREADS:
                waiting.popleft().result()
        for each in waiting:
            each.result()


def write_jsonl_table(table: Table, file: IO[bytes]) -> None:
    for frame in table.frames():
        write_jsonl(frame, file)


def write_csv_table(table: Table, file: IO[bytes]) -> None:
    for number, frame in enumerate(table.frames()):
        write_csv(frame, file, header=not number, fields=table.fields)


def _write_text(text: str, file: IO[bytes]) -> None:
    file.write(text.encode())
