"""Partitioned folders, Delta tables and S3. The tables come from delta-rs, and the store is moto on loopback."""

import gzip
import json
import logging
import os
import shutil

import boto3
import obstore.store
import polars as pl
import pytest
from deltalake import DeltaTable, write_deltalake
from moto.s3.responses import S3Response
from moto.server import ThreadedMotoServer

from scripts.support.servers import free_port
from stream_attr.errors import InputError
from stream_attr.events.sources import store_clients
from stream_attr.events.sources.store_clients import s3_client
from tests.events.test_formats import EXPECTED, by_value  # noqa: F401
from tests.events.test_sources import sources_of
from tests.helpers import CONVERSIONS, IMPRESSIONS

ORDERS = pl.read_csv(CONVERSIONS.encode())
KEYS = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "not-a-secret", "AWS_REGION": "us-east-1"}


@pytest.mark.parametrize("suffix", ["csv", "ndjson", "parquet"])
def test_columns_that_exist_only_in_the_path(project, suffix):
    for number, row in enumerate(pl.read_csv(IMPRESSIONS.encode()).iter_slices(1)):
        path = project.write(f"id=7/advertiser%5Fid=shop/Publisher ID={row['publisher_id'][0]}/{number}.{suffix}", "")
        getattr(row.drop("id", "advertiser_id", "publisher_id"), f"write_{suffix}")(path)
    project.impressions = project.folder / "id=7"
    assert project.totals("--max-rejected", 0) == EXPECTED


def test_a_file_s_own_column_comes_before_the_path_s(project):
    project.impressions = project.write("publisher_id=other/a.csv", IMPRESSIONS)
    assert project.totals() == EXPECTED


def updated_table(path, *, checkpoint=False):
    """Its folder holds overwritten, updated and deleted rows beside the current ones."""
    old = ORDERS.with_columns(pl.col("id") + "-old", value=1.0)
    write_deltalake(path, old.to_arrow(), partition_by=["advertiser_id"])
    write_deltalake(path, pl.concat([old, ORDERS.with_columns(pl.col("value") * 2)]).to_arrow(), mode="overwrite")
    DeltaTable(path).delete("value = 1")
    if checkpoint:
        DeltaTable(path).create_checkpoint()
        for version in (0, 1):
            (path / "_delta_log" / f"{version:020}.json").unlink()
    DeltaTable(path).update({"value": "value / 2"})
    return path


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_delta_table_is_read_by_its_log_however_its_files_are_named(project, checkpoint):
    table = updated_table(project.folder / "lake" / "orders", checkpoint=checkpoint)
    for project.conversions in (table, table.parent, table / "advertiser_id=shop", table / "*" / "*.parquet"):
        assert project.totals("--max-rejected", 0) == EXPECTED


def test_a_delta_table_that_is_not_whole_is_refused(project):
    project.conversions = table = updated_table(project.folder / "orders")
    (table / "_delta_log" / f"{1:020}.json").rename(aside := project.folder / "aside")
    assert "version 1 is missing" in project.replay(status=1).err
    aside.rename(table / "_delta_log" / f"{1:020}.json")
    os.unlink(DeltaTable(table).file_uris()[0])
    assert "not in its folder" in project.replay(status=1).err


def featuring(*names):
    """The protocol as it is written for a plain table, and for one with these features."""
    features = f'"readerFeatures":{json.dumps(names)},"writerFeatures":{json.dumps(names)}'
    return {'"minReaderVersion":1,"minWriterVersion":2': f'"minReaderVersion":3,"minWriterVersion":7,{features}'}


VECTOR = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": 34, "cardinality": 1}


def edit_commit(table, version, changes):
    text = (path := table / "_delta_log" / f"{version:020}.json").read_text()
    for before, after in changes.items():
        assert before in text
        text = text.replace(before, after)
    path.write_text(text)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (featuring("deletionVectors") | {'"add":{': f'"add":{{"deletionVector":{json.dumps(VECTOR)},'}, "deletion vec"),
        ({'"add":{': f'"add":{{"deletionVector":{json.dumps(VECTOR)},'}, "deletion vectors"),
        ({'"configuration":{': '"configuration":{"delta.columnMapping.mode":"name"'}, "column mapping"),
        (featuring("catalogManaged"), "catalogManaged"),
        (featuring("timeMachine"), "timeMachine"),
        ({'"add":{': '"add":['}, "damaged log"),
    ],
)
def test_delta_features_that_would_be_misread_are_refused(project, changes, message):
    project.conversions = project.folder / "orders"
    write_deltalake(project.conversions, ORDERS.to_arrow())
    edit_commit(project.conversions, 0, changes)
    assert message in project.replay(status=1).err


@pytest.mark.parametrize(("marker", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a", "Hudi")])
def test_other_lake_tables_are_refused_by_name(project, marker, name):
    project.write(f"orders/{marker}", "{}")
    file = project.write("orders/data/day=1/a.csv", CONVERSIONS)
    for project.conversions in (file.parents[2], file):
        assert f"{name} table" in project.replay(status=1).err


# Without ids, a file that is read twice would count twice.
NAMELESS = ORDERS.drop("id")


def test_spark_s_file_sink_is_read_by_its_log(project):
    def batch(*numbers):
        entries = ({"path": f"s3a://elsewhere/day=1/part-{number}.csv", "action": "add"} for number in numbers)
        return "\n".join(["v1", *map(json.dumps, entries)])

    for number, row in enumerate([0, 1, 2, 0]):
        project.write(f"orders/day=1/part-{number}.csv", NAMELESS[row].write_csv())
    for name, files in {"8": [0], "9.compact": [0, 2], "10": [1]}.items():
        project.write(f"orders/_spark_metadata/{name}", batch(*files))
    project.conversions = project.folder / "orders"
    assert project.totals() == EXPECTED
    project.write("orders/_spark_metadata/12", batch(4))
    assert "lacks batch 11" in project.replay(status=1).err
    project.write("orders/_spark_metadata/11", batch())
    assert "'part-4.csv', which is not in its folder" in project.replay(status=1).err


def test_databricks_overwritten_and_unfinished_files_are_left_out(project):
    names = [f"part-00000-tid-{job}-c000.csv" for job in range(3)]
    for job, name in enumerate(names):
        project.write(f"orders/{name}", NAMELESS.write_csv())
        project.write(f"orders/_started_{job}", "")
    project.write("orders/_committed_0", json.dumps({"added": names[:1], "removed": []}))
    project.write("orders/_committed_1", json.dumps({"added": names[1:2], "removed": names[:1]}))
    project.conversions = project.folder / "orders"
    assert project.totals() == EXPECTED


@pytest.fixture(scope="module")
def endpoint():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    yield f"http://127.0.0.1:{port}"
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch, tmp_path):
    """Keys and an endpoint are always set, so nothing is asked of any other host."""
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    files = {"AWS_CONFIG_FILE": tmp_path / "config", "AWS_SHARED_CREDENTIALS_FILE": tmp_path / "credentials"}
    for name, value in {**KEYS, **files, "AWS_ENDPOINT_URL": endpoint, "AWS_EC2_METADATA_DISABLED": "true"}.items():
        monkeypatch.setenv(name, str(value))
    bucket = boto3.Session().resource("s3", endpoint_url=endpoint).create_bucket(Bucket="logs")
    yield bucket
    bucket.objects.delete()


def test_objects_prefixes_and_globs(project, bucket):
    header, *rows = CONVERSIONS.replace("shop,", "").replace("advertiser_id,", "").splitlines()
    for number, row in enumerate(rows):
        body = gzip.compress(f"{header}\n{row}".encode())
        bucket.put_object(Key=f"orders/advertiser_id=shop/part {number}+é%20.csv.gz", Body=body)
    for key in ("orders/_SUCCESS", "orders/", "orders", "orders-old/a.csv"):
        bucket.put_object(Key=key, Body=b"" if key.strip("/") == "orders" else b"not a log")
    bucket.put_object(Key="ads.csv", Body=IMPRESSIONS.encode())
    project.impressions = "s3://logs/ads.csv"
    for project.conversions in ("s3://logs/orders", "s3://logs/orders/", "s3://logs/orders/**/*.gz"):
        assert project.totals("--max-rejected", 0) == EXPECTED


def test_the_client_for_google_and_azure_lists_and_reads_alike(bucket, monkeypatch):
    """obstore speaks to every store through one interface, and S3 is the one that is at hand."""
    bucket.put_object(Key="orders/a.csv", Body=CONVERSIONS.encode())
    (expected,) = sources_of("s3://logs/orders")
    usual = obstore.store.from_url
    monkeypatch.setattr(obstore.store, "from_url", lambda url, **_: usual(url, client_options={"allow_http": True}))
    monkeypatch.setattr(store_clients, "_S3", lambda name: store_clients._Obstore(f"s3://{name}/"))
    for name in ("s3://logs/orders", "s3://logs/orders/a.csv"):
        (found,) = sources_of(name)
        assert (found.address, found.stamp) == (expected.address, expected.stamp)
        assert found.open().read() == CONVERSIONS.encode()
    bucket.put_object(Key="orders/a.csv", Body=b"another")
    with pytest.raises(InputError, match="being replaced"):
        found.open()


def test_a_delta_table_in_a_bucket(project, bucket):
    table = updated_table(project.folder / "orders", checkpoint=True)
    for path in filter(os.path.isfile, table.rglob("*")):
        bucket.put_object(Key=str(path.relative_to(project.folder)), Body=path.read_bytes())
    shutil.rmtree(table)
    for project.conversions in ("s3://logs/orders", "s3://logs/orders/advertiser_id=shop/"):
        assert project.totals() == EXPECTED


def test_an_object_is_read_only_as_it_was_when_stamped(bucket):
    bucket.put_object(Key="a.csv", Body=CONVERSIONS.encode())
    (before,) = sources_of("s3://logs/a.csv")
    assert [(each.address, each.stamp) for each in sources_of("s3://logs")] == [(before.address, before.stamp)]
    bucket.put_object(Key="a.csv", Body=CONVERSIONS.replace("ann", "amy").encode())
    assert sources_of("s3://logs/a.csv")[0].stamp != before.stamp
    with pytest.raises(InputError, match="being replaced"):
        before.open()


@pytest.mark.parametrize("status", [400, 403])
def test_only_a_denial_is_taken_to_mean_that_no_table_lies_above(project, bucket, monkeypatch, status):
    def list_objects(response, *arguments):
        if "_delta_log" in response.querystring["prefix"][0]:
            return status, {}, ""
        return usual(response, *arguments)

    bucket.put_object(Key="orders/day=1/a.csv", Body=CONVERSIONS.encode())
    usual, project.conversions = S3Response.list_objects_v2, "s3://logs/orders/day=1"
    monkeypatch.setattr(S3Response, "list_objects_v2", list_objects)
    assert ("The object store failed" in project.replay(status=int(status == 400)).err) == (status == 400)


def test_a_profile_gives_the_keys_and_the_endpoint(bucket, endpoint, monkeypatch, tmp_path):
    (tmp_path / "credentials").write_text("[ads]\naws_access_key_id = id\naws_secret_access_key = key\n")
    (tmp_path / "config").write_text(f"[profile ads]\nendpoint_url = {endpoint}\n")
    monkeypatch.setenv("AWS_PROFILE", "other")
    with pytest.raises(InputError, match=r"profile \(other\) could not be found"):
        s3_client()
    for name in (*KEYS, "AWS_ENDPOINT_URL"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_PROFILE", "ads")
    # Nothing is sent until the endpoint is known to be ours.
    assert s3_client()[0].meta.endpoint_url == endpoint
    bucket.put_object(Key="a.csv", Body=b"x")
    assert [each.size for each in sources_of("s3://logs")] == [1]
    (tmp_path / "credentials").write_text("aws_secret_access_key = hunter2")
    with pytest.raises(InputError, match="Unable to parse") as raised:
        s3_client()
    assert "hunter2" not in str(raised.value)
    (tmp_path / "credentials").unlink()
    with pytest.raises(InputError, match="no AWS keys"):
        s3_client()


def test_a_key_may_have_two_slashes_in_a_row(project, bucket):
    for key, row in zip(("orders//a.csv", "orders/day=1//b.csv", "orders/c.csv"), NAMELESS.iter_slices(1), strict=True):
        bucket.put_object(Key=key, Body=row.write_csv().encode())
    project.conversions = "s3://logs/orders"
    assert project.totals() == EXPECTED
    assert [each.label for each in sources_of("s3://logs/orders//a.csv")] == ["s3://logs/orders//a.csv"]


def test_a_prefix_is_listed_though_a_key_of_its_name_may_not_be_asked_for(project, bucket, monkeypatch):
    bucket.put_object(Key="orders/a.csv", Body=CONVERSIONS.encode())
    monkeypatch.setattr(S3Response, "head_object", lambda *_, **__: (403, {}, ""))
    project.conversions = "s3://logs/orders"
    assert project.totals() == EXPECTED
    project.conversions = "s3://logs/orders/a.csv"
    assert "403" in project.replay(status=1).err


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("s3://logs/nothing", "No such file or folder"),
        ("s3://no-such-bucket/a", "Check the name"),
        ("s3://id:hunter2@logs/a", "may not hold credentials"),
        ("ftp://127.0.0.1/a.csv", "ftp:// cannot be read"),
    ],
)
def test_a_bad_name_says_what_is_wrong(project, bucket, name, message):
    project.conversions = name
    error = project.replay(status=1).err
    assert message in error and "hunter2" not in error
