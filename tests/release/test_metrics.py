"""A kind of measurement is one module: the drivers run one that they have never heard of, and name none."""

import ast
import json
import random
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import polars as pl
import pytest

import stream_attr
from stream_attr.core.arrivals import mark_late
from stream_attr.core.calendar import DAY, iso
from stream_attr.core.columns import event_schema
from stream_attr.errors import LedgerError
from stream_attr.release.metrics import METRICS, metric_named
from stream_attr.release.totals import merge
from stream_attr.stepping import stepper
from tests.helpers import config_of, instant
from tests.nightly.conftest import HOUR, START, day, nightly  # noqa: F401
from tests.release.views import RECENTLY, Views
from tests.stream.brokerless.conftest import stream  # noqa: F401
from tests.stream.brokerless.driver import event
from tests.stream.test_tables import Driven

DAYS, EPOCH_DAYS, BOUND = 8, 4, 3
CHANNELS = {"by": ["publisher_id"], "keys": {"publisher_id": ["news", "video"]}}
COUNT, VIEWS = {"name": "count"}, {"name": "views", "metric": "views", "bound": BOUND, **CHANNELS}
IMPRESSIONS = VIEWS | {"metric": "impressions"}


@pytest.fixture(autouse=True)
def views(monkeypatch):
    monkeypatch.setitem(METRICS, Views.name, Views)


def settings(*queries, unit="user", late="none", **privacy):
    return {
        "attribution": {"lookback": "6h", "id_memory": "2h", "accept_late": late},
        "privacy": {"unit": unit, "bound": 1, "epoch": f"{EPOCH_DAYS}d", **privacy},
        "release": {"end": day(DAYS)},
        "query": list(queries),
    }


class Event(NamedTuple):
    timestamp: int
    id: str
    user_id: str
    advertiser_id: str
    # None for a conversion.
    publisher_id: str | None
    # The day on which it is handed in.
    night: int
    campaign: str


def random_events(*, late=False):
    """Most users never convert. The few who do spend their credit early, and go on seeing ads."""
    pick, events = random.Random(4), []
    for number in range(700):
        time, user = START + pick.randrange(DAYS * 24) * HOUR + number, pick.randrange(40)
        publisher = None if user < 8 and pick.random() < 0.6 else pick.choice(["news", "video"])
        campaign = "house" if number % 11 == 0 else "spring"
        night = (time - START) // DAY + (late and pick.random() < 0.2)
        events.append(Event(time, f"e{number}", f"u{user}", pick.choice("ab"), publisher, night, campaign))
    return [each for each in events if each.night < DAYS]


def with_copies(events):
    return events + [each._replace(timestamp=each.timestamp + 1) for each in events[::9]]


def expected_views(events, unit, since=0):
    """By day, publisher and `seen`, from the definition."""
    seen, spent, totals = {}, Counter(), Counter()
    timed = sorted((max(each.timestamp, START + each.night * DAY), each) for each in events if each.publisher_id)
    for time, each in timed:
        pair, number = (each.user_id, each.advertiser_id), (time - START) // DAY
        again = any(0 < time - before <= RECENTLY for before in seen.setdefault(pair, []))
        seen[pair].append(time)
        scope = (each.user_id if unit == "user" else pair, number // EPOCH_DAYS)
        if number >= since and each.campaign != "house" and spent[scope] < BOUND:
            spent[scope] += 1
            totals.update((number, each.publisher_id, cell) for cell in ("again" if again else "new", "any"))
    assert {cell for *_, cell in totals} == {"new", "again", "any"} and totals.total() < 2 * len(timed)
    return totals


def found_views(rows):
    return {
        ((instant(row["window_start"]) - START) // DAY, row["key"]["publisher_id"], row["key"]["seen"]): row["value"]
        for row in rows
        if row["query"] == "views" and row["value"]
    }


def hand_in(project, name, events):
    for each in events:
        kind, rest = (
            ("impressions", f"{each.publisher_id},{each.campaign}") if each.publisher_id else ("conversions", "1,")
        )
        project.add(kind, name, f"{each.id},{each.timestamp},{each.user_id},{each.advertiser_id},{rest}")


def driven_views(shard, since=0):
    config = shard.history.timeline.latest
    rows = config.design.draw(range(since, DAYS), merge(shard.totals), exact=True).to_dicts()
    return found_views(row | {"window_start": iso(row["window_start"]), "key": json.loads(row["key"])} for row in rows)


def file_events(shard, events):
    timeline = shard.history.timeline
    for kind in ("impression", "conversion"):
        own = [each._asdict() | {"value": 1.0} for each in events if bool(each.publisher_id) == (kind == "impression")]
        frame = mark_late(pl.DataFrame(own, schema=event_schema(kind, ["campaign"])), shard.checkpoint.watermark)
        shard.add(kind, timeline.arrange(kind, frame))


UNITS = pytest.mark.parametrize("unit", ["user", "user_advertiser"])


@UNITS
def test_a_replay_counts_the_views_of_users_who_never_convert(nightly, unit):  # noqa: F811
    events = random_events()
    hand_in(nightly, "all", with_copies(events))
    nightly.impressions, nightly.conversions = nightly.logs[1::2]
    credit = []
    for queries in ([COUNT], [VIEWS, COUNT]):
        nightly.configure(**settings(*queries, unit=unit))
        nightly.replay("--exact")
        credit.append([row for row in nightly.rows if row["query"] == "count" and row["value"]])
    assert found_views(nightly.rows) == expected_views(events, unit)
    assert credit[0] == credit[1] != []


@UNITS
def test_nightly_runs_carry_its_budget_and_history(nightly, unit):  # noqa: F811
    events = random_events(late=True)
    nightly.configure(**settings(COUNT, VIEWS, unit=unit, late="1d"))
    for night in range(DAYS):
        hand_in(nightly, night, with_copies([each for each in events if each.night == night]))
        nightly.advance(night + 1, "--exact")
    assert found_views(nightly.released()) == expected_views(events, unit)


@UNITS
def test_a_shard_wakes_on_its_impressions(tmp_path, unit, monkeypatch):
    monkeypatch.setattr(stepper, "_CONVERSIONS", 25)
    events, shard = (
        random_events(late=True),
        Driven(config_of(**settings(COUNT, VIEWS, unit=unit, late="1d")), tmp_path),
    )
    for night in range(DAYS):
        file_events(shard, with_copies([each for each in events if each.night == night]))
        for hour in (7, 24):
            shard.run_to(START + night * DAY + hour * HOUR)
    assert driven_views(shard) == expected_views(events, unit)


def test_a_shard_counts_impressions_that_it_filed_before_the_plan_was_known(tmp_path):
    events, shard = (
        random_events(),
        Driven(config_of(**settings(COUNT | {"where": {"impression.campaign": "*"}})), tmp_path),
    )
    file_events(shard, events)
    shard.run_to(START + 2 * DAY)
    shard.change(config_of(**settings(COUNT, VIEWS)))
    shard.run_to(START + DAYS * DAY)
    kept = [each for each in events if each.timestamp >= shard.history.timeline.plans[-1].history_from]
    assert driven_views(shard, since=2) == expected_views(kept, "user", since=2)


@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_worker_counts_views_without_any_conversion(stream, from_the_start):  # noqa: F811
    """It is killed in mid-epoch. A plan that comes later finds impressions that were sent ahead of their time."""
    stream.configure(privacy={"unit": "user"}, query=[COUNT, VIEWS] if from_the_start else [COUNT])
    worker = stream.start(exact=True)
    for seconds in (31, 42, 43, 44, 51, 65):
        for user in ("ann", "bob", "cat"):
            stream.send("impressions", event(f"i{seconds}", seconds, user, publisher_id="news"))
    stream.run_until(15)
    if not from_the_start:
        stream.configure(query=[COUNT, VIEWS])
        stream.run("apply")
    stream.run_until(45.5)
    worker.stop(0)
    worker = stream.start(exact=True)
    stream.run_until(90)
    found = {
        row["window_start"][14:19]: row["value"]
        for row in stream.read("reports")
        if row["key"].get("seen") == "any" and row["value"]
    }
    assert (found, worker.failure) == ({"00:30": 3, "00:40": 6, "01:00": 3}, None)


def test_check_states_its_noise_and_a_release_has_it(nightly):  # noqa: F811
    nightly.configure(**settings(COUNT, VIEWS, epsilon=1))
    assert '"views" (each unit\'s first 3 impressions) has ε = 0.5' in " ".join(nightly.run("check").out.split())
    assert [each["noise_scale"] for each in json.loads(nightly.run("check", "--json").out)["queries"]] == [2, 6]
    hand_in(nightly, "all", random_events())
    nightly.advance(DAYS)
    rows = [row for row in nightly.released() if row["query"] == "views"]
    assert Counter((row["key"]["seen"], row["noise_scale"]) for row in rows) == dict.fromkeys(
        [("new", 6), ("again", 6), ("any", 12)], 2 * DAYS
    )


def test_a_joint_plan_leaves_an_own_budget_its_share(nightly):  # noqa: F811
    nightly.configure(**settings(COUNT, {"name": "by", **CHANNELS}, IMPRESSIONS | {"share": 2}, epsilon=1))
    nightly.configure(release={"joint": True})
    ran = nightly.run("check", "--json")
    assert [(each["epsilon"], each["joint"]) for each in json.loads(ran.out)["queries"]] == [
        (0.5, True),
        (0.5, True),
        (0.5, False),
    ]
    assert "'views' is measured by itself" in ran.err


def test_tune_leaves_an_own_budget_and_its_epsilon_alone(nightly):  # noqa: F811
    hand_in(nightly, "all", random_events())
    value, tuned = {"name": "value", "metric": "value", "value_cap": 900}, nightly.folder / "tuned.toml"
    nightly.configure(**settings(COUNT, IMPRESSIONS | {"share": 2}, value, epsilon=1))
    assert "leaves query 'views' and its part of ε alone" in nightly.run("tune", *nightly.logs, "--out", tuned).err
    count, views, value = stream_attr.load_config(tuned).calibrations()
    assert (views.epsilon, views.noise_scale) == (0.5, 6)
    assert count.epsilon + value.epsilon == 0.5 and count.epsilon < value.epsilon
    nightly.configure(query=[IMPRESSIONS])
    assert "this file has none" in nightly.run("tune", *nightly.logs, "--out", tuned, status=1).err


def test_a_stored_metric_that_is_not_known_asks_for_an_upgrade():
    with pytest.raises(LedgerError, match="'attention', from a newer stream-attr"):
        metric_named("attention")


def name_tests(source):
    """The lines that compare a metric with a name or a class, or look one up in a literal."""
    classes = {metric.__name__ for metric in METRICS.values()}

    def is_metric(node):
        return "metric" in ast.unparse(node).lower()

    def names_one(node):
        return any(
            each.value in METRICS
            if isinstance(each, ast.Constant)
            else isinstance(each, ast.Name) and each.id in classes
            for each in ast.walk(node)
        )

    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Compare():
                sides = [node.left, *node.comparators]
            case ast.Subscript(value=ast.Dict()):
                sides = [node.value, node.slice]
            case ast.Call(func=ast.Attribute(value=ast.Dict() as table)):
                sides = [table, *node.args]
            case ast.Call(func=ast.Name(id="isinstance" | "issubclass")):
                sides = node.args
            case ast.Match():
                sides = [node.subject, *(case.pattern for case in node.cases)]
            case ast.Dict() if {"count", "value", "users"} <= {getattr(key, "value", None) for key in node.keys}:
                yield node.lineno
                continue
            case _:
                continue
        if any(is_metric(one) and names_one(other) for one in sides for other in sides if other is not one):
            yield node.lineno


@pytest.mark.parametrize(
    "line",
    [
        'query.metric.name == "value"',
        'metric in ("count", "value")',
        '(a.metric, b.metric) != ("value", "count")',
        'about["metric"] != Users.name',
        '{"count": 1}[query.metric.name]',
        '{"count": 1}.get(measure.metric)',
        'TITLES = {"count": "Conversions", "value": "Value", "users": "Users"}',
        "isinstance(query.metric, Value)",
        'match query.metric.name:\n case "users": pass',
    ],
)
def test_the_check_finds_a_test_of_a_name(line):
    assert list(name_tests(line)) == [1]


def test_no_file_outside_the_metrics_tests_a_metrics_name():
    package = Path(stream_attr.__file__).parent
    files = [path for path in package.rglob("*.py") if path.parent != package / "release" / "metrics"]
    sources = {path: text for path in files if "metric" in (text := path.read_text(encoding="utf-8")).lower()}
    assert package / "release" / "calibration.py" in sources
    assert [f"{path.relative_to(package)}:{line}" for path, text in sources.items() for line in name_tests(text)] == []
