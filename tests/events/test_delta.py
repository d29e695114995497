"""Delta tables as delta-rs writes and maintains them: their types, added columns, checkpoints and compactions."""

import json
from datetime import UTC

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from stream_attr.errors import InputError
from stream_attr.events.formats.registry import read_pieces
from stream_attr.events.sources.listing import Finder
from stream_attr.events.table import Request
from tests.events.test_lakes import VECTOR, edit_commit, featuring
from tests.events.test_sources import sources_of
from tests.events.twins import CONFIG, COUNT, NOON, ROLES, drawn, outcome, plain_columns, twin_outcome
from tests.helpers import config_of

TYPES = [
    *(("small", each) for each in (pa.int8(), pa.int16())),
    ("seconds", pa.int32()),
    ("long", pa.int64()),
    *(("quarters", each) for each in (pa.float32(), pa.float64())),
    *((kind, pa.decimal128(38, 9)) for kind in ("cents", "whole")),
    ("text", pa.string()),
    ("bytes", pa.binary()),
    ("boolean", pa.bool_()),
    ("date", pa.date32()),
    ("local", pa.timestamp("us")),
    ("instant", pa.timestamp("us", "UTC")),
]


@pytest.mark.parametrize(("kind", "dtype"), TYPES, ids=str)
@pytest.mark.parametrize("in_path", [False, True])
def test_every_type_gives_the_events_of_its_twin(tmp_path, kind, dtype, in_path):
    for role in ROLES:
        values = drawn(kind, role + str(dtype))
        # delta-rs misspells a negative decimal in a path, and then cannot read its own log.
        values = [abs(each) for each in values] if in_path and kind == "cents" else values
        rows = pa.table(plain_columns(role) | {role: pa.array(values, dtype)})
        write_deltalake(tmp_path / role, rows, partition_by=[role] if in_path else None)
        assert outcome(tmp_path / role) == twin_outcome(tmp_path, role, values), role


@pytest.mark.parametrize(("value", "name"), [([1], "List"), ({"a": 1}, "Struct")])
def test_a_nested_type_is_refused_by_name(tmp_path, value, name):
    write_deltalake(tmp_path, pa.table(plain_columns("value") | {"value": [value] * COUNT}))
    with pytest.raises(InputError, match=name):
        outcome(tmp_path)


def append(table, *users, partition_by=None, **others):
    row = {"timestamp": "2026-01-02T10:00:00Z", "advertiser_id": "shop", "value": 1} | others
    rows = pa.Table.from_pylist([row | {"user_id": user} for user in users])
    write_deltalake(table, rows, mode="append", schema_mode="merge", partition_by=partition_by)


def users_in(path, config=CONFIG):
    return [user for user, _, _ in outcome(path, config)[0]]


def test_a_timestamp_is_in_utc_though_an_old_writer_s_file_does_not_say_so(tmp_path):
    append(table := tmp_path / "orders", "ann", timestamp=NOON.replace(tzinfo=UTC))
    expected, (path,) = outcome(table), table.glob("*.parquet")
    pq.write_table(pq.read_table(path).drop("timestamp").append_column("timestamp", [[NOON]]), path)
    assert outcome(table) == expected


def test_a_partition_s_former_spelling_is_kept_beside_it(tmp_path):
    append(
        tmp_path,
        "ann",
        shop=pa.scalar(7, pa.decimal128(9, 2)).cast(pa.decimal128(12, 3)).as_py(),
        partition_by=["shop"],
    )
    (piece,) = read_pieces(*sources_of(tmp_path), Request(("shop", "user_id")), CONFIG.inputs["conversion"])
    table = piece.parse()
    assert (table.columns["shop"][0], {name: each[0] for name, each in table.former.items()}) == (
        "7",
        {"shop": "7.000"},
    )


def test_a_partition_may_be_named_like_a_note(tmp_path):
    append(tmp_path, "point.md", "ann", partition_by=["user_id"])
    (tmp_path / "README.md").write_text("Orders")
    assert users_in(tmp_path) == ["ann", "point.md"]


@pytest.mark.parametrize("column", ["state", "about.state", "notes.state"])
def test_a_column_that_was_added_is_null_in_older_files(tmp_path, column):
    append(tmp_path, "ann", about={"a": 1})
    append(tmp_path, "amy", about={"a": 1})
    append(tmp_path, "bob", state="paid", about={"a": 1, "state": "paid"}, notes='{"state": "paid"}')
    for state, users in (("paid", ["bob"]), ("", ["amy", "ann"])):
        assert users_in(tmp_path, config_of(input={"conversions": {"where": {column: state}}})) == users
    with pytest.raises(InputError, match="no column 'status'"):
        users_in(tmp_path, config_of(input={"conversions": {"where": {"status": "paid"}}}))


@pytest.mark.parametrize("feature", ["v2Checkpoint", "typeWidening", "deletionVectors", "variantType"])
def test_a_feature_that_changes_no_row_is_no_reason_to_refuse(tmp_path, feature):
    append(tmp_path, "ann")
    append(tmp_path, "bob")
    edit_commit(tmp_path, 0, featuring(feature))
    assert users_in(tmp_path) == ["ann", "bob"]


def test_a_v2_checkpoint_with_a_sidecar_stands_in_for_its_commits(tmp_path):
    append(tmp_path, "ann")
    DeltaTable(tmp_path).create_checkpoint()
    append(tmp_path, "bob")
    edit_commit(tmp_path, 0, featuring("v2Checkpoint"))
    log = tmp_path / "_delta_log"
    commit, classic = log / f"{0:020}.json", log / f"{0:020}.checkpoint.parquet"
    (log / "_sidecars").mkdir()
    pq.write_table(pq.read_table(classic, columns=["add", "remove"]), sidecar := log / "_sidecars" / "a.parquet")
    actions = [
        each for each in map(json.loads, commit.read_text().splitlines()) if each.keys() & {"protocol", "metaData"}
    ]
    actions += [{"checkpointMetadata": {"version": 0}}]
    actions += [{"sidecar": {"path": sidecar.name, "sizeInBytes": sidecar.stat().st_size, "modificationTime": 0}}]
    name = f"{0:020}.checkpoint.80a083e8-7026-4e79-81be-64bd76c43a11.json"
    (log / name).write_text("\n".join(map(json.dumps, actions)))
    for path in (commit, classic, log / "_last_checkpoint"):
        path.unlink()
    assert users_in(tmp_path) == ["ann", "bob"]


def files_of(*names):
    return sorted((each.address, each.stamp, dict(each.partition)) for each in sources_of(*names))


def vacuum(table):
    DeltaTable(table).vacuum(0, dry_run=False, enforce_retention_duration=False)


@pytest.mark.parametrize("partition_by", [None, ["advertiser_id"]])
def test_optimize_changes_no_file_that_is_read_until_vacuum(tmp_path, partition_by):
    for round_ in range(2):
        for brand in ("shop", "shop", "a b%", "a b%"):
            append(tmp_path, "ann", f"u{round_}", advertiser_id=brand, partition_by=partition_by)
        before, users = files_of(tmp_path), users_in(tmp_path)
        DeltaTable(tmp_path).optimize.compact()
        DeltaTable(tmp_path).create_checkpoint()
        assert files_of(tmp_path) == before and len(before) == 4 * (round_ + 1)
    written = list(tmp_path.rglob("*.zstd.parquet"))
    assert files_of(*written) == before
    vacuum(tmp_path)
    assert len(files_of(tmp_path)) == (2 if partition_by else 1) and users_in(tmp_path) == users


def test_rows_that_were_deleted_around_a_compaction_stay_deleted(tmp_path):
    for users in (["ann", "amy"], ["bob"], ["cat"]):
        append(tmp_path, *users)
    first = files_of(tmp_path)
    DeltaTable(tmp_path).delete("user_id = 'amy'")
    DeltaTable(tmp_path).optimize.compact()
    assert users_in(tmp_path) == ["ann", "bob", "cat"] and len(files_of(tmp_path)) == 3
    DeltaTable(tmp_path).delete("user_id = 'bob'")
    assert users_in(tmp_path) == ["ann", "cat"]
    for address, stamp, _ in first:
        assert sources_of(address) == []
        assert [each.stamp for each in Finder(lambda: tmp_path, replaced=True).find(address)] == [stamp]


def test_a_compaction_that_applied_deletion_vectors_is_read_as_it_is(tmp_path):
    for user in ("ann", "bob"):
        append(tmp_path, user)
    DeltaTable(tmp_path).optimize.compact()
    for version, action in ((0, "add"), (1, "add"), (2, "remove")):
        edit_commit(tmp_path, version, {f'"{action}":{{': f'"{action}":{{"deletionVector":{json.dumps(VECTOR)},'})
    edit_commit(tmp_path, 0, featuring("deletionVectors"))
    assert [address.endswith(".zstd.parquet") for address, _, _ in files_of(tmp_path)] == [True]


def test_a_table_without_rows_has_no_events(tmp_path):
    append(tmp_path, "ann", partition_by=["user_id"])
    DeltaTable(tmp_path).delete()
    assert users_in(tmp_path) == []
