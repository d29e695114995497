"""Files of raw data, which only their owner may read."""

import os
from pathlib import Path
from typing import TextIO


def open_private(path: Path) -> TextIO:
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    if path.is_file():
        os.fchmod(descriptor, 0o600)
    return open(descriptor, "w", encoding="utf-8", errors="surrogateescape", newline="")
