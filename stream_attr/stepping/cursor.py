"""The order in which steps take pending events: by time, and within one instant by a hash of their user.

Where times are whole days, one instant holds millions of events. The hash lets a step end in the middle of those.
"""

from typing import NamedTuple
from zlib import crc32

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_attr.core.arrays import Mask
from stream_attr.core.columns import counted_times

# The column of stored events that holds a 32-bit hash of the user id. No field can have this name.
ROUTE = " route"


def stable_hashes(texts: pl.Series) -> NDArray[np.uint32]:
    """Stored state depends on this hash, so it must be one that never changes."""
    return np.fromiter(map(crc32, texts.cast(pl.Binary).to_list()), np.uint32, len(texts))


class Cursor(NamedTuple):
    """A place in that order. One user's events of one instant share a place, so no step parts them."""

    time: int
    user: int

    def reached_by(self, events: pl.DataFrame) -> Mask:
        """Marks the events at or after this place."""
        times, users = counted_times(events), events[ROUTE].to_numpy()
        return np.asarray((times > self.time) | ((times == self.time) & (users >= self.user)))
