"""Estimates of the whole, on simulated audiences. The noise is real, so each limit lies far from the usual result."""

import polars as pl
import pytest

from scripts.benchmark.limits import BOUNDS, Audience, Trial, coverage, last_week, rmsre, settings, simulate
from stream_attr.release.profile import profile_rows, query_rows
from stream_attr.reports.adjust import ADJUSTED, adjust, missing


@pytest.fixture(scope="module")
def trial():
    return Trial(simulate(Audience(), 0))


def parts(config, rows):
    return query_rows(rows), profile_rows(rows), {0: config.design.describe(exact=False)}


def test_it_beats_the_best_plain_bound_and_has_no_false_trend(trial):
    rows = pl.concat(trial.judged(settings(2, 0.2)) for _ in range(10))
    assert rmsre(rows, "adjusted") < 0.7 * min(map(trial.expected_error, BOUNDS))
    assert last_week(rows, "value") < 0.65 and last_week(rows, "adjusted") == pytest.approx(1, abs=0.1)
    assert coverage(rows, "ci_low", "ci_high") < 0.5 and 0.9 < coverage(rows, "adjusted_low", "adjusted_high") < 0.995


def test_it_restores_value_past_the_cap_and_says_how_much_was_missing(trial):
    config = settings(2, 0.2, cap=50)
    rows = pl.concat(trial.judged(config) for _ in range(10)).filter(query="revenue")
    assert rows["value"].sum() < 0.5 * rows["truth"].sum()
    assert rows["adjusted"].sum() == pytest.approx(rows["truth"].sum(), rel=0.15)
    assert coverage(rows, "adjusted_low", "adjusted_high") > 0.88
    # Scaling up a value that noise made negative can take the estimate itself below the plain interval.
    assert (rows["adjusted_low"] >= rows.select("ci_low", "adjusted").min_horizontal()).all()
    count, revenue = missing(*parts(config, trial.rows(config))).to_dicts()
    assert count["caps"] == 0 and count["missing_low"] < count["missing"] < count["missing_high"]
    assert revenue["missing"] == pytest.approx(1 - rows["value"].sum() / rows["truth"].sum(), abs=0.15)


def test_sums_are_adjusted_as_their_rows_are(trial):
    config = settings(2, 0.2)
    given = parts(config, trial.rows(config))
    rows, (total,) = adjust(*given), adjust(*given, by=["query"]).to_dicts()
    assert total["adjusted"] == pytest.approx(rows["adjusted"].sum())
    assert rows["adjusted_low"].sum() < total["adjusted_low"] < total["adjusted_high"] < rows["adjusted_high"].sum()


def test_a_loss_that_the_noise_hides_is_hardly_corrected():
    rows = pl.concat(Trial(simulate(Audience(20_000, power=30), 0)).judged(settings(2, 0.2)) for _ in range(5))
    assert rows["adjusted"].sum() == pytest.approx(rows["value"].sum(), rel=0.08)


def test_rows_without_a_profile_of_their_own_bound_get_no_estimate(trial):
    plain, older, newer = settings(2), settings(2, 0.2), settings(3, 0.2)
    assert adjust(*parts(plain, trial.rows(plain)))[list(ADJUSTED)].drop_nulls().is_empty()
    rows = query_rows(trial.rows(older)).with_columns(release=0)
    profile = profile_rows(trial.rows(newer)).with_columns(release=1)
    descriptions = {number: each.design.describe(exact=False) for number, each in enumerate([older, newer])}
    assert adjust(rows, profile, descriptions)["adjusted"].is_null().all()
