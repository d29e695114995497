"""Copies a segment without some users' rows. Only rows under their keys are unpacked; the others move as bytes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
from xxhash import xxh3_128

from stream_attr.core.arrays import Hashes, Ints, Mask, opens_run
from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.core.columns import Kind, counted_times
from stream_attr.errors import naming
from stream_attr.nightly.folder import StateFolder, StoredFile
from stream_attr.nightly.segments import Segment, SegmentReader, events_digest, packed_block, pair_keys
from stream_attr.stepping.cursor import stable_hashes


class SegmentEraser:
    def __init__(self, folder: StateFolder, schemas: dict[Kind, pl.Schema], users: pl.Series) -> None:
        self._folder, self._reader, self._users = folder, SegmentReader(folder, schemas), users
        self._lows = np.unique(stable_hashes(users)).astype(np.uint64) << np.uint64(32)
        self._highs = self._lows | np.uint64(2**32 - 1)

    def without_users(self, segment: Segment) -> tuple[Segment | None, list[pl.DataFrame]]:
        """What is left of the segment, and the rows that were removed."""
        found = self._reader.read(segment.kind, self._reader.find(segment, self._lows, self._highs))
        theirs = found[0]["user_id"].is_in(self._users.implode()) if found else None
        if theirs is None or not theirs.any():
            return segment, []
        removed, namesakes = found[0].filter(theirs), found[0].filter(~theirs)
        if removed.height == segment.rows:
            return None, [removed]
        name, digest = self._folder.create(f"{segment.kind}s"), xxh3_128()
        kept = replace(segment, rows=segment.rows - removed.height, blocks=[])
        with naming(path := self._folder.locate(name)), path.open("ab") as file:
            for keys, edges, data in self._blocks(segment, namesakes):
                kept.append_block(file, digest, keys, edges, data)
        kept.file = StoredFile(name, digest.hexdigest())
        if kept.digest is not None:
            kept.digest = (kept.digest - events_digest(segment.kind, removed, pair_keys(removed))) % 2**64
        if {*removed["timestamp"], *counted_times(removed).tolist()} & {
            kept.oldest,
            kept.newest,
            kept.first,
            kept.last,
        }:
            kept.oldest, kept.newest, kept.first, kept.last = FOREVER, NEVER, FOREVER, NEVER
            for events in self._reader.read_all(kept):
                kept.widen(events)
        return kept, [removed]

    def _blocks(self, segment: Segment, namesakes: pl.DataFrame) -> Iterator[tuple[Hashes, Ints, bytes]]:
        """`namesakes` are the rows of others whose hash is that of an erased user. They get a block of their own."""
        for keys, edges, data in self._reader.blocks(segment):
            keep: Mask = self._lows[np.searchsorted(self._highs[:-1], keys)] != keys & ~np.uint64(2**32 - 1)
            if keep.any():
                runs = np.flatnonzero(opens_run(keep.astype(np.int64)))
                cuts = edges[np.append(runs, len(keep))].tolist()
                spans = (data[cuts[at] : cuts[at + 1]] for at in range(0 if keep[0] else 1, len(runs), 2))
                yield keys[keep], np.append(0, np.cumsum(np.diff(edges)[keep])), b"".join(spans)
        if namesakes.height:
            keys = pair_keys(namesakes)
            yield packed_block(namesakes[np.argsort(keys)], np.sort(keys))
