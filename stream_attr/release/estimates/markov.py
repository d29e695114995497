"""Credit by the removal effects of a Markov chain, from noisy counts of the steps along converting paths.

The chain's states are the start, the channels and the conversion. A channel's *removal effect* is the share of the
chance to convert that is lost if every path ends on reaching that channel. The conversions are divided in proportion
to those effects.

A table of steps has a row for each channel and then the start, and a column for each channel and then the conversion.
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
_REDRAWS = 200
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
    credit, margin = np.full(states.height, np.nan), np.zeros(states.height)
    for (size,), own in steps.partition_by("size", as_dict=True).items():
        assert isinstance(size, int)
        rows = states.filter(size=size).sort("chain", "state")["row"].to_numpy()
        credit[rows], margin[rows] = (each.ravel() for each in _fit_with_margins(*_tables(own, size)))
    fitted = states.select(
        *groups,
        key=pl.concat_str("fit", "channel", pl.lit("}")),
        value=pl.Series(credit).round(9),
        ci_low=pl.Series(np.maximum(credit - margin, 0)).round(9),
        ci_high=pl.Series(credit + margin).round(9),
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


def _fit_with_margins(counts: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """The credit, or NaN, and how far from it the fit stays when the noise is drawn again around the table."""
    conversions, clamped = _conversions(counts), np.maximum(counts, 0)
    shares = removal_shares(clamped)
    found = (conversions > 0) & shares.any(axis=-1)
    credit, margin = shares * conversions[:, None], np.zeros_like(shares)
    # This noise protects nobody. It is seeded so that the same rows always give the same interval.
    draws = np.random.default_rng(0).laplace(size=(_REDRAWS, 1, *counts.shape[1:]))
    noisy, step = np.flatnonzero(found & scales.any(axis=(1, 2))), max(_CELLS_AT_ONCE // draws.size, 1)
    for some in (noisy[low : low + step] for low in range(0, len(noisy), step)):
        noise = draws * scales[some]
        again = removal_shares(np.maximum(clamped[some] + noise, 0))
        again *= np.maximum(conversions[some] + _conversions(noise), 0)[..., None]
        margin[some] = np.quantile(np.abs(again - credit[some]), CONFIDENCE, axis=0)
    return np.where(found[:, None], credit, np.nan), margin


def _conversions(counts: Floats) -> Floats:
    """Each path has one step from the start and one to the conversion, and their noises are independent."""
    return np.asarray((counts[..., -1, :].sum(axis=-1) + counts[..., :, -1].sum(axis=-1)) / 2)


def removal_shares(counts: Floats) -> Floats:
    """Each channel's share of the removal effects, for any number of tables. All are 0 if no path converts."""
    size = counts.shape[-1] - 1
    # A step from a channel to itself changes no chance of ever getting anywhere.
    counts = counts * (1 - np.eye(size + 1))
    chances = _divided(counts, counts.sum(axis=-1, keepdims=True))
    start, between, ending = chances[..., -1:, :-1], chances[..., :-1, :-1], chances[..., :-1, -1:]
    # Noise can leave channels that lead only to each other. Paths end there, or the visits would be endless.
    converts = ending > 0
    while ((wider := converts | (between @ converts > 0)) != converts).any():
        converts = wider
    visits = np.linalg.inv(np.eye(size) - between * converts)
    reached = (start @ visits)[..., 0, :] / np.diagonal(visits, axis1=-2, axis2=-1)
    effects = np.maximum(reached * (visits @ ending)[..., 0], 0)
    return _divided(effects, effects.sum(axis=-1, keepdims=True))


def _divided(parts: Floats, whole: Floats) -> Floats:
    return np.asarray(parts / np.where(whole > 0, whole, 1))
