"""Runs a command, and turns what a user can act on into a message and an exit status."""

import io
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from stream_attr.cli.parser import build_parser
from stream_attr.cli.process import tune_process
from stream_attr.errors import StreamAttrError, describe


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    parsed = build_parser().parse_args(arguments)
    tune_process()
    # Unwinding removes scratch files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        status: int | None = import_module(f"stream_attr.cli.{parsed.command}").run(parsed)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:
        sys.stdout = None
        return 141
    except (StreamAttrError, OSError) as error:
        message = describe(error)
    except MemoryError:
        message = "Out of memory. Lower --memory-mib, or give the process more."
    except KeyboardInterrupt:
        return 130
    print(f"stream-attr: {message}", file=sys.stderr)
    return 1
