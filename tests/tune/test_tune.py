import math
import re
from dataclasses import replace
from fractions import Fraction
from itertools import product

import polars as pl
import pytest

import stream_attr
from scripts.benchmark import accuracy
from scripts.benchmark.logs import write_log
from stream_attr.tune.optimise import Tuner

KEYS = {"by": ["publisher_id"], "keys": {"publisher_id": [f"pub{n}" for n in range(12)]}}
QUERIES = [
    {"name": "count", **KEYS},
    {"name": "users", "metric": "users", **KEYS},
    {"name": "value", "metric": "value", "value_cap": 900, **KEYS},
]


@pytest.mark.parametrize("market", accuracy.MARKETS)
def test_tuned_on_one_period_it_is_near_the_best_on_the_next_and_beats_fixed_choices(market):
    config = accuracy.settings()
    periods = (accuracy.one_period(accuracy.MARKETS[market], config, seed) for seed in (0, 1))
    for result in accuracy.compare(*periods, [1, 16]).values():
        assert result.hindsight <= result.tuned <= 1.05 * result.hindsight
        assert result.tuned < min(result.fixed.values())


def test_no_setting_on_a_grid_is_better():
    config = accuracy.settings()
    tuner, (count, value) = Tuner(accuracy.one_period(accuracy.MARKETS["travel"], config, 0)), config.queries
    best = tuner.best(config.policy, Fraction(4))
    for bound, cap, share in product([2, 4, 6, 9], [8, 16, 32], [Fraction(1, 2), 1]):
        queries = [count, replace(value, value_cap=Fraction(cap), share=share)]
        assert best.error.rmsre <= tuner.evaluate(replace(config.policy, bound=bound), queries, Fraction(4)).error.rmsre


def measured_error(path, logs):
    """From the definition, through replay alone."""

    def values(**environment):
        return stream_attr.replay(stream_attr.load_config(path, environment=environment), **logs, exact=True).rows

    config = stream_attr.load_config(path)
    scales = {each.query.name: each.noise_scale for each in config.calibrations()}
    truths = values(STREAM_ATTR_PRIVACY__UNIT="conversion", STREAM_ATTR_QUERY__2__VALUE_CAP="1e12")
    value_tau = 5 * pl.read_csv(logs["conversions"])["value"].median()
    errors = [
        ((row.value - truth.value) ** 2 + 2 * scales[row.query] ** 2)
        / max(value_tau if row.query == "value" else 5, truth.value) ** 2
        for row, truth in zip(values(), truths, strict=True)
    ]
    return math.sqrt(sum(errors) / len(errors))


def test_the_command_writes_a_better_configuration_and_states_its_error(project):
    write_log(project.folder, 60_000, "plain")
    project.configure(
        attribution={"rule": "uniform"},
        privacy={"bound": 9},
        release={"window": "20d", "end": "2026-03-02"},
        query=QUERIES,
    )
    project.write("shop.toml", "# Keep this.\n" + project.config.read_text())
    logs, tuned = (
        {"impressions": project.impressions, "conversions": project.conversions},
        project.write("elsewhere/tuned.toml", ""),
    )
    printed = project.run(
        "tune", *(word for kind, path in logs.items() for word in (f"--{kind}", path)), "--out", tuned
    ).out
    before, after = (float(error) / 100 for error in re.findall(r"([\d.]+)% with bound", printed))
    assert before == pytest.approx(measured_error(project.config, logs), rel=0.03)
    assert after == pytest.approx(measured_error(tuned, logs), rel=0.03) and after < before / 2
    assert "NOT private" in printed and "user_publisher_advertiser" in printed and "# Keep this." in tuned.read_text()
    old, new = stream_attr.load_config(project.config), stream_attr.load_config(tuned)
    assert (new.epsilon, new.ledger, replace(new.policy, bound=9)) == (old.epsilon, old.ledger, old.policy)
    assert not (project.folder / "ledger.db").exists()


def test_a_log_from_another_period_and_undeclared_keys(project):
    write_log(project.folder, 60_000, "plain")
    queries = [{key: value for key, value in query.items() if key != "keys"} for query in QUERIES]
    project.configure(
        release={"window": "1mo", "start": "2027-01-01", "end": None}, privacy={"delta": 1e-6}, query=queries
    )
    tuned = project.folder / "tuned.toml"
    printed = project.run(
        "tune", "--impressions", project.impressions, "--conversions", project.conversions, "--out", tuned
    ).out
    assert "On 2026-01-01T00:00:00Z to 2026-04-01" in printed
    assert stream_attr.load_config(tuned).period == stream_attr.load_config(project.config).period
