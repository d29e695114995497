import math
from decimal import Decimal
from fractions import Fraction

import polars as pl
import pytest

from stream_attr.core.policy import ONE
from stream_attr.errors import ConfigError
from stream_attr.release.rows import private_rows
from stream_attr.release.totals import TOTALS
from tests.helpers import config_of
from tests.release.test_noise import tolerance

UNDECLARED = {"name": "count", "by": ["publisher_id"]}


def published(config, counts):
    cells = [(0, 0, f'{{"publisher_id": "{n}"}}', int(count * ONE), int(count * ONE)) for n, count in enumerate(counts)]
    return private_rows(
        config.calibrations(), config.period, range(1), pl.DataFrame(cells, schema=TOTALS, orient="row")
    )


def test_undeclared_keys_need_delta():
    with pytest.raises(ConfigError, match=r"declares no keys for publisher_id.*privacy\.delta"):
        config_of(query=[UNDECLARED]).calibrations()


@pytest.mark.parametrize("delta", [1e-12, 1e-6, 0.01])
def test_the_threshold_is_the_least_that_meets_delta(delta):
    queries = [UNDECLARED, UNDECLARED | {"name": "value", "metric": "value", "value_cap": 10}]
    count, value = config_of(privacy={"delta": delta, "unit": "impression"}, query=queries).calibrations()
    assert (count.noise_scale, value.noise_scale, value.selection.scale / ONE) == (8, 160, 16)
    for selection in (count.selection, value.selection):
        ratio = (-1 / Decimal(selection.scale)).exp()
        failure = 4 * ratio ** (selection.threshold - 5 * ONE) / (1 + ratio)
        assert 0.999 * delta / 2 < failure <= Decimal(str(delta)) / 2
        assert selection.delta == Fraction(str(delta)) / 2


def test_slivers_of_credit_bring_in_keys_only_in_proportion():
    config = config_of(privacy={"delta": 0.5, "epsilon": 0.01, "bound": 1}, query=[UNDECLARED])
    (calibration,) = config.calibrations()
    for count in (0.1, 1):
        passing = math.exp(-(calibration.selection.threshold / ONE - count) / calibration.noise_scale) / 2
        assert published(config, [count] * 30_000).height / 30_000 == pytest.approx(
            count * passing, abs=tolerance(30_000)
        )


def test_large_keys_pass_and_come_in_the_order_of_their_names():
    rows = published(config_of(privacy={"delta": 1e-12}, query=[UNDECLARED]), [1, 500, 900, 2, 700])
    assert rows["key"].to_list() == [f'{{"publisher_id": "{n}"}}' for n in (1, 2, 4)]
