import json
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from stream_attr.audit import attack, constructions
from stream_attr.audit.attack import run_audit
from stream_attr.audit.logs import Event, LogFactory
from stream_attr.audit.reader import ReaderFindings
from stream_attr.audit.releases import audit_release
from stream_attr.core import budgets, calendar, validity
from stream_attr.release import direct, noise
from tests.helpers import config_of

BY_TYPE = {"click": "7d", "view": "1d"}


def audit(rule, unit, enforcement="post", lookback="30d", bound=2, **attribution):
    weights = {"first": 0.3, "middle": 0.4, "last": 0.3}
    settings = {"rule": rule, "lookback": lookback, "weights": weights, **attribution}
    config = config_of(attribution=settings, privacy={"unit": unit, "enforcement": enforcement, "bound": bound})
    # Noise has no seed. With this many trials the weakest bound on ε is near 0.45, dozens of deviations above 0.
    # The files do not depend on the policy, and the tests of the command read them.
    with patch.object(attack, "audit_reader", return_value=ReaderFindings()):
        return run_audit(config, 2, 30_000)


@pytest.mark.parametrize(
    ("policy", "constant"),
    [
        (("uniform", "user"), 1),
        (("time_decay", "user_advertiser", "pre"), 1),
        (("u_shaped", "conversion"), 1),
        (("last_touch", "impression"), 2),
        (("first_touch", "impression", "post", "none"), 2),
        (("first_touch", "impression"), 3),
        (("first_touch", "impression", "post", "1s", 500), 3),
        (("first_touch", "user_publisher_advertiser", "post", "none"), 2),
        (("last_touch", "impression", "pre"), 2),
        (("priority", "user_publisher", "pre", BY_TYPE), 2),
        (("first_touch", "user_publisher_advertiser", "pre"), 2),
    ],
    ids=str,
)
def test_tight_constants_are_reached_and_not_passed(policy, constant):
    found = audit(*policy)
    assert (found.claimed, found.observed, found.example_distance, found.violations) == (
        constant,
        constant,
        constant,
        [],
    )
    assert 0 < found.release.epsilon_lower_bound <= 1


@pytest.mark.parametrize(
    "policy",
    [
        *((rule, "user_publisher") for rule in ("last_touch", "first_touch", "uniform")),
        *(
            (rule, "impression", "post", "none")
            for rule in ("uniform", "time_decay", "u_shaped", "positional", "priority")
        ),
        *((rule, "user_publisher_advertiser") for rule in ("last_touch", "first_touch", "u_shaped")),
        ("u_shaped", "impression", "post", "30d", 1),
        ("first_touch", "impression", "post", BY_TYPE),
        ("last_touch", "impression", "admission"),
    ],
    ids=str,
)
def test_refused_configurations_grow_past_four(policy):
    found = audit(*policy)
    assert found.claimed is None and found.refusal
    assert found.growth[0][1] < found.growth[-1][1] > 4
    assert "removed" in found.example


def test_the_search_finds_a_constant_without_its_construction(monkeypatch):
    monkeypatch.setattr(constructions, "_expiries", lambda stage, size: ())
    monkeypatch.setattr(constructions, "_dilutions", lambda stage, size: ())
    monkeypatch.setattr(attack, "_ROUNDS_PER_SCENARIO", 31)
    monkeypatch.setattr(attack, "_FILES_PER_ROUND", 0)
    monkeypatch.setattr(attack, "audit_running", lambda config: [])
    config = config_of(attribution={"rule": "first_touch"}, privacy={"unit": "impression", "bound": 1})
    assert [run_audit(config, rounds, 10).observed for rounds in (1, 30)] == [2, 3]


def plant_the_papers_constant(monkeypatch):
    monkeypatch.setattr(validity, "judge", lambda policy: 1)


def plant_half_the_noise(monkeypatch):
    draw = noise.discrete_laplace
    monkeypatch.setattr(noise, "discrete_laplace", lambda scale, count: draw(scale // 2, count))


def plant_a_budget_that_is_forgotten(monkeypatch):
    monkeypatch.setattr(budgets.Budgets, "charge", lambda *_: None)


def plant_a_budget_that_resets_each_window(monkeypatch):
    monkeypatch.setattr(
        calendar.Period, "epoch_numbers", lambda self, instants: np.asarray(self.windows.numbers(instants))
    )


def plant_rows_from_the_data(monkeypatch):
    cells = direct._cells
    monkeypatch.setattr(direct, "_cells", lambda query, *others: cells(replace(query, keys={}), *others))


@pytest.mark.parametrize(
    ("plant", "finding"),
    [
        (plant_the_papers_constant, "move 2 times the bound"),
        (plant_half_the_noise, "leaks at least"),
        (plant_a_budget_that_is_forgotten, "times the bound"),
        (plant_a_budget_that_resets_each_window, "times the bound"),
        (plant_rows_from_the_data, "leaks at least"),
    ],
)
def test_planted_bugs_are_caught(project, monkeypatch, plant, finding):
    project.configure(privacy={"unit": "impression", "enforcement": "pre"})
    plant(monkeypatch)
    ran = project.run("audit", "--json", "--rounds", 1, "--trials", 100_000, status=1)
    violations = "; ".join(json.loads(ran.out)["violations"])
    assert finding in violations and "does not hold" in ran.err
    assert ("noise is only 0." in violations) or plant is not plant_half_the_noise


@pytest.mark.parametrize("epsilon", [1, 10**6])
def test_too_little_noise_is_told_from_the_rounding_of_published_values(monkeypatch, epsilon):
    factory = LogFactory(config_of(privacy={"bound": 1, "epsilon": epsilon}))
    log = Event(factory.config.period.start, 0), Event(factory.config.period.start + 1)
    assert not audit_release(factory, [log], 20_000).too_little_noise
    plant_half_the_noise(monkeypatch)
    assert audit_release(factory, [log], 20_000).too_little_noise


def test_the_command_on_a_rich_configuration(project):
    queries = [
        {
            "name": "users",
            "metric": "users",
            "by": ["impression.country"],
            "keys": {"impression.country": ["DE", "FR"]},
        },
        {
            "name": "value",
            "metric": "value",
            "value_cap": 9,
            "by": ["conversion.sku"],
            "where": {"conversion.type": "purchase"},
        },
    ]
    project.configure(privacy={"epoch": "2d", "delta": 1e-6, "enforcement": "admission"}, query=queries)
    found = json.loads(project.run("audit", "--json", "--rounds", 3).out)
    assert (found["claimed"], found["observed"]) == (1, 1) and found["epsilon_lower_bound"] > 0
    assert "no proof" in project.run("audit", "--rounds", 1).out
    project.configure(privacy={"unit": "user_publisher", "enforcement": "post"})
    assert "The distance grows" in project.run("audit", "--rounds", 1).out
