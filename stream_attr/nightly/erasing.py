"""Erases users from a nightly job, in one commit like that of a night. docs/proofs.md says why it costs nothing."""

import time

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import NEVER, SECOND
from stream_attr.core.columns import KINDS, Kind, counted_times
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
        removed: dict[Kind, list[pl.DataFrame]] = {kind: [timeline.schema(kind).to_frame()] for kind in KINDS}
        segments = []
        for old, (kept, frames) in zip(state.segments, in_parallel(eraser.without_users, state.segments), strict=True):
            segments += [kept] if kept else []
            removed[old.kind] += [timeline.arrange(old.kind, frame) for frame in frames]
        events = {kind: pl.concat(frames) for kind, frames in removed.items()}
        state.segments, budgets = segments, 0
        if state.counters:
            store = CounterStore.decode(folder.get(state.counters))
            budgets = store.drop(belong_to(timeline, state.watermark, store.budget_keys, users, events["impression"]))
            state.counters = folder.put("counters", store.encode())

        now, newest = int(time.time()) * SECOND, _newest_times(users, events)
        until = epoch_ends(timeline.period, np.maximum(newest, max(now, state.watermark)))
        writes = Erasures.read(ledger).adding(ledger, users, until)
        count = sum(frame.height for frame in events.values())
        if journal.head is None:
            ledger.entries.transact(lambda: (writes, None))
        elif writes or count or budgets:
            log = NightLog.of(Night(timeline, state, folder), state.watermark, merge([]), erasure=True)
            journal.commit(state, timeline, [], writes, [log.write(config.name, state.night + 1)])
    gone = (
        f"Gone from {folder.path}: {events['impression'].height:,} impressions, {events['conversion'].height:,} "
        f"conversions and {budgets:,} budgets. {int((newest == NEVER).sum()):,} of the ids had no event there."
    )
    remains = [_YOURS, *[_DIGESTS] * may_leave_budgets(timeline, state.watermark)]
    return Receipt(config.name, now, len(users), gone, remains, (int(until.min()), int(until.max())))


def _newest_times(users: pl.Series, events: dict[Kind, pl.DataFrame]) -> Ints:
    """When each user's last stored event counts, or NEVER."""
    times = pl.concat(frame.select("user_id", time=pl.Series(counted_times(frame))) for frame in events.values())
    newest = times.group_by("user_id").max()
    return users.replace_strict(newest["user_id"], newest["time"], default=NEVER, return_dtype=pl.Int64).to_numpy()
