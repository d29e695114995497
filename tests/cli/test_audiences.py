"""Audiences and studies, as the commands present them."""

import json

import pytest

REACH = {"name": "reach", "metric": "reach", "bound": 1}
STUDY = {"name": "study", "metric": "lift", "bound": 1}
HOLDOUT = {"holdout": {"publisher_id": "video"}, "holdout_share": 0.5}


@pytest.mark.parametrize("command", [["replay"], ["advance", "--until", "2026-01-03"]])
def test_a_job_of_audiences_needs_no_conversions(project, command):
    project.configure(query=[REACH])
    said = project.run(*command, "--impressions", project.impressions, "--exact", "--out", project.out).err
    assert [row["value"] for row in project.rows[:2]] == [1, 1] and "Nothing was attributed" not in said
    assert "Give --impressions" in project.run(*command, "--out", project.out, status=1).err


@pytest.mark.parametrize("command", [["replay"], ["advance", "--until", "2026-01-03"]])
def test_a_study_needs_conversions_and_counts_people_in_both_arms(project, command):
    project.configure(query=[STUDY], attribution=HOLDOUT)
    flags = ["--impressions", project.impressions, "--dry-run"]
    assert "Give both" in project.run(*command, *flags, status=1).err
    assert "1 people were in both arms" in project.run(*command, *flags, "--conversions", project.conversions).err


def test_check_says_what_lift_a_study_could_detect(project):
    project.configure(query=[STUDY], attribution=HOLDOUT)
    ran = project.run("check", "--people", 200_000, "--base-rate", 0.02, "--json")
    # Without noise, two arms of 100,000 need 2.8 standard errors: 2.8 × √(2 × 0.0204 / 100,000) / 0.02.
    assert json.loads(ran.out)["queries"][0]["detectable_lift"] == pytest.approx(0.089, abs=0.003)
    assert "at random" in ran.err
    assert "too small" in project.run("check", "--people", 10, "--base-rate", 0.02).out
    assert "--base-rate" in project.run("check", "--people", 10, status=1).err


def test_the_terminal_shows_rows_that_an_earlier_plan_released(project):
    project.configure(query=[STUDY, REACH], attribution=HOLDOUT, privacy={"epoch": "2d"}, release={"window": "1h"})
    logs = ["--impressions", project.impressions, "--conversions", project.conversions, "--out", project.out]
    assert "What the ads added" in project.run("advance", *logs, "--until", "2026-01-03").out
    project.configure(query=[{"name": "count"}])
    shown = project.run("advance", *logs, "--until", "2026-01-03").out
    assert "reach" in shown and "study" not in shown
