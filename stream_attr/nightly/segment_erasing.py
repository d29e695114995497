"""Copies a segment without some users' rows. Only rows under their keys are unpacked; the others move as bytes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
from xxhash import xxh3_128

from stream_attr.core.arrays import Hashes, Ints, cover_counts, opens_run
from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.core.columns import Kind, counted_times
from stream_attr.core.numbering import number_rows
from stream_attr.errors import naming
from stream_attr.nightly.folder import StateFolder, StoredFile
from stream_attr.nightly.segments import (
    Segment,
    SegmentReader,
    advertiser_hashes,
    events_digest,
    packed_block,
    pair_keys,
)
from stream_attr.stepping.cursor import stable_hashes


class SegmentEraser:
    def __init__(self, folder: StateFolder, schemas: dict[Kind, pl.Schema], users: pl.Series) -> None:
        self._folder, self._reader, self._users = folder, SegmentReader(folder, schemas), users.to_frame("user_id")
        self._hashes = stable_hashes(users).astype(np.uint64) << np.uint64(32)
        self._lows = np.unique(self._hashes)
        self._highs = self._lows | np.uint64(2**32 - 1)

    def without_users(self, segment: Segment) -> tuple[Segment | None, pl.DataFrame | None, Ints]:
        """What is left of the segment, the rows that were removed, and the place of each one's user in the list."""
        frames = self._reader.read(segment.kind, self._reader.find(segment, self._lows, self._highs))
        listed, own = number_rows(self._users, frames[0]) if frames else (np.empty(0, np.int64),) * 2
        if not (theirs := own >= 0).any():
            return segment, None, own[theirs]
        removed, namesakes, places = (
            frames[0].filter(theirs),
            frames[0].filter(~theirs),
            np.argsort(listed)[own[theirs]],
        )
        if removed.height == segment.rows:
            return None, removed, places
        name, digest = self._folder.create(f"{segment.kind}s"), xxh3_128()
        kept = replace(segment, rows=segment.rows - removed.height, blocks=[])
        with naming(path := self._folder.locate(name)), path.open("ab") as file:
            for keys, edges, data in self._blocks(segment, namesakes):
                kept.append_block(file, digest, keys, edges, data)
        kept.file = StoredFile(name, digest.hexdigest())
        if kept.digest is not None:
            keys = self._hashes[places] | advertiser_hashes(removed)
            kept.digest = (kept.digest - events_digest(segment.kind, removed, keys)) % 2**64
        bounds = [kept.oldest, kept.newest, kept.first, kept.last]
        if np.isin([removed["timestamp"].to_numpy(), counted_times(removed)], bounds).any():
            kept.oldest, kept.newest, kept.first, kept.last = FOREVER, NEVER, FOREVER, NEVER
            for events in self._reader.read_all(kept):
                kept.widen(events)
        return kept, removed, places

    def _blocks(self, segment: Segment, namesakes: pl.DataFrame) -> Iterator[tuple[Hashes, Ints, bytes]]:
        """`namesakes` are the rows of others whose hash is that of an erased user. They get a block of their own."""
        for keys, edges, data in self._reader.blocks(segment):
            # A block has a narrow range of keys, so only a few of the users can be in it.
            near = slice(np.searchsorted(self._highs, keys[0]), np.searchsorted(self._lows, keys[-1], side="right"))
            ranges = np.searchsorted(keys, self._lows[near]), np.searchsorted(keys, self._highs[near], side="right")
            keep = cover_counts(*ranges, len(keys)) == 0
            if keep.any():
                runs = np.flatnonzero(opens_run(keep.astype(np.int64)))
                cuts = edges[np.append(runs, len(keep))].tolist()
                spans = (data[cuts[at] : cuts[at + 1]] for at in range(0 if keep[0] else 1, len(runs), 2))
                yield keys[keep], np.append(0, np.cumsum(np.diff(edges)[keep])), b"".join(spans)
        if namesakes.height:
            keys = pair_keys(namesakes)
            yield packed_block(namesakes[np.argsort(keys)], np.sort(keys))
