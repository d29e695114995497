"""The recovery decision, from facts alone. Windows are days, epochs are ten days, and three days are released."""

from dataclasses import replace
from itertools import product

import pytest

from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import DAY
from stream_attr.errors import StateError
from stream_attr.ledger.terms import Mark
from stream_attr.stepping.diagnosis import Diagnosis, Offer
from stream_attr.stepping.recovery_policy import EVENTS_LOST, Facts, ShardFacts, decide, influence_ends
from tests.helpers import config_of, instant

START = instant("2026-01-01T00:00:00Z")
INTACT = ShardFacts(budgets_intact=True, history_intact=True)
BUDGETS_ONLY = ShardFacts(budgets_intact=True, ids_lost=True)
REBUILT = ShardFacts(budgets_reproduced=True, history_reproduced=True)
LOST = ShardFacts(ids_lost=True)
RESTING_ON_HISTORY = [
    {"enforcement": "admission", "bound": 3},
    {"unit": "impression", "enforcement": "pre"},
    {"unit": "user_publisher", "enforcement": "post"},
]


def day(number):
    return START + number * DAY


def facts_of(*shards, released=3, privacy=None, attribution=None, end=30, **changes):
    config = config_of(
        privacy={"epoch": "10d", **(privacy or {})},
        attribution={"lookback": "9d", "rule": "first_touch", **(attribution or {})},
        release={"end": f"2026-01-{end + 1:02}T00:00:00Z"},
    )
    return replace(Facts(Timeline.begin(config), False, day(released), released, shards), **changes)


def decided(facts):
    """For each option: how the job goes on, and the first day that it releases."""
    return [
        ("charge" if each.recharge_at is not None else "restart" if each.restart else "continue", each.next_window)
        for each in decide(facts)
    ]


def spans(option):
    return [(mark.kind, (mark.start - START) // DAY, (mark.end - START) // DAY) for mark in option.marks]


@pytest.mark.parametrize(
    ("shards", "changes", "expected"),
    [
        ([INTACT, BUDGETS_ONLY, REBUILT], {}, [("continue", 3)]),
        ([INTACT, LOST], {}, [("restart", 10), ("charge", 3)]),
        ([LOST], {"released": 9}, [("restart", 10), ("charge", 9)]),
        ([LOST], {"released": 10}, [("restart", 10)]),
        ([LOST], {"released": 11}, [("restart", 20), ("charge", 11)]),
        ([LOST], {"released": 0}, [("restart", 0)]),
        ([LOST], {"next_window": 10}, [("restart", 10)]),
        ([LOST], {"exact": True}, [("restart", 3)]),
        ([LOST], {"privacy": {"epoch": "none"}}, [("charge", 3)]),
        ([LOST], {"end": 10}, [("charge", 3)]),
        ([INTACT], {"sums_lost_before": 5}, [("continue", 5)]),
    ],
)
def test_lost_budgets_cost_the_rest_of_the_epoch_or_its_charge(shards, changes, expected):
    assert decided(facts_of(*shards, **changes)) == expected


@pytest.mark.parametrize("privacy", RESTING_ON_HISTORY)
def test_some_bounds_need_the_very_same_history(privacy):
    def of(shard):
        return decided(facts_of(shard, privacy=privacy))

    assert of(INTACT) == of(REBUILT) == [("continue", 3)]
    for shard in (BUDGETS_ONLY, replace(REBUILT, history_reproduced=False), replace(REBUILT, budgets_reproduced=False)):
        assert of(shard) == [("restart", 10), ("charge", 3)]


@pytest.mark.parametrize(
    ("shard", "accept_late", "expected"),
    [
        (LOST, "0s", [("restart", 3)]),
        (ShardFacts(), "36h", [("restart", 3)]),
        (BUDGETS_ONLY, "0s", [("continue", 3)]),
        (BUDGETS_ONLY, "36h", [("restart", 5), ("charge", 3)]),
    ],
)
def test_with_the_unit_conversion_only_a_late_copy_is_at_stake(shard, accept_late, expected):
    privacy = {"unit": "conversion", "bound": 1}
    assert decided(facts_of(shard, privacy=privacy, attribution={"accept_late": accept_late})) == expected


def test_marks_say_what_is_withheld_and_what_may_be_incomplete_after_it():
    facts = facts_of(LOST, attribution={"accept_late": "1d"})
    long = Mark("incomplete", day(3), influence_ends(facts.timeline, day(3)), EVENTS_LOST)
    free, paid = decide(replace(facts, incomplete=[long, replace(long, end=day(4))]))
    assert spans(free) == [("withheld", 3, 10), ("incomplete", 10, 13)]
    assert spans(paid) == [("incomplete", 3, 13)] and paid.recharge_at == day(3) - 1


def test_whatever_is_left_no_unpaid_option_reports_on_an_epoch_with_new_budgets():
    for privacy, released in product([{}, *RESTING_ON_HISTORY], (1, 9, 10, 11)):
        base = facts_of(released=released, privacy=privacy)
        for flags in product((False, True), repeat=5):
            shard = ShardFacts(*flags)
            for option in decide(replace(base, shards=[INTACT, shard])):
                assert option.next_window >= released
                assert option.restart or shard.budgets_intact or shard.budgets_reproduced
                assert not option.restart or option.recharge_at is not None or option.next_window % 10 == 0


def test_withholding_for_a_missing_log_is_avoidable():
    marks = [Mark("incomplete", day(3), day(12), EVENTS_LOST)]
    for shard, missing in product((LOST, BUDGETS_ONLY), (False, True)):
        assert decide(facts_of(shard, incomplete=marks, log_missing=missing))[0].avoidable_loss == (
            missing and shard is LOST
        )
    assert not decide(facts_of(LOST, released=0, log_missing=True))[0].avoidable_loss


FREE, LOSSY = Offer("", lambda: "free"), Offer("", lambda: "lossy", "--withhold")
PAID, CAPPED = Offer("", lambda: "paid", "--charge-again"), Offer("", None, "--charge-again")


@pytest.mark.parametrize(
    ("offers", "flag", "expected"),
    [
        ((Offer("closed"), FREE, PAID), "--yes", "free"),
        ((FREE, PAID), "--withhold", "free"),
        ((FREE, PAID), "--charge-again", "paid"),
        ((FREE,), "--charge-again", "free"),
        ((FREE, CAPPED), "--charge-again", "within the cap"),
        ((PAID,), "--yes", "no free way"),
        ((PAID,), "--withhold", "no free way"),
        ((LOSSY, PAID), "--yes", "Put it back"),
        ((LOSSY,), "--charge-again", "Put it back"),
        ((LOSSY, PAID), "--withhold", "lossy"),
        ((LOSSY, PAID), "--charge-again", "paid"),
    ],
)
def test_each_flag_accepts_only_the_loss_that_it_names(offers, flag, expected):
    try:
        said = Diagnosis("", offers).chosen(withhold=flag == "--withhold", charge_again=flag == "--charge-again")()
    except StateError as error:
        said = str(error)
        assert "othing was changed" in said
    assert said == expected if " " not in expected else expected in said
