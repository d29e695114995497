"""Placeholders, `clean` steps and line items."""

import json
import random
import shutil
from pathlib import Path

import polars as pl
import pytest

from stream_attr.config.id_reading import id_reading, with_first_reading
from stream_attr.config.identity import changed_settings, release_settings
from stream_attr.errors import ConfigError
from stream_attr.events.formats.json.lines import parse_records
from stream_attr.events.mapping import Mapper
from tests.helpers import CONVERSIONS, IMPRESSIONS, config_of

USUAL = {(1, "video"): 1, (2, "news"): 1}
ZERO = "00000000-0000-0000-0000-000000000000"
EMPTY_SHA256 = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
REVENUE = [{"name": "value", "metric": "value", "value_cap": 5000}]


def add_user(project, user):
    project.write("impressions.csv", IMPRESSIONS + f"i9,2026-01-03T08:00:00Z,{user},shop,news\n")
    project.write("conversions.csv", CONVERSIONS + f"c9,2026-01-03T09:00:00Z,{user},shop,1\n")


def mapped(records, kind="impression", **settings):
    mapper = Mapper(config_of(input=settings), [kind])
    common = {"timestamp": "2026-01-01", "user_id": "ann", "advertiser_id": "shop", "publisher_id": "news"}
    return mapper.map(parse_records([json.dumps(common | each).encode() for each in records], mapper.request))


def field(name, records, kind="impression", **settings):
    return mapped(records, kind, **settings).events[kind][name].to_list()


@pytest.mark.parametrize("user", ["null", " NULL ", "\\N", "(not set)", "undefined", "None", ZERO, EMPTY_SHA256])
def test_a_placeholder_joins_nobody_and_does_not_stop_the_run(project, user):
    add_user(project, user)
    assert project.totals() == USUAL
    assert "1 conversion rows were ignored, since their user_id is a placeholder" in project.replay("--exact").err


@pytest.mark.parametrize("user", ["0", "NA", "Nan", "nullable", ZERO[:-1] + "1"])
def test_what_may_be_somebody_is_an_id_until_it_is_named(project, user):
    add_user(project, user)
    assert project.totals() == USUAL | {(3, "news"): 1}
    project.configure(input={"clean": {"user_id": {"missing": [user]}}})
    assert project.totals() == USUAL


def test_a_number_can_be_named_as_missing_in_a_typed_column(project):
    add_user(project, 0)
    project.conversions = project.folder / "c.parquet"
    pl.DataFrame({"timestamp": "2026-01-03T09:00", "user_id": [0.0], "advertiser_id": "shop"}).write_parquet(
        project.conversions
    )
    assert project.totals() == {(3, "news"): 1}
    project.configure(input={"clean": {"user_id": {"missing": 0}}})
    assert project.totals() == {}


def test_in_a_stream_a_placeholder_user_is_unusable_and_a_placeholder_publisher_is_a_key():
    result = mapped([{"user_id": "null"}, {"publisher_id": "(not set)"}])
    assert [(each.line, each.reason) for each in result.rejections] == [(0, "missing_user_id")]
    assert result.events["impression"]["publisher_id"].to_list() == ["(not set)"]
    assert not mapped([{"user_id": "null"}], clean={"user_id": {"exclude": ""}}).rejections


def test_orders_with_a_placeholder_id_stay_apart(project):
    project.write("conversions.csv", CONVERSIONS.replace("c1", "undefined") + "undefined,2026-01-02,ann,shop,1\n")
    assert project.totals() == USUAL | {(2, "video"): 1}


def crowd(project, users):
    rows = [f"i{n},2026-01-01T09:00:00Z,{user},shop,news\n" for n, user in enumerate(users)]
    project.write("impressions.csv", IMPRESSIONS + "".join(rows))
    return project.replay("--exact").err


def test_a_common_id_is_pointed_out_with_a_remedy_that_works(project):
    chance = random.Random(1)
    users = [f"u{chance.randrange(3000)}" for _ in range(30_000)]
    assert "have the user_id" not in crowd(project, [*users, *["0"] * 10])
    said = crowd(project, [*users, *["kiosk"] * 3000])
    assert "% of the impressions have the user_id 'kiosk'" in said
    remedy = said.split("placeholder, set ")[1].split(" under [input.clean]")[0]
    project.config.write_text(project.config.read_text() + f"\n[input.clean]\n{remedy}\n")
    assert "have the user_id" not in project.replay("--exact").err
    assert "have the user_id '0'" in crowd(project, ["0", "0"] * 2)


def test_a_name_from_the_first_release_keeps_its_reading_and_a_new_name_does_not(project):
    shutil.copytree(Path(__file__).parents[1] / "formats" / "v1", project.folder, dirs_exist_ok=True)
    project.config = project.folder / "replay.toml"
    add_user(project, "null")
    for flags in (["--new-release"], []):
        said = project.replay(*flags).err
        assert "keeps its reading of ids" in said and "rows were ignored" not in said
    assert "stored report, at no charge" in said
    project.config.write_text(project.config.read_text().replace('name = "', 'name = "new-', 1))
    for _ in range(2):
        said = project.replay().err
        assert "keeps its reading of ids" not in said and "rows were ignored" in said
    assert "stored report, at no charge" in said


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(
    ("clean", "changes"),
    [
        ({"user_id": {"case": "lower"}}, True),
        ({"id": {"missing": "0"}}, True),
        ({"advertiser_id": {"fallback": "brand"}}, True),
        ({"publisher_id": {"default": ""}}, True),
        ({"user_id": {"exclude": "0"}, "campaign": {"case": "lower"}, "value": {"default": 1}}, False),
    ],
)
def test_steps_on_ids_are_part_of_how_a_name_reads_them(clean, changes, first):
    before, after = config_of(), config_of(input={"clean": clean})
    if first:
        before, after = with_first_reading(before), with_first_reading(after)
        assert id_reading(before) == ""
    assert bool(changed_settings(release_settings(before), release_settings(after))) == changes


def test_the_text_of_a_reading_is_stable():
    config = config_of(input={"conversions": {"clean": {"user_id": {"missing": ["X", 0], "case": "lower"}}}})
    assert id_reading(config) == (
        'placeholders 1, types 1; input.conversions.clean.user_id.missing = ["0", "x"]; '
        'input.conversions.clean.user_id.case = "lower"'
    )


def test_the_steps_are_taken_in_order():
    steps = {
        "missing": "N/A",
        "fallback": ["utm.source", "ref"],
        "case": "lower",
        "default": "Direct",
        "exclude": "BOT",
    }
    records = [
        {"publisher_id": "NEWS", "ref": "x"},
        {"publisher_id": "n/a", "utm": {"source": " Vidéo "}},
        {"publisher_id": None, "utm": {"source": "n/A"}, "ref": "Mail"},
        {"publisher_id": ""},
        {"publisher_id": None, "ref": "Bot"},
    ]
    assert field("publisher_id", records, clean={"publisher_id": steps}) == ["news", "vidéo", "mail", "Direct"]
    alone = [field("publisher_id", [each], clean={"publisher_id": steps}) for each in records]
    assert alone == [["news"], ["vidéo"], ["mail"], ["Direct"], []]


def test_a_fallback_serves_placeholders_and_joined_columns():
    records = [{"ip": "1", "device": "a"}, {"ip": "1", "device": ZERO, "cookie": "c"}, {"ip": "1", "cookie": "null"}]
    settings = {"columns": {"user_id": ["ip", "device"]}, "clean": {"user_id": {"fallback": "cookie"}}}
    assert field("user_id", records, impressions=settings) == ["1|a", "c"]


@pytest.mark.parametrize("decimal", [".", ","])
def test_numbers_and_times_take_steps_too(decimal):
    steps = {"value": {"missing": "free", "fallback": "net", "default": 2.5}, "timestamp": {"fallback": "sent"}}
    records = [{"value": 0}, {"value": "Free", "net": 1.5}, {"timestamp": None, "sent": "2026-01-02"}]
    assert field("value", records, "conversion", clean=steps, decimal=decimal) == [0, 1.5, 2.5]


def test_an_empty_publisher_can_be_a_declared_key(project):
    project.write("impressions.csv", IMPRESSIONS.replace("video", ""))
    assert 'publisher_id = { default = "VALUE" }' in project.replay(status=1).err
    query = [{"name": "count", "by": ["publisher_id"], "keys": {"publisher_id": ["news", ""]}}]
    project.configure(query=query, input={"clean": {"publisher_id": {"default": ""}}})
    assert project.totals() == {(1, ""): 1, (2, "news"): 1}


def test_any_column_can_leave_rows_out_and_must_exist(project):
    lines = zip(CONVERSIONS.splitlines(), ["Status,cancelled_at", "paid,", "Refunded,", "paid,"], strict=True)
    project.write("conversions.csv", "".join(f"{line},{more}\n" for line, more in lines))
    project.configure(input={"conversions": {"clean": {"status": {"exclude": ["refunded"]}}}})
    assert project.totals() == {(1, "video"): 1}
    project.configure(input={"conversions": {"clean": {"cancelled_at": {"exclude": "*"}}}})
    assert project.totals() == USUAL
    project.configure(input={"conversions": {"clean": {"state": {"exclude": ["refunded"]}}}})
    assert "no column 'state'" in project.replay(status=1).err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"clean": {"user_id": {"default": "x"}}}, "unrelated rows the same user_id"),
        ({"clean": {"value": {"default": "x"}}}, "must be a number"),
        ({"clean": {"user_id": "lower"}}, "a table of steps"),
        ({"clean": {"user_id": {"falback": "x"}}}, "Did you mean 'fallback'"),
        ({"clean": {"User": {"case": "lower"}}}, "stands for user_id"),
        ({"columns": {"publisher_id": "utm"}, "clean": {"utm": {"case": "lower"}}}, "stands for publisher_id"),
    ],
)
def test_slips_are_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        config_of(input={"impressions": settings})


@pytest.mark.parametrize("step", [1, -1])
def test_of_an_orders_line_items_the_one_with_the_total_counts(project, step):
    items = ["o1,2026-01-02,ann,shop,60,web", "o1,2026-01-02,ann,shop,,", "o1,2026-01-02,ann,shop,0.00,"]
    items += ["o2,2026-01-03,bob,shop,-5,web", "o2,2026-01-03,bob,shop,,", "o2,2026-01-03T01:00,bob,shop,99,web"]
    project.write("conversions.csv", "\n".join(["id,timestamp,user_id,advertiser_id,value,source", *items[::step]]))
    project.configure(query=[REVENUE[0] | {"value_min": -10, "where": {"conversion.source": "web"}}])
    assert project.totals() == {(2,): 60, (3,): -5}
