"""A nightly job over a Delta table that is compacted between its nights."""

import shutil

from deltalake import DeltaTable

from tests.events.test_delta import append
from tests.nightly.conftest import at


def test_optimize_adds_no_row_and_leaves_a_lost_state_rebuildable(nightly):
    nightly.logs[3] = table = nightly.folder / "orders"
    nightly.add("impressions", 0, f"i,{at(0, 9)},ann,shop,news,spring")
    for number in range(2):
        # The second commit repeats the first one's row, which has no id.
        append(table, "ann", timestamp=at(0, 12))
        nightly.advance(number + 1, "--exact", "--allow-empty")
    DeltaTable(table).optimize.compact()
    shutil.rmtree(nightly.state)
    assert "The state is rebuilt" in nightly.run("recover", "--yes").out
    nightly.advance(3, "--exact", "--allow-empty")
    assert sum(row["value"] for row in nightly.rows) == 0
    assert sum(nightly.daily().values()) == 1
