"""The audit of nightly runs. Each planted bug but the last two was once in the product."""

from dataclasses import replace
from functools import cache
from random import Random

import numpy as np
import polars as pl
import pytest

from stream_attr.audit.nights.checks import faults
from stream_attr.audit.nights.scenarios import random_scenario
from stream_attr.audit.nights.search import NIGHTS
from stream_attr.ledger.ledger import Ledger
from stream_attr.nightly import intake, known_files, night, recovery, stops
from stream_attr.runs.recognition import FILE, once_across_files, unmatched
from tests.helpers import config_of


@cache
def config(unit):
    return config_of(privacy={"unit": unit, "epoch": "30d"})


def found(unit, seed, check=None):
    return list(faults(config(unit), random_scenario(config(unit).policy, seed, NIGHTS), check))


def healing(cause):
    def plant(monkeypatch):
        stored = stops.stored_stop
        monkeypatch.setattr(
            stops, "stored_stop", lambda *where: None if (stop := stored(*where)) and stop.cause == cause else stop
        )

    return plant


def matching_amounts_under_one_reading(monkeypatch):
    monkeypatch.setattr(intake.NightlyIntake, "_unvalued", lambda self, stored: None)


def skipping_files_whose_amounts_read_otherwise(monkeypatch):
    def reading_of(timeline, **how):
        summed = any(query.metric.sums_values for query in timeline.latest.queries)
        return known_files.reading_of(timeline, **how)._replace(fields=f"{dict(timeline.columns)} {summed}")

    matching_amounts_under_one_reading(monkeypatch)
    monkeypatch.setattr(night, "reading_of", reading_of)


def matching_all_files_as_one(monkeypatch):
    def pooled(events, known, unvalued=None):
        if FILE not in events:
            return unmatched(events, known, unvalued)
        distinct, left = once_across_files(events), np.zeros(events.height, dtype=np.bool_)
        left[distinct] = unmatched(events.filter(distinct).drop(FILE), known, unvalued)
        return left

    monkeypatch.setattr(intake, "unmatched", pooled)


def rebuilding_without_the_budgets(monkeypatch):
    rebuild = recovery.rebuild
    monkeypatch.setattr(recovery, "rebuild", lambda *what, **how: replace(rebuild(*what, **how), counters=None))


def drawing_noise_at_each_reading(monkeypatch):
    rows, pick = Ledger.rows, Random(0)

    def redrawn(ledger, releases):
        return [each.with_columns(pl.col("value") + pick.random() / 100) for each in rows(ledger, releases)]

    monkeypatch.setattr(Ledger, "rows", redrawn)


# Each seed is the first whose scenario shows the bug. If `scenarios.py` changes, count up from 0 again.
@pytest.mark.parametrize(
    ("plant", "unit", "seed", "check"),
    [
        (healing("empty"), "user", 8, "stops"),
        (healing("rejected"), "user", 22, "stops"),
        (skipping_files_whose_amounts_read_otherwise, "user", 6, "other users"),
        (matching_all_files_as_one, "user", 2, "touches"),
        (matching_amounts_under_one_reading, "conversion", 1, "doubled rows"),
        (rebuilding_without_the_budgets, "user", 5, "bound"),
    ],
)
def test_a_planted_bug_is_caught_in_a_scenario_that_the_product_passes(monkeypatch, plant, unit, seed, check):
    assert found(unit, seed, check) == []
    plant(monkeypatch)
    assert {fault.check for fault in found(unit, seed, check)} == {check}


def test_the_command_prints_a_short_scenario_for_a_fault(project, monkeypatch):
    drawing_noise_at_each_reading(monkeypatch)
    ran = project.run("audit", "--rounds", 4, "--trials", 10, status=1)
    assert "in nightly runs, day 1 is released twice, with other noise" in ran.err
    assert ran.out.count("`advance` runs to the end of day 1") == 2 and "Night 3" not in ran.out
    assert 0 < ran.out.count(" gets ") <= 3
