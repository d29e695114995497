"""The settings and the notes for what shops, trackers and spreadsheets do to an export."""

import io
import json

import polars as pl
import pytest

from stream_attr.config.id_reading import id_reading, with_former_ids
from stream_attr.core.calendar import iso
from stream_attr.errors import ConfigError
from stream_attr.events.formats.json import bulk, lines
from stream_attr.events.formats.json.record import read_record
from stream_attr.events.mapping import Mapper
from stream_attr.events.table import Request
from stream_attr.events.values.inner_text import value_in, values_in
from tests.events.test_cleaning import REVENUE, field
from tests.helpers import config_of

DAY_1, DAY_2 = "2026-01-01T10:00:00Z", "2026-01-02T10:00:00Z"
SEEN = f"timestamp,user_id,advertiser_id,publisher_id\n{DAY_1},ann,shop,news\n{DAY_1},bob,shop,video\n"
BOTH = {(2, "news"): 1, (2, "video"): 1}


def order(user="ann", **own):
    return {"timestamp": DAY_2, "user_id": user, "advertiser_id": "shop", "value": 10, **own}


def encoded(records, suffix):
    if suffix == "jsonl":
        return "".join(json.dumps(each) + "\n" for each in records)
    if suffix == "csv":
        return pl.DataFrame(records).write_csv()
    pl.DataFrame(records).write_parquet(file := io.BytesIO())
    return file.getvalue()


def sell(project, *files, suffix="csv", **settings):
    """Each of `files` is a list of orders. Returns what an exact replay says."""
    project.write("impressions.csv", SEEN)
    for number, records in enumerate(files):
        project.conversions = project.write(f"orders/{number}.{suffix}", encoded(records, suffix)).parent
    project.configure(**{"query": REVENUE} | settings)
    return project.replay("--exact").err


IN_TEXT = [
    ("https://x.example/?src=a%20b+c&src=d", "src", "a b c"),
    ("/p;id=1?x=1&amp;SRC=caf%C3%A9#src=no", "src", "café"),
    ("https://x.example/#/cart?src=a", "src", "a"),
    ("src=a&x=1", "src", "a"),
    ("?src=a", "src", "a"),
    ("to=/p?src=no&src=a", "src", "a"),
    ("/?to=/p?src=no", "src", None),
    ("to=/p?src=no", "src", None),
    ("/?xsrc=no&src=", "src", None),
    ("/?x=1#&src=no", "src", None),
    ("/?src=%ff", "src", "%ff"),
    ("/?a.b-c=1", "a.b-c", "1"),
    ("-", "src", None),
    ("a,b;c|d", "2", "c"),
    ("a", "0", "a"),
    ("a,,c", "1", None),
    ("a", "1", None),
]


@pytest.mark.parametrize(("text", "step", "value"), IN_TEXT)
def test_a_path_reaches_into_a_query_or_a_list(text, step, value):
    assert value_in(text, step) == value and values_in(pl.Series([text, None]), step).to_list() == [value, None]


def in_bulk(records, request):
    block = b"".join(json.dumps(each, ensure_ascii=False).encode() + b"\n" for each in records)
    return bulk.read_bulk(block + b" " * 64, bulk.split_lines(block)[0], request)


def test_both_readers_of_json_reach_into_text_alike():
    request = Request(("a.src", "a.0", "b.a.src"))
    texts = [*(text for text, _, _ in IN_TEXT), 7, 1.5, '{"src": "x"}', None]
    records = [{"a": text, "b": json.dumps({"a": text})} for text in texts]
    columns, doubtful, _ = in_bulk(records, request)
    assert not doubtful.any()
    slow = [read_record(0, json.dumps(each).encode(), request) for each in records]
    assert [list(row) for row in zip(*columns, strict=True)] == slow


def test_keys_outside_ascii_leave_a_whole_record_to_the_compiled_reader():
    request = Mapper(config_of(), ["conversion"]).request
    whole, without_id = order(id="1", größe="M"), order(größe="M", __op="c")
    assert in_bulk([whole, without_id], request).doubtful.tolist() == [False, True]


def test_a_name_that_is_running_keeps_its_users():
    settings = {"columns": {"user_id": "url.uid"}, "clean": {"user_id": {"fallback": "cookie"}}}
    config = config_of(input={"conversions": settings})
    record = json.dumps(order(url="/?uid=new", cookie="old")).encode()
    for each, user in ((config, "new"), (with_former_ids(config), "old")):
        mapper = Mapper(each, ["conversion"])
        assert mapper.map(lines.parse_records([record], mapper.request)).events["conversion"]["user_id"][0] == user


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_a_condition_looks_into_a_list_and_a_field_into_a_url(project, suffix):
    tags = {1: "1,20", 2: "['7', '1']", 4: "20|1=9.99", 8: "1", 16: "10,113", 32: None}
    orders = [order(url="/?uid=ann", user_id="x", tags=tag, value=value) for value, tag in tags.items()]
    own = {"columns": {"user_id": "url.uid"}, "where": {"tags": "1"}}
    assert 'write "tags.*"' in sell(project, orders, suffix=suffix, input={"conversions": own}, privacy={"bound": 9})
    assert project.totals() == {(2,): 8}
    project.config.write_text(project.config.read_text().replace("tags =", '"tags.*" ='))
    assert project.totals() == {(2,): 15}


@pytest.mark.parametrize("delimiter", ["\t", " "])
def test_a_w3c_log_has_its_header_in_a_directive(project, delimiter):
    top = "#Software: IIS 10\r\n#Version: 1.0\r\n#Fields: date time cs-uri-query sc-status\r\n"
    rows = [
        f"2026-01-01 10:00:00 {query} 200\r\n".replace(" ", delimiter) for query in ("u=ann&p=news", "p=video&u=bob")
    ]
    columns = {"timestamp": ["date", "time"], "user_id": "cs-uri-query.u", "publisher_id": "cs-uri-query.p"}
    project.configure(input={"impressions": {"columns": columns, "constants": {"advertiser_id": "shop"}}})
    project.write("conversions.csv", encoded([order(), order("bob")], "csv"))
    project.write("impressions.csv", top + rows[0] + top + rows[1])
    assert project.totals() == BOTH and " 0 rejected" in project.replay("--exact").err


def test_a_header_from_another_file(project):
    header, _, rows = SEEN.partition("\n")
    project.write("conversions.csv", encoded([order(), order("bob")], "csv"))
    project.write("impressions.csv", rows)
    project.configure(input={"impressions": {"header_from": "names.txt"}})
    assert "cannot be read" in project.run("check", status=1).err
    for text in (header + "\r\n", header.replace(",", "\n")):
        project.write("names.txt", text)
        assert project.totals() == BOTH
    project.write("names.txt", SEEN)
    assert "is no header" in project.run("check", status=1).err


def renamed(record, **names):
    return {names.get(name, name): value for name, value in record.items()}


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_a_file_needs_only_one_of_a_fields_columns(project, suffix):
    old, new = renamed(order(), value="sum"), renamed(order("bob"), value="total", timestamp="at", user_id="who")
    clean = {"value": {"fallback": "total"}, "timestamp": {"fallback": "at"}, "user_id": {"fallback": ["typo", "who"]}}
    said = sell(
        project, [old], [new], suffix=suffix, input={"conversions": {"columns": {"value": "sum"}, "clean": clean}}
    )
    assert project.totals() == {(2,): 20} and ("has the column 'typo'" in said) == (suffix != "jsonl")


def test_a_file_with_none_of_them_is_refused(project):
    project.configure(input={"conversions": {"columns": {"value": "sum"}, "clean": {"value": {"fallback": "total"}}}})
    assert "There is no column 'sum'" in project.replay(status=1).err


def test_half_of_a_joined_user_is_not_a_user(project):
    own = {"columns": {"user_id": ["ip", "device"]}, "clean": {"user_id": {"fallback": "user_id"}}}
    sell(project, [order(ip="10.0.0.1")], input={"conversions": own})
    assert project.totals() == {(2,): 10}


def test_a_file_in_which_no_row_has_a_mapped_field_is_named(project):
    files = [renamed(order(), value="sum")], [renamed(order("bob"), value="total")], [order(user_id=None)]
    own = {"columns": {"value": "sum"}, "clean": {"user_id": {"exclude": [""]}}}
    said = sell(project, *files, suffix="jsonl", input={"conversions": own})
    assert "1.jsonl has a number other than 0 in 'sum'" in said and "2.jsonl was ignored" in said
    assert "0.jsonl" not in said


def test_a_column_from_the_files_path(project):
    header, ann, bob = SEEN.splitlines()
    for name, row in {
        "views/adClicks-1.csv": ann,
        "views/0.csv": bob,
        "reviews.csv": ann.replace("T10", "T09"),
    }.items():
        project.write(f"ads/{name}", f"{header}\n{row}\n")
    project.impressions = project.folder / "ads"
    project.write("conversions.csv", encoded([order(), order("bob")], "csv"))
    query = {"name": "n", "by": ["impression.type"], "keys": {"impression.type": ["click", "view", ""]}}
    own = {"impressions": {"from_path": {"type": ["click", "view"]}}}
    project.configure(input=own, query=[query], attribution={"rule": "uniform"})
    assert project.totals() == {(2, "click"): 0.5, (2, ""): 0.5, (2, "view"): 1}


def test_digits():
    same = ["5003", "5003.0", "05003", "5,003.00", "'5003", '="005003"', "5.003e+03"]
    others = ["5003.5", "a5003.0", "0", "0x1f", "1.2.0"]
    records = [{"user_id": user} for user in (*same, *others, "1.23457E+11")]
    assert field("user_id", records, clean={"user_id": {"digits": True}}) == ["5003"] * len(same) + others


@pytest.mark.parametrize(
    ("users", "note"),
    [
        (["7.0", "8"], "does not match '7'"),
        (["1.23457E+11", "8"], "a spreadsheet has shortened"),
        (["007", "7"], "without its leading zeros"),
    ],
)
def test_ids_that_were_taken_for_numbers_are_pointed_out(project, users, note):
    assert note in sell(project, [order(user) for user in users])
    assert "digits" not in sell(
        project, [order(user) for user in users], input={"clean": {"user_id": {"digits": True}}}
    )


def test_a_running_name_would_notice_the_new_ways_to_read_an_id():
    settings = [{}, {"clean": {"user_id": {"digits": True}}}, {"from_path": {"Publisher ID": ["news"]}}]
    assert len({id_reading(config_of(input={"impressions": each})) for each in settings}) == len(settings)
    assert id_reading(config_of(input={"impressions": {"from_path": {"type": "click"}}})) == id_reading(config_of())


def test_the_repr_that_nightly_runs_store_holds_until_a_new_setting_is_used():
    assert repr(config_of(input={"clean": {"id": {"case": "lower"}}}).inputs["conversion"]) == (
        "InputSettings(dialect=Dialect(timezone='UTC', time_format=None, date_order=None, repeated_hour=None, "
        "decimal=None), where={}, columns={}, constants={}, header=None, file_format=FileFormat(encoding=None, "
        "delimiter=None, quote=None, escape=None, line_end=None, records=None, has_timezone=False), clean={'id': "
        "Cleaning(missing=(), fallback=(), case='lower', default=None, exclude=(), base64_scale=None)}, "
        "first_reading=False)"
    )
    settings = [{}, {"whole_days": "end"}, {"unix_times": "local"}, {"from_path": {"type": "a"}}]
    settings += [{"clean": {"value": {"divide_by": unit}}} for unit in (10, 100)]
    assert len({repr(config_of(input={"conversions": each}).inputs) for each in settings}) == len(settings)


def test_cents():
    records, clean = [{"value": 1999}, {"value": "-5"}, {}], {"value": {"divide_by": 100, "default": 3}}
    assert field("value", records, "conversion", clean=clean) == [19.99, -0.05, 3]


@pytest.mark.parametrize(
    "clean", [{"value": {"divide_by": 0}}, {"id": {"divide_by": 100}}, {"value": {"digits": True}}]
)
def test_a_step_that_cannot_work_is_refused(clean):
    with pytest.raises(ConfigError, match=r"input\.clean\."):
        config_of(input={"clean": clean})


def times(written, **settings):
    return [iso(each) for each in field("timestamp", [{"timestamp": each} for each in written], **settings)]


def test_a_whole_day_stands_at_its_end_however_long_it_is():
    written = ["2026-03-29", "2026-03-28 00:00:00", "2026-03-29 01:00", "soon"]
    ends = ["2026-03-29T21:59:59.999999Z", "2026-03-28T22:59:59.999999Z", "2026-03-29T00:00:00Z"]
    assert times(written, timezone="Europe/Berlin", whole_days="end") == ends


def test_whole_days_are_pointed_out(project):
    orders = [order(user, timestamp="2026-01-01") for user in ("ann", "bob")]
    assert 'whole_days = "end"' in sell(project, orders, input={"timezone": "Asia/Kolkata"}) and not project.totals()
    assert "whole days" not in sell(project, orders, input={"conversions": {"whole_days": "end"}})
    assert project.totals() == {(1,): 20}


@pytest.mark.parametrize("written", [1767348000, 1767348000000000, "1767348000.0"])
def test_unix_times_that_count_the_local_clock(project, written):
    assert times([written], timezone="America/New_York", unix_times="local") == ["2026-01-02T15:00:00Z"]
    orders = [order(timestamp=written)]
    assert "no effect on the conversions' Unix" in sell(project, orders, input={"timezone": "Europe/London"})
    assert "Unix" not in sell(project, orders, input={"unix_times": "utc"})


@pytest.mark.parametrize(
    ("suffix", "name"), [("csv", "Currency Code"), ("jsonl", "currencyCode"), ("parquet", "currency")]
)
def test_currencies_and_statuses_are_pointed_out_across_files(project, suffix, name):
    first, second = order(**{name: "eur"}, status="paid"), order("bob", **{name: "JPY"}, status="Cancelled")
    said = sell(project, [first], [second | {"note": "a, b"}], suffix=suffix)
    assert "2 currencies (EUR, JPY)" in said and '"status" = { exclude = ["Cancelled"] }' in said
    said = sell(project, suffix=suffix, input={"conversions": {"clean": {"status": {"exclude": "cancelled"}}}})
    assert "2 currencies" not in said and "no sale" not in said


@pytest.mark.parametrize(
    ("amounts", "several"), [(["$5", "USD 5"], False), (["$5", "5 €"], True), (["5", "£5"], False)]
)
def test_an_amounts_sign_tells_its_currency(project, amounts, several):
    assert ("2 currencies" in sell(project, [order(value=each) for each in amounts])) == several


def test_refunds_and_lines_are_pointed_out_and_copies_are_not(project):
    first = [order(id=name) for name in "abc"]
    said = sell(project, first, first)
    assert "sampled" not in said and "negative" not in said
    said = sell(project, first, [order(id="a", value=-4), order(id="b", value=7), order("bob", id="c", value=1)])
    assert "1 of 4 sampled conversion ids have copies that differ in sign" in said
    assert "1 of 4 sampled conversion ids are on rows with different values" in said and "negative value" in said
