"""Tells the rows that are new from those that are copies.

A row is known by its content and by how often that occurs in one file. So a copy of a file, or a file that has grown,
adds only the rows that are new. Rows that share an id but differ are all kept, and the core picks the first.

Each file is matched against the stored rows by itself. Once its unmatched rows are stored too, all of it matches,
whatever else is read beside it. So reading a file again changes nothing, and it does not matter that one user's row
can decide whether a file is read again. docs/proofs.md has the argument.
"""

from typing import Literal

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask, number_groups, ranks
from stream_attr.core.columns import ARRIVAL, REQUIRED, Kind, mix_hashes, shared_rows, take
from stream_attr.core.numbering import number_rows

# The column that numbers each row's file. No field can have this name.
FILE = " file"
# Which side of a comparison was read while no query used amounts. An amount such as 1,234 is then in doubt, and 0.
Unvalued = Literal["events", "known"] | None


def _same_instant(events: pl.DataFrame) -> Ints:
    """The rows that may have the user and the time of another."""
    return shared_rows(mix_hashes(None, events["timestamp"], events["user_id"]))


def once_across_files(events: pl.DataFrame) -> Mask:
    """Marks as many of each content as the file with the most of it has."""
    keep, files = np.ones(events.height, dtype=np.bool_), events[FILE].to_numpy().astype(np.int64)
    if len(files) and files.min() != files.max():
        rows = _same_instant(events)
        content, _ = number_rows(_content(take(events, rows), _compared(events, events)))
        occurrence = ranks(number_groups(content, files[rows])[0])
        keep[rows] = False
        keep[rows[number_groups(content, occurrence)[1]]] = True
    return keep


def in_content_order(events: pl.DataFrame) -> pl.DataFrame:
    """Where a stored row could match either of two, it takes the first. The order of arrival must not decide that."""
    rows, order = _same_instant(events), np.arange(events.height)
    if not len(rows):
        return events
    order[rows] = rows[events[rows].select(pl.arg_sort_by(_compared(events, events))).to_series().to_numpy()]
    return take(events, order)


def unmatched(events: pl.DataFrame, known: pl.DataFrame, unvalued: Unvalued = None) -> Mask:
    """Marks the events that are left once each known row has matched one in each file, on the columns that both have.

    On the `unvalued` side, an amount of 0 that matches no other 0 matches any amount.
    """
    columns = _compared(events, known)
    files = events[FILE].to_numpy().astype(np.int64) if FILE in events else np.zeros(events.height, dtype=np.int64)
    left = _beyond(known, events, columns, files, np.arange(events.height))
    if unvalued is None or "value" not in columns:
        return left
    zero = events["value"].to_numpy() == 0
    if unvalued == "known":
        known, holding, asking = known.filter(pl.col("value") == 0), ~left & zero, left
    else:
        holding, asking = ~left, left & zero
    order = np.concatenate([np.flatnonzero(holding), np.flatnonzero(asking)])
    return left & _beyond(known, events, [name for name in columns if name != "value"], files, order)


def _beyond(known: pl.DataFrame, events: pl.DataFrame, columns: list[str], files: Ints, order: Ints) -> Mask:
    """The events in `order` each take an equal known row while their file has one left. Marks all other events."""
    theirs, own = number_rows(_content(known, columns), _content(events, columns))
    left, rows = np.ones(events.height, dtype=np.bool_), order[own[order] >= 0]
    left[rows] = ranks(number_groups(own[rows], files[rows])[0]) >= np.bincount(theirs)[own[rows]]
    return left


def among(events: pl.DataFrame, known: pl.DataFrame, columns: list[str] | None = None) -> Mask:
    """Marks the events that equal any known row, in these columns or in all that both have."""
    columns = columns or _compared(events, known)
    return number_rows(_content(known, columns), _content(events, columns))[1] >= 0


def count_changed(kind: Kind, new: pl.DataFrame, read: pl.DataFrame, known: pl.DataFrame) -> int:
    """The `new` rows with the time and the ids of a known row that is not among those `read`: it has been changed."""
    return int(among(new, known.filter(~among(known, read)), ["id", *REQUIRED[kind]]).sum()) if new.height else 0


def _compared(events: pl.DataFrame, known: pl.DataFrame) -> list[str]:
    return [name for name in events.columns if name in known and name not in (ARRIVAL, FILE)]


def _content(events: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
    """No field is read as empty text or as infinity, so those can stand for null, which compares with nothing."""
    blanks = {pl.String(): "", pl.Float64(): float("inf"), pl.Int64(): 0, pl.UInt64(): 0}
    return pl.DataFrame([events[name].fill_null(blanks[events[name].dtype]) for name in columns])
