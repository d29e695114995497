"""Parquet files, and loads into a real PostgreSQL and a DuckDB file."""

import secrets
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from datetime import UTC, datetime
from types import SimpleNamespace

import duckdb
import polars as pl
import psycopg
import pytest

from scripts.support.lab import COMMAND, clean_environment, wait_for
from scripts.support.servers import free_port
from stream_attr.cli import reports
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.terms import Mark
from stream_attr.loading import load_config
from stream_attr.reports.warehouse.database import quoted
from tests.helpers import instant
from tests.nightly.conftest import nightly  # noqa: F401
from tests.reports.logs import BY_ADVERTISER, nearly_exact, write_logs

KEYS = ["007", "", "NULL", "\\N", "a\n\\.\nb", "'); DROP TABLE t; --", '"', "%s $1 ?", "=1+1", "東京\t😀", "\\"]


class Warehouse:
    def __init__(self, url):
        self.url, self.table = url, f"t{secrets.token_hex(4)}"

    @contextmanager
    def connection(self):
        path = self.url.removeprefix("duckdb:///")
        with psycopg.connect(self.url, autocommit=True) if path == self.url else duckdb.connect(path) as connection:
            yield connection

    def run(self, sql):
        with self.connection() as connection:
            connection.execute(sql)

    def load(self, project, *flags, status=0):
        return project.run("reports", "--to", self.url, "--table", self.table, *flags, status=status).err

    def rows(self, table=None):
        with self.connection() as connection:
            if isinstance(connection, duckdb.DuckDBPyConnection):
                return counted(pl.DataFrame(connection.sql(f"FROM {table or quoted(self.table)}")).to_dicts())
            cursor = connection.execute(f"SELECT * FROM {table or quoted(self.table)}")
            return counted(dict(zip((each.name for each in cursor.description), row, strict=True)) for row in cursor)


def counted(rows):
    return Counter(frozenset(each for each in row.items() if each[1] is not None) for row in rows)


def parquet(project, *flags, name="reports.parquet"):
    project.run("reports", "--format", "parquet", "--out", project.folder / "typed", *flags)
    return pl.read_parquet(project.folder / "typed" / name)


def expected(project, *flags):
    return counted(parquet(project, *flags).to_dicts())


@pytest.fixture
def server(postgresql, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", postgresql.password)
    return Warehouse(postgresql.url)


@pytest.fixture(params=["postgresql", "duckdb"])
def warehouse(request, tmp_path):
    if request.param == "duckdb":
        return Warehouse(f"duckdb:///{tmp_path}/main.duckdb")
    return request.getfixturevalue("server")


def by_publisher(project, keys):
    project.configure(query=[{"name": "count", "by": ["publisher_id"], "keys": {"publisher_id": keys}}])


def test_parquet_is_typed_and_keeps_keys_as_they_are(project):
    by_publisher(project, KEYS)
    project.replay()
    table = parquet(project)
    assert [path.name for path in (project.folder / "typed").iterdir()] == ["reports.parquet"]
    assert table.schema == {
        "query": pl.String,
        **dict.fromkeys(["window_start", "window_end"], pl.Datetime("us", "UTC")),
        "publisher_id": pl.String,
        **dict.fromkeys(["value", "ci_low", "ci_high", "noise_scale", "epsilon"], pl.Float64),
        **dict.fromkeys(["private", "incomplete"], pl.Boolean),
    }
    assert table.select("publisher_id", "value").rows() == [
        (*row["key"].values(), row["value"]) for row in project.rows
    ]
    assert table["window_start"][0] == datetime(2026, 1, 1, tzinfo=UTC)
    assert pl.read_parquet_metadata(project.folder / "typed" / "reports.parquet")["stream_attr.format"] == "1"
    assert parquet(project, "--since", "2027-01-01").is_empty()


def test_each_advertiser_gets_its_own_parquet_files(project):
    nearly_exact(project, days=2)
    ratios = parquet(project, "--split-by", "advertiser_id", "--ratios", name="globex/reports-ratios.parquet")
    assert ratios.select("advertiser_id", pl.col("value").round()).rows() == [("globex", 20)] * 2
    assert set(parquet(project, "--split-by", "advertiser_id", name="acme/reports.parquet")["advertiser_id"]) == {
        "acme"
    }
    assert not (project.folder / "typed" / "globex" / "reports-ratios.parquet").exists()


def test_a_table_has_the_rows_of_the_parquet_file_whatever_they_are_called(project, warehouse):
    field = 'impression.a "b"; %s\'s'
    keys = {"publisher_id": KEYS, field: ["x"]}
    project.configure(query=[{"name": "it's; --", "by": list(keys), "keys": keys}, {"name": "all"}])
    project.write("impressions.csv", project.impressions.read_text().replace("id,", '"a ""b""; %s\'s",', 1))
    project.replay()
    warehouse.table += '"; DROP TABLE x.y; -- %s'
    assert "36 added" in warehouse.load(project)
    assert "no change" in warehouse.load(project)
    assert "has the 3 selected rows: no change" in warehouse.load(project, "--where", f"publisher_id={KEYS[5]}")
    assert warehouse.rows() == expected(project)


def test_postgresql_gets_a_sign_for_the_one_character_that_it_cannot_store(project, server):
    by_publisher(project, ["a\0b"])
    project.replay()
    server.load(project)
    assert "no change" in server.load(project)
    assert {dict(row)["publisher_id"] for row in server.rows()} == {"a␀b"}


def test_a_period_released_again_replaces_its_rows_and_a_new_field_adds_a_column(project, warehouse):
    nearly_exact(project, days=6)
    warehouse.load(project)
    keys = {"by": ["advertiser_id", "publisher_id"], "keys": {"advertiser_id": ["acme"], "publisher_id": ["news"]}}
    project.configure(release={"start": "2026-01-03", "window": "2d"}, query=[{"name": "orders", **keys}])
    project.replay("--new-release")
    assert "2 added and 16 removed" in warehouse.load(project)
    assert warehouse.rows() == expected(project)

    # Every key is now below the threshold, so the release has no rows at all.
    project.configure(privacy={"epsilon": 0.01, "delta": 1e-12}, query=[{"name": "orders", "by": ["advertiser_id"]}])
    project.replay("--new-release")
    assert "0 added and 2 removed" in warehouse.load(project)
    assert warehouse.rows() == expected(project)


def test_selections_share_a_table_and_an_empty_ledger_removes_nothing(project, warehouse):
    nearly_exact(project, days=4)
    warehouse.run(f"CREATE SCHEMA {warehouse.table}")
    warehouse.table += ".reports"
    for flags in (
        ["--where", "advertiser_id=acme"],
        ["--query", "everyone"],
        ["--since", "2026-01-02T12:00"],
        ["--until", "2026-01-02T12:00"],
    ):
        warehouse.load(project, *flags)
    whole = expected(project)
    assert warehouse.rows(warehouse.table) == whole
    (project.folder / "ledger.db").unlink()
    assert "no change" in warehouse.load(project)
    assert warehouse.rows(warehouse.table) == whole


def test_sums_and_ratios_have_tables_of_their_own(project, warehouse):
    nearly_exact(project, days=14)
    weekly = ["--sum-over", "week"]
    warehouse.load(project, *weekly, "--until", "2026-01-07")
    warehouse.load(project, *weekly, "--since", "2026-01-05")
    assert "--since cuts through" in warehouse.load(project, *weekly, "--since", "2026-01-07", status=1)
    assert "--until cuts through" in warehouse.load(project, *weekly, "--until", "2026-01-07", status=1)
    for flags in ([], ["--sum-over", "month"], [*weekly, "--ratios"]):
        assert "another kind of rows" in warehouse.load(project, *flags, status=1)
    assert warehouse.rows() == expected(project, *weekly)

    warehouse.table += "_ratios"
    for since in ("2026-01-02", "2026-01-03"):
        warehouse.load(project, *(flags := ["--ratios", "--sum-over", "windows", "--since", since]))
    assert warehouse.rows() == counted(parquet(project, *flags, name="reports-ratios.parquet").to_dicts()) != {}


def test_a_load_that_fails_changes_nothing(project, warehouse):
    by_publisher(project, ["news"])
    project.replay()
    warehouse.run(f"CREATE TABLE {warehouse.table} (query TEXT)")
    assert "no table of reports" in warehouse.load(project, status=1)
    columns = (
        "query TEXT, window_start TIMESTAMPTZ, window_end TIMESTAMPTZ, value FLOAT8, ci_low FLOAT8, ci_high FLOAT8"
    )
    warehouse.run(f"DROP TABLE {warehouse.table}")
    warehouse.run(f"CREATE TABLE {warehouse.table} ({columns}, publisher_id TEXT CHECK (publisher_id = 'news'))")
    warehouse.load(project)
    before = warehouse.rows()
    by_publisher(project, ["news", "video"])
    project.replay("--new-release")
    assert "Nothing was changed" in warehouse.load(project, status=1)
    assert warehouse.rows() == before != {}


def test_a_file_of_another_kind_does_not_pass_for_a_database(project):
    project.replay()
    assert "no DuckDB database" in Warehouse(f"duckdb:///{project.impressions}").load(project, status=1)


def test_a_load_that_is_killed_after_removing_rows_loses_none(project, server):
    project.replay()
    server.load(project)
    before = server.rows()
    project.replay("--new-release")
    with server.connection() as holder:
        holder.execute(
            "CREATE FUNCTION held() RETURNS trigger LANGUAGE plpgsql "
            "AS 'BEGIN PERFORM pg_advisory_xact_lock(7); RETURN NULL; END';"
            f"CREATE TRIGGER held AFTER INSERT ON {server.table} EXECUTE FUNCTION held(); SELECT pg_advisory_lock(7)"
        )
        line = [*COMMAND, "reports", "-c", project.config, "--to", server.url, "--table", server.table]
        with subprocess.Popen(line, env=clean_environment()) as loading:
            try:
                wait_for(lambda: holder.execute("SELECT FROM pg_locks WHERE NOT granted").fetchall(), "the insert")
            finally:
                loading.kill()
    assert server.rows() == before
    server.load(project)
    assert server.rows() == expected(project) != before


def following(monkeypatch, *steps):
    """Takes one step in place of each of --follow's pauses, and then interrupts it."""
    remaining = iter(steps)

    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(reports, "time", SimpleNamespace(sleep=lambda _: next(remaining, interrupt)()))


@pytest.mark.parametrize("flags", [[], ["--sum-over", "week"]])
def test_follow_keeps_the_table_current(nightly, warehouse, monkeypatch, flags):  # noqa: F811
    def mark():
        assert warehouse.rows() == expected(nightly, *flags) != {}
        with Ledger(load_config(nightly.config)) as ledger:
            ledger.mark(Mark("incomplete", instant("2026-01-01T01:00Z"), instant("2026-01-01T02:00Z"), "A gap."))

    def days(first, stop):
        for number in range(first, stop):
            nightly.usual_day(number)
        nightly.advance(stop)

    following(monkeypatch, lambda: days(0, 5), lambda: days(5, 6), mark)
    warehouse.load(nightly, "--follow", *flags, status=130)
    assert warehouse.rows() == expected(nightly, *flags)
    assert any(dict(row)["incomplete"] for row in warehouse.rows())


def test_follow_waits_for_the_server(project, server, postgresql, monkeypatch):
    following(monkeypatch, lambda: (project.replay(), postgresql.stop()), postgresql.start)
    assert "Waiting for it." in server.load(project, "--follow", status=130)
    assert server.rows() == expected(project) != {}


def test_follow_prints_a_new_header_for_a_new_field(project, monkeypatch):
    def widen():
        project.configure(query=[{"name": "orders", **BY_ADVERTISER}])
        project.replay("--new-release")

    write_logs(project, days=1)
    following(monkeypatch, widen)
    header, *lines = project.run("reports", "--follow", "--format", "csv", status=130).out.splitlines()
    assert header.split(",")[3:5] == ["publisher_id", "advertiser_id"] and lines[0].split(",")[3:5] == ["", "acme"]


def test_exact_rows_are_loaded_only_if_asked_for(nightly, tmp_path):  # noqa: F811
    nightly.nights([0], "--exact")
    warehouse = Warehouse(f"duckdb:///{tmp_path}/exact.duckdb")
    for flags in ([], ["--sum-over", "week"]):
        assert "Add --exact" in warehouse.load(nightly, *flags, status=1)
    assert not (tmp_path / "exact.duckdb").exists()
    warehouse.load(nightly, "--exact")
    assert warehouse.rows() == expected(nightly) != {}


@pytest.mark.parametrize(
    "form", ["reports:{}@HOST/x", "reports:{}/a@HOST/x", "HOST/x?password={}", "HOST/x?pass%77ord={}"]
)
def test_a_password_in_the_url_is_refused_and_not_printed(project, form):
    url = "postgresql://" + form.format("hunter2").replace("HOST", f"127.0.0.1:{free_port()}")
    said = Warehouse(url).load(project, status=1)
    assert "PGPASSWORD" in said and "hunter2" not in said


def test_what_a_server_cannot_take_is_explained(project, server, monkeypatch):
    project.replay()
    server.table = "x" * 64
    assert "63 bytes" in server.load(project, status=1)
    monkeypatch.setenv("PGPASSWORD", "hunter2")
    said = server.load(project, status=1)
    assert "authentication failed" in said and "PGPASSWORD" in said and "hunter2" not in said


@pytest.mark.parametrize(("extra", "module"), [("postgresql", "psycopg"), ("duckdb", "duckdb")])
def test_a_missing_driver_is_named(project, monkeypatch, extra, module):
    for name in [name for name in sys.modules if name.partition(".")[0] == module]:
        monkeypatch.setitem(sys.modules, name, None)
    url = f"duckdb:///{project.folder}/x" if extra == "duckdb" else f"postgresql://127.0.0.1:{free_port()}/x"
    assert f"pip install 'stream-attr[{extra}]'" in Warehouse(url).load(project, status=1)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--format parquet", "needs --out"),
        ("--format csv --out x", "Leave one of them out"),
        ("--table t", "go together"),
        ("--to mysql://x/y --table t", "--to takes"),
        ("--to duckdb:///x --table t --all", "Leave out"),
        ("--out ftp://x/y", "cannot write to ftp://"),
    ],
)
def test_flags_that_do_not_go_together(project, flags, said):
    assert said in project.run("reports", *flags.split(), status=1).err
