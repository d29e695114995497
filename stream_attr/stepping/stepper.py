"""Takes a shard's steps. Each is small enough for one transaction, and comes with its triples as lines of JSON."""

from dataclasses import replace

import polars as pl

from stream_attr.config.plans import Timeline
from stream_attr.core.credit import Triples
from stream_attr.core.engine import Attribution
from stream_attr.reports.text import json_lines
from stream_attr.stepping.counters import KeyValueReader
from stream_attr.stepping.cursor import Cursor
from stream_attr.stepping.step import History, Step, StepLimits, take_step

# These limits keep one transaction to a few seconds and its records to a few hundred megabytes.
_CONVERSIONS = 16_384
_TRIPLES = 300_000
_EXPIRED_KEYS = 50_000


class _TooManyTriplesError(Exception):
    pass


class Stepper:
    """`timeline` may be replaced between steps. A step that reaches a change of plan stops there."""

    def __init__(self, timeline: Timeline, store: KeyValueReader, history: History) -> None:
        self.timeline, self.store, self.history = timeline, store, history
        # How many pending events a step takes. The limit shrinks where long paths make too many triples.
        self.limit = _CONVERSIONS

    def run(self, first: Cursor, watermark: int, swept: bytes) -> Step:
        while True:
            try:
                step = self._attempt(first, watermark, swept)
            except _TooManyTriplesError:
                self.limit = max(self.limit // 8, 1)
            else:
                if len(step.triples) < _TRIPLES // 4:
                    self.limit = min(self.limit * 4, _CONVERSIONS)
                return step

    def _attempt(self, first: Cursor, watermark: int, swept: bytes) -> Step:
        triples: list[bytes] = []

        def encode(attribution: Attribution, found: Triples) -> None:
            if len(triples) + len(found.credit) > _TRIPLES and self.limit > 1:
                raise _TooManyTriplesError
            if len(found.credit):
                lines = json_lines(attribution.describe(found), ("impression_time", "conversion_time"))
                triples.extend(lines.cast(pl.Binary).to_list())

        limits = StepLimits(self.limit, _EXPIRED_KEYS, skip_spent=True)
        step = take_step(self.timeline, self.store, self.history, first, watermark, swept, limits, encode)
        return replace(step, triples=triples)
