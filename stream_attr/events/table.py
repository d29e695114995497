"""What every format's parser hands to the mapping, and the limits that they share."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.errors import InputError, excerpt

MAX_ROW_BYTES = 1 << 20
MAX_EVENT_BYTES = 64 << 10
MAX_COLUMNS = 2000
MAX_NESTING = 64
MAX_LINES_IN_A_BLOCK = 2_000_000
# Tells the kinds apart where they come mixed and no `where` does.
KIND_COLUMN = "kind"
# What Debezium adds to a flattened row. These match only exactly, since `op` or `deleted` may be a log's own column.
CHANGE_MARKS = ("__op", "__deleted")


class Rejection(NamedTuple):
    """`line` counts from 0 within the table, until a reader knows where the table began."""

    line: int
    reason: str
    detail: str
    original: bytes


def check_line_count(lines: int) -> None:
    """Lines this short can only be unusable, and keeping a reason for each would take gigabytes."""
    if lines > MAX_LINES_IN_A_BLOCK:
        raise InputError(f"It has over {MAX_LINES_IN_A_BLOCK:,} lines within 24 MiB. Check that the file is a log.")


def too_large(line: int, original: bytes) -> Rejection:
    return Rejection(line, "too_large", f"the row is over the limit of {MAX_ROW_BYTES >> 20} MiB", original)


def bad_encoding(line: int, original: bytes) -> Rejection:
    detail = 'the row is not UTF-8; save the file as UTF-8 or set input.encoding, for instance to "cp1252"'
    return Rejection(line, "bad_encoding", detail, original)


@dataclass(frozen=True)
class Request:
    """The columns to extract, named as the settings name them."""

    names: tuple[str, ...]
    required: tuple[str, ...] = ()
    # JSON's types matter in these: true is no id, and the number 1.234 is never a thousand.
    never_boolean: frozenset[str] = frozenset()
    comma_decimals: frozenset[str] = frozenset()
    # These are read as times and as nothing else, so a parser may hand whole numbers over as such.
    times: frozenset[str] = frozenset()
    # Whether an object of `scale` and `value` is Debezium's decimal in base64. JSON that we write has none.
    packed_decimals: bool = True
    # Required columns that a file may lack, each with those that can stand in for it.
    stand_ins: tuple[tuple[str, tuple[str, ...]], ...] = ()
    # These paths reach into JSON only. A name that began before 0.3 has stored its rows without what a URL would give.
    json_only: frozenset[str] = frozenset()

    def serving_for(self, name: str) -> tuple[str, ...]:
        """The columns of which a file needs one, if `name` is required."""
        return (name, *dict(self.stand_ins).get(name, ()))

    def renamed(self, names: Mapping[str, str]) -> "Request":
        """The request for some of the columns, under the paths that they have inside a value."""

        def inner(outer: frozenset[str]) -> frozenset[str]:
            return frozenset(path for name, path in names.items() if name in outer)

        paths = tuple(dict.fromkeys(names.values()))
        return Request(
            paths, (), inner(self.never_boolean), inner(self.comma_decimals), json_only=inner(self.json_only)
        )


@dataclass
class Table:
    """The requested columns of some rows. A line is a line of text, or a record's number in other formats."""

    columns: dict[str, pl.Series]
    height: int
    # The line and the bytes of each given row. Lines count from 0 within the table.
    originals: Callable[[Ints], list[tuple[int, bytes]]]
    # How many lines of the file the table covers.
    lines: int
    # What could not be parsed into a row.
    broken: list[Rejection] = field(default_factory=list)
    # Says which lines are padding, not data. Asked only about rows that would otherwise be rejected.
    is_filler: Callable[[bytes], bool] = lambda original: False
    # No text in it needs trimming or normalising.
    plain: bool = False
    # Where semicolons separate fields, commas usually mark decimals, and 1.234 may be a thousand.
    doubt_points: bool = False
    # The zone that the file states for its times: an IANA name, or an offset such as "+05:30".
    timezone: str | None = None
    # The line on which each row starts. None says that row n is line n.
    row_lines: Ints | None = None
    # Estimates how many records a rejected line holds, so that a run of them cannot pass for one.
    count_records: Callable[[bytes], int] = lambda original: 1
    # The bytes of the given rows as a column, where a format can give them without a Python call for each.
    cut_rows: Callable[[Ints], pl.Series] | None = None
    # Columns that version 0.2 misread, as it read them. A job that began then has stored its rows and ids that way.
    former: dict[str, pl.Series] = field(default_factory=dict)
    # Some rows' text in a column of the header that was not requested. It serves notes, and decides nothing.
    glance: Callable[[str, Ints], list[str | None]] | None = None

    def starts(self) -> Ints:
        return np.arange(self.height) if self.row_lines is None else self.row_lines

    def rejecting(self, faults: Mapping[int, tuple[str, str]]) -> "Table":
        """The table with some rows moved to `broken`, each with its reason and detail."""
        if not faults:
            return self
        rows = np.array(list(faults))
        found = zip(self.originals(rows), faults.values(), strict=True)
        kept, glance = np.delete(np.arange(self.height), rows), self.glance
        return replace(
            self,
            columns={name: column.gather(kept) for name, column in self.columns.items()},
            former={name: column.gather(kept) for name, column in self.former.items()},
            height=len(kept),
            originals=lambda rows: self.originals(kept[rows]),
            broken=[*self.broken, *(Rejection(line, *fault, original) for (line, original), fault in found)],
            row_lines=self.starts()[kept],
            cut_rows=None,
            glance=(lambda name, rows: glance(name, kept[rows])) if glance is not None else None,
        )


@lru_cache(maxsize=4096)
def _loose(name: str) -> str:
    return re.sub(r"[\s_\-\ufeff]", "", unicodedata.normalize("NFKC", name)).casefold()


def loose(name: str) -> str:
    """`User ID`, `userId` and `user_id` are one name."""
    # A long name may be a user's text, which the cache should not hold on to.
    return _loose(name) if len(name) < 200 else _loose.__wrapped__(name)


def sought(name: str) -> str:
    """The loose spelling of the columns that answer to a requested name. None has that of a change's mark."""
    return name if name in CHANGE_MARKS else loose(name)


def match_columns(header: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """The position of each name that the header has. An exact spelling wins over a loose one."""
    spellings = [loose(column) for column in header]
    found = {}
    for name in names:
        close = [position for position, spelling in enumerate(spellings) if spelling == loose(name)]
        exact = [position for position in close if header[position].strip() == name]
        close = exact if exact or name in CHANGE_MARKS else close
        if len(close) > 1:
            raise InputError(f"{len(close)} columns could be {excerpt(name)}. Rename or remove all but one of them.")
        if close:
            found[name] = close[0]
    return found


def as_text(column: pl.Series) -> pl.Series:
    """Spelled as the same value in JSON would be."""
    if isinstance(column.dtype, pl.Datetime):
        if column.dtype.time_zone:
            return column.dt.convert_time_zone("UTC").dt.strftime("%Y-%m-%dT%H:%M:%S%.fZ")
        return column.dt.strftime("%Y-%m-%dT%H:%M:%S%.f")
    if column.dtype.is_float():
        return column.cast(pl.String).str.strip_suffix(".0")
    if isinstance(column.dtype, pl.Decimal) and column.dtype.scale:
        return column.cast(pl.String).str.strip_chars_end("0").str.strip_suffix(".")
    if column.dtype == pl.Time:
        return column.dt.strftime("%H:%M:%S%.f")
    if column.dtype == pl.Binary:
        return pl.Series(column.name, [None if value is None else _decoded(value) for value in column], dtype=pl.String)
    return column.cast(pl.String)


def _decoded(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.hex()
