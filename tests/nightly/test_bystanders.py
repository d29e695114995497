"""One user's row must never decide what becomes of another's. Eve earns no credit, so she may change no total."""

from itertools import pairwise
from random import Random

import polars as pl
import pytest

from stream_attr.audit.running import RunningHistory
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import DAY, NEVER
from stream_attr.core.columns import KINDS
from stream_attr.nightly.counters import CounterStore
from stream_attr.nightly.night import steps_until
from stream_attr.stepping.changes import plan_change
from tests.helpers import config_of
from tests.nightly.conftest import HOUR, START, at

SHORT = {"lookback": "12h", "id_memory": "1d", "accept_late": "5d"}
COUNT = {"name": "count"}


def go(nightly, until, *flags, status=0):
    return nightly.advance(until, "--exact", "--allow-empty", *flags, status=status)


def ann_converts(nightly, day, name="a", conversion_id="", category="new"):
    nightly.add("impressions", name, f",{at(day, 1)},ann,shop,news,spring")
    nightly.add("conversions", name, f"{conversion_id},{at(day, 2)},ann,shop,12,{category}")


def a_change_taken_back(nightly, eve):
    ann_converts(nightly, 2)
    eve(2)
    for accept_late, until in (("5d", 4), ("none", 5), ("5d", 6)):
        nightly.configure(attribution=SHORT | {"accept_late": accept_late})
        go(nightly, until)
        for path in nightly.folder.glob("*/a.csv"):
            path.touch()
    return {2: 1}


def late_events_that_wait_while_accept_late_is_turned_off(nightly, eve):
    nightly.configure(attribution=SHORT)
    go(nightly, 4)
    ann_converts(nightly, 1)
    eve(4)
    go(nightly, 4)
    nightly.configure(attribution={"accept_late": "none"})
    assert "shorter attribution.accept_late holds from 2026-01-06" in go(nightly, 5).err
    ann_converts(nightly, 4, "b")
    assert "LOST as late" in go(nightly, 6).err
    return {4: 1}


def a_copy_of_a_late_event_after_accept_late_is_turned_off(nightly, eve):
    nightly.configure(attribution=SHORT | {"id_memory": "3d"})
    go(nightly, 6)
    nightly.add("conversions", "a", f"order,{at(1, 2)},ann,shop,12,")
    eve(6)
    go(nightly, 7)
    nightly.configure(attribution={"accept_late": "none"})
    ann_converts(nightly, 8, "b", "order")
    go(nightly, 8)
    go(nightly, 9)
    return {}


def a_new_field_that_tells_two_rows_apart(nightly, eve):
    nightly.configure(attribution=SHORT)
    ann_converts(nightly, 2)
    ann_converts(nightly, 2, "b", category="paid")
    eve(3)
    go(nightly, 3)
    nightly.configure(query=[COUNT, {"name": "paid", "where": {"conversion.category": "paid"}}])
    go(nightly, 4)
    return {2: 1}


def another_mapping(nightly, eve):
    nightly.configure(attribution=SHORT)
    ann_converts(nightly, 2)
    go(nightly, 3)
    eve(2)
    nightly.configure(input={"conversions": {"constants": {"value": "5"}}})
    assert "may have been counted already" in go(nightly, 4, status=1).err
    (nightly.folder / "conversions" / "a.csv").unlink()
    go(nightly, 4, "--resume")
    return {2: 1}


@pytest.mark.parametrize("with_eve", [False, True])
@pytest.mark.parametrize(
    "story",
    [
        a_change_taken_back,
        late_events_that_wait_while_accept_late_is_turned_off,
        a_copy_of_a_late_event_after_accept_late_is_turned_off,
        a_new_field_that_tells_two_rows_apart,
        another_mapping,
    ],
)
def test_a_bystander_changes_no_total(nightly, story, with_eve):
    nightly.configure(query=[COUNT], privacy={"bound": 5})
    expected = story(nightly, lambda day: with_eve and nightly.add("conversions", "a", f",{at(day, 20)},eve,shop,1,"))
    assert nightly.daily() == expected


def test_a_mapping_that_only_adds_a_field_goes_on(nightly):
    nightly.nights([0], "--exact")
    ann_converts(nightly, 0, "b")
    go(nightly, 1)
    by_offer = {"name": "offer", "by": ["impression.offer"]}
    nightly.configure(input={"impressions": {"columns": {"offer": "campaign"}}}, query=[COUNT, by_offer])
    nightly.nights([1], "--exact")
    assert nightly.daily() == {0: 2, 1: 2}


def random_plan(random, privacy):
    attribution = {
        "lookback": random.choice(["6h", "1d", "3d"]),
        "id_memory": random.choice(["1h", "1d", "2d"]),
        "accept_late": random.choice(["none", "1d", "5d"]),
    }
    return config_of(attribution=attribution, privacy=privacy, release={"end": None}, query=[COUNT])


def random_arrivals(random, kind, day):
    rows = [
        {
            "timestamp": START + day * DAY + random.randrange(-5 * 24, 24) * HOUR,
            "id": random.choice("ab"),
            "user_id": str(random.randrange(60)),
            "advertiser_id": "shop",
        }
        | ({"publisher_id": "news", "id": random.choice("abcd")} if kind == "impression" else {"value": 1.0})
        for _ in range(60)
    ]
    return pl.DataFrame(rows)


@pytest.mark.parametrize(
    ("seed", "privacy"),
    list(
        enumerate([{"unit": "user"}, {"unit": "impression", "enforcement": "pre"}, *[{"enforcement": "admission"}] * 2])
    ),
    ids=str,
)
def test_forgetting_changes_no_result_however_the_plan_is_edited(seed, privacy):
    """Other users' events decide how long a slice lingers and where a step ends, so the extremes must agree."""
    random, privacy = Random(seed), privacy | {"epoch": "2d", "bound": 4}
    timeline, watermark = Timeline.begin(random_plan(random, privacy)), NEVER
    runs = [(RunningHistory(timeline, forgetful=each), CounterStore(), []) for each in (True, False)]
    for day in range(14):
        for _ in range(2):
            change = random.random() < 0.6 and plan_change(timeline, random_plan(random, privacy), watermark)
            timeline = change.timeline if change else timeline
            for kind in KINDS:
                events = random_arrivals(random, kind, day)
                for history, _, _ in runs:
                    history.take_in(timeline, kind, events, watermark)
        for (history, store, found), hours in zip(runs, (24, 12), strict=True):

            def note(attribution, triples, found=found, day=day):
                found.extend((day, *row) for row in attribution.describe(triples).rows())

            edges = [watermark, *range(START + day * DAY + hours * HOUR, START + (day + 1) * DAY + 1, hours * HOUR)]
            for first, until in pairwise(edges):
                list(steps_until(timeline, store, history, first, until, note))
        watermark = START + (day + 1) * DAY
    assert sorted(runs[0][2]) == sorted(runs[1][2]) and len(runs[0][2]) > 20
