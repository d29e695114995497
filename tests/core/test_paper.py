"""The tables and constructions of Delaney et al., and the cases where its constants are too small."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import polars as pl
import pytest

from stream_attr.core.calendar import FOREVER
from stream_attr.core.engine import attribute
from stream_attr.core.policy import ONE, RULES, Positions
from stream_attr.core.validity import Refusal, constant, judge
from stream_attr.errors import ConfigError
from tests.core.driver import by_id, distance, frames, period_of, policy_of, run, timeline

TWO_ADVERTISERS = timeline("i1 i2 c1 c2 c3 i3 i4 c4 i5:b c5:b")


def moved(policy, events, removed):
    return distance(run(policy, events), run(policy, [each for each in events if each.publisher != removed]))


@pytest.mark.parametrize(
    ("rule", "credit"),
    [
        ("last_touch", [0, 0, 0, 1]),
        ("first_touch", [1, 0, 0, 0]),
        ("uniform", [0.25, 0.25, 0.25, 0.25]),
        ("time_decay", [0.0667, 0.1333, 0.2667, 0.5333]),
        ("u_shaped", [0.4, 0.1, 0.1, 0.4]),
    ],
)
def test_credit_table(rule, credit):
    weights = by_id(run(policy_of(rule), timeline("i1 i2 i3 i4 c")))
    assert [round(float(weights.get((f"i{k}", "c"), 0)), 4) for k in (1, 2, 3, 4)] == credit
    assert sum(weights.values()) == 1


@pytest.mark.parametrize(
    ("unit", "enforcement", "pairs"),
    [
        ("conversion", "post", "i2c1 i2c2 i2c3 i4c4 i5c5"),
        ("impression", "post", "i2c1 i2c2 i4c4 i5c5"),
        ("user_advertiser", "post", "i2c1 i2c2 i5c5"),
        ("user", "post", "i2c1 i2c2"),
        ("user_advertiser", "admission", "i5c5"),
        ("user", "admission", ""),
        # Algorithm 2 differs from the paper's worked example of it.
        ("user_advertiser", "pre", "i2c1 i2c2 i5c5"),
        ("user", "pre", "i2c1 i2c2"),
    ],
)
def test_bounding_tables(unit, enforcement, pairs):
    weights = by_id(run(policy_of("last_touch", unit, enforcement, 2), TWO_ADVERTISERS))
    assert weights == {(pair[:2], pair[2:]): 1 for pair in pairs.split()}


VALIDITY = {
    # By rule: last, first, uniform, decay, U-shaped, positional, priority. Without a lookback, then with one.
    ("user", "post"): "1111111 1111111",
    ("user_advertiser", "post"): "1111111 1111111",
    ("conversion", "post"): "1111111 1111111",
    ("user_publisher", "post"): "------- -------",
    ("user_publisher_advertiser", "post"): "-2----- -------",
    ("impression", "post"): "22----- 23-----",
    **dict.fromkeys([("user", "pre"), ("user_advertiser", "pre"), ("conversion", "pre")], "1111111 1111111"),
    **{(unit, "pre"): "2222222 2222222" for unit in ("user_publisher", "user_publisher_advertiser", "impression")},
    **dict.fromkeys([("user", "admission"), ("user_advertiser", "admission")], "1111111 1111111"),
    **{
        (u, "admission"): "------- -------"
        for u in ("conversion", "user_publisher", "user_publisher_advertiser", "impression")
    },
}


@pytest.mark.parametrize(("unit", "enforcement"), VALIDITY)
def test_validity_table(unit, enforcement):
    def row(lookback):
        verdicts = [judge(policy_of(rule, unit, enforcement, lookback=lookback)) for rule in RULES]
        return "".join("-" if isinstance(verdict, Refusal) else str(verdict) for verdict in verdicts)

    assert f"{row(FOREVER)} {row(7)}" == VALIDITY[unit, enforcement]
    by_type = row({"click": 7, "view": 1})
    assert by_type == (row(7) if len(set(row(FOREVER))) == 1 else "-------")


def test_a_refusal_says_why_and_names_valid_neighbours():
    with pytest.raises(ConfigError) as refusal:
        constant(policy_of("first_touch", "user_publisher_advertiser", lookback=7))
    assert "with a lookback" in str(refusal.value)
    assert 'attribution.lookback = "none"  (C0 = 2)' in str(refusal.value)
    assert 'privacy.enforcement = "pre"  (C0 = 2)' in str(refusal.value)
    assert "admission" not in str(refusal.value)


@pytest.mark.parametrize("publishers", [5, 40])
def test_last_touch_is_invalid_per_user_publisher_and_advertiser(publishers):
    log = timeline(" ".join(f"i{k} j{k}/P c{k}" for k in range(publishers)))
    assert moved(policy_of("last_touch", "user_publisher_advertiser"), log, "P") == publishers + 1


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_is_invalid_per_user_and_publisher(rule):
    paths = "j{0}/P:{0} i{0}:{0} c{0}:{0}", "i{0}:{0} j{0}/P:{0} c{0}:{0}"
    logs = [timeline(" ".join(path.format(k) for k in range(30))) for path in paths]
    assert max(moved(policy_of(rule, "user_publisher"), log, "P") for log in logs) >= 15


@pytest.mark.parametrize("unit", ["impression", "user_publisher_advertiser"])
@pytest.mark.parametrize("rule", ["uniform", "time_decay"])
def test_spreading_rules_are_invalid_per_impression(rule, unit):
    def growth(length):
        # With so long a half-life, decay is uniform.
        words = [f"i{j:02}@{j} " + " ".join(f"c{j}_{k}@{j}" for k in range(j)) for j in range(1, length + 1)]
        policy = policy_of(rule, unit, include_simultaneous=True)
        return moved(replace(policy, half_life=10**15), timeline(" ".join(words)), "i01")

    assert growth(40) >= 2 * math.log(40 / 2)
    assert growth(40) > growth(10) + 2


def test_u_shaped_is_invalid_per_impression():
    def growth(length):
        words = [f"i{j} " + " ".join(f"c{j}_{k}" for k in range(j - 2) if j >= 4) for j in range(1, length + 1)]
        return moved(policy_of("u_shaped", "impression"), timeline(" ".join(words)), "i1")

    assert growth(60) >= 0.2 * math.log(59 / 4)
    assert growth(60) > growth(15) + 0.2 * math.log(3)


@pytest.mark.parametrize("unit", ["impression", "user_publisher", "user_publisher_advertiser"])
def test_pre_attribution_moves_twice_the_papers_constant(unit):
    assert moved(policy_of("last_touch", unit, "pre"), timeline("a b c"), "b") == 2


def test_a_lookback_takes_first_touch_to_three():
    policy, log = policy_of("first_touch", "impression", lookback=7), timeline("a@0 b@5 c1@6 c2@10")
    assert by_id(run(policy, log)) == {("a", "c1"): 1, ("b", "c2"): 1}
    assert moved(policy, log, "a") == 3


def test_a_lookback_makes_first_touch_invalid_per_publisher():
    log = timeline(" ".join(f"a{k}@{20 * k}/P b{k}@{20 * k + 5} c{k}@{20 * k + 6}" for k in range(25)))
    assert moved(policy_of("first_touch", "user_publisher_advertiser", lookback=7), log, "P") == 26


def test_lookbacks_by_type_make_first_touch_invalid_per_impression():
    views = timeline(" ".join(f"v{k}@{10 * k + 1} c{k}@{10 * k + 2}" for k in range(25)))
    log = [*timeline("a@0"), *(each._replace(type="view") if each.publisher else each for each in views)]
    assert moved(policy_of("first_touch", "impression", lookback={"click": 999, "view": 2}), log, "a") == 26


def test_admission_keeps_its_constant_when_impressions_cross_an_epochs_edge():
    log = timeline("i1@0 i2@1 i3@2 c1@10 c2@11 c3@12")
    weights = by_id(run(policy_of("uniform", "user", "admission", 2), log, epoch=10))
    assert weights == {(i, c): Fraction(1, 2) for i in ("i1", "i2") for c in ("c1", "c2")}


def test_positional_weights_by_length_and_by_shares():
    tenths = [Fraction(n, 10) for n in range(11)]
    positions = Positions({2: (tenths[3], tenths[7])}, (tenths[5], tenths[2], tenths[3]))
    weights = by_id(run(policy_of("positional", bound=9, positions=positions), timeline("i1 c1 i2 c2 i3 i4 c3")))
    assert [weights[key] * 10 for key in sorted(weights, key=lambda key: key[::-1])] == [10, 3, 7, 5, 1, 1, 3]


def test_a_million_impressions_share_exactly_one_credit():
    impression, conversion = frames(timeline("i@0 c@2000000"))
    impressions = impression[np.zeros(10**6, dtype=int)].with_columns(timestamp=pl.Series(np.arange(10**6)))
    impressions = impressions.with_columns(id=pl.col("timestamp").cast(pl.String))
    for rule in ("uniform", "time_decay", "u_shaped"):
        (triples,) = attribute(policy_of(rule), period_of(), impressions, conversion).triples
        assert triples.credit.sum() == ONE
        assert triples.credit.min() > 0
