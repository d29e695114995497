"""Runs the kernels over the records of one schema."""

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.core.columns import byte_grid
from stream_attr.events.formats.binary import kernels
from stream_attr.events.formats.binary.asked import Asked
from stream_attr.events.formats.binary.avro import avro_layout
from stream_attr.events.formats.binary.kernels import SLOT_BYTES, Bytes
from stream_attr.events.formats.binary.layout import LaidOut, SchemaTables
from stream_attr.events.table import MAX_NESTING, MAX_ROW_BYTES

TOO_LARGE, TOO_DEEP, DOUBTFUL = kernels.TOO_LARGE, kernels.TOO_DEEP, kernels.DOUBTFUL
FAULTS = {
    kernels.MALFORMED: ("bad_record", "its bytes do not follow its schema; check the producer's serializer"),
    TOO_LARGE: ("too_large", f"the record is over the limit of {MAX_ROW_BYTES >> 20} MiB"),
    TOO_DEEP: ("too_deep", f"the record nests more than {MAX_NESTING} levels deep"),
}
_BYTES_PER_ROUND = 4 << 20


def as_json_lines(data: Bytes, starts: Ints, stops: Ints, layout: SchemaTables) -> tuple[bytes, Ints]:
    """A line for each sound record, and for every record 0, DOUBTFUL or one of FAULTS. See `kernels.rewrite`."""
    faults, blocks, done = np.zeros(len(stops), np.int64), [], 0
    # Memory that is never written to costs nothing.
    out = np.empty(kernels.ROOM_BYTES + _BYTES_PER_ROUND, np.uint8)
    slots = np.empty((kernels.ROOM_SLOTS + _BYTES_PER_ROUND // SLOT_BYTES, 3), np.int64)
    while done < len(stops):
        count, size = kernels.rewrite(data, starts[done:], stops[done:], layout, out, slots, faults[done:])
        _spell_floats(out, slots[1 : slots[0, kernels.PLACE] + 1])
        blocks.append(out[:size].tobytes())
        done += count
    return b"".join(blocks), faults


def as_settled_lines(data: Bytes, starts: Ints, stops: Ints, schema: LaidOut, faults: Ints) -> tuple[bytes, Ints]:
    """Rewrites all records again, with the library's form of those that were DOUBTFUL."""
    rows = np.flatnonzero(faults == DOUBTFUL)
    # A record of no bytes is malformed.
    settled = [schema.settle(data[starts[row] : stops[row]].tobytes()) or b"" for row in rows.tolist()]
    edges, starts, stops = np.cumsum([len(data), *map(len, settled)]), starts.copy(), stops.copy()
    starts[rows], stops[rows] = edges[:-1], edges[1:]
    data = np.frombuffer(b"".join([data.tobytes(), *settled]), np.uint8)
    return as_json_lines(data, starts, stops, schema.layout._replace(doubts=False))


def load_compiled_code() -> None:
    """Compiles the kernels, or loads them from Numba's cache, before a record has to wait for that."""
    nothing = np.zeros(1, np.int64)
    as_json_lines(np.frombuffer(b"\0", np.uint8), nothing, nothing, avro_layout('"null"', (), Asked()).layout)


def _spell_floats(out: Bytes, slots: Ints) -> None:
    for is_single, bits, dtype in ((False, np.int64, np.float64), (True, np.uint32, np.float32)):
        own = slots[slots[:, kernels.IS_SINGLE] == is_single]
        if len(own):
            text = pl.Series(own[:, kernels.BITS].astype(bits).view(dtype)).cast(pl.String)
            text = text.str.replace("inf", "Infinity", literal=True).str.pad_end(SLOT_BYTES)
            windows = np.lib.stride_tricks.sliding_window_view(out, SLOT_BYTES, writeable=True)
            windows[own[:, kernels.PLACE]] = byte_grid(text, SLOT_BYTES)
