"""The audit of late arrivals and plan changes. Each planted bug is one that would void the guarantee unseen."""

from dataclasses import replace

import pytest

from stream_attr.audit.running import audit_running
from stream_attr.core import batch, validity
from stream_attr.core.columns import ARRIVAL, with_names
from stream_attr.ledger import accounting
from stream_attr.stepping import changes, counters, expiry, step
from tests.helpers import config_of

MOVES, CREDIT = "changes to the end, the queries and ε", "changes to the bound, the lookback and the rule"
BEHIND = "late arrivals while a shard is behind"


def audit(unit, enforcement="post", epoch="30d", **attribution):
    privacy = {"unit": unit, "enforcement": enforcement, "epoch": epoch}
    return {each.schedule: each for each in audit_running(config_of(privacy=privacy, attribution=attribution))}


@pytest.mark.parametrize(
    ("policy", "attribution", "constant"),
    [
        (("user",), {"rule": "uniform", "accept_late": "3d"}, 1),
        (("user_advertiser", "admission"), {"accept_late": "2h", "lookback": "1h"}, 1),
        (("conversion", "post", None), {"accept_late": "3d", "lookback": "none"}, 1),
        (("impression", "pre"), {"accept_late": "3d", "lookback": {"click": "7d", "view": "1d"}}, 2),
        (("impression", "post", None), {}, 2),
    ],
    ids=str,
)
def test_an_epoch_loses_all_that_it_is_charged_and_no_more(policy, attribution, constant):
    found = audit(*policy, **attribution)
    assert ("late arrivals" in found) == ("accept_late" in attribution)
    assert max(each.share_of_charge for each in found.values()) == 1
    assert found[MOVES].distance <= constant == found.get("late arrivals", found[MOVES]).distance


def test_late_impressions_move_the_refused_configuration_past_any_constant():
    late = audit("impression", accept_late="3d")["late arrivals"]
    assert late.share_of_charge is None and late.distance > 4


def accepting_late_impressions(monkeypatch):
    judge = validity.judge
    monkeypatch.setattr(validity, "judge", lambda policy: judge(replace(policy, accept_late=0)))


def filing_budgets_under_the_newest_end(monkeypatch):
    def budget_expiry(timeline, scopes):
        return expiry.budget_expiry(replace(timeline, first_end=timeline.period.end), scopes)

    monkeypatch.setattr(step, "budget_expiry", budget_expiry)


def naming_impressions_by_all_their_fields(monkeypatch):
    monkeypatch.setattr(batch, "with_names", lambda events: with_names(events.rename({ARRIVAL: "~"}, strict=False)))


def forgetting_budgets_that_expire_with_the_step(monkeypatch):
    add = counters.Counters.add

    def add_lasting(self, table, names, expiry, amounts):
        add(self, table, names, expiry, amounts * (expiry > self._done))

    monkeypatch.setattr(counters.Counters, "add", add_lasting)


def changing_the_bound_at_once(monkeypatch):
    monkeypatch.setattr(changes, "_keeping_credit_of", lambda old, new, queries: new)


def charging_the_first_epsilon(monkeypatch):
    monkeypatch.setattr(accounting, "extended", lambda old, new: [replace(old[0], end=new.end) if old else new])


@pytest.mark.parametrize(
    ("plant", "policy", "attribution", "schedule"),
    [
        (accepting_late_impressions, ("impression",), {"accept_late": "3d"}, "late arrivals"),
        (forgetting_budgets_that_expire_with_the_step, ("user",), {"accept_late": "3d"}, BEHIND),
        (forgetting_budgets_that_expire_with_the_step, ("user", "post", None), {"accept_late": "3d"}, BEHIND),
        (filing_budgets_under_the_newest_end, ("user",), {}, MOVES),
        (naming_impressions_by_all_their_fields, ("impression", "pre"), {}, MOVES),
        (changing_the_bound_at_once, ("user",), {}, CREDIT),
        (charging_the_first_epsilon, ("user",), {}, MOVES),
    ],
)
def test_planted_bugs_are_caught(monkeypatch, plant, policy, attribution, schedule):
    plant(monkeypatch)
    assert audit(*policy, **attribution)[schedule].share_of_charge > 1
