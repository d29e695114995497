"""Unusable rows: counted, shown, kept whole, and limited."""

import csv
import json
import re
from base64 import b64encode
from collections import Counter
from fractions import Fraction
from typing import Any, TextIO

from stream_attr.core.columns import Kind
from stream_attr.errors import InputError, excerpt
from stream_attr.events.chunks import Chunk

DEFAULT_LIMIT = "1%"
_EXAMPLES_PER_REASON = 3


class TooManyRejectedError(InputError):
    """More rows are unusable than --max-rejected allows."""


class RejectedRows:
    def __init__(self, limit: str | int, file: TextIO | None = None, *, as_csv: bool = False) -> None:
        match = re.fullmatch(r"([0-9]{1,15})|([0-9]{1,3}(?:\.[0-9]{1,9})?) ?%", str(limit).strip())
        if not match:
            raise InputError(f"--max-rejected must be a count such as 100 or a share such as 1%, not {excerpt(limit)}.")
        self._limit = str(limit)
        self._most_rows = int(match[1]) if match[1] else None
        self._most_share = Fraction(match[2] or 100) / 100
        self._file = file
        self._csv = csv.writer(file) if file and as_csv else None
        if self._csv:
            self._csv.writerow(["file", "line", "reason", "detail", "row"])
        self.counts: Counter[str] = Counter()
        self._events, self._unusable = Counter[Kind](), Counter[Kind]()
        self._examples: dict[str, list[str]] = {}

    def record(self, label: str, chunk: Chunk[Any]) -> None:
        self._events.update(chunk.usable)
        self._unusable.update(chunk.unusable)
        label = f"{label}#{excerpt(chunk.member)[1:-1]}" if chunk.member else label
        for (line, reason, detail, original), records in zip(chunk.rejections, chunk.records, strict=True):
            self.counts[reason] += records
            if len(examples := self._examples.setdefault(reason, [])) < _EXAMPLES_PER_REASON:
                examples.append(f"{label}, line {line}: {detail}")
            if self._csv:
                cells = (label, str(line), reason, detail, original.decode(errors="surrogateescape"))
                self._csv.writerow("'" + cell if cell.startswith(tuple("=+-@\t\r")) else cell for cell in cells)
            elif self._file:
                record = {
                    "file": label,
                    "line": line,
                    "reason": reason,
                    "detail": detail,
                    "row": original.decode(errors="replace"),
                }
                if "\ufffd" in str(record["row"]):
                    record["row_base64"] = b64encode(original).decode()
                self._file.write(json.dumps(record, ensure_ascii=False) + "\n")

    def lines(self) -> list[str]:
        return [
            line
            for reason, count in self.counts.most_common()
            for line in (f"{reason}: {count:,}", *(f"  {example}" for example in self._examples[reason]))
        ]

    def enforce_limit(self, read: int) -> None:
        """A share holds for each kind by itself, or a wealth of impressions would hide the loss of every conversion."""
        judged = [("rows", self.counts.total(), read)]
        if self._most_rows is None:
            judged += [(f"{kind}s", count, count + self._events[kind]) for kind, count in self._unusable.items()]
        for what, count, total in judged:
            if count > (total * self._most_share if self._most_rows is None else self._most_rows):
                reasons = "".join(f"\n  {line}" for line in self.lines())
                raise TooManyRejectedError(
                    f"{count:,} of {total:,} {what} are unusable, more than --max-rejected {self._limit} allows. "
                    f"Nothing was charged or released.{reasons}\nCorrect the rows or the settings, or raise "
                    "--max-rejected. --rejected FILE keeps every such row."
                )
