"""The [stream] table."""

from dataclasses import dataclass
from pathlib import Path

from stream_attr.config.kafka import read_address
from stream_attr.config.table import Table
from stream_attr.core.calendar import SECOND


@dataclass(frozen=True)
class StreamSettings:
    allowed_lateness: int
    max_ahead: int
    session_timeout: int
    state_dir: Path
    http: tuple[str, int]
    hold_missing_export: bool


STREAM_KEYS = tuple(StreamSettings.__dataclass_fields__)


def read_stream(root: Table) -> StreamSettings:
    table = root.table("stream", STREAM_KEYS)
    http = read_address(table.text("http", "127.0.0.1:9464"), 9464)
    if http is None:
        raise table.wrong("http", 'host:port, such as "127.0.0.1:9464"')
    session_timeout = table.duration("session_timeout", "10s")
    if not SECOND <= session_timeout <= 1800 * SECOND:
        raise table.wrong("session_timeout", "from 1s to 30m")
    return StreamSettings(
        allowed_lateness=table.duration("allowed_lateness", "1m", zero=True),
        max_ahead=table.duration("max_ahead", "1d"),
        session_timeout=session_timeout,
        state_dir=table.path("state_dir", "state"),
        http=(http[0].strip("[]"), http[1]),
        hold_missing_export=table.flag("hold_missing_export"),
    )
