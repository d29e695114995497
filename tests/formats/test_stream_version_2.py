"""A stream that wrote format 2 must open whole in every later release. Never regenerate the files in v2/stream.

Its first plan ended after an hour. The second has no end, a query by campaign, and accept_late. Ann's impression has no
id and was stored under the first; Bob's came late under the second. Each has earned one of its two conversions.
"""

import base64
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

from stream_attr import load_config
from stream_attr.core.calendar import DAY
from stream_attr.core.columns import ARRIVAL
from stream_attr.ledger.ledger import Ledger
from stream_attr.stream import manifest
from stream_attr.stream.kafka import sequence
from stream_attr.stream.plan_checks import check_recorded
from stream_attr.stream.plans import Plans
from stream_attr.stream.records import wire
from stream_attr.stream.records.checkpoints import ReleaserCheckpoint, RouterCheckpoint, ShardCheckpoint
from stream_attr.stream.records.packets import Sums, read_history, read_routed, read_sums
from stream_attr.stream.records.plans import PLAN_KEY
from stream_attr.stream.tables.digest import digest_from
from stream_attr.stream.tables.store import RocksStore
from tests.formats.test_version_1 import SIGNATURE
from tests.stream.test_tables import Driven

KEPT = Path(__file__).parent / "v2" / "stream"


def records(topic):
    return [
        SimpleNamespace(**each | {part: each[part] and base64.b64decode(each[part]) for part in ("key", "value")})
        for each in json.loads((KEPT / "topics.json").read_text())[topic]
    ]


def stored(key):
    return next(each.value for each in records("checkpoints") if each.key == key.encode())


def checkpoint(kind, source):
    return kind.decode(stored(source), source)


def stream_manifest():
    return manifest.Manifest(**wire.decode(stored("manifest"))[0])


@pytest.fixture
def plans():
    plans = Plans(load_config(KEPT / "stream.toml"), None)
    for record in records("checkpoints"):
        if record.key.startswith(PLAN_KEY):
            plans._take(record)
    return plans


def test_the_manifest_the_plans_and_the_ledger(project, plans):
    shutil.copytree(KEPT, project.folder, dirs_exist_ok=True)
    project.config = project.folder / "stream.toml"
    config, kept = load_config(project.config), stream_manifest()
    releaser = checkpoint(ReleaserCheckpoint, "kept-stream.sums:0")
    manifest.check_fixed(config, kept, exact=False)
    assert kept.version == 2 and check_recorded(config, plans) is None
    timeline = plans.timeline(releaser.plan)
    assert [len(plan.config.queries) for plan in timeline.plans] == [1, 2]
    with Ledger(config) as ledger:
        ledger.confirm_stream(kept.id, releaser.last)
        assert ledger.timeline()[1].encode() == timeline.encode()
    rows, published = project.run("reports").rows, [json.loads(each.value) for each in records("reports")]
    assert len(rows) == len(published) and all(
        old.items() <= new.items() for old, new in zip(published, rows, strict=True)
    )


def test_the_routers_checkpoint_and_the_packets(plans):
    router, latest = checkpoint(RouterCheckpoint, "conversions:0"), plans.recorded[-1]
    assert (router.held, router.plan) == (["conversions:0", "impressions:0"], latest)
    assert {name: position.next for name, position in router.positions.items()} == {
        "conversions:0": 3,
        "impressions:0": 2,
    }
    assert (router.late_counted, router.late_lost) == (2, 1)
    *events, notice = (read_routed(each.value) for each in records("routed"))
    assert events == [read_history(each.value) for each in records("history")]
    assert notice.by_source == {name: position.watermark for name, position in router.positions.items()}
    assert sequence.count_of(records("routed")[-1]) == router.sent["kept-stream.routed:0"]
    packets = [read_sums(each.value) for each in records("sums")]
    assert packets[-1].plan == latest
    assert sum(each.totals.height for each in packets if isinstance(each, Sums)) == 3


def test_a_shard_goes_on_from_its_topics(tmp_path, plans):
    kept = checkpoint(ShardCheckpoint, "kept-stream.routed:0")
    timeline = plans.timeline(kept.plan)
    shard = Driven(timeline.plans[0].config, tmp_path)
    shard.history.follow(timeline)
    shard.checkpoint.cursor, shard.checkpoint.swept, shard.offset = kept.cursor, kept.swept, 99
    shard.tables._apply_events([(each.offset, read_history(each.value)) for each in records("history")])
    shard.tables._apply_changes({each.key: each.value for each in records("state")}, 0)
    assert digest_from(shard.store, bytes.fromhex(kept.swept)) == kept.digest != 0
    # After the first plan's end, each user converts twice more.
    bobs = read_history(records("history")[-1].value).frame().drop(ARRIVAL)[[0, 0, 0, 0]]
    shard.run_to(kept.watermark + DAY)
    times = pl.Series([kept.watermark + DAY + n for n in range(4)])
    users = pl.Series(["ann", "bob", "ann", "bob"])
    shard.add("conversion", bobs.with_columns(id=pl.Series(["a", "b", "c", "d"]), user_id=users, timestamp=times))
    shard.run_to(kept.watermark + 2 * DAY)
    shard.tables.close()
    impressions = [json.loads(each.value)["impression_id"] for each in records("attributed")]
    assert sorted((each["conversion_id"], each["impression_id"]) for each in shard.triples) == [
        *zip("ab", impressions, strict=True)
    ]
    assert '{"impression.campaign": "vidéo \\"2\\""}' in pl.concat(shard.totals)["key"]


def test_a_state_folder(tmp_path):
    shutil.unpack_archive(KEPT / "state.zip", tmp_path)
    store = RocksStore(tmp_path, f"{stream_manifest().id} 0 ".encode() + SIGNATURE)
    kept = checkpoint(ShardCheckpoint, "kept-stream.routed:0")
    assert store.positions == {f"kept-stream.{topic}": records(topic)[-1].offset + 1 for topic in ("history", "state")}
    assert digest_from(store, bytes.fromhex(kept.swept)) == kept.digest
    store.close()
