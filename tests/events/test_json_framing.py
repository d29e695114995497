"""However one user's JSON record is laid out or broken, the others' records are the same, or the run stops."""

import json
from contextlib import suppress
from random import Random

import pytest

from stream_attr.errors import InputError
from stream_attr.events.reader import open_logs, read_logs
from stream_attr.events.sources import compression, text
from tests.events.test_hostile_rows import shop  # noqa: F401
from tests.helpers import config_of


def order(user, **others):
    return {"timestamp": "2026-01-02", "user_id": user, "advertiser_id": "shop", **others}


def pretty(value):
    return json.dumps(value, indent=2)


def users_in(*paths, **settings):
    found = []
    with open_logs(config_of(input=settings), {"conversion": paths}) as logs:
        list(read_logs(logs, lambda batch: found.extend(batch.frame["user_id"])))
    return sorted(found)


@pytest.mark.parametrize("front", [[], [pretty(order("u899"))]])
def test_pretty_records_among_lines_count_whatever_comes_first(shop, front):  # noqa: F811
    rows = [(json.dumps if number < 500 else pretty)(order(f"u{number}")) for number in range(508)]
    shop.conversions = shop.write("log.json", "\n".join(front + rows))
    assert shop.totals("--max-rejected", 0) == {(2,): 508 + len(front)}


NESTED = {"items": [order("ghost"), order("ghost")], "note": '}\n{"]'}
LAYOUTS = [
    json.dumps,
    json.dumps,
    pretty,
    lambda record: json.dumps(record) + ",",
    lambda record: "," + json.dumps(record),
    lambda record: json.dumps(record | NESTED, indent=0).replace("\n", "\r\n\n"),
    lambda record: json.dumps(record | {"a": {"b": 1}, "c": 2}).replace("}, ", "}\n, "),
    lambda record: json.dumps(record | {"a": [{"b": 1}]}).replace("[", "[\n"),
    lambda record: json.dumps([None, record]),
    lambda record: "[] " + json.dumps([record]),
    lambda record: pretty([record]),
]


@pytest.mark.parametrize("block_bytes", [400, 1 << 20])
def test_one_record_leaves_the_others_as_they_are(tmp_path, monkeypatch, block_bytes):
    monkeypatch.setattr(compression, "BLOCK_BYTES", block_bytes)
    pick, path, read = Random(block_bytes), tmp_path / "log.json", 0
    others = [f"u{number}" for number in range(6)]
    for _ in range(40):
        layouts = pick.sample(LAYOUTS, 2)
        rows = [pick.choice(layouts)(order(user)) for user in others]
        own = pick.choice(LAYOUTS)(order("x"))
        is_whole = pick.random() < 0.4
        rows.insert(pick.choice([0, 0, 3, 6]), own if is_whole else own[: pick.randrange(1, len(own))])
        path.write_text("\n".join(rows))
        with suppress(*() if is_whole else [InputError]):
            assert [user for user in users_in(path) if user != "x"] == others, rows
            read += 1
    assert read > 20


OPEN, ONE, TWO = json.dumps(order("x", items=[]))[:-2], json.dumps(order("u1")), json.dumps(order("u2"))
STRAY = json.dumps(order("x", note="?")).replace("?", '"')


@pytest.mark.parametrize("front", ["", ONE, pretty(order("u1"))])
@pytest.mark.parametrize(
    "content",
    [
        f"{OPEN}\n{ONE},\n{TWO}\n]}}",
        f"{OPEN}\n" + f"{ONE}\n" * 15_000 + '"more", 1]}',
        f"{ONE}{STRAY}{TWO}",
        f"[{ONE},{STRAY},{TWO}]",
        f'{{"data": [{ONE},{STRAY}]}}',
    ],
    ids=["around lines", "around many lines", "back to back", "in a list", "in an envelope"],
)
def test_a_broken_record_that_takes_in_others_costs_none_of_them_in_silence(tmp_path, front, content):
    (path := tmp_path / "log.json").write_text(f"{front}\n{content}\n")
    if content.count("\n") > 9 and front == ONE:
        assert users_in(path) == ["u1"] * 15_001
    else:
        with pytest.raises(InputError, match=r"[Ll]ine \d"):
            users_in(path)


def test_the_setting_says_that_lines_inside_a_record_are_its_own(tmp_path):
    (path := tmp_path / "log.json").write_text(f"{ONE}\n{OPEN}\n{TWO}\n]}}")
    with pytest.raises(InputError, match=r"starts on line 2 .* Set input\.records"):
        users_in(path)
    assert users_in(path, records="none") == ["u1", "x"]


def test_no_record_runs_from_one_small_file_into_the_next(tmp_path):
    (tmp_path / "a.json").write_text(f"{ONE}\n{OPEN}\n")
    (tmp_path / "b.json").write_text(f"{TWO}\n]}}\n")
    assert users_in(tmp_path, records="none") == ["u1", "u2"]


def test_lines_without_a_fence_are_not_held_until_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "BLOCK_BYTES", 300)
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 900)
    (path := tmp_path / "log.json").write_text(f"{ONE}\n" * 20 + f"{TWO},\n" * 50 + json.dumps(order(None)))
    with open_logs(config_of(), {"conversion": [path]}) as logs:
        chunks = [chunk for _, chunk in read_logs(logs, lambda *_: None)]
    assert sum(chunk.read for chunk in chunks) == 71 and max(chunk.read for chunk in chunks) < 25
    assert [each.line for chunk in chunks for each in chunk.rejections] == [71]
