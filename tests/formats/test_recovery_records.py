"""What a recovery stored must open in every later release. Never regenerate the files in v2/recovery."""

from contextlib import closing
from pathlib import Path

from stream_attr.ledger.terms import Mark
from stream_attr.stream.manifest import Manifest, newest
from stream_attr.stream.records import wire
from stream_attr.stream.records.checkpoints import ShardCheckpoint
from stream_attr.stream.tables.digest import digest_after, digest_from
from stream_attr.stream.tables.store import RocksStore
from tests.formats.test_version_1 import checkpoint, counters
from tests.helpers import instant

STORED = Path(__file__).parent / "v2" / "recovery"


def test_a_revised_manifest_replaces_the_first():
    first, revised = Manifest(**checkpoint(b"manifest")), Manifest(**wire.decode((STORED / "manifest").read_bytes())[0])
    assert newest([first, revised, first]) == revised
    assert [Mark(**each).kind for each in revised.marks] == ["withheld", "incomplete"]
    assert revised.withheld == [(instant("2026-01-02T00:00:00Z"), instant("2026-01-03T00:00:00Z"))]
    assert revised.recharged == [instant("2026-01-02T00:00:00Z") - 1]


def test_the_digest_of_stored_budgets_never_changes(tmp_path):
    shard = ShardCheckpoint.decode((STORED / "shard-checkpoint").read_bytes(), "")
    swept, changes = bytes.fromhex(shard.swept), dict(counters())
    with closing(RocksStore(tmp_path / "tables", b"")) as store:
        assert digest_after(store, 0, swept, swept, changes) == shard.digest != 0
        batch = store.batch()
        for key, value in changes.items():
            if value:
                batch.put(key, value)
        store.write(batch, {})
        assert digest_from(store, swept) == shard.digest
        assert digest_after(store, shard.digest, swept, b"d", {}) == 0
