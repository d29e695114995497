"""Reads many JSON records into columns with the compiled kernels."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask
from stream_attr.events.formats.compiled.cells import KIND, Spelling
from stream_attr.events.formats.json.kernels import copy_cells, find_cells, find_lines
from stream_attr.events.formats.json.keys import index_keys
from stream_attr.events.formats.json.kinds import LONG_FRACTION, MEMBERS_RECALLED
from stream_attr.events.formats.json.record import spell
from stream_attr.events.formats.json.texts import join_json_texts, other_texts
from stream_attr.events.table import CHANGE_MARKS, MAX_NESTING, Request, check_line_count
from stream_attr.events.values.inner_text import values_in

_SHORT_LINE_BYTES = 64


class Bulk(NamedTuple):
    columns: list[pl.Series]
    # The rows that record.py must read. What the columns hold for them means nothing.
    doubtful: Mask
    plain: bool


def split_lines(block: bytes) -> tuple[Ints, bool]:
    """The edges of the lines, and whether all is ASCII."""
    data, edges = np.frombuffer(block, np.uint8), np.zeros(len(block) // _SHORT_LINE_BYTES + 1, np.int64)
    is_ascii = np.zeros(1, np.bool_)
    count = find_lines(data, edges, is_ascii)
    if count >= len(edges):
        check_line_count(count)
        edges = np.zeros(count + 1, np.int64)
        find_lines(data, edges, is_ascii)
    return edges[: count + 1], bool(is_ascii[0])


def read_bulk(block: bytes, edges: Ints, request: Request, *, known_utf8: bool = False, lists: bool = False) -> Bulk:
    data, count, names = np.frombuffer(block, np.uint8), len(edges) - 1, request.names
    doubtful = np.zeros(count, np.bool_) if known_utf8 else _undecodable(block, edges)
    keys = index_keys(names)
    remainders = keys.remainders
    cells = np.zeros((len(names) + len(remainders), count, 3), np.int32)
    never_boolean = np.array([name in request.never_boolean for name in names], np.bool_)
    stack, notes = np.zeros((3, MAX_NESTING + 1), np.int64), np.full((2, len(keys.entries) + 1), -1)
    recalled = np.zeros((MEMBERS_RECALLED, 4), np.int64)
    # A change's mark has no loose spelling, so its absence leaves no doubt.
    awaited = np.array([not name.endswith(CHANGE_MARKS) for name in names] + [False] * len(remainders), np.bool_)
    asked = (*keys[:4], never_boolean, awaited, int(awaited.sum()), int(lists))
    find_cells(data, edges, *asked, stack, notes, recalled, cells, doubtful)

    nodes_with_text = [node for node in range(len(remainders)) if cells[len(names) + node, :, KIND].any()]
    cells = cells if nodes_with_text else cells[: len(names)]
    commas = [name in request.comma_decimals for name in names]
    points = np.array([ord("," if comma else ".") for comma in commas + [False] * (len(cells) - len(names))], np.uint8)
    spelling = Spelling.of(cells)
    plain = bool(copy_cells(data, cells, points, doubtful, *spelling))
    columns = {name: spelling.column(cells, number) for number, name in enumerate(names)}
    for own, column, comma in zip(cells, columns.values(), commas, strict=False):
        if len(rows := np.flatnonzero((own[:, KIND] == LONG_FRACTION) & ~doubtful)):
            column.scatter(rows, [spell(float(number), comma) for number in column.gather(rows).to_list()])
    for node in nodes_with_text:
        inner = request.renamed(remainders[node])
        texts = spelling.column(cells, len(names) + node)
        found, others = read_bulk(*join_json_texts(texts), inner, known_utf8=True, lists=True), other_texts(texts)
        doubtful, plain = doubtful | found.doubtful, plain and found.plain
        for name, path in remainders[node].items():
            outside, inside = columns[name], found.columns[inner.names.index(path)]
            if others is not None and name not in request.json_only:
                inside, plain = inside.fill_null(values_in(others, path)), False
            doubtful |= (outside.is_not_null() & inside.is_not_null()).to_numpy()
            columns[name] = inside.zip_with(outside.is_null(), outside)
    return Bulk(list(columns.values()), doubtful, plain)


def _undecodable(block: bytes, edges: Ints) -> Mask:
    rows = np.zeros(len(edges) - 1, np.bool_)
    if not block.isascii() and not _is_utf8(block):
        high = np.flatnonzero(np.frombuffer(block, np.uint8) > 127)
        for row in np.flatnonzero(np.diff(np.searchsorted(high, edges))).tolist():
            rows[row] = not _is_utf8(block[edges[row] : edges[row + 1]])
    return rows


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True
