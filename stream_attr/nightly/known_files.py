"""Decides which files need not be read again.

One user's row can change a file's stamp, and so whether it is read. A file may therefore be skipped only where
reading it would add nothing: it is unchanged, and would be read in the same way as before.
"""

from stream_attr.config.identity import digest
from stream_attr.config.plans import Timeline
from stream_attr.events.reader import Log
from stream_attr.nightly.state import KnownFile, Reading

# Raise this in a release that reads some file differently.
_READERS = 1


def log_key(log: Log) -> str | None:
    """None for a pipe or a frame, which is always read."""
    kinds = "+".join(mapper.kind for mapper in log.mapper.kinds)
    return f"{kinds} {log.source.address}" if log.source.address and log.source.stamp else None


def reading_of(timeline: Timeline) -> Reading:
    # A row with an unreadable value is usable only while no query adds values up.
    values = timeline.latest.design.reads_values
    return Reading(digest([_READERS, repr(timeline.latest.inputs)]), digest([dict(timeline.columns), values]))


def must_read(log: Log, known: KnownFile | None, reading: Reading) -> bool:
    return known is None or (known.stamp, known.reading) != (log.source.stamp, reading)
