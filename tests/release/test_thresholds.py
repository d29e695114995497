import math
from decimal import Decimal
from fractions import Fraction

import polars as pl
import pytest

from stream_attr.core.policy import ONE
from stream_attr.errors import ConfigError
from stream_attr.release.totals import TOTALS
from stream_attr.reports.rollup import roll_up
from tests.helpers import config_of
from tests.release.test_noise import tolerance

UNDECLARED = {"name": "count", "by": ["publisher_id"]}


def published(config, counts):
    cells = [(0, 0, f'{{"publisher_id": "{n}"}}', int(count * ONE), int(count * ONE)) for n, count in enumerate(counts)]
    return config.design.draw(range(1), pl.DataFrame(cells, schema=TOTALS, orient="row"), exact=False)


def test_undeclared_keys_need_delta():
    with pytest.raises(ConfigError, match=r"declares no keys for publisher_id.*privacy\.delta"):
        config_of(query=[UNDECLARED]).calibrations()


@pytest.mark.parametrize("delta", [1e-12, 1e-6, 0.01])
def test_the_threshold_is_the_least_that_meets_delta(delta):
    queries = [UNDECLARED, UNDECLARED | {"name": "value", "metric": "value", "value_cap": 10}]
    count, value = config_of(privacy={"delta": delta, "unit": "impression"}, query=queries).calibrations()
    assert (count.noise_scale, value.noise_scale, value.threshold.scale / ONE) == (8, 160, 16)
    for threshold in (count.threshold, value.threshold):
        ratio = (-1 / Decimal(threshold.scale)).exp()
        failure = 4 * ratio ** (threshold.least_count - 5 * ONE) / (1 + ratio)
        assert 0.999 * delta / 2 < failure <= Decimal(str(delta)) / 2
        assert threshold.delta == Fraction(str(delta)) / 2


def test_slivers_of_credit_bring_in_keys_only_in_proportion():
    config = config_of(privacy={"delta": 0.5, "epsilon": 0.01, "bound": 1}, query=[UNDECLARED])
    (calibration,) = config.calibrations()
    for count in (0.1, 1):
        passing = math.exp(-(calibration.threshold.least_count / ONE - count) / calibration.noise_scale) / 2
        assert published(config, [count] * 30_000).height / 30_000 == pytest.approx(
            count * passing, abs=tolerance(30_000)
        )


def test_large_keys_pass_and_come_in_the_order_of_their_names():
    rows = published(config_of(privacy={"delta": 1e-12}, query=[UNDECLARED]), [1, 500, 900, 2, 700])
    assert rows["key"].to_list() == [f'{{"publisher_id": "{n}"}}' for n in (1, 2, 4)]


@pytest.mark.parametrize("shortfall", [3, 0, -1, -3, -10])
def test_intervals_hold_among_the_keys_that_pass(shortfall):
    config = config_of(privacy={"delta": 1e-6, "bound": 1}, query=[UNDECLARED])
    truth = round(config.calibrations()[0].threshold.least_count / ONE) - shortfall
    rows = published(config, [truth] * (200_000 if shortfall > 0 else 20_000))
    held = ((rows["ci_low"] <= truth) & (rows["ci_high"] >= truth)).mean()
    # At least 3,000 pass, so this is five deviations or more below 95%.
    assert 0.93 < held < 0.99
    (total,) = roll_up(rows, ["keys"], {0: config.design.describe(exact=False)}).iter_rows(named=True)
    assert total["leaves_out_keys"] and total["ci_low"] < truth * rows.height


def test_a_delta_that_protects_nobody_is_warned_of(project):
    project.configure(privacy={"delta": 0.01}, query=[UNDECLARED])
    ran = project.run("check")
    assert all("protect nobody" in " ".join(text.split()) for text in (ran.out, ran.err))
    project.configure(privacy={"delta": 1e-7})
    assert "Warning" not in "".join(project.run("check")[1:])
