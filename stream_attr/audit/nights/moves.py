"""What can happen to a job between two of its runs. A scenario is a list of nights, each with some of these moves.

A move on a file that is not there does nothing, so that any move can be left out of a scenario.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from stream_attr.audit.nights.job import QUERIES, File, Flags, Job, Row
from stream_attr.core.columns import KINDS


@dataclass(frozen=True)
class Write:
    """Creates the file, or makes it grow."""

    file: File
    rows: tuple[Row, ...]

    def apply(self, job: Job) -> None:
        job.append(self.file, self.rows)

    def __str__(self) -> str:
        return f"{self.file} gets {', '.join(map(str, self.rows)) or 'no row'}"


@dataclass(frozen=True)
class Copy:
    source: File
    target: File
    # The users whose rows now have the status "paid", as in an export of orders that have changed.
    paid: tuple[str, ...] = ()

    def apply(self, job: Job) -> None:
        if (rows := job.files.get(self.source)) is not None:
            job.append(self.target, [row._replace(status="paid") if row.user in self.paid else row for row in rows])

    def __str__(self) -> str:
        return f"{self.source} is copied to {self.target}" + f", as paid for {', '.join(self.paid)}" * bool(self.paid)


@dataclass(frozen=True)
class Rename:
    source: File
    target: File

    def apply(self, job: Job) -> None:
        if self.source in job.files:
            job.path(self.source).rename(job.path(self.target))
            job.files[self.target] = job.files.pop(self.source)

    def __str__(self) -> str:
        return f"{self.source} is renamed to {self.target}"


@dataclass(frozen=True)
class Remove:
    file: File
    # Whether its header stays.
    emptied: bool = False

    def apply(self, job: Job) -> None:
        if self.file in job.files:
            job.remove(self.file)
            if self.emptied:
                job.append(self.file, ())

    def __str__(self) -> str:
        return f"{self.file} is {'emptied' if self.emptied else 'removed'}"


@dataclass(frozen=True)
class Touch:
    # None stands for every file.
    file: File | None = None

    def apply(self, job: Job) -> None:
        for file in job.files:
            if self.file in (None, file):
                job.path(file).touch()

    def __str__(self) -> str:
        return f"{self.file or 'every file'} is touched"


@dataclass(frozen=True)
class ChangeQueries:
    # A key of QUERIES.
    query: str
    added: bool = True

    def apply(self, job: Job) -> None:
        job.queries = (*(each for each in job.queries if each != self.query), *[self.query] * self.added)

    def __str__(self) -> str:
        settings = f": {json.dumps(QUERIES[self.query])}" * self.added
        return f"the plan {'gains' if self.added else 'loses'} the query {self.query}{settings}"


@dataclass(frozen=True)
class Set:
    setting: str
    value: str

    def apply(self, job: Job) -> None:
        job.settings[self.setting] = self.value

    def __str__(self) -> str:
        return f'{self.setting} becomes "{self.value}"'


@dataclass(frozen=True)
class Recover:
    lost: Literal["state", "ledger.db"]
    # Whether it is turned back by one run, and not gone.
    from_backup: bool = False

    def apply(self, job: Job) -> None:
        if not job.stranded:
            job.lose(self.lost, restore=self.from_backup)
            job.recover()

    def __str__(self) -> str:
        fate = "is turned back by one run" if self.from_backup else "is lost"
        return f"the {self.lost.removesuffix('.db')} {fate}, and `recover` runs"


Move = Write | Copy | Rename | Remove | Touch | ChangeQueries | Set | Recover


class Night(NamedTuple):
    # The run releases up to the end of this day.
    day: int
    moves: tuple[Move, ...]
    flags: Flags = Flags()
    # If so, the exporter writes a new file of each kind, even without a row for it. If not, no file gets a row.
    exported: bool = True

    def play(self, job: Job, number: int) -> None:
        for move in self.moves:
            move.apply(job)
        for kind in KINDS if self.exported else ():
            job.append(File(kind, str(number)), ())
        job.advance(self.day, self.flags)


class Scenario(NamedTuple):
    accept_late: str
    nights: tuple[Night, ...]

    def users(self) -> set[str]:
        writes = (move for night in self.nights for move in night.moves if isinstance(move, Write))
        return {row.user for write in writes for row in write.rows}

    def lines(self) -> Iterator[str]:
        yield f'The job starts with accept_late = "{self.accept_late}".'
        for number, night in enumerate(self.nights, 1):
            yield f"Night {number}{'' if night.exported else ', on which the export fails'}:"
            yield from (f"  {move}" for move in night.moves)
            yield f"  `advance{night.flags}` runs to the end of day {night.day}"
