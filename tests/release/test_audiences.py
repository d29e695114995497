"""Impressions, reach, lift and data-driven credit: every driver against a plain reference, and what is refused."""

import json
import random
import shutil
from collections import Counter
from fractions import Fraction

import polars as pl
import pytest

from stream_attr.config.identity import release_settings
from stream_attr.config.plans import Timeline
from stream_attr.core.arrivals import mark_late
from stream_attr.core.calendar import DAY, SECOND, iso
from stream_attr.core.columns import ARRIVAL, event_schema
from stream_attr.errors import ConfigError
from stream_attr.nightly import counters, history
from stream_attr.release.cost import delta_draws, epoch_cost, epsilon_draws
from stream_attr.release.measure import measure
from stream_attr.release.totals import merge
from stream_attr.stepping import stepper
from stream_attr.stepping.changes import plan_change
from stream_attr.stream.stages import intake
from tests.helpers import config_of, instant
from tests.nightly.conftest import START
from tests.release.audience_reference import Event, Reference
from tests.stream.brokerless.conftest import stream  # noqa: F401

# In milliseconds. The measurement ends in the middle of its second epoch.
WINDOW, EPOCH, WINDOWS = 10_000, 40_000, 7
LOOKBACKS = {"view": 10_300, "click": 20_000}
CHANNELS = {"by": ["publisher_id"], "keys": {"publisher_id": ["news", "video"]}}
PAIRS = [("a", "news"), ("a", "video"), ("a", "mail"), ("b", "news"), ("b", "mail")]
LISTED = {
    "by": ["advertiser_id", "publisher_id"],
    "keys_from": {"advertiser_id": [a for a, _ in PAIRS], "publisher_id": [p for _, p in PAIRS]},
}
COUNT = {"name": "count", **CHANNELS}
CLICKS = {"name": "clicks", "metric": "impressions", "bound": 2, "where": {"impression.type": "click"}, **CHANNELS}
REACH = {"name": "reach", "metric": "reach", "bound": 2, "at_least": [3, 1], **LISTED}
STUDY = {"name": "study", "metric": "lift", "bound": 1}
SALES = {"name": "sales", "metric": "lift", "bound": 2, "value_cap": 40, **LISTED}
CREDIT = {"name": "credit", "metric": "data_driven", "last_n": 3, **LISTED}
ALL = [COUNT, CLICKS, REACH, STUDY, SALES, CREDIT]
# From the third window, other queries stand around the studies. The new study waits for the second epoch.
CHANGED = [REACH, CREDIT, CLICKS, SALES, STUDY | {"bound": 2}, COUNT | {"name": "renamed"}]
UNITS = pytest.mark.parametrize("unit", ["user", "user_advertiser"])


def settings(*queries, unit="user", **privacy):
    lookback = {kind: f"{length}ms" for kind, length in LOOKBACKS.items()}
    return {
        "attribution": {"lookback": lookback, "id_memory": "1s", "accept_late": "20s", "holdout": {"arm": "control"}},
        "privacy": {"unit": unit, "bound": 2, "epoch": "40s", **privacy},
        "release": {"window": "10s", "end": moment(WINDOWS * WINDOW)},
        "query": list(queries),
    }


def moment(milliseconds):
    return iso(START + milliseconds * 1000)


def random_events(seed, arrival=lambda window, event: None):
    """They lie in the first second of each window, and many tie. `arrival` dates a fifth, a window later."""
    pick, events = random.Random(seed), []
    for number in range(900):
        window, user = pick.randrange(WINDOWS), pick.randrange(45)
        converts = user < 25 and pick.random() < 0.4
        event = Event(
            window * WINDOW + pick.randrange(1, 16) * 60,
            f"e{number}",
            f"u{user}",
            pick.choice("ab"),
            None if converts else pick.choice(["news", "video", "mail", "other"]),
            pick.choice(list(LOOKBACKS)),
            "control" if pick.random() < (0.9 if user % 3 == 0 else 0.05) else "test",
            pick.randrange(-40, 140) / 4,
        )
        late = pick.random() < 0.2 and window < WINDOWS - 1
        events.append(event._replace(arrival=arrival(window + 1, event)) if late else event)
    return events


def record(event):
    fields = {"id": event.id, "timestamp": moment(event.time), "user_id": event.user, "advertiser_id": event.advertiser}
    if event.publisher:
        return fields | {"publisher_id": event.publisher, "type": event.type, "arm": event.arm}
    return fields | {"value": event.value}


def with_copies(events):
    return events + [each._replace(time=each.time + 1) for each in events[::9]]


def listed(event):
    return (event.advertiser, event.publisher) if (event.advertiser, event.publisher) in PAIRS else None


def expected(events, unit, *, changed=False):
    reference = Reference(events, unit, WINDOW, EPOCH, LOOKBACKS)
    count = {cell: total for cell, total in reference.last_touch(2).items() if cell[1] in ("news", "video")}
    first, second = (reference.lift(lambda _: (), bound) for bound in (1, 1 + changed))
    figures = {
        "count": {cell: total for cell, total in count.items() if cell[0] < 2 * WINDOW or not changed},
        "renamed": {cell: total for cell, total in count.items() if cell[0] >= 2 * WINDOW and changed},
        "clicks": reference.impressions(
            lambda each: (each.publisher,) if each.type == "click" and each.publisher in ("news", "video") else None, 2
        ),
        "reach": reference.reach(listed, 2, [1, 3]),
        "study": {cell: first[cell] for cell in first if cell[0] < EPOCH} | {c: second[c] for c in second if c[0]},
        "sales": reference.lift(listed, 2, cap=40),
        "credit": reference.data_driven(lambda c: (c.advertiser,), lambda i: listed(i) and i.publisher, 2, 3),
    }
    assert all(cells for name, cells in figures.items() if name != "renamed")
    return pytest.approx({(name, *cell): total for name, cells in figures.items() for cell, total in cells.items()})


def found(rows):
    cells = {}
    for row in (row for row in rows if not row["query"].startswith("(basis)")):
        start, end = ((instant(row[edge]) - START) // 1000 for edge in ("window_start", "window_end"))
        length = EPOCH if "arm" in row["key"] else WINDOW
        assert end == min(start + length, WINDOWS * WINDOW)
        cell = (row["query"], start, *row["key"].values())
        assert cell not in cells
        cells[cell] = row["value"]
    return {cell: value for cell, value in cells.items() if abs(value) > 1e-6}


def hand_in(project, name, events):
    for kind in ("impressions", "conversions"):
        own = [each for each in events if bool(each.publisher) == (kind == "impressions")]
        project.write(f"{kind}/{name}.jsonl", "".join(json.dumps(record(each)) + "\n" for each in own))
    return [part for kind in ("impressions", "conversions") for part in (f"--{kind}", project.folder / kind)]


def configure(project, *queries, **changes):
    """With a table of keys in a file, as a user has it."""
    project.write("pairs.csv", "advertiser_id,publisher_id\n" + "".join(f"{a},{p}\n" for a, p in PAIRS))
    tables = [query | {"keys_from": "pairs.csv"} if "keys_from" in query else query for query in queries]
    project.configure(**settings(*tables, **changes))


@UNITS
@pytest.mark.parametrize("joint", [False, True])
def test_a_replay_agrees_with_the_reference(project, unit, joint):
    events = random_events(1)
    configure(project, *ALL, unit=unit)
    project.configure(release={"joint": joint})
    project.impressions, project.conversions = hand_in(project, "all", with_copies(events))[1::2]
    project.replay("--exact")
    rows = [row for row in project.rows if row["query"] != "count" or row["key"]["publisher_id"]]
    assert found(rows) == expected(events, unit)


@UNITS
def test_nightly_runs_agree_with_late_events_and_a_change_of_plan(project, unit, monkeypatch):
    if unit == "user":
        for name, small in (("_MOST_BYTES_IN_MEMORY", 0), ("_BLOCK", 4), ("_CHUNK", 32)):
            monkeypatch.setattr(counters, name, small)
        monkeypatch.setattr(history, "_RANGES_AT_ONCE", 45)
    events = random_events(2, lambda window, _: window * WINDOW)
    for night in range(WINDOWS):
        configure(project, *(ALL if night < 2 else CHANGED), unit=unit)
        logs = hand_in(project, night, with_copies([each for each in events if each.counted // WINDOW == night]))
        project.run("advance", *logs, "--until", moment((night + 1) * WINDOW), "--exact", "--out", project.out)
    assert found(project.run("reports", "--format", "jsonl").rows) == expected(events, unit, changed=True)


def test_a_worker_agrees_with_late_events_kills_and_a_change_of_plan(stream, monkeypatch):  # noqa: F811
    """The router's timing decides when a late event counts, so the reference is told what it decided."""
    arrivals = {}

    def noting_arrivals(events, watermark):
        marked = mark_late(events, watermark)
        arrivals.update(marked.select("id", (pl.col(ARRIVAL) - START) // 1000).rows())
        return marked

    monkeypatch.setattr(intake, "mark_late", noting_arrivals)
    monkeypatch.setattr(stepper, "_CONVERSIONS", 50)
    events = random_events(3, lambda window, event: window * WINDOW + (5000 if event.publisher else 7000))
    configure(stream, *ALL)
    worker = stream.start(exact=True)
    for window in range(WINDOWS):
        for second in (0, 7, 9):
            stream.run_until(window * 10 + second + 0.5)
            arrival = window * WINDOW + (second - 2) * 1000 if second else None
            for each in with_copies([e for e in events if e.counted // WINDOW == window and e.arrival == arrival]):
                stream.send("impressions" if each.publisher else "conversions", record(each))
            if second == 0 and window == 1:
                stream.run_until(14)
                configure(stream, *CHANGED)
                stream.run("apply")
            if second == 0 and window in (2, 3, 5):
                stream.run_until(window * 10 + window)
                worker.stop(0)
                worker = stream.start(exact=True)
    stream.run_until(WINDOWS * 10 + 15)
    events = [each._replace(arrival=arrivals.get(each.id)) for each in events]
    assert worker.failure is None and sum(each.arrival is not None for each in events) > 100
    assert found(stream.read("reports")) == expected(events, "user", changed=True)


def frames(config, events):
    for kind in ("impression", "conversion"):
        own = [each for each in events if bool(each.publisher) == (kind == "impression")]
        rows = [record(each) | {"timestamp": START + each.time * 1000} for each in own]
        yield pl.DataFrame(rows, schema=event_schema(kind, config.fields(kind)))


@pytest.mark.parametrize("unit", ["user", "user_advertiser", "conversion"])
def test_removing_a_unit_moves_each_query_by_its_sensitivity_at_most_and_some_unit_does(unit):
    queries = [CREDIT | {"last_n": 1}]
    queries += [] if unit == "conversion" else [CLICKS, REACH | {"at_least": [1, 2]}, STUDY, SALES]
    config = config_of(**settings(*queries, unit=unit) | {"release": {"window": "10s", "end": moment(EPOCH)}})
    events = [each for each in random_events(4) if each.user in ("u0", "u1", "u2", "u4", "u5", "u7", "u8", "u10")]
    unit_of = {
        "user": lambda e: e.user,
        "user_advertiser": lambda e: e[2:4],
        "conversion": lambda e: e.publisher or e.id,
    }

    def measured(events):
        totals = merge(measure(config.design, *frames(config, events)).totals)
        return list(config.design.measurements(range(4), totals))

    whole, units = measured(events), {unit_of[unit](e) for e in events if unit != "conversion" or not e.publisher}
    others = [measured([each for each in events if unit_of[unit](each) != gone]) for gone in sorted(units)[:16]]
    for position, own in enumerate(whole):
        loss = max(Fraction(abs(own.steps - other[position].steps).sum(), own.scale) for other in others)
        assert loss == Fraction(1, len(queries)), queries[position]["name"]


def test_the_summary_counts_people_in_both_arms_and_what_the_limits_leave_out():
    events, config = random_events(5), config_of(**settings(CLICKS, STUDY))
    tally = measure(config.design, *frames(config, events)).tally
    reference = Reference(events, "user", WINDOW, EPOCH, LOOKBACKS)
    both = sum(len({each.arm for each in rows}) > 1 for rows in reference.members(lambda _: (), 1))
    undeclared = sum(each.type == "click" and each.publisher in ("mail", "other") for each in reference.shown)
    notes = " ".join(config.design.summary_notes(tally))
    assert f"{both} people were in both arms of 'study'" in notes
    assert f"'clicks' leaves out {undeclared} impressions whose keys" in notes
    tally = measure(config.design, *frames(config, [each._replace(arm="Control") for each in events])).tally
    assert "are in the test arm. Check attribution.holdout" in " ".join(config.design.summary_notes(tally))


def test_a_withheld_impression_spends_no_budget_under_admission():
    withheld = [Event(time, f"w{time}", "ann", "a", "video", arm="control") for time in (1, 2, 4)]
    events = [*withheld, Event(3, "i", "ann", "a", "news"), Event(5, "c", "ann", "a", None)]
    config = config_of(**settings(COUNT, enforcement="admission"))
    rows = config.design.draw(range(1), merge(measure(config.design, *frames(config, events)).totals), exact=True)
    assert rows["value"].to_list() == [1, 0]


@pytest.mark.parametrize("exact", [True, False])
def test_a_log_without_events_gives_rows_and_no_crash(exact):
    config = config_of(**settings(*ALL))
    rows = config.design.draw(range(WINDOWS), merge(measure(config.design, *frames(config, [])).totals), exact=exact)
    counts = Counter(rows["query"])
    assert (counts["reach"], counts["study"], counts["sales"]) == (WINDOWS * 5 * 2, 2 * 4, 2 * 5 * 4)
    assert (counts["credit"] == 0) == exact and rows["value"].is_finite().all()
    assert config.design.draw(range(1), merge([]), exact=exact).filter(query="study").is_empty()


def test_noise_follows_each_metrics_sensitivity():
    config = config_of(**settings(*ALL, epsilon=6))
    assert [each.noise_scale for each in config.calibrations()] == [2, 2, 2 * 2, 1, 2, 2 * (3 + 1)]
    rows = config.design.draw(range(WINDOWS), merge([]), exact=False)
    scales = dict(rows.filter(pl.col("query") != "credit").group_by("query").agg(pl.col("noise_scale").max()).rows())
    assert scales == pytest.approx(
        {"count": 2, "clicks": 2, "reach": 4, "study": 2**0.5, "sales": 2 * 40 * 1.25**0.5}
        | {"(basis) study": 1, "(basis) sales": 2, "(basis) credit": 8}
    )


def test_undeclared_keys_pass_a_threshold_for_the_querys_own_sensitivity():
    reach = {"name": "reach", "metric": "reach", "bound": 3, "at_least": [1, 2], "by": ["publisher_id"]}
    config = config_of(**settings(reach, delta=1e-9))
    events = [Event(1, f"i{user}", f"u{user}", "a", "rare" if user < 2 else "news") for user in range(400)]
    (calibration,) = config.calibrations()
    assert (
        calibration.noise_scale == 6 and calibration.threshold.least_count / config.queries[0].steps_per_unit > 6 * 21
    )
    rows = config.design.draw(range(1), merge(measure(config.design, *frames(config, events)).totals), exact=False)
    assert rows["key"].to_list() == ['{"publisher_id": "news", "at_least": "1"}']


def test_a_job_says_which_events_it_needs():
    plans = [[CLICKS, REACH], [REACH, COUNT], [STUDY], [CREDIT]]
    designs = [config_of(**settings(*queries)).design for queries in plans]
    assert [(len(each.needs), each.credits) for each in designs] == [(1, False), (2, True), (2, False), (2, True)]
    assert designs[0].needs == {"impression"}


def without(query, key):
    return {name: value for name, value in query.items() if name != key}


MANY = {"by": ["publisher_id"], "keys": {"publisher_id": list(range(51))}}
PATH_KEY = {"by": ["path_length"], "buckets": {"path_length": [1]}, "keys": {}}
REFUSED = [
    *((settings(each, unit="user_publisher", enforcement="pre"), "does not hold that") for each in ALL[1:4]),
    *((settings(each, unit="conversion"), "does not hold that") for each in ALL[1:4]),
    (settings(CREDIT, unit="impression", enforcement="pre"), "holds only part of a path"),
    *((settings(without(each, "bound")), r"query\[0\].bound is missing. Set it to the most") for each in ALL[1:4]),
    (settings(CREDIT | {"bound": 1}), r"Unknown setting 'query\[0\].bound'"),
    *((settings(each | {"rule": "uniform"}), "Remove its rule") for each in (REACH, CREDIT)),
    *((settings(REACH | {"at_least": each}), "at_least must be a list") for each in ([], [0], ["1"], [1.5], [True])),
    (settings(CLICKS | {"where": {"conversion.type": "x"}}), "an impression has no 'conversion.type'"),
    (settings(CLICKS | PATH_KEY), "an impression has no 'path_length'"),
    (settings(STUDY | {"by": ["conversion.type"]}), "an impression has no 'conversion.type'"),
    (settings(STUDY) | {"attribution": {}}, "attribution.holdout is missing"),
    (settings(COUNT) | {"attribution": {"holdout_share": 0.2}}, "attribution.holdout is missing"),
    (settings(COUNT) | {"attribution": {"holdout": {"conversion.arm": "x"}}}, "Name fields of the impression"),
    (settings(COUNT) | {"attribution": {"holdout": {"arm": []}}}, "at least one value"),
    (settings(COUNT) | {"attribution": {"holdout": {"arm": 1}, "holdout_share": 20}}, "holdout_share must be a"),
    (settings(STUDY | {"by": ["publisher_id"]}, delta=1e-9), "needs declared keys"),
    (settings(without(CREDIT, "keys_from"), delta=1e-9), "needs declared keys"),
    (settings(SALES | {"value_min": -5}), "value_min must be 0 in a study"),
    (settings(STUDY, epoch=None) | {"release": {"end": None}}, "Set privacy.epoch or release.end"),
    (settings(STUDY, COUNT | {"name": "(basis) study"}), "names rows of another query"),
    (settings(without(CREDIT, "keys_from") | MANY), "51 channels in one fit, over the limit of 50"),
    (settings({"name": "credit", "metric": "data_driven"}), "the last field of `by` must be one of the impression"),
    (settings(CREDIT | {"by": ["publisher_id", "advertiser_id"]}), "the last field of `by`"),
    (settings(without(CREDIT, "keys_from") | {"by": ["impression.type", "publisher_id"]}), "must lie in one fit"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED)
def test_what_has_no_guarantee_or_no_meaning_is_refused(changes, message):
    with pytest.raises(ConfigError, match=message):
        config_of(**changes)


def test_their_settings_are_part_of_a_releases_identity():
    variants = [REACH, REACH | {"bound": 3}, REACH | {"at_least": 1}, SALES, SALES | {"value_cap": 9}, CREDIT]
    plans = [settings(each) for each in (*variants, CREDIT | {"last_n": 4})]
    plans.append(settings(REACH) | {"attribution": settings()["attribution"] | {"holdout": {"arm": "ghost"}}})
    assert len({json.dumps(release_settings(config_of(**each))) for each in plans}) == len(plans)


def test_an_epoch_costs_the_most_that_any_plan_draws_on_each_budget():
    reach = {"name": "reach", "metric": "reach", "bound": 1, "by": ["publisher_id"]}
    credit, paths, first, both, second = (
        config_of(**settings(*queries, epsilon=1, delta=1e-9)).design
        for queries in ([COUNT], [CREDIT], [reach], [COUNT, reach], [reach | {"at_least": 2}])
    )
    costs = [[credit, paths], [credit, first], [credit, both], [first, second, both]]
    assert [epoch_cost(list(map(epsilon_draws, plans))) for plans in costs] == [1, 2, 1.5, 2.5]
    assert epoch_cost([delta_draws(first), delta_draws(second)]) == Fraction(2, 10**9)


def change_in_mid_epoch(before, after):
    return plan_change(Timeline.begin(config_of(**before)), config_of(**after), START + 10 * SECOND)


@pytest.mark.parametrize(
    ("before", "after", "waits"),
    [
        (settings(COUNT), settings(COUNT, CLICKS), True),
        (settings(COUNT), settings(REACH), True),
        (settings(COUNT, CLICKS), settings(COUNT, CLICKS | {"share": 3}), True),
        (settings(COUNT, CLICKS), settings(COUNT, CLICKS | {"bound": 4}), True),
        (settings(COUNT, CLICKS), settings(COUNT, CLICKS | {"where": {"publisher_id": "news"}}), True),
        (settings(COUNT, REACH), settings(COUNT, REACH | {"at_least": [1, 2]}), True),
        (settings(COUNT, STUDY), settings(COUNT | {"share": 2}, STUDY), True),
        (settings(COUNT, STUDY), settings(STUDY, COUNT), True),
        (
            settings(COUNT, epsilon=0.51, profile_share=0.5),
            settings(COUNT, REACH | {"share": 49}, profile_share=0.5),
            True,
        ),
        (settings(COUNT, profile_share=0.5), settings(CREDIT, epsilon=2, profile_share=0.5), False),
        (settings(STUDY, COUNT), settings(COUNT | {"name": "study"}), True),
        (settings(COUNT, SALES), settings(COUNT, SALES | {"value_cap": 9}), True),
        (settings(COUNT, REACH), settings(COUNT, REACH | {"at_least": [1, 3, 3], "share": 2}, epsilon=2), False),
        (settings(COUNT, CLICKS), settings(COUNT, epsilon=0.5), False),
        (settings(COUNT), settings(COUNT, CLICKS, epsilon=2), False),
        (settings(COUNT, CLICKS), settings(CREDIT, CLICKS | {"keys": {"publisher_id": ["mail"]}}), False),
        (settings(COUNT, STUDY), settings(COUNT, STUDY | {"share": 3}, epsilon=2), False),
    ],
)
def test_moving_epsilon_between_budgets_waits_unless_the_charge_covers_it(before, after, waits):
    change = change_in_mid_epoch(before, after)
    before, after = config_of(**before), config_of(**after)
    assert change.complete_since == START + (40 if waits else 10) * SECOND
    waiting = change.timeline.at(change.complete_since - 1).config
    assert (waiting.queries, waiting.epsilon, change.timeline.latest) == (before.queries, before.epsilon, after)
    assert plan_change(Timeline.begin(before), after, START + 40 * SECOND).complete_since == START + 40 * SECOND


def test_a_new_study_and_its_holdout_wait_while_other_queries_change():
    before = settings(COUNT) | {"attribution": without(settings()["attribution"], "holdout")}
    interim, last = (plan.config for plan in change_in_mid_epoch(before, settings(STUDY, CREDIT)).timeline.plans[1:])
    assert ([each.name for each in interim.queries], interim.policy.holdout) == (["credit"], {})
    assert ([each.name for each in last.queries], last.policy.holdout) == (["study", "credit"], {"arm": ("control",)})


def test_without_an_epoch_a_new_budget_is_refused():
    with pytest.raises(ConfigError, match=r"only where budgets renew, and 'shop' has no privacy\.epoch"):
        change_in_mid_epoch(settings(COUNT, epoch=None), settings(COUNT, REACH, epoch=None))


def test_the_end_cannot_move_within_a_study_that_has_begun():
    def ending(milliseconds):
        return settings(STUDY) | {"release": {"window": "10s", "end": moment(milliseconds)}}

    for before, after, remedy in ((30_000, 40_000, "Change it back"), (70_000, 30_000, "Set it to .*:40Z or later")):
        with pytest.raises(ConfigError, match=f"The study 'study' has begun.*{remedy}"):
            change_in_mid_epoch(ending(before), ending(after))
    assert change_in_mid_epoch(ending(40_000), ending(DAY // 1000)).complete_since == START + 10 * SECOND


def test_a_study_is_found_though_it_starts_before_its_release(project):
    events = random_events(6)
    configure(project, STUDY, epoch="40s")
    for night in range(4):
        logs = hand_in(project, night, [each for each in events if each.time // WINDOW == night])
        if night == 3:
            shutil.copytree(project.folder, before := project.folder.with_name("before"))
        project.run("advance", *logs, "--until", moment((night + 1) * WINDOW), "--out", project.out)
    for since, until, count in ((0, 4, 4), (0, 3, 4), (3, 4, 0)):
        span = "--since", moment(since * WINDOW), "--until", moment(until * WINDOW)
        assert len(project.run("reports", "--format", "jsonl", *span).rows) == count
    for name in ("ledger.db", "state"):
        (project.folder / name).rename(project.folder / f"newer-{name}")
        (before / name).rename(project.folder / name)
    refused = project.run("advance", *logs, "--until", moment(EPOCH), "--out", project.out, status=1)
    assert "drawing them again would spend the budget twice" in refused.err
