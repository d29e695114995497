"""Files of raw data, which only their owner may read."""

import io
import os
from pathlib import Path
from typing import Any, TextIO

from stream_attr.errors import naming


class _NamedFile(io.FileIO):
    def write(self, data: Any, /) -> int:
        with naming(self.name):
            return super().write(data)


def open_private(path: Path) -> TextIO:
    path.parent.mkdir(parents=True, exist_ok=True)
    file = _NamedFile(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600))
    if path.is_file():
        os.fchmod(file.fileno(), 0o600)
    return io.TextIOWrapper(io.BufferedWriter(file), encoding="utf-8", errors="surrogateescape", newline="")
