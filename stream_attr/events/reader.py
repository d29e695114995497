"""Lists the logs of a run, and reads them on several threads.

Reading has three stages, each a little ahead of the next. Threads open the coming files and unpack their starts. The
caller's thread then goes through them in order, cutting large files into pieces and gathering small ones into bundles.
Threads parse and map those, and return what they make of the events. So one huge file and thousands of tiny ones both
keep every core busy with tables of about the same size.
"""

import os
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.columns import KINDS, Kind
from stream_attr.errors import InputError
from stream_attr.events.chunks import Chunk, Events, Prepared
from stream_attr.events.formats.format import Piece
from stream_attr.events.formats.registry import Input
from stream_attr.events.mapping import Mapper
from stream_attr.events.passes import FilePasses, read_together
from stream_attr.events.sources import compression
from stream_attr.events.sources.listing import Finder
from stream_attr.events.sources.source import Source, blaming

__all__ = ["Chunk", "Events", "Log", "Progress", "in_parallel", "open_logs", "read_logs"]
Item = TypeVar("Item")
Result = TypeVar("Result")
# Called with the name of a stage, its part done from 0 to 1, and the rows read so far.
Progress = Callable[[str, float, int], None]
# One more than the cores hides the waits for Polars' own threads. Beyond a few, the interpreter lock takes the gain.
THREADS = min(pl.thread_pool_size() + 1, 5)
_FILES_OPENED_TOGETHER, _BYTES_OPENED_TOGETHER = 32, 1 << 20
# A job runs on any thread. It returns what is left to do, in order, on the caller's: naming each chunk's log.
_Job = Callable[[], Callable[[], Iterable[tuple[int, Chunk[Prepared]]]]]


@dataclass(frozen=True)
class Log:
    source: Source
    mapper: Mapper

    @property
    def kinds(self) -> list[Kind]:
        return [mapper.kind for mapper in self.mapper.kinds]


@contextmanager
def open_logs(config: Config, given: dict[str, Sequence[Any]]) -> Iterator[list[Log]]:
    """`given` lists paths or frames under "impression", "conversion" and "both". A file named twice is read once."""
    with ExitStack() as stack:
        scratch = cache(lambda: Path(stack.enter_context(TemporaryDirectory(prefix="stream-attr-"))))
        yield _find_logs(config, given, Finder(scratch))


def _find_logs(config: Config, given: dict[str, Sequence[Any]], finder: Finder) -> list[Log]:
    sources: dict[object, Source] = {}
    roles: dict[object, set[str]] = {}
    for role, arguments in given.items():
        for argument in arguments:
            found: dict[object, Source]
            if isinstance(argument, str | os.PathLike):
                found = {source.address or source.data: source for source in finder.find(argument)}
            else:
                label = f"the frame of {role}s" if role in KINDS else "the frame"
                found = {id(argument): Source(label, _frame(argument))}
            for identity, source in found.items():
                sources.setdefault(identity, source)
                roles.setdefault(identity, set()).update([role] if role in KINDS else KINDS)
    mapper = cache(lambda kinds: Mapper(config, kinds, skip_anonymous=True))
    return [Log(source, mapper(tuple(kind for kind in KINDS if kind in roles[key]))) for key, source in sources.items()]


def _frame(data: Any) -> pl.DataFrame:
    if isinstance(data, pl.LazyFrame):
        return data.collect()
    if not hasattr(data, "__arrow_c_stream__"):
        raise InputError(f"Events must be paths or Arrow-compatible frames, not {type(data).__name__}.")
    try:
        return pl.DataFrame(data)
    except ImportError:
        raise InputError("Reading a pandas frame needs PyArrow. Install it with `pip install pyarrow`.") from None
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The frame cannot be read: {error}. Give each column one type, as with astype(str)."
        ) from None


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, without reading far ahead."""
    with ThreadPoolExecutor(THREADS) as pool:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def read_logs(logs: Sequence[Log], prepare: Callable[[Events], Prepared]) -> Iterator[tuple[Log, Chunk[Prepared]]]:
    """The chunks, in the order of the logs, each with what `prepare` made of its events.

    `prepare` runs wherever the rows are parsed, so it must change nothing. Whoever takes the chunks merges its results.
    """
    for remainder in in_parallel(lambda job: job(), _jobs(logs, prepare)):
        yield from ((logs[number], chunk) for number, chunk in remainder())


def _jobs(logs: Sequence[Log], prepare: Callable[[Events], Prepared]) -> Iterator[_Job[Prepared]]:
    waiting: list[Input] = []
    waiting_key, size = None, 0
    for number, (opened, key) in enumerate(_opened(logs)):
        key = None if key is None else (key, logs[number].mapper)
        if waiting and (key != waiting_key or size + opened.bytes_held > compression.BLOCK_BYTES):
            yield partial(_bundle_job, number - len(waiting), waiting, logs[number - 1].mapper, prepare)
            waiting, size = [], 0
        if key is None:
            yield from _file_jobs(number, FilePasses(number, opened, logs[number].mapper, prepare))
        else:
            waiting, waiting_key, size = [*waiting, opened], key, size + opened.bytes_held
    if waiting:
        yield partial(_bundle_job, len(logs) - len(waiting), waiting, logs[-1].mapper, prepare)


def _bundle_job(
    first: int, inputs: list[Input], mapper: Mapper, prepare: Callable[[Events], Prepared]
) -> Callable[[], list[tuple[int, Chunk[Prepared]]]]:
    chunks = read_together(first, inputs, mapper, prepare)
    return lambda: chunks


def _file_jobs(number: int, file: FilePasses[Prepared]) -> Iterator[_Job[Prepared]]:
    def job(piece: Piece) -> Callable[[], Iterable[tuple[int, Chunk[Prepared]]]]:
        read = file.work(piece)
        return lambda: ((number, chunk) for chunk in file.record(read))

    yield from (partial(job, piece) for piece in file.pieces())
    yield lambda: lambda: ((number, chunk) for chunk in file.finish(in_parallel))


def _opened(logs: Sequence[Log]) -> Iterator[tuple[Input, Hashable | None]]:
    for ready, later in in_parallel(_open_some, _groups(logs)):
        yield from ready
        yield from map(_open, later)


def _groups(logs: Sequence[Log]) -> Iterator[list[Log]]:
    """Handing a file to a thread costs more than opening a tiny one."""
    group, size = list[Log](), 0
    for log in logs:
        group.append(log)
        size += log.source.size
        if size >= _BYTES_OPENED_TOGETHER or len(group) == _FILES_OPENED_TOGETHER:
            yield group
            group, size = [], 0
    yield group


def _open_some(logs: list[Log]) -> tuple[list[tuple[Input, Hashable | None]], list[Log]]:
    """Leaves the rest for later once a block's worth is held, since small files can unpack to much."""
    ready, size = list[tuple[Input, Hashable | None]](), 0
    while len(ready) < len(logs) and size < compression.BLOCK_BYTES:
        ready.append(_open(logs[len(ready)]))
        size += ready[-1][0].bytes_held
    return ready, logs[len(ready) :]


def _open(log: Log) -> tuple[Input, Hashable | None]:
    opened = Input(log.source, log.mapper.request, log.mapper.file_settings)
    with blaming(log.source):
        return opened, opened.prepare()
