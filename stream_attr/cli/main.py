"""Runs a command, and turns what a user can act on into a message and an exit status."""

import gc
import io
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from stream_attr.cli.parser import build_parser
from stream_attr.cli.process import tune_process
from stream_attr.errors import StreamAttrError, describe


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    parsed = build_parser().parse_args(arguments)
    tune_process(long_lived=parsed.command == "worker")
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


def launch() -> NoReturn:
    """Every file is closed by the time `main` returns. Tearing the interpreter down would only take time, and
    a Kafka client's thread can wait for an absent broker for ever."""
    # Batches make many short-lived objects and no cycles, so collecting often only costs time.
    gc.set_threshold(100_000, 20, 20)
    try:
        status = main()
    except Exception:
        traceback.print_exc()
        status = 1
    with suppress(OSError, AttributeError):
        sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
