"""Erases users from a nightly job, in one commit like that of a night. docs/proofs.md says why it costs nothing."""

import time
from collections import Counter

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import NEVER, SECOND
from stream_attr.core.columns import Kind, counted_times
from stream_attr.events.reader import in_parallel
from stream_attr.ledger.erasures import Erasures, epoch_ends
from stream_attr.ledger.ledger import Ledger
from stream_attr.nightly.counters import CounterStore
from stream_attr.nightly.folder import open_folder
from stream_attr.nightly.history import reader_schemas
from stream_attr.nightly.journal import Journal
from stream_attr.nightly.night import Night
from stream_attr.nightly.night_log import NightLog
from stream_attr.nightly.segment_erasing import SegmentEraser
from stream_attr.release.totals import merge
from stream_attr.stepping.erased_counters import belong_to, may_leave_budgets
from stream_attr.stepping.raw_data import Receipt
from stream_attr.stepping.step import tags_counters

_YOURS = "Your own logs and backups, and what --triples and --rejected wrote, until you delete them."
_DIGESTS = (
    "In the state, until the epoch ends: perhaps a count of spent budget under a digest, for users whose events had "
    "been dropped already. Until then `recover` may be unable to rebuild a lost state."
)


def erase(config: Config, users: pl.Series) -> Receipt:
    with Ledger(config) as ledger, open_folder(config) as folder:
        ledger.check_usable()
        journal = Journal(config, ledger, folder)
        state = journal.load(exact=bool(journal.head and journal.head.exact))
        # This finishes an erasure that was killed before it had deleted the old files.
        journal.settle(state)
        timeline = recorded[1] if (recorded := ledger.timeline()) else Timeline.begin(config)
        eraser = SegmentEraser(folder, reader_schemas(timeline), users)
        segments, counts = [], Counter[Kind]()
        newest, impressions = np.full(len(users), NEVER), [timeline.schema("impression").to_frame()]
        for old, (kept, removed, places) in zip(
            state.segments, in_parallel(eraser.without_users, state.segments), strict=True
        ):
            segments += [kept] if kept else []
            if removed is not None:
                counts[old.kind] += removed.height
                np.maximum.at(newest, places, counted_times(removed))
                # Only keys without tags have to be worked out from the events.
                if old.kind == "impression" and not tags_counters(timeline):
                    impressions.append(timeline.arrange(old.kind, removed))
        state.segments, budgets = segments, 0
        if state.counters:
            store = CounterStore.decode(folder.get(state.counters))
            budgets = store.drop(belong_to(timeline, state.watermark, store.budget_keys, users, pl.concat(impressions)))
            state.keep(folder, store)

        now = int(time.time()) * SECOND
        until = epoch_ends(timeline.period, np.maximum(newest, max(now, state.watermark)))
        writes = Erasures.read(ledger).adding(ledger, users, until)
        if journal.head is None:
            ledger.entries.transact(lambda: (writes, None))
        elif writes or counts or budgets:
            log = NightLog.of(Night(timeline, state, folder), state.watermark, merge([]), erasure=True)
            journal.commit(state, timeline, [], writes, [log.write(config.name, state.night + 1)])
    gone = (
        f"Gone from {folder.path}: {counts['impression']:,} impressions, {counts['conversion']:,} "
        f"conversions and {budgets:,} budgets. {int((newest == NEVER).sum()):,} of the ids had no event there."
    )
    remains = [_YOURS, *[_DIGESTS] * may_leave_budgets(timeline, state.watermark)]
    return Receipt(config.name, now, len(users), gone, remains, (int(until.min()), int(until.max())))
