"""What an erasure stored must open in every later release. Never regenerate v3/erasure.json.

Ann and Bob had each spent half their budget when she was erased. The shard has dropped hers, and its history topic has
yet to be rewritten.
"""

import base64
import json
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

from stream_attr.ledger import records as ledger_records
from stream_attr.ledger.erasures import Erasures
from stream_attr.stepping.erased_counters import tagged_in
from stream_attr.stream.kafka.erasure_log import ErasureLog, without
from stream_attr.stream.records.checkpoints import ShardCheckpoint
from stream_attr.stream.records.packets import read_history, read_routed
from stream_attr.stream.tables.digest import digest_from
from stream_attr.stream.tables.store import RocksStore
from tests.helpers import instant

STORED = json.loads((Path(__file__).parent / "v3" / "erasure.json").read_text())


def records(kind):
    return [
        SimpleNamespace(**each | {part: each[part] and base64.b64decode(each[part]) for part in ("key", "value")})
        for each in STORED[kind]
    ]


def requests():
    log = ErasureLog()
    log.take(*records("request"))
    return log


def test_the_request_and_its_copy_in_the_ledger_name_her_events():
    log, copy = requests(), Erasures.of([ledger_records.decode(STORED["ledger"].encode())])
    assert list(copy.until.values()) == [instant("2026-01-01T00:01:00Z")] and log.everyone.until == copy.until
    assert log.last_for(0) == read_routed(records("watermark")[0].value).erasures == 1
    packets = [read_history(each.value) for each in records("history")]
    assert [each.erasures for each in packets] == [0, 0, 1, 1]
    kept = [name for each in packets for packet in without(copy, each) for name in packet.frame()["id"]]
    assert sorted(kept) == ["b1", "b2", "i-b1", "i-b2"]


def test_the_checkpoint_has_the_digests_of_what_remains(tmp_path):
    shard = ShardCheckpoint.decode(records("shard")[0].value, "")
    assert (shard.erasures, shard.erased_before, len(shard.rewrites_due), shard.rewriting_to) == (1, 1, 1, 0)
    state = {each.key: each.value for each in records("state") if each.key.startswith(b"c")}
    deleted = [value is None for value in state.values()]
    assert tagged_in(requests().first(1, by_tag=True), list(state)).tolist() == deleted and sum(deleted) == 1
    with closing(RocksStore(tmp_path, b"")) as store:
        batch, swept = store.batch(), bytes.fromhex(shard.swept)
        for key, value in state.items():
            batch.put(key, value) if value else batch.delete(key)
        store.write(batch, {})
        assert digest_from(store, swept) == shard.digest != shard.budget_digest
        assert digest_from(store, swept, only_budgets=True) == shard.budget_digest != 0
