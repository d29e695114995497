"""Every command of the guides that need no broker, and what the guides say will come of them."""

import math
import re
import shutil
import tomllib

import duckdb
import polars as pl
import pytest

import stream_attr
from scripts.support.install import ROOT
from tests.cli.guides import follow
from tests.helpers import config_of

GUIDES = sorted((ROOT / "docs/guides").glob("*.md"))
CHECKED_BELOW = ("first-report.md", "choosing.md")


def test_the_first_report(tmp_path, demo):
    printed = follow(ROOT / "docs/guides/first-report.md", tmp_path, demo)
    attributed, dropped = (
        int(re.findall(rf"([\d,]+) {what}", printed)[-1].replace(",", "")) for what in ("attributed,", "dropped by")
    )
    orders = len((tmp_path / "orders.csv").read_text().splitlines()) - 1
    assert attributed + dropped == orders and round(orders / dropped) == 7
    totals = stream_attr.read_frame(tmp_path / "shop.toml", sum_over=["windows", "keys"])
    assert str(totals["window_end"][0].date()) == "2026-01-29"
    conversions, by_channel, revenue = totals["value"]
    assert conversions == pytest.approx(by_channel) == pytest.approx(attributed, rel=0.05)
    assert 30 < revenue / conversions < 60 and "order_value = revenue / orders" in printed


def test_choosing(tmp_path, demo):
    page = ROOT / "docs/guides/choosing.md"
    follow(page, tmp_path, demo)
    tuned = tomllib.loads((tmp_path / "platform.toml").read_text())
    assert tuned["privacy"]["bound"] > 2 and tuned["query"][1]["value_cap"] > 50
    assert "tuned on raw data" not in (tmp_path / "january/report.html").read_text()
    assert "raw data" in stream_attr.guarantee(tmp_path / "from-logs.toml")
    levels = re.findall(r"^\| ([\d.]+) \| ([\d.]+) \| ±([\d.]+) \|$", page.read_text(), re.MULTILINE)
    assert len(levels) == 3
    for epsilon, factor, margin in (map(float, level) for level in levels):
        (count,) = config_of(privacy={"epsilon": epsilon}).calibrations()
        assert 1 <= factor / math.exp(epsilon) < 1.05
        assert margin == pytest.approx(count.noise_scale * math.log(20), rel=0.01)


@pytest.mark.parametrize(
    "page",
    [page for page in GUIDES if page.name not in CHECKED_BELOW and "stream-attr worker" not in page.read_text()],
    ids=lambda page: page.name,
)
def test_another_guide(page, tmp_path, demo):
    follow(page, tmp_path, demo)
    assert [path for path in tmp_path.rglob("report.html") if not path.is_relative_to(tmp_path / "demo")]


def test_the_examples_of_reports(tmp_path, demo):
    shutil.copytree(demo, tmp_path / "demo")
    printed = follow(ROOT / "docs/reports.md", tmp_path, demo)
    assert "return_on_spend = revenue / spend" in printed and "adjusted" in printed
    assert sorted(path.name for path in (tmp_path / "advertisers").iterdir()) == ["bikes", "books", "coffee"]


def test_the_examples_of_the_warehouse(tmp_path, demo):
    shutil.copytree(demo, tmp_path / "demo")
    page = ROOT / "docs/warehouse.md"
    follow(page, tmp_path, demo)
    (sql,) = re.findall(r"```sql\n(.*?)```", page.read_text(), re.DOTALL)
    with duckdb.connect(tmp_path / "marketing.duckdb") as database:
        assert set(pl.DataFrame(database.sql(sql))["advertiser_id"]) >= {"bikes", "books", "coffee"}


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    assert [link for link in re.findall(r"\]\(([^)#]+)", page.read_text()) if not (page.parent / link).exists()] == []
