import random

import numpy as np
import polars as pl

from stream_attr.nightly import counters
from stream_attr.nightly.counters import CounterStore
from stream_attr.nightly.folder import StateFolder
from stream_attr.stepping.counters import BUDGET, USER_CREDIT, HeldBudgets, counter_keys


def test_budgets_on_disk_are_read_dropped_and_stored_as_those_in_memory(tmp_path, monkeypatch):
    for name, small in (("_MOST_BYTES_IN_MEMORY", 0), ("_BLOCK", 4), ("_CHUNK", 16)):
        monkeypatch.setattr(counters, name, small)
    pick, users = random.Random(1), pl.DataFrame({"user_id": list(map(str, range(30)))})
    keys = {
        (expiry, table): counter_keys(table, users, np.full(30, expiry), tagged=True)
        for expiry in range(13)
        for table in (BUDGET, USER_CREDIT)
    }
    everything = [key for some in keys.values() for key in some]
    folder, file, memory, plain = StateFolder(tmp_path), None, CounterStore(), {}
    for now in range(12):
        if now % 2 == 0:
            disk = CounterStore.open(folder, file)
        swept, held = keys[now + 1, BUDGET][0][:9], HeldBudgets(3, 8) if now < 8 else None
        changes = {key: b"1 %d" % pick.randrange(99) for key in pick.sample(everything, 3 if now < 2 else 200)}
        kept = keys[3, BUDGET] if held else ()
        plain = {key: value for key, value in (plain | changes).items() if key >= swept or key in kept}
        for store in (memory, disk):
            store.apply(changes, swept, held)
            assert store.get(everything) == [plain.get(key) for key in everything]
        file = folder.put_pieces("counters", disk.pieces())
        assert folder.get(file) == memory.encode()
