"""What several commands say to the operator."""

import sys
import textwrap
import time
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

_QUIET_SECONDS = 2


def say(message: str = "") -> None:
    print(message, file=sys.stderr, flush=True)


def paragraphs(texts: Iterable[str]) -> str:
    return "\n\n".join(textwrap.fill(text, 100, break_on_hyphens=False) for text in texts)


def given_logs(arguments: Namespace) -> dict[str, Sequence[Any]]:
    return {"impression": arguments.impressions, "conversion": arguments.conversions, "both": arguments.events}


class ProgressLine:
    """Rewrites one line on a terminal, and adds a line now and then to a log."""

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._stage, self._shown = "", False
        self._started = self._updated = time.monotonic()
        self._due = self._started + _QUIET_SECONDS

    def __call__(self, stage: str, done: float, rows: int) -> None:
        now = time.monotonic()
        if stage != self._stage:
            self._stage, self._started = stage, self._updated
        self._updated = now
        if now < self._due or not done:
            return
        elapsed = now - self._started
        rate = rows * (1 if stage == "Reading" else done) / elapsed
        line = f"{stage}: {min(done, 1):.0%}, {rate:,.0f} rows/s, about {max(elapsed / done - elapsed, 0):,.0f} s left"
        print(
            f"\r{line}\x1b[K" if self._terminal else line,
            end="" if self._terminal else "\n",
            file=sys.stderr,
            flush=True,
        )
        self._due, self._shown = now + (0.25 if self._terminal else 5), True

    def __enter__(self) -> "ProgressLine":
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal and self._shown:
            print("\r\x1b[K", end="", file=sys.stderr)
