"""Reads many JSON records into columns with the compiled kernels."""

from typing import NamedTuple

import nanoarrow
import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask
from stream_attr.events.json_kernels import LONG_FRACTION, MISSING, READ_AHEAD, copy_cells, find_cells
from stream_attr.events.json_keys import index_keys
from stream_attr.events.json_record import spell
from stream_attr.events.table import Request


class Bulk(NamedTuple):
    columns: list[pl.Series]
    # The rows that json_record.py must read. What the columns hold for them means nothing.
    doubtful: Mask
    plain: bool


def read_bulk(block: bytes, edges: Ints, request: Request) -> Bulk:
    data, count = np.frombuffer(block, np.uint8), len(edges) - 1
    doubtful = _undecodable(block, edges)
    cells = np.zeros((len(request.names), count, 3), np.int32)
    never_boolean = np.array([name in request.never_boolean for name in request.names], np.bool_)
    find_cells(data, edges, index_keys(request.names), never_boolean, cells, doubtful)
    columns, plain = [], True
    for name, own in zip(request.names, cells, strict=True):
        comma = name in request.comma_decimals
        text, offsets = np.empty(int(own[:, 1].sum()) + READ_AHEAD, np.uint8), np.zeros(count + 1, np.int64)
        plain &= copy_cells(data, own, ord("," if comma else "."), doubtful, text, offsets)
        present = np.packbits(own[:, 2] != MISSING, bitorder="little")
        array = nanoarrow.c_array_from_buffers(nanoarrow.large_string(), count, [present, offsets, text])
        column = pl.Series(array)
        if len(rows := np.flatnonzero((own[:, 2] == LONG_FRACTION) & ~doubtful)):
            column.scatter(rows, [spell(float(number), comma) for number in column.gather(rows).to_list()])
        columns.append(column)
    return Bulk(columns, doubtful, plain)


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
