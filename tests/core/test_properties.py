"""Seeded random logs, on every combination of rule, unit and enforcement point."""

import random
import zlib
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from stream_attr.core import paths
from stream_attr.core.calendar import FOREVER
from stream_attr.core.credit import decay_factors
from stream_attr.core.engine import attribute
from stream_attr.core.policy import ENFORCEMENTS, ONE, RULES, UNITS, Positions
from stream_attr.core.validity import judge
from stream_attr.release.design import Design
from stream_attr.release.measure import measure
from stream_attr.release.metrics.count import Count
from stream_attr.release.metrics.users import Users
from stream_attr.release.metrics.value import Value
from stream_attr.release.query import Query
from stream_attr.release.totals import merge
from tests.core import reference
from tests.core.driver import distance, frames, period_of, policy_of, run, weights_of
from tests.core.reference import Event

COMBINATIONS = list(product(RULES, UNITS, ENFORCEMENTS))
POSITIONS = Positions(
    {3: (Fraction(1, 2), Fraction(0), Fraction(1, 2))}, (Fraction(1, 10), Fraction(3, 10), Fraction(3, 5))
)
QUERIES = [
    Query("count", Count(), by=("publisher_id",)),
    Query("users", Users(), by=("impression.type",)),
    Query("value", Value(), by=("publisher_id",), value_min=Fraction(-7), value_cap=Fraction(5)),
]


def scenarios(rule, unit, enforcement, count, users):
    pick = random.Random(f"{rule} {unit} {enforcement}")
    # Admission counts impressions too, so it credits little or nothing under a small bound.
    bounds = [1] if unit == "conversion" else [3, 4, 6] if enforcement == "admission" else [1, 1, 2, 3]
    for _ in range(count):
        policy = policy_of(
            rule,
            unit,
            enforcement,
            bound=pick.choice(bounds),
            lookback=pick.choice([FOREVER, 3, 6, {"click": 7, "view": 2}, {"click": 4}]),
            include_simultaneous=pick.random() < 0.3,
            id_memory=pick.choice([FOREVER, 3]),
            positions=POSITIONS,
            priorities=pick.choice([None, {"click": 1, "view": 0}]),
        )
        events = [random_event(pick, f"u{user}") for user in range(users) for _ in range(pick.randrange(1, 18))]
        yield policy, events, {"start": 2, "end": 15, "epoch": pick.choice([None, 4, 7])}


def random_event(pick, user):
    event = Event(str(pick.randrange(30)), pick.randrange(16), None, pick.choice("aab"), user)
    if pick.random() < 0.45:
        return event._replace(value=pick.choice([-9.0, 0.3, 4.0, 1e9]))
    return event._replace(publisher=pick.choice("PQR"), type=pick.choice(["click", "view"]), priority=pick.randrange(3))


@pytest.mark.parametrize(("rule", "unit", "enforcement"), COMBINATIONS)
def test_the_core_equals_the_algorithms_in_exact_fractions(rule, unit, enforcement, monkeypatch):
    monkeypatch.setattr(paths, "_TOUCHES_PER_BATCH", 40)
    credited = 0
    for policy, events, period in scenarios(rule, unit, enforcement, 6, 25):
        expected, found = reference.attribute(policy, events, **period), run(policy, events, **period)
        credited += len(expected)
        if rule in ("time_decay", "positional") and enforcement == "post" and policy.impression_only_unit:
            # These are refused. Where exact shares would just use a budget up, rounded ones may overrun it by a step.
            assert len(expected.keys() ^ found.keys()) <= len(expected) // 20
            continue
        assert found.keys() == expected.keys()
        assert all(abs(found[key] - expected[key]) <= Fraction(2, ONE) for key in expected)
    assert credited


@pytest.mark.parametrize(("rule", "unit", "enforcement"), COMBINATIONS)
def test_attributing_in_steps_equals_attributing_at_once(rule, unit, enforcement):
    for policy, events, period in scenarios(rule, unit, enforcement, 2, 15):
        spent, stepwise = Counter(), {}
        for low, high in [(0, 5), (5, 6), (6, 11), (11, 16)]:
            impressions, conversions = frames([each for each in events if each.time < high + 2])
            attribution = attribute(
                policy,
                period_of(**period),
                impressions,
                conversions,
                due=conversions["timestamp"].is_between(low, high, closed="left").to_numpy(),
                spent=lambda scopes, spent=spent: np.array([spent[row] for row in scopes.rows()], dtype=np.int64),
            )
            stepwise |= weights_of(attribution)
            for scopes, credit in attribution.charges:
                spent.update(dict(zip(scopes.rows(), credit.tolist(), strict=True)))
        assert stepwise == run(policy, events, **period) != {}


def add_up(queries, policy, period, events):
    return merge(measure(Design(policy, period, tuple(queries), None, Fraction()), *frames(events)).totals)


def with_each_unit_removed(unit, events):
    """Users never affect each other, so every adjacent log can be a user of its own in one batch."""
    for user in {each.user for each in events}:
        own = [each for each in events if each.user == user]
        for number, removed in enumerate(sorted({reference.scope(unit, each) for each in own} - {None})):
            yield user, f"{user}-{number}", [each for each in own if reference.scope(unit, each) != removed]


@pytest.mark.parametrize(
    ("rule", "unit", "enforcement"), [c for c in COMBINATIONS if isinstance(judge(policy_of(*c)), int)]
)
def test_adjacent_logs_stay_within_the_constant_in_each_epoch(rule, unit, enforcement):
    attacked = 0
    for policy, events, period in scenarios(rule, unit, enforcement, 5, 12):
        # With every copy remembered, all rows of one id are one unit.
        policy = replace(policy, id_memory=FOREVER)
        if not isinstance(c0 := judge(policy), int):
            continue
        neighbours = list(with_each_unit_removed(unit, events))
        batch = [*events, *(each._replace(user=name) for _, name, log in neighbours for each in log)]
        epoch = period["epoch"] or 99
        credit = {}
        for (impression, conversion), weight in run(policy, batch, **period).items():
            key = (impression._replace(user=""), conversion._replace(user=""))
            credit.setdefault((conversion.user, (conversion.time - 2) // epoch), {})[key] = weight
        by_user = [replace(query, by=("conversion.user_id", *query.by)) for query in QUERIES]
        cells = {}
        for query, window, key, total, _ in add_up(by_user, policy, period_of(**period), batch).rows():
            user, rest = key.split('"')[3], key.partition(",")[2]
            cells.setdefault((user, window // epoch, query), {})[window, rest] = total
        largest, moved_queries = 0, set()
        for (user, name, _), number in product(neighbours, range(4)):
            largest = max(largest, distance(credit.get((user, number), {}), credit.get((name, number), {})))
            for position, query in enumerate(QUERIES):
                moved = distance(cells.get((user, number, position), {}), cells.get((name, number, position), {}))
                assert moved <= c0 * policy.bound * ONE * query.sensitivity
                moved_queries |= {query.name} if moved else set()
        assert 0 < largest <= c0 * policy.bound
        assert moved_queries == {query.name for query in QUERIES}
        attacked += 1
    assert attacked


def test_a_rule_that_is_not_known_gives_no_credit_by_another():
    events = [Event("i", 3, "P", "a", "u"), Event("c", 4, None, "a", "u")]
    assert run(policy_of("positional"), events)
    with pytest.raises(AssertionError, match="shapley"):
        run(replace(policy_of("positional"), rule="shapley"), events)


def test_decay_is_the_same_to_the_last_bit_on_every_processor():
    half_lives = np.append(np.arange(4_000_000) / 1_000_003, [36, 37.1, 1e12])
    factors = decay_factors(half_lives)
    assert np.abs(factors - np.exp2(36 - half_lives)).max() < 0.501
    assert zlib.crc32(factors[:-3].astype("<i8").tobytes()) == 3436710553
