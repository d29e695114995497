"""What version 1 stored must open whole in every later release. Never regenerate the files in v1."""

import base64
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest
import redis as redis_client

from stream_attr import load_config
from stream_attr.config.id_reading import reading_for
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import NEVER
from stream_attr.errors import StreamError
from stream_attr.ledger.ledger import Ledger
from stream_attr.stepping.cursor import Cursor
from stream_attr.stepping.stepper import Stepper
from stream_attr.stream import manifest
from stream_attr.stream.kafka import sequence
from stream_attr.stream.records import wire
from stream_attr.stream.records.checkpoints import ReaderCheckpoint
from stream_attr.stream.records.packets import Events, read_history
from stream_attr.stream.tables.history import History
from stream_attr.stream.tables.store import RocksStore
from tests.helpers import instant

V1 = Path(__file__).parent / "v1"
# Of the hash function that the state folder was written with.
SIGNATURE = b"[1398779741, 180960385]"


def records(topic):
    stored = json.loads((V1 / "topics.json").read_text())[topic]
    return [
        (each["offset"], *(each[part] and base64.b64decode(each[part]) for part in ("key", "value"))) for each in stored
    ]


def counters():
    return [(key, value) for _, key, value in records("state") if key != sequence.COUNT_KEY]


def checkpoint(key):
    return next(wire.decode(value)[0] for _, name, value in records("checkpoints") if name == key)


@pytest.fixture(params=["sqlite", "redis"])
def kept(request, project, monkeypatch):
    shutil.copytree(V1, project.folder, dirs_exist_ok=True)
    if request.param == "redis":
        url = request.getfixturevalue("redis").url
        with (
            closing(sqlite3.connect(project.folder / "ledger.sqlite")) as file,
            redis_client.Redis.from_url(url) as client,
        ):
            for collection, key, value in file.execute("SELECT * FROM entries"):
                client.hset(f"stream-attr:{collection}", key, value)
        monkeypatch.setenv("STREAM_ATTR_LEDGER__URL", url)
    return project


def test_a_replays_report_and_charge(kept):
    kept.config = kept.folder / "replay.toml"
    assert "stored report, at no charge" in kept.replay().err
    for name in ("reports.jsonl", "reports.csv"):
        assert (kept.out / name).read_bytes() == (V1 / name).read_bytes()
    assert "ε = 2 over all time" in kept.replay("--new-release").err


def test_a_streams_manifest_and_reports(kept):
    kept.config = kept.folder / "stream.toml"
    config, stored = load_config(kept.config), manifest.Manifest(**checkpoint(b"manifest"))
    with Ledger(config) as ledger:
        manifest.check_fixed(reading_for(config, ledger.id_reading())[0], stored, exact=False)
        assert manifest.Manifest(**ledger.stream()) == stored
        ledger.confirm_stream(stored.id, tuple(checkpoint(b"kept-stream.sums:0")["last"]))
    assert kept.run("reports").rows == [json.loads(value) for _, _, value in records("reports")]


def test_a_shard_goes_on_from_its_topics(tmp_path):
    config, store, state = (
        reading_for(load_config(V1 / "stream.toml"), "")[0],
        RocksStore(tmp_path, b"test"),
        checkpoint(b"kept-stream.routed:0"),
    )
    history, batch = History(Timeline.begin(config), store, config), store.batch()
    packets = [(offset, value) for offset, _, value in records("history")]
    assert [value for _, value in packets] == [value for _, _, value in records("routed") if wire.decode(value)[1]]
    known = next(
        wire.unpack(body)
        for header, body in (wire.decode(value) for _, value in packets)
        if header["kind"] == "conversion"
    )
    fresh = known[[0, 0, 0]].with_columns(
        id=pl.Series(["c1", "c3", "c4"]), timestamp=pl.lit(instant("2027-01-01T00:00Z"), pl.Int64)
    )
    history.add(
        batch, [*((at, read_history(value)) for at, value in packets), (99, next(Events.pack("conversion", fresh)))]
    )
    for key, value in counters():
        batch.put(key, value)
    store.write(batch, {})
    first = Cursor(state["watermark"], state["turn"])
    step = Stepper(Timeline.begin(config), store, history).run(
        first, instant("2027-03-01T00:00Z"), bytes.fromhex(state["swept"])
    )
    store.close()
    # c1 is a copy, and c4 is past the bound. The impression keeps its name, and the user counts once.
    (triple,) = map(json.loads, step.triples)
    assert (triple["conversion_id"], triple["impression_id"]) == (
        "c3",
        json.loads(records("attributed")[0][2])["impression_id"],
    )
    sums = step.closed_totals.group_by("query", "window", "key").sum().sort("query").rows()
    assert [row[:4] for row in sums] == [
        (0, 1, '{"publisher_id": "vidéo \\"2\\""}', 7_207_200_000),
        (1, 1, "{}", 12 * 7_207_200_000_000_000),
    ]


def test_sums_watermarks_and_dead_letters():
    (_, body), (closed, _) = (wire.decode(value) for _, _, value in records("sums"))
    assert sorted(wire.unpack(body)["total"]) == [str(5 * 7_207_200_000_000_000), "7207200000"]
    assert closed == {"shard": 0, "closed": 1}
    assert checkpoint(b"conversions:0")["next"] == 3 and checkpoint(b"conversions:0")["watermark"] > NEVER
    assert wire.decode(records("routed")[-1][2])[0].keys() == {"source", "watermark", "counts"}
    assert records("dead-letter")[0][2] == b"not json"
    with pytest.raises(StreamError, match="newer stream-attr"):
        wire.decode(b'{"format": 4}\n')


@pytest.mark.parametrize("topic", ["routed", "history", "state", "sums"])
def test_records_carry_the_numbers_that_their_writers_counted(topic):
    stored = [SimpleNamespace(offset=offset, key=key, value=value) for offset, key, value in records(topic)]
    partition, writers = f"kept-stream.{topic}:0", ["kept-stream.routed:0"]
    if topic == "routed":
        writers = ["impressions:0", "conversions:0"]
    sent = {writer: checkpoint(writer.encode())["sent"][partition] for writer in writers}
    if topic == "state":
        assert [sequence.count_of(stored[-1])] == list(sent.values())
    else:
        sequence.check_unbroken(stored, reader := ReaderCheckpoint(), partition)
        assert reader.received == sent


def test_a_state_folder(tmp_path):
    shutil.unpack_archive(V1 / "state.zip", tmp_path)
    store = RocksStore(tmp_path, f"{checkpoint(b'manifest')['id']} 0 ".encode() + SIGNATURE)
    assert store.positions == {f"kept-stream.{topic}": records(topic)[-1][0] + 1 for topic in ("history", "state")}
    assert store.scan(b"c", b"d") == sorted(counters())
    store.close()
