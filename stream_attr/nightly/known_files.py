"""Decides which files need not be read again.

One user's row can change a file's stamp, and so whether it is read. A file may therefore be skipped only where
reading it would add nothing: it is unchanged, and would be read in the same way as before.
"""

from stream_attr.config.identity import digest
from stream_attr.config.plans import Timeline
from stream_attr.events.reader import Log
from stream_attr.nightly.state import KnownFile, Reading

# Raise this in a release that reads some file differently. Every file is then read again, once.
_READERS = 2


def log_key(log: Log) -> str | None:
    """None for a pipe or a frame, which is always read."""
    return f"{'+'.join(log.kinds)} {log.source.address}" if log.source.address and log.source.stamp else None


def reads_values(timeline: Timeline) -> bool:
    """Whether an amount that is in doubt, such as 1,234, is settled. Otherwise it is read as 0."""
    return "value" in timeline.reading.fields("conversion")


def reading_of(timeline: Timeline, *, as_formerly: bool = False) -> Reading:
    fields = [_READERS, as_formerly, dict(timeline.columns), reads_values(timeline)]
    return Reading(digest([1, repr(timeline.latest.inputs)]), digest(fields))


def is_new(log: Log, known: KnownFile | None) -> bool:
    return known is None or known.stamp != log.source.stamp


def must_read(log: Log, known: KnownFile | None, reading: Reading) -> bool:
    return known is None or is_new(log, known) or known.reading != reading
