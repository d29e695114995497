"""The last stage: releases each window once every shard has closed it.

It follows the steps in `ledger/ledger.py`. The releaser's checkpoint records the checksum of each release that it has
staged, and only then are the rows revealed and sent to the topic.
"""

import asyncio
import math
import time
from contextlib import suppress
from functools import partial

import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.calendar import SECOND
from stream_attr.errors import RECOVER, BudgetError, LedgerUnreachableError, StreamError
from stream_attr.ledger.ledger import Draft, Ledger
from stream_attr.ledger.records import Release
from stream_attr.ledger.terms import Terms
from stream_attr.release.totals import TOTALS, merge
from stream_attr.reports.guarantee import state_guarantee
from stream_attr.reports.text import json_lines
from stream_attr.stream.kafka.broker import Broker
from stream_attr.stream.kafka.queue import Record
from stream_attr.stream.kafka.task import Task
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.kafka.transaction import Writes
from stream_attr.stream.manifest import Manifest
from stream_attr.stream.plans import Plans
from stream_attr.stream.processors import Processors, off_loop
from stream_attr.stream.records.checkpoints import ReleaserCheckpoint
from stream_attr.stream.records.packets import Sums, read_sums
from stream_attr.stream.records.plans import revision

_CELLS_PER_RELEASE = 200_000
_WINDOWS_PER_RELEASE = 20_000
_ROWS_PER_TRANSACTION = 50_000
_CHECK_SECONDS = 2


class Releaser(Task[ReleaserCheckpoint]):
    stage, checkpoint_type = "release", ReleaserCheckpoint

    def __init__(
        self,
        broker: Broker,
        source: Partition,
        manifest: Manifest,
        plans: Plans,
        processors: Processors,
        ledger: Ledger,
    ) -> None:
        super().__init__(broker, source)
        self._manifest, self._plans, self._processors, self._ledger = manifest, plans, processors, ledger
        # The plan that the ledger is known to have a copy of, and the terms of the plan that was released last.
        self._copied: str | None = None
        self._terms: Terms | None = None
        self._closed = dict.fromkeys(range(manifest.shards), 0)
        self._totals: list[pl.DataFrame] = []
        # The offsets that a new owner must read again, each until so many windows are released.
        self._needed: list[tuple[int, int]] = []
        self._rows: pl.DataFrame | None = None
        self._checked_at = 0.0

    async def restore(self) -> None:
        self._timeline = await self._plans.adopted(self.checkpoint.plan)

    async def finish(self) -> None:
        """Rows that are on the topic survive the loss of the ledger."""
        with suppress(LedgerUnreachableError):
            while self.checkpoint.published is not None:
                await self._publish()
        await super().finish()

    @property
    def _due(self) -> bool:
        return min(self._closed.values()) > self.checkpoint.windows

    async def step(self) -> None:
        await self.queue.wait(0 if self._due or self.checkpoint.published is not None else _CHECK_SECONDS / 2)
        if records := (await self.take_numbered())[0]:
            await off_loop(partial(self._absorb, records))
            self._timeline = await self._plans.adopted(self.checkpoint.plan)
        self._note_next_due()
        try:
            if self._copied != self.checkpoint.plan:
                await self._copy_plans()
            elif self.checkpoint.published is not None:
                await self._publish()
            elif self._due:
                await self._release()
            elif time.monotonic() - self._checked_at > _CHECK_SECONDS:
                await self._check_and_tidy()
            else:
                return
        except (LedgerUnreachableError, BudgetError) as error:
            self.broker.monitor.report("ledger", f"Releasing is paused. {error}")
            await asyncio.sleep(1)
        else:
            self.broker.monitor.resolve("ledger", "Releasing has resumed.")

    def _absorb(self, records: list[Record]) -> None:
        for record in records:
            packet = read_sums(record.value)
            if isinstance(packet, Sums):
                until = int(packet.totals["window"].to_numpy().max()) + 1
                # After a recovery, the windows that are withheld count as released.
                if until > self.checkpoint.windows:
                    self._totals.append(packet.totals)
                    self._needed.append((record.offset, until))
            else:
                self._closed[packet.shard] = packet.closed
                self.checkpoint.plan = max(self.checkpoint.plan, packet.plan)
                self._needed.append((record.offset, packet.closed))

    async def _copy_plans(self) -> None:
        plan = self.checkpoint.plan
        await off_loop(partial(self._ledger.record_timeline, self._manifest.id, revision(plan), self._timeline))
        self._copied = plan

    async def _release(self) -> None:
        release = await off_loop(self._stage)
        if release.visible:
            # A newer owner may have shown it, but then this call fails first.
            await self.commit(Writes())
            raise StreamError(f"The checkpoints are older than the last release in the ledger. {RECOVER}")
        windows = self._timeline.period.windows_closed(release.end)
        self._totals = [pl.concat([TOTALS.to_frame(), *self._totals]).filter(pl.col("window") >= windows)]
        self.checkpoint.last_from = self.checkpoint.windows
        self.checkpoint.windows, self.checkpoint.published = windows, 0
        self.checkpoint.last = release.number, release.checksum
        await self._save(Writes())

    def _stage(self) -> Release:
        """One release lies within one plan."""
        config, closed = next(self._timeline.spans(range(self.checkpoint.windows, min(self._closed.values()))))
        most = max(1, min(_CELLS_PER_RELEASE // max(config.design.cells_per_window, 1), _WINDOWS_PER_RELEASE))
        try:
            return self._stage_windows(config, closed[:most])
        except BudgetError:
            # The first of these windows may lie in an epoch that has room.
            return self._stage_windows(config, closed[:1])

    def _stage_windows(self, config: Config, windows: range) -> Release:
        manifest, period = self._manifest, self._timeline.period
        if self._terms is None or self._terms.config is not config:
            self._terms = Terms.of(config, state_guarantee(config, exact=manifest.exact), exact=manifest.exact)

        def draw() -> pl.DataFrame:
            totals = merge(
                part.filter(pl.col("window").is_between(windows.start, windows.stop - 1)) for part in self._totals
            )
            rows = config.design.draw(windows, totals, exact=manifest.exact)
            # Which windows close together depends on the data, so the order of the rows must not show it.
            return rows.sort("window_end", maintain_order=True)

        ledger, last = self._ledger, self.checkpoint.last
        number = last[0] + 1 if last else 0

        def find() -> list[Release] | None:
            ledger.confirm_stream(manifest.id, last)
            return ledger.releases(number, number + 1) or None

        draft = Draft.of(period.windows.edge(windows.start), period.window_end(windows.stop - 1), self._terms, draw)
        return ledger.stage(manifest.id, [draft], find, lambda *_: ledger.keeping_unrecorded_terms(manifest.id))[0]

    def _reveal(self, last: tuple[int, str]) -> pl.DataFrame:
        ledger = self._ledger
        confirm = partial(ledger.confirm_stream, self._manifest.id, last)
        return pl.concat(ledger.rows(ledger.reveal(confirm, last[0], last[0] + 1)))

    async def _publish(self) -> None:
        last, published = self.checkpoint.last, self.checkpoint.published
        assert last and published is not None
        if self._rows is None:
            self._rows = await off_loop(partial(self._reveal, last))
        rows, writes = self._rows.slice(published, _ROWS_PER_TRANSACTION), Writes()
        if rows.height:
            # Queueing with the other tasks keeps a large release from crowding them out.
            async with self._processors.slot:
                lines = await self._processors.run(lambda: json_lines(rows).cast(pl.Binary).to_list())
            writes.add_values(self.broker.output(self.broker.topics.reports), lines)
        self.checkpoint.published = published + rows.height
        if self.checkpoint.published >= self._rows.height:
            self.checkpoint.published = self._rows = None
        await self._save(writes)
        if self._rows is None:
            self.broker.monitor.releases.inc()

    async def _save(self, writes: Writes) -> None:
        self._needed = [(offset, until) for offset, until in self._needed if until > self.checkpoint.windows]
        self.checkpoint.next = self._needed[0][0] if self._needed else self.queue.start
        await self.commit(writes)

    async def _check_and_tidy(self) -> None:
        await off_loop(partial(self._ledger.confirm_stream, self._manifest.id, self.checkpoint.last))
        await self._save(Writes())
        self.broker.trimmer.request({self.source: self.checkpoint.next})
        self._checked_at = time.monotonic()

    def _note_next_due(self) -> None:
        period, released = self._timeline.period, self.checkpoint.windows
        due = period.window_end(released) + self._timeline.latest.stream.allowed_lateness
        seconds = (due - self.broker.clock.now()) / SECOND if period.windows.edge(released) < period.end else math.inf
        self.broker.monitor.release_due = time.monotonic() + seconds
