"""The files that a run writes beside its report, and the checks on where everything goes."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.credit import Triples
from stream_attr.core.engine import TRIPLE_FIELDS, Attribution
from stream_attr.errors import InputError
from stream_attr.events.reader import Log
from stream_attr.release.measure import TripleSink
from stream_attr.reports.places import Disk, open_place
from stream_attr.reports.raw_data import folder_warnings
from stream_attr.reports.text import inert, iso_text
from stream_attr.runs.options import Options
from stream_attr.runs.raw_files import open_private
from stream_attr.runs.rejected import RejectedRows


def check_outputs(config: Config, logs: Sequence[Log], options: Options) -> None:
    """Finds out now what would otherwise fail, or be noticed, only after the charge."""
    addresses = [log.source.address for log in logs if log.source.address]
    taken, place = set(map(Path, addresses)), open_place(options.out) if options.out else None
    for flag, path in (("--triples", options.triples), ("--rejected", options.rejected)):
        if path is None:
            continue
        if path.resolve() in taken:
            raise InputError(f"{flag} {path} would overwrite another file of this run. Choose another path.")
        taken.add(path.resolve())
        if isinstance(place, Disk) and not options.exact and path.resolve().is_relative_to(place.root.resolve()):
            raise InputError(
                f"{flag} {path} is raw data, and {options.out} is for publishing. Put it outside that folder."
            )
    if place:
        place.check_writable()
        for warning in folder_warnings(place, config, addresses, exact=options.exact):
            options.warn(warning)


@contextmanager
def rejected_rows(options: Options) -> Iterator[RejectedRows]:
    with ExitStack() as stack:
        file = stack.enter_context(open_private(options.rejected)) if options.rejected else None
        as_csv = options.rejected is not None and options.rejected.suffix.lower() == ".csv"
        yield RejectedRows(options.max_rejected, file, as_csv=as_csv)


@contextmanager
def triples_file(path: Path | None) -> Iterator[TripleSink | None]:
    if path is None:
        yield None
        return
    lock = threading.Lock()

    def write(attribution: Attribution, found: Triples) -> None:
        times = ("conversion_time", "impression_time")
        triples = attribution.describe(found)
        triples = triples.sort(times[0], "conversion_id", times[1], pl.exclude(*times, "conversion_id"))
        texts = [inert(pl.col(name)).alias(name) for name, dtype in triples.schema.items() if dtype == pl.String]
        triples = triples.with_columns(*texts, *(iso_text(triples[name]) for name in times))
        text = triples.write_csv(include_header=False)
        with lock:
            file.write(text)

    with open_private(path) as file:
        file.write(",".join(TRIPLE_FIELDS) + "\n")
        yield write
