"""Credit by the removal effects of a Markov chain, from noisy counts of the steps along converting paths.

The chain's states are the start, the channels and the conversion. A channel's *removal effect* is the share of the
chance to convert that is lost if every path ends on reaching that channel. The conversions are divided in proportion
to those effects.

A table of steps has a row for each channel and then the start, and a column for each channel and then the conversion.

Noisy steps cannot be fitted as they are, since some are negative. Nor can those be taken as 0: a small channel would
gain from every cell of its row and column. But every counted path converts, so a removal effect is the share of paths
that reach the channel, which is its *entries* times its chance of *no return*. The entries are a plain sum of steps, in
which the noise cancels. Only that chance needs a table without negative cells, and it is near 1 for a small channel.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats
from stream_attr.errors import InputError
from stream_attr.release.basis import PART
from stream_attr.release.calibration import CONFIDENCE, LAPLACE_MARGIN

# The values of PART: start → channel, channel → the channel in the field NEXT, and channel → conversion.
FIRST, NEXT, LAST = "first", "next", "last"
_REDRAWS = 400
# A count stands clear of its noise from this many scales on. One empty cell in 110 gets so far.
_CLEAR = 4
_CELLS_AT_ONCE = 1 << 20
# Only fits that pool several keys can have this many. The work grows with the cube of it.
_MOST_STATES = 200
_TEXT = r'"(?:[^"\\]|\\.)*"'
_VALUE = rf"(?:{_TEXT}|null)"
_STEP = (
    rf"^(?<fit>\{{(?:{_TEXT}: {_VALUE}, )*{_TEXT}: )(?<channel>{_VALUE}), "
    rf'"{PART}": "(?<part>\w+)", "{NEXT}": (?<next>{_VALUE})\}}$'
)


def fit_paths(basis: pl.DataFrame, groups: Sequence[str]) -> pl.DataFrame:
    """A row for each channel of each fit. Basis rows that agree in `groups` and in their key are added first.

    A chain with no conversions has no rows.
    """
    steps = basis.group_by(*groups, "key", maintain_order=True).agg(
        pl.col("value").sum(), noise_scale=(pl.col("noise_scale") ** 2).sum().sqrt()
    )
    keys = steps.select(pl.col("key").unique())
    keys = keys.hstack(keys["key"].str.extract_groups(_STEP).struct.unnest())
    steps, fit = steps.join(keys, on="key", maintain_order="left"), [*groups, "fit"]
    states = steps.filter(part=FIRST).select(*fit, "channel").with_row_index("row")
    states = states.with_columns(
        chain=pl.col("row").first().over(fit), state=pl.int_range(pl.len()).over(fit), size=pl.len().over(fit)
    )
    places = states.select(*fit, "chain", "size", "channel", "state")
    steps = steps.join(places, on=[*fit, "channel"], nulls_equal=True).join(
        states.select("chain", next="channel", following="state"), on=["chain", "next"], how="left"
    )
    figures = np.full((4, states.height), np.nan)
    for (size,), own in steps.partition_by("size", as_dict=True).items():
        assert isinstance(size, int)
        rows = states.filter(size=size).sort("chain", "state")["row"].to_numpy()
        figures[:, rows] = fit_tables(*_tables(own, size)).reshape(4, -1)
    credit, low, high, margin = figures
    fitted = states.select(
        *groups,
        key=pl.concat_str("fit", "channel", pl.lit("}")),
        value=pl.Series(credit).round(9),
        ci_low=pl.Series(low).round(9),
        ci_high=pl.Series(high).round(9),
        noise_scale=pl.Series(margin / LAPLACE_MARGIN).round_sig_figs(10),
    )
    return fitted.filter(pl.col("value").is_not_nan())


def _tables(steps: pl.DataFrame, size: int) -> tuple[Floats, Floats]:
    """The counts and their scales of noise, for chains that all have `size` channels."""
    if size > _MOST_STATES:
        raise InputError(f"Together these paths have {size:,} channels, too many for one fit. Keep their keys apart.")
    chains, chain = np.unique(steps["chain"].to_numpy(), return_inverse=True)
    first, last = ((steps["part"] == part).to_numpy() for part in (FIRST, LAST))
    state, following = steps["state"].to_numpy(), steps["following"].fill_null(0).to_numpy()
    row, column = np.where(first, size, state), np.where(first, state, np.where(last, size, following))
    counts, scales = np.zeros((2, len(chains), size + 1, size + 1))
    counts[chain, row, column], scales[chain, row, column] = steps["value"], steps["noise_scale"]
    return counts, scales


def fit_tables(counts: Floats, scales: Floats) -> Floats:
    """The credit, the two ends of its interval and its margin, each by table and channel. NaN where there is no fit."""
    conversions, has_noise = _conversions(counts), scales.any(axis=(1, 2))
    figures = np.full((4, len(counts), counts.shape[-1] - 1), np.nan)
    exact = np.flatnonzero((conversions > 0) & ~has_noise)
    shares = removal_shares(np.maximum(counts[exact], 0))
    figures[:3, exact] = np.where(shares.any(axis=-1, keepdims=True), shares * conversions[exact, None], np.nan)
    figures[3, exact] = 0
    # This noise protects nobody. It is seeded so that the same rows always give the same interval.
    draws = np.random.default_rng(0).laplace(size=(_REDRAWS, 1, *counts.shape[1:]))
    noisy, step = np.flatnonzero((conversions > 0) & has_noise), max(_CELLS_AT_ONCE // draws.size, 1)
    for some in (noisy[low : low + step] for low in range(0, len(noisy), step)):
        figures[:, some] = _noisy_fit(counts[some], scales[some], draws)
    return figures


def _noisy_fit(counts: Floats, scales: Floats, draws: Floats) -> Floats:
    centre = _signed_credit(counts, _smoothed(counts, scales))
    redrawn = counts + draws * scales
    spread = np.quantile(np.abs(_signed_credit(redrawn, _smoothed(redrawn, scales)) - centre), CONFIDENCE, axis=0)
    # Smoothing guesses at the steps that the noise hides. How much hangs on the guess shows in a fit without it.
    doubt = _signed_credit(counts, np.maximum(counts, 0)) - centre
    margin, credit = spread + np.abs(doubt), _nearest_division(centre, _conversions(counts))
    low, high = np.clip(centre - margin, 0, credit), np.maximum(centre, credit) + margin
    return np.stack([credit, low, high, margin])


def _entries(counts: Floats) -> Floats:
    """Of each channel from elsewhere, and then the conversions. What enters also leaves, so each is counted twice."""
    counts = _without_repeats(counts)
    return np.asarray((counts.sum(axis=-1) + counts.sum(axis=-2)) / 2)


def _smoothed(counts: Floats, scales: Floats) -> Floats:
    """The steps that stand clear of the noise, and the other entries spread as if their order did not matter."""
    clear = _without_repeats(counts * (counts > _CLEAR * scales))
    entries = _entries(counts)
    leaving, entering = (np.maximum(entries - clear.sum(axis=axis), 0) for axis in (-1, -2))
    hidden = _without_repeats((clear == 0) * (scales > 0) * entering[..., None, :])
    return np.asarray(clear + leaving[..., None] * _divided(hidden, hidden.sum(axis=-1, keepdims=True)))


def _signed_credit(counts: Floats, chain: Floats) -> Floats:
    """By the entries in `counts` and the returns in `chain`. Noise can make it negative, as it can any noisy count."""
    entries, (_, visits) = _entries(counts), _chances_and_visits(chain)
    reaching, conversions = (
        entries[..., :-1] / np.diagonal(visits, axis1=-2, axis2=-1),
        np.maximum(entries[..., -1:], 0),
    )
    # Every path reaches at least one channel.
    return np.asarray(conversions * _divided(reaching, np.maximum(reaching.sum(axis=-1, keepdims=True), conversions)))


def _nearest_division(credit: Floats, conversions: Floats) -> Floats:
    """Moves all channels by one amount, stopping at 0, so that they add up. Scaling would tax the large ones most."""
    excess = np.cumsum(-np.sort(-credit), axis=-1) - conversions[:, None]
    shift = (excess / np.arange(1, credit.shape[-1] + 1)).max(axis=-1, keepdims=True)
    return np.asarray(np.maximum(credit - shift, 0))


def _conversions(counts: Floats) -> Floats:
    """Each path has one step from the start and one to the conversion, and their noises are independent."""
    return np.asarray((counts[..., -1, :].sum(axis=-1) + counts[..., :, -1].sum(axis=-1)) / 2)


def removal_shares(counts: Floats) -> Floats:
    """Each channel's share of the removal effects, for any number of tables. All are 0 if no path converts."""
    chances, visits = _chances_and_visits(counts)
    start, ending = chances[..., -1:, :-1], chances[..., :-1, -1:]
    reached = (start @ visits)[..., 0, :] / np.diagonal(visits, axis1=-2, axis2=-1)
    effects = np.maximum(reached * (visits @ ending)[..., 0], 0)
    return _divided(effects, effects.sum(axis=-1, keepdims=True))


def _chances_and_visits(counts: Floats) -> tuple[Floats, Floats]:
    """The chance of each step, and how often a path from one channel is expected to be at another."""
    counts = _without_repeats(counts)
    chances = _divided(counts, counts.sum(axis=-1, keepdims=True))
    between = chances[..., :-1, :-1]
    # Noise can leave channels that lead only to each other. Paths end there, or the visits would be endless.
    converts = chances[..., :-1, -1:] > 0
    while ((wider := converts | (between @ converts > 0)) != converts).any():
        converts = wider
    return chances, np.asarray(np.linalg.inv(np.eye(between.shape[-1]) - between * converts))


def _without_repeats(counts: Floats) -> Floats:
    """A step from a channel to itself changes no chance of ever getting anywhere."""
    return np.asarray(counts * (1 - np.eye(counts.shape[-1])))


def _divided(parts: Floats, whole: Floats) -> Floats:
    return np.asarray(parts / np.where(whole > 0, whole, 1))
