"""JSON records in bulk. Any record where Polars could differ from json_record.py is read again there."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask
from stream_attr.events.json_record import read_record
from stream_attr.events.table import MAX_NESTING, MAX_ROW_BYTES, Rejection, Request, Table, loose

# Below this, a call to Polars costs more than reading each record.
_FEWEST_FOR_POLARS = 48
_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")
_LONGEST_EXACT_INTEGER = 38


def parse_lines(block: bytes, request: Request) -> Table:
    """`block` is whole lines, each with its line end."""
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
    table = _parse(block, np.concatenate(([0], ends)), request, np.zeros(len(ends), dtype=np.bool_))
    table.is_filler = lambda original: not original.strip()
    return table


def parse_records(records: Sequence[bytes], request: Request) -> Table:
    block = b"\n".join([*records, b""])
    sizes = np.fromiter(map(len, records), np.int64, len(records)) + 1
    spanning = np.zeros(len(records), dtype=np.bool_)
    if np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")) > len(records):
        spanning[:] = [b"\n" in record for record in records]
    return _parse(block, np.concatenate(([0], np.cumsum(sizes))), request, spanning)


def _parse(block: bytes, edges: Ints, request: Request, doubtful: Mask) -> Table:
    count = len(edges) - 1

    def original(row: int) -> bytes:
        return block[edges[row] : edges[row + 1] - 1]

    flat = _is_flat(block, edges)
    doubtful |= _unsafe_for_polars(block, edges, flat)
    safe, safe_edges = block, edges
    if doubtful.any():
        lines = [b"{}\n" if doubt else original(row) + b"\n" for row, doubt in enumerate(doubtful.tolist())]
        safe, safe_edges = b"".join(lines), np.cumsum([0, *map(len, lines)])
    frame = _read_in_parts(safe, safe_edges, request.names, doubtful)
    if not doubtful.all():
        doubtful |= _misread_by_polars(frame, block, request, flat)

    rows = np.flatnonzero(doubtful)
    results = [read_record(row, original(row), request) for row in rows.tolist()]
    broken = [result for result in results if isinstance(result, Rejection)]
    columns = dict(zip(request.names, frame.get_columns(), strict=True))
    for position, name in enumerate(request.names if results else ()):
        values = [None if isinstance(result, Rejection) else result[position] for result in results]
        columns[name] = columns[name].scatter(rows, pl.Series(values, dtype=pl.String))
    kept = np.delete(np.arange(count), [rejection.line for rejection in broken]) if broken else np.arange(count)
    if broken:
        columns = {name: column.gather(kept) for name, column in columns.items()}
    plain = block.isascii() and not any(sign in block for sign in (b" ", b"\\", b'""'))
    return Table(
        columns,
        len(kept),
        lambda rows: [(row, original(row)) for row in kept[rows].tolist()],
        count,
        broken,
        plain=plain,
    )


def _is_flat(block: bytes, edges: Ints) -> bool:
    """Whether the only brackets that open are those that open the records."""
    data = np.frombuffer(block, np.uint8)
    nested = np.count_nonzero(data == ord("{")) - np.count_nonzero(data[edges[:-1]] == ord("{"))
    return not nested and b"[" not in block


def _unsafe_for_polars(block: bytes, edges: Ints, flat: bool) -> Mask:
    data = np.frombuffer(block, np.uint8)
    sizes = np.diff(edges)
    # The first test also keeps Polars from taking a record's first bytes for a compression mark.
    unsafe: Mask = (data[edges[:-1]] != ord("{")) | (sizes > MAX_ROW_BYTES)
    if not flat:
        # Setting this bit turns "[" into "{", and nothing else.
        openers = np.flatnonzero((data | 0x20) == ord("{"))
        unsafe |= np.diff(np.searchsorted(openers, edges)) > MAX_NESTING
    if b"\\" in block:
        escapes = [match.start() for match in _SURROGATE.finditer(block)]
        unsafe[np.searchsorted(edges, escapes, side="right") - 1] = True
    return unsafe


def _read_in_parts(block: bytes, edges: Ints, names: tuple[str, ...], doubtful: Mask) -> pl.DataFrame:
    """Narrows a failure down to a few records, and marks those as doubtful."""
    count = len(doubtful)
    plan = _plan(names)
    if count >= _FEWEST_FOR_POLARS and plan and not doubtful.all():
        try:
            frame = pl.read_ndjson(block[edges[0] : edges[-1]], schema=plan[0]).select(plan[1])
            if frame.height == count:
                return frame.rechunk()
        except pl.exceptions.PolarsError:
            pass
        step = count // 8 + 1
        starts = range(0, count, step)
        parts = [_read_in_parts(block, edges[at : at + step + 1], names, doubtful[at : at + step]) for at in starts]
        return pl.concat(parts, rechunk=True)
    doubtful[:] = True
    return pl.DataFrame(schema=dict.fromkeys(map(str, range(len(names))), pl.String)).clear(count)


@lru_cache(maxsize=16)
def _plan(names: tuple[str, ...]) -> tuple[dict[str, Any], list[pl.Expr]] | None:
    """The schema to read and the columns to take from it; None where the names defy a schema."""
    tree: dict[str, Any] = {}
    picks = []
    for position, name in enumerate(names):
        path = name.split(".")
        if any(not step or step == "*" or step.startswith("^") for step in path):
            return None
        if any(other.startswith(name + ".") for other in names):
            return None
        # At each level the rest of the path may be one key, dots included.
        node, parent, choices = tree, None, []
        for depth, step in enumerate(path):
            rest = ".".join(path[depth:])
            node[rest] = None
            choices.append(pl.col(rest) if parent is None else parent.struct.field(rest))
            if rest != step:
                node = node.setdefault(step, {})
                parent = pl.col(step) if parent is None else parent.struct.field(step)
        picks.append(pl.coalesce(choices).alias(str(position)))

    def schema(node: dict[str, Any]) -> dict[str, Any]:
        return {key: pl.String if child is None else pl.Struct(schema(child)) for key, child in node.items()}

    return schema(tree), picks


def _misread_by_polars(frame: pl.DataFrame, block: bytes, request: Request, flat: bool) -> Mask:
    """Polars turns any value into text, rounds very long integers, and knows only exact spellings."""
    doubts = [pl.lit(False)]
    for position, name in enumerate(request.names):
        column = pl.col(str(position))
        if not flat:
            doubts += [column.str.starts_with("{"), column.str.starts_with("[")]
        if (frame[str(position)].str.len_bytes() > _LONGEST_EXACT_INTEGER).any():
            doubts.append(column.str.contains(rf"^-?[0-9]{{{_LONGEST_EXACT_INTEGER},}}$"))
        if name in request.never_boolean:
            doubts += [column == "true", column == "false"]
        if name in request.comma_decimals:
            doubts.append(column.str.contains(".", literal=True))
        if frame[str(position)].has_nulls() and _spelled_otherwise(name, block):
            doubts.append(column.is_null())
    return frame.with_columns(doubt=pl.any_horizontal(doubts).fill_null(False))["doubt"].to_numpy()


def _spelled_otherwise(name: str, block: bytes) -> bool:
    steps = name.split(".")
    keys = {*steps, *(".".join(steps[depth:]) for depth in range(len(steps)))}
    if not name.isascii():
        return True
    pad = r"[ _\-]*"
    spellings = "|".join(pad.join(rf"\x{ord(letter):02x}" for letter in loose(key)) for key in keys)
    found = pl.Series([block.decode(errors="replace")]).str.extract_all(rf'(?i)"{pad}(?:{spellings}){pad}"').explode()
    return not {spelling[1:-1] for spelling in found.drop_nulls().unique()} <= keys
