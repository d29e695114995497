"""The audit of impressions, reach, lift and data-driven credit, with faults planted in each."""

import json

import numpy as np
import pytest

from stream_attr.audit import attack, running
from stream_attr.audit.budgets import MOVED
from stream_attr.audit.kinds import audit_queries, greedy_logs
from stream_attr.audit.logs import LogFactory
from stream_attr.audit.nights.checks import faults
from stream_attr.audit.nights.scenarios import random_scenario
from stream_attr.release import cost
from stream_attr.release.audience import Audience
from stream_attr.release.metric import CREDIT_BUDGET
from stream_attr.release.metrics.data_driven import DataDriven
from stream_attr.release.metrics.lift import Lift, _LiftSums
from stream_attr.release.metrics.reach import Reach
from stream_attr.stepping import changes
from tests.helpers import config_of

KEYS = {"by": ["impression.campaign"], "keys": {"impression.campaign": list("abcdef")}}
QUERIES = {
    "impressions": {"bound": 4},
    "reach": {"bound": 2, "at_least": [1, 3]},
    "lift": {"bound": 2, "value_cap": 50},
    "data_driven": {"last_n": 3},
}
SHUFFLED = "each kind of query moved, removed and put back"


def config(*metrics, **attribution):
    return config_of(
        attribution={"holdout": {"arm": "control"}, **attribution},
        privacy={"unit": "user", "epoch": "30d"},
        query=[{"name": each, "metric": each, **KEYS, **QUERIES[each]} for each in metrics],
    )


def at_once(*metrics):
    factory = LogFactory(config(*metrics))
    return dict(audit_queries(factory, list(greedy_logs(factory, 20))))


@pytest.fixture
def in_steps(monkeypatch):
    """Leaves out the schedules of credit, which have tests of their own."""
    monkeypatch.setattr(running, "schedules", lambda factory: ())
    return lambda attacked: {each.schedule: each.share_of_charge for each in running.audit_running(attacked)}


def test_each_kind_loses_all_its_epsilon_and_no_more(in_steps):
    assert at_once(*QUERIES) == dict.fromkeys(QUERIES, 1)
    assert list(in_steps(config(*QUERIES, accept_late="3d")).values()) == [1, 1, 1]


def enforcing_no_bound(monkeypatch):
    monkeypatch.setattr(Audience, "spend", lambda self, rows, bound: np.ones(len(rows), dtype=np.bool_))


def forgetting_the_levels(monkeypatch):
    monkeypatch.setattr(Reach, "budgets", lambda self, query, policy: {query.own_budget: self.bound})


def forgetting_the_last_step(monkeypatch):
    monkeypatch.setattr(DataDriven, "sensitivities", lambda self, query: (self.last_n,))


def halving_the_grid(monkeypatch):
    monkeypatch.setattr(Lift, "sensitivities", lambda self, query: (query.value_grid // 2,))


def leaving_outcomes_unclipped(monkeypatch):
    cells = _LiftSums._cells
    monkeypatch.setattr(_LiftSums, "_cells", lambda self, outcomes, parts: cells(self, outcomes * 5 // 4, parts))


@pytest.mark.parametrize(
    ("plant", "metric"),
    [
        *((enforcing_no_bound, metric) for metric in ("impressions", "reach", "lift")),
        (forgetting_the_levels, "reach"),
        (forgetting_the_last_step, "data_driven"),
        (halving_the_grid, "lift"),
        (leaving_outcomes_unclipped, "lift"),
    ],
)
def test_planted_bugs_are_caught_at_once(monkeypatch, plant, metric):
    plant(monkeypatch)
    assert at_once(metric)[metric] > 1


def forgetting_what_was_spent(monkeypatch):
    carry = Audience.carry
    monkeypatch.setattr(
        Audience, "carry", lambda self, rows, part, *rest, **how: part == "spent" or carry(self, rows, part, *rest)
    )


def moving_epsilon_in_mid_epoch(monkeypatch):
    monkeypatch.setattr(changes, "covered", lambda designs: True)


@pytest.mark.parametrize(
    ("plant", "schedule"), [(forgetting_what_was_spent, SHUFFLED), (moving_epsilon_in_mid_epoch, MOVED)]
)
def test_planted_bugs_are_caught_in_steps(monkeypatch, in_steps, plant, schedule):
    plant(monkeypatch)
    assert in_steps(config("reach"))[schedule] > 1


def test_a_profile_that_is_counted_with_the_credit_is_caught(monkeypatch, in_steps):
    monkeypatch.setattr(cost, "_PROFILE_BUDGET", CREDIT_BUDGET)
    queries = [{"name": "seen", "metric": "impressions", "bound": 1}]
    attacked = config_of(privacy={"epoch": "30d", "profile_share": 0.5}, query=queries)
    assert in_steps(attacked)[f"{MOVED}, with the profile"] > 1


def test_a_budget_that_refills_is_caught_over_nights(monkeypatch):
    forgetting_what_was_spent(monkeypatch)
    attacked = config("impressions")
    found = next(faults(attacked, random_scenario(attacked.policy, 0, 3), "bound"))
    assert "to impressions in one epoch, where its bound allows 1" in found.description


def test_the_command_on_a_job_of_only_audiences(project, monkeypatch):
    monkeypatch.setattr(running, "schedules", lambda factory: ())
    monkeypatch.setattr(attack, "_RELEASE_CANDIDATES", 2)
    queries = [
        {"name": "seen", "metric": "reach", "bound": 500, "by": ["impression.campaign"]},
        {"name": "study", "metric": "lift", "bound": 1},
    ]
    privacy = {"delta": 1e-7}
    project.configure(attribution={"holdout": {"arm": "*"}}, privacy=privacy, query=queries)
    found = json.loads(project.run("audit", "--json", "--rounds", 1, "--trials", 200).out)
    assert found["violations"] == [] and list(found["queries"].values()) == [1, 1]
