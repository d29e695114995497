"""The lift estimate and the Markov fit, from basis rows that the real metrics make of simulated totals."""

import json
import random
from collections import Counter
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

from stream_attr.release.basis import basis_rows
from stream_attr.release.estimates.lift import detectable_lift, estimate_lift
from stream_attr.release.estimates.markov import fit_paths, fit_tables, removal_shares
from stream_attr.release.totals import merge
from tests.helpers import config_of
from tests.release.audience_reference import markov_credit

STUDIES, PEOPLE, CAP = 4000, 4000, 100.0


def study_rows(cells, scale, parts):
    """`cells` has an axis each for the studies, the arms and the parts."""
    keys = [json.dumps({"arm": arm, "part": part}) for arm in ("test", "control") for part in parts]
    studies = np.repeat(np.arange(len(cells)), len(keys))
    return pl.DataFrame(
        {"study": studies, "key": keys * len(cells), "value": cells.ravel(), "noise_scale": scale * 1.0}
    )


def simulate(seed, rate, lift, share, *, capped, people=PEOPLE, studies=STUDIES):
    """The estimates without noise and at ε = 1, each with the `truth` that it aims at."""
    pick, parts = np.random.default_rng(seed), ("low", "middle", "high") if capped else ("low", "high")
    withheld = pick.binomial(people, share, studies)
    sizes = np.stack([people - withheld, withheld], axis=1)
    converters = pick.binomial(sizes, [rate * (1 + lift), rate])
    owner = np.repeat(np.arange(converters.size), converters.ravel())
    t = pick.beta(2, 2, len(owner)) if capped else np.ones(len(owner))
    middle, high = (np.bincount(owner, each, converters.size).reshape(-1, 2) for each in (2 * t * (1 - t), t**2))
    named = {"low": sizes - middle - high, "middle": middle, "high": high}
    cells = np.stack([named[part] for part in parts], axis=2)
    truth = pl.Series("truth", sizes[:, 0] * rate * lift * (CAP / 2 if capped else 1))
    bases = study_rows(cells, 0, parts), study_rows(cells + pick.laplace(size=cells.shape), 1, parts)
    return [estimate_lift(each, ["study"], CAP if capped else None, share).with_columns(truth) for each in bases]


@pytest.mark.parametrize("capped", [False, True])
@pytest.mark.parametrize("lift", [0, 0.4])
@pytest.mark.parametrize(("rate", "share"), [(0.05, 0.5), (0.05, 0.2), (0.2, 0.1)])
def test_intervals_cover_the_true_lift_and_noise_widens_them_little(rate, share, lift, capped):
    """4,000 studies measure a coverage to within 0.35 points, so the limits are over four deviations away."""
    exact, noisy = simulate(1, rate, lift, share, capped=capped)
    for estimates in (exact, noisy):
        covered = estimates.select(
            added=pl.col("truth").is_between("ci_low", "ci_high").mean(),
            relative=pl.lit(lift).is_between("relative_low", "relative_high").mean(),
        )
        assert all(0.93 <= each <= 0.97 for each in covered.row(0)), covered
        assert estimates["imbalanced"].mean() < 0.004
    widths = [(each["ci_high"] - each["ci_low"]).mean() for each in (exact, noisy)]
    assert 1 < widths[1] / widths[0] <= 1.2


@pytest.mark.parametrize(("rate", "share"), [(0.05, 0.5), (0.2, 0.1)])
def test_the_detectable_lift_is_found_four_times_in_five(rate, share):
    lift = detectable_lift(PEOPLE, rate, share, 1.0, capped=False)
    _, noisy = simulate(2, rate, lift, share, capped=False)
    assert (noisy["verdict"] == "increase").mean() == pytest.approx(0.8, abs=0.03)
    assert detectable_lift(PEOPLE, rate, share, 10.0, capped=False) > lift
    assert detectable_lift(20, rate, share, 1.0, capped=False) is None


def test_a_small_study_gives_no_verdict():
    for estimates in simulate(3, 0.02, 1, 0.5, capped=False, people=200, studies=500):
        assert set(estimates["verdict"]) == {"too small"}


def one_study(test, control, scale=0, share=None):
    rows = study_rows(np.array([[test, control]], dtype=float), scale, ("low", "high"))
    return estimate_lift(rows, [], None, share).row(0, named=True)


def test_a_study_by_hand():
    found = one_study([7200, 800], [1900, 100], share=0.2)
    margin = 1.959964 * 8000 * (0.1 * 0.9 / 7999 + 0.05 * 0.95 / 1999) ** 0.5
    assert [found[name] for name in ("value", "ci_high", "relative")] == pytest.approx([400, 400 + margin, 1])
    assert (found["key"], found["verdict"], found["imbalanced"]) == ("{}", "increase", False)
    assert one_study([1900, 100], [7200, 800])["verdict"] == "decrease"
    assert one_study([7200, 800], [1900, 100], share=0.25)["imbalanced"]


@pytest.mark.parametrize(("control", "scale"), [([0, 0], 0), ([2.5, 1.5], 1), ([-3, 1], 1)])
def test_an_empty_arm_gives_no_number(control, scale):
    found = one_study([900, 100], control, scale)
    assert found["verdict"] == "empty arm"
    assert {found[name] for name in ("value", "ci_low", "ci_high", "relative", "relative_high")} == {None}


def test_a_control_group_without_conversions_gives_no_relative_lift():
    found = one_study([900, 100], [1000, 0])
    assert (found["value"], found["relative"], found["relative_low"]) == (100, None, None)


@pytest.mark.parametrize("cap", [{}, {"value_cap": 50}])
def test_a_studys_rows_have_intervals_for_their_own_noise(cap):
    """Each of the two totals has 4,000 rows, so a right interval fails this once in ten million runs."""
    keys = {"by": ["advertiser_id"], "keys": {"advertiser_id": ['a "b", "arm": "c"', *range(1999)]}}
    query = {"name": "study", "metric": "lift", "bound": 2, **keys, **cap}
    design = config_of(attribution={"holdout": {"arm": "control"}}, query=[query]).design
    rows = design.draw(range(3), merge([]), exact=False)
    for total in ("users", "outcome"):
        own = rows.filter(pl.col("key").str.ends_with(f'"total": "{total}"}}'))
        assert own.height == 4000 and ((own["ci_low"] < 0) & (own["ci_high"] > 0)).mean() == pytest.approx(
            0.95, abs=0.02
        )
        assert own["value"].std() == pytest.approx(own["noise_scale"][0] * 2**0.5, rel=0.12)
    studies = estimate_lift(basis_rows(rows), ["query"], cap.get("value_cap"), None)
    assert json.loads(studies["key"][0]) == {"advertiser_id": 'a "b", "arm": "c"'}
    assert studies["test_outcome"].to_list() == pytest.approx(rows["value"][1:8000:4].to_list(), abs=1e-4)


CHANNELS = ["news", 'say "part": "next"', "mail", "search", None]


def random_paths(seed, count):
    pick = random.Random(seed)
    return [pick.choices(CHANNELS, [8, 5, 3, 2, 1], k=pick.randint(1, 5)) for _ in range(count)]


def step_rows(paths, window=0):
    steps = Counter((one, "next", other) for path in paths for one, other in pairwise(path))
    steps.update(step for path in paths for step in ((path[0], "first", None), (path[-1], "last", None)))
    cells = [(one, "next", other) for one in CHANNELS for other in CHANNELS]
    cells += [(one, part, None) for one in CHANNELS for part in ("first", "last")]
    keys = [json.dumps({"advertiser_id": "a", "publisher_id": a, "part": b, "next": c}) for a, b, c in cells]
    values = [float(steps[cell]) for cell in cells]
    return pl.DataFrame({"window": window, "key": keys, "value": values, "noise_scale": 0.0})


def by_channel(rows):
    return {json.loads(key)["publisher_id"]: value for key, value in rows["key", "value"].rows() if value}


def test_a_sum_over_windows_is_the_fit_of_all_their_paths():
    days = [random_paths(seed, count) for seed, count in enumerate([3, 40, 0, 500])]
    basis = pl.concat(step_rows(paths, window) for window, paths in enumerate(days))
    apart = fit_paths(basis, ["window"]).partition_by("window", as_dict=True)
    assert {window: by_channel(rows) for (window,), rows in apart.items()} == {
        window: pytest.approx(markov_credit(paths)) for window, paths in enumerate(days) if paths
    }
    together = fit_paths(basis, [])
    assert by_channel(together) == pytest.approx(markov_credit([path for paths in days for path in paths]))
    assert together["value"].equals(together["ci_low"]) and together["value"].equals(together["ci_high"])


@pytest.mark.parametrize("count", [600, 6000])
def test_a_channels_interval_covers_its_exact_credit(count):
    """With L = 8 at ε = 1. The smaller table has many cells that are mostly noise."""
    paths, trials = random_paths(5, count), 300
    basis = pl.DataFrame({"trial": range(trials)}).join(step_rows(paths), how="cross", maintain_order="left_right")
    noise = np.random.default_rng(6).laplace(scale=9, size=basis.height)
    fitted = fit_paths(basis.with_columns(pl.col("value") + noise, noise_scale=9.0), ["trial"])
    truth = pl.Series([markov_credit(paths)[each] for each in CHANNELS] * trials)
    covered = fitted.select(pl.lit(truth).is_between("ci_low", "ci_high")).to_numpy().reshape(trials, -1).mean(axis=0)
    assert 0.93 <= covered.mean() <= 0.98 and covered.min() >= 0.88, covered


def table_of(weights, order, conversions=10_000, longest=8):
    """The steps of random paths. In a loop, paths mostly go back and forth between a channel and its neighbour."""
    pick, size = np.random.default_rng(7), len(weights)
    paths = pick.choice(size, (conversions, longest), p=np.divide(weights, sum(weights)))
    if order == "funnel":
        paths.sort()
    if order == "loop":
        for at in range(1, longest):
            paths[:, at] = np.where(pick.random(conversions) < 0.95, paths[:, at - 1] ^ 1, paths[:, at])
    paths[np.arange(longest) >= pick.integers(1, longest + 1, (conversions, 1))] = size
    paths, table = np.pad(paths, ((0, 0), (1, 1)), constant_values=size), np.zeros((size + 1, size + 1))
    np.add.at(table, (paths[:, :-1], paths[:, 1:]), 1)
    table[-1, -1] = 0
    return table


@pytest.mark.parametrize("scale", [5, 60, 400])
@pytest.mark.parametrize("order", ["funnel", "loop"])
def test_intervals_cover_small_channels_and_are_not_needlessly_wide_for_large_ones(order, scale):
    """150 trials measure a coverage to within 2 points."""
    table = table_of([40, 25, 15, 10, 6, 3, 0.5, 0], order)
    truth, scales = removal_shares(table) * table[-1].sum(), np.full((150, *table.shape), float(scale))
    scales[:, -1, -1] = 0
    counts = table + np.random.default_rng(8).laplace(scale=scales)
    credit, low, high, _ = fit_tables(counts, scales)
    covered = ((low <= truth) & (truth <= high)).mean(axis=0)
    assert covered.min() >= 0.9, covered
    assert np.median(high - low, axis=0)[0] / 2 < 1.7 * np.quantile(np.abs(credit - truth)[:, 0], 0.95)
    assert ((low >= 0) & (low <= credit) & (credit < high)).all()
    assert credit.sum(axis=1) == pytest.approx((counts[:, -1].sum(axis=1) + counts[..., -1].sum(axis=1)) / 2)
    assert fit_tables(counts[:1], scales[:1])[2, 0] == pytest.approx(high[0])


def test_channels_that_lead_only_to_each_other_get_nothing():
    # From the three channels and the start, to the three channels and the conversion.
    counts = np.array([[0, 5, 0, 0], [5, 0, 0, 0], [1, 0, 9, 3], [2, 0, 4, 0]], dtype=float)
    assert removal_shares(counts).tolist() == [0, 0, 1]
    assert not removal_shares(counts * [1, 1, 1, 0]).any()
