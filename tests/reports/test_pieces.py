"""A long history is read in pieces, which must not show in any figure."""

import pytest

from stream_attr.ledger.ledger import Ledger
from stream_attr.loading import load_config
from stream_attr.reports import released, spool
from stream_attr.reports.released import History
from tests.nightly.conftest import nightly  # noqa: F401
from tests.reports.logs import files_in, write_logs

KEYS = {"advertiser_id": ["acme", "globex"], "publisher_id": ["news", "video"]}
BY = {"by": list(KEYS), "keys": KEYS}


def cut_small(monkeypatch):
    monkeypatch.setattr(released, "PIECE_ROWS", 200)
    monkeypatch.setattr(spool, "_BATCH_ROWS", 50)
    monkeypatch.setattr(spool, "_MOST_BYTES_IN_MEMORY", 1)


@pytest.fixture
def changed(project):
    """Joint queries and a threshold, with the later days released again under a plan that has another field."""
    write_logs(project, days=40, users=2, advertisers=KEYS["advertiser_id"])
    revenue = {"name": "revenue", "metric": "value", "value_cap": 50, **BY}
    project.configure(
        privacy={"epsilon": 200, "delta": 1e-6},
        release={"joint": True, "timezone": "America/New_York"},
        query=[{"name": "orders", **BY}, revenue, {"name": "total"}, {"name": "found", "by": ["advertiser_id"]}],
    )
    project.replay()
    late = {"name": "late", "by": ["advertiser_id", "impression.campaign"]}
    project.configure(release={"start": "2026-01-30"}, query=[{"name": "orders", **BY}, revenue, late])
    project.replay("--new-release")
    project.write("spend.csv", "advertiser_id,publisher_id,spend\nacme,news,100\nglobex,news,300\n")
    return project


def figures(project, flags):
    rows = project.run("reports", *flags.replace("FOLDER", str(project.folder)).split()).rows
    names = ("query", "window_start", "window_end", "key", "release")
    by_row = {tuple(str(row.pop(name, "")) for name in names): row for row in rows}
    return {(*label, name): value for label, row in by_row.items() for name, value in row.items()}


def test_pieces_give_the_same_rows_sums_and_ratios(changed, monkeypatch):
    calls = ["", "--all", "--sum-over week", "--sum-over month --sum-over publisher_id", "--ratios --sum-over week"]
    calls += ["--sum-over windows --sum-over keys", "--facts FOLDER/spend.csv --sum-over windows --since 2026-01-03"]
    at_once = {flags: figures(changed, flags) for flags in calls}
    cut_small(monkeypatch)
    config = load_config(changed.config)
    with Ledger(config) as ledger:
        assert 3 < len(list(History(ledger, config).pieces())) < 8
    for flags, found in at_once.items():
        assert found and figures(changed, flags) == pytest.approx(found, abs=1e-3), flags


@pytest.mark.parametrize("also", ["", "--sum-over publisher_id", "--sum-over keys"])
def test_a_sum_over_all_windows_is_that_of_the_rows_themselves(changed, monkeypatch, also):
    """Within January, the month's sum adds up the same rows one by one."""
    cut_small(monkeypatch)
    windows, month = (figures(changed, f"--until 2026-02-01 --sum-over {over} {also}") for over in ("windows", "month"))
    assert windows == pytest.approx(month, abs=1e-3) != {}


def test_pieces_give_each_folder_the_same_rows(changed, monkeypatch):
    def folders():
        said = changed.run("reports", "--split-by", "advertiser_id", "--ratios", "--out", changed.folder / "split").err
        files = files_in(changed.folder / "split")
        return said, {name: sorted(text.splitlines()) for name, text in files.items() if not name.endswith(".html")}

    at_once = folders()
    cut_small(monkeypatch)
    assert folders() == at_once


def test_only_the_selected_releases_are_fetched(nightly, monkeypatch):  # noqa: F811
    nightly.nights(range(3))
    fetched, fetch = [], Ledger.encoded_rows

    def noting(ledger, releases):
        fetched.extend(each.number for each in releases)
        return fetch(ledger, releases)

    monkeypatch.setattr(Ledger, "encoded_rows", noting)
    assert len(nightly.run("reports", "--since", "2026-01-02", "--until", "2026-01-03").rows) == 2
    assert fetched == [1]
