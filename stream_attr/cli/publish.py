"""stream-attr publish"""

import time
from argparse import Namespace

from stream_attr.cli.console import ProgressLine, given_logs, say
from stream_attr.core.calendar import SECOND, iso
from stream_attr.errors import InputError
from stream_attr.events.reader import open_logs
from stream_attr.loading import load_config
from stream_attr.stream.commands.publish import find_target, publish
from stream_attr.stream.kafka.connection import silence_libraries

_ACCEPT_LATE = "To count such events, raise attribution.accept_late and run `stream-attr apply` before you send them. "


def run(arguments: Namespace) -> None:
    config, given = load_config(arguments.config), given_logs(arguments)
    if not any(given.values()):
        raise InputError("Name what to send, with --impressions, --conversions or --events.")
    silence_libraries()
    target = find_target(config)
    with open_logs(target.config, given) as logs, ProgressLine() as progress:
        sent, late, accepted_from = publish(target, logs, progress)
    say(f"Sent {' and '.join(f'{count:,} records to {topic}' for topic, count in sent.items()) or 'nothing'}.")
    if not target.known:
        say(
            f"Neither {config.name}.checkpoints nor the ledger could be read, so typed ids, as in Parquet or Excel, "
            "were spelled as for a new stream. If this one began before version 0.3, grant Read on that topic."
        )
    if late:
        say(
            f"Warning: at least {late:,} of these events will be LOST as late. The stream {config.name!r} has moved "
            f"on, and takes none dated before {iso(accepted_from)}; they go to its dead-letter topic. "
            + _ACCEPT_LATE * (time.time() * SECOND < config.period.end)
            + "For a recorded log, use `stream-attr replay`, or publish it before a stream's first worker starts."
        )
