"""--out under a prefix of S3. The store is moto on loopback."""

import pytest

from stream_attr import replay
from tests.events.test_lakes import bucket, endpoint  # noqa: F401
from tests.nightly.conftest import nightly  # noqa: F401
from tests.reports.logs import files_in, nearly_exact


@pytest.fixture
def objects(bucket):  # noqa: F811
    def under(prefix):
        return {
            each.key.removeprefix(prefix): each.get()["Body"].read() for each in bucket.objects.filter(Prefix=prefix)
        }

    return under


def on_disk(folder):
    return {name: (folder / name).read_bytes() for name in files_in(folder)}


def test_a_prefix_gets_what_a_folder_would(project, objects, bucket):  # noqa: F811
    nearly_exact(project, days=2, advertisers=["acme", "../x"])
    for flags in (["--ratios"], []):
        for out in ("s3://logs/for é+%20/", project.folder / "split"):
            project.run("reports", "--split-by", "advertiser_id", "--out", out, *flags)
        assert objects("for é+%20/") == on_disk(project.folder / "split")
    assert bucket.Object("for é+%20/acme/report.html").content_type.startswith("text/html")
    said = project.run(
        "reports", "--split-by", "advertiser_id", "--where", "advertiser_id=acme", "--out", "s3://logs/for é+%20"
    ).err
    assert "earlier run's reports: CON~" in said
    project.run("reports", "--format", "parquet", "--out", "s3://logs")
    assert objects("")["reports.parquet"].startswith(b"PAR1")


def test_replay_writes_there_and_finds_out_before_the_charge_if_it_cannot(project, objects):
    local, project.out = project.out, "s3://no-such-bucket/x"
    assert "Cannot write reports to s3://no-such-bucket/x/" in project.replay(status=1).err
    assert not (project.folder / "ledger.db").exists()
    replay(project.config, impressions=project.impressions, conversions=project.conversions, out="s3://logs/x")
    project.run("reports", "--out", local)
    assert objects("x/") == on_disk(local) != {}
    project.out = "s3://logs/x"
    assert "replaces the private report in s3://logs/x/" in project.replay("--exact").err


def test_a_night_writes_there_and_points_out_a_log_beside_its_report(nightly, objects, bucket):  # noqa: F811
    nightly.usual_day(0)
    bucket.put_object(Key="x/ads.csv", Body=(nightly.folder / "impressions" / "0.csv").read_bytes())
    nightly.logs[1], nightly.out = "s3://logs/x/ads.csv", "s3://logs/x"
    assert "holds raw data: s3://logs/x/ads.csv" in nightly.advance(1).err
    assert objects("x/")["reports.jsonl"].decode() == nightly.run("reports").out != ""
