"""Sums of released rows. They cost no privacy, but their noise is no longer Laplace.

A sum is cut into *terms* whose noises are independent: each row of a query that was measured by itself, and all
rows of one window of a joint query. A joint term counts as Laplace noise of the same variance. Its true noise is a
weighted sum of Laplace noises, which is closer to normal, so the interval errs on the wide side, by at most 8%.
"""

import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats
from stream_attr.release.calibration import CONFIDENCE, LAPLACE_MARGIN
from stream_attr.release.joint.group import Member
from stream_attr.release.joint.plan import JointPlan, RowSums
from stream_attr.release.joint.stored import decode_plans
from stream_attr.release.rows import ROWS

WINDOWS = "windows"
KEYS = "keys"
# `Design.describe` of each release, by its number. A release without one has independent noise in every row.
Descriptions = Mapping[int, Mapping[str, Any] | None]
_NO_DESCRIPTIONS: Descriptions = MappingProxyType({})
# Where the characteristic function is sampled, for a sum scaled to variance 1.
_STEP = 0.02
_POINTS = (np.arange(5000) + 0.5) * _STEP
# The shape of a sum's distribution is worked out with its scales rounded to this many steps in each doubling.
_STEPS_PER_OCTAVE = 4
_SMALLEST_OCTAVE = -12
_TERM = ["sum", "release", "window_start"]
_decoded: dict[str, list[JointPlan]] = {}


@lru_cache(maxsize=4096)
def margin_of_sum(terms: tuple[tuple[float, int], ...]) -> float:
    """Half the width of the interval for a sum of independent Laplace noises, given as (scale, count)."""
    terms = tuple(term for term in terms if term[0])
    if sum(count for _, count in terms) <= 1:
        return sum(scale for scale, _ in terms) * LAPLACE_MARGIN
    spread = math.sqrt(sum(2 * scale**2 * count for scale, count in terms))
    characteristic = np.exp(-sum(count * np.log1p((scale / spread * _POINTS) ** 2) for scale, count in terms))
    # P(|sum| ≤ x) is 2/π times the integral of sin(xt) φ(t) / t. Newton's method from the normal's answer inverts it.
    margin = 1.96
    for _ in range(5):
        covered = 2 / math.pi * _STEP * float(np.sum(np.sin(margin * _POINTS) / _POINTS * characteristic))
        margin += (CONFIDENCE - covered) / (
            2 / math.pi * _STEP * float(np.sum(np.cos(margin * _POINTS) * characteristic))
        )
    return margin * spread


def roll_up(rows: pl.DataFrame, over: Collection[str], descriptions: Descriptions = _NO_DESCRIPTIONS) -> pl.DataFrame:
    """Sums over WINDOWS, KEYS or single key fields."""
    key, start, end = pl.col("key"), pl.col("window_start"), pl.col("window_end")
    if KEYS in over:
        key = pl.lit("{}")
    elif fields := set(over) - {WINDOWS}:
        shortened = {
            key: json.dumps(
                {name: value for name, value in json.loads(key).items() if name not in fields}, ensure_ascii=False
            )
            for key in rows["key"].unique()
        }
        key = key.replace(shortened)
    if WINDOWS in over:
        start, end = start.min().over("query"), end.max().over("query")
    rows = rows.with_columns(sum_start=start, sum_end=end, sum_key=key)
    sums = sum_rows(rows, ["query", "sum_start", "sum_end", "sum_key", "private"], descriptions)
    sums = sums.rename({"sum_start": "window_start", "sum_end": "window_end", "sum_key": "key"})
    return sums.select(*ROWS, "cells", "leaves_out_keys")


def sum_rows(rows: pl.DataFrame, by: Sequence[str], descriptions: Descriptions = _NO_DESCRIPTIONS) -> pl.DataFrame:
    """One sum for each distinct `by`, which must tell the queries apart. The rows must be released ones, not sums.

    `cells` says how many rows went into a sum, and `noise_scale` is the greatest of theirs. `leaves_out_keys` marks
    the sums of a thresholded query, which lack whatever the threshold withheld. A column `thresholded` can say
    which rows those are, where no description does. A column `windows` says that a row stands for so many rows of
    its key, each in another window and with the same noise.
    """
    rows = with_release(rows, descriptions)
    if "windows" not in rows:
        rows = rows.with_columns(windows=pl.lit(1, pl.Int64))
    numbered, groups = number_sums([rows], by)
    (rows,) = numbered
    # A threshold stretches an interval downwards. A sum allows for all of that in every one of its rows.
    stretch = (2 * pl.col("value") - pl.col("ci_low") - pl.col("ci_high")).round(5).clip(lower_bound=0)
    stretch = pl.when(stretch > pl.col("noise_scale") * pl.col("windows") * 1e-4).then(stretch).otherwise(0.0)
    thresholded = pl.col("thresholded") if "thresholded" in rows else _is_thresholded(descriptions)
    addends = rows.select(
        "sum", "value", "epsilon", "noise_scale", "windows", stretch=stretch, leaves_out_keys=thresholded
    )
    sums = addends.group_by("sum").agg(
        pl.col("value", "stretch").sum(),
        pl.col("epsilon", "noise_scale").max(),
        pl.col("leaves_out_keys").any(),
        cells=pl.col("windows").sum(),
    )
    sums = sums.join(_margins(_terms(rows, descriptions)), on="sum").sort("sum")
    value, margin = pl.col("value"), pl.col("margin")
    return groups.hstack(
        sums.select(
            value.round(9),
            (value - margin - pl.col("stretch")).round(6).alias("ci_low"),
            (value + margin).round(6).alias("ci_high"),
            "variance",
            "noise_scale",
            "epsilon",
            "cells",
            "leaves_out_keys",
        )
    )


def covariance(
    first: pl.DataFrame, second: pl.DataFrame, by: Sequence[str], descriptions: Descriptions = _NO_DESCRIPTIONS
) -> pl.DataFrame:
    """For each distinct `by`, of the sum of one query's rows with the sum of another's."""
    sides, groups = number_sums([with_release(rows, descriptions) for rows in (first, second)], by)
    total = np.zeros(groups.height)
    theirs = list(_joint_parts(sides[1], descriptions))
    for plan, member, rows in _joint_parts(sides[0], descriptions):
        for _, other, other_rows in (part for part in theirs if part[0] is plan):
            terms = rows.select(_TERM).unique().with_row_index("term")
            shared = _shared_noise(plan, terms, (member, rows), (other, other_rows))
            total += np.bincount(terms["sum"], 2 * shared, len(total))
    return groups.with_columns(covariance=pl.Series(total))


def with_release(rows: pl.DataFrame, descriptions: Descriptions) -> pl.DataFrame:
    if "release" in rows:
        return rows
    if len(descriptions) > 1:
        raise ValueError("Rows of several releases need a `release` column.")
    return rows.with_columns(release=pl.lit(next(iter(descriptions), 0), pl.Int64))


def number_sums(frames: Sequence[pl.DataFrame], by: Sequence[str]) -> tuple[list[pl.DataFrame], pl.DataFrame]:
    """The frames with the number of each row's `sum`, and the distinct `by` in the order of those numbers."""
    if not by:
        return [rows.with_columns(sum=pl.lit(0, pl.UInt32)) for rows in frames], pl.DataFrame({"sum": [0]}).drop("sum")
    labels = pl.concat(rows.select(by) for rows in frames)
    # Hashing is what takes the time, and a column with one value tells no rows apart.
    varied = [column for column in labels if not column.eq_missing(column[:1]).all()] if labels.height else []
    places = np.arange(labels.height, dtype=np.uint32)
    firsts = np.zeros_like(places)
    if varied:
        first = pl.col(" place").first().over(column.name for column in varied)
        firsts = labels.with_columns(pl.Series(" place", places)).select(first).to_series().to_numpy()
    opens = firsts == places
    edges = np.cumsum([rows.height for rows in frames[:-1]], dtype=int)
    numbers = np.split(opens.cumsum(dtype=np.uint32)[firsts] - 1, edges)
    numbered = [rows.with_columns(sum=pl.Series(own)) for rows, own in zip(frames, numbers, strict=True)]
    return numbered, labels.filter(opens)


def _is_thresholded(descriptions: Descriptions) -> pl.Expr:
    releases: dict[str, list[int]] = {}
    for number, description in descriptions.items():
        for query in (description or {}).get("queries", ()):
            if query.get("thresholded"):
                releases.setdefault(query["name"], []).append(number)
    each = [(pl.col("query") == name) & pl.col("release").is_in(numbers) for name, numbers in releases.items()]
    return pl.any_horizontal(pl.col("query").is_null(), *each)


def _joint_parts(rows: pl.DataFrame, descriptions: Descriptions) -> Iterator[tuple[JointPlan, Member, pl.DataFrame]]:
    """The rows of each joint query, together for all releases that have the same plans."""
    releases: dict[str, list[int]] = {}
    for number in rows["release"].unique():
        if stored := (descriptions.get(number) or {}).get("joint"):
            releases.setdefault(stored["id"], []).append(number)
    for numbers in releases.values():
        queries = rows.filter(pl.col("release").is_in(numbers)).partition_by("query", as_dict=True)
        for plan in _plans(descriptions[numbers[0]]):
            for member in plan.group.members:
                if (own := queries.get((member.query.name,))) is not None:
                    yield plan, member, own


def _plans(description: Any) -> list[JointPlan]:
    stored = description["joint"]
    # The page and a folder for each advertiser ask for the same plans again and again.
    plans = _decoded.get(stored["id"]) or decode_plans(stored)
    if len(_decoded) >= 512 and stored["id"] not in _decoded:
        _decoded.clear()
    return _decoded.setdefault(stored["id"], plans)


def _shared_noise(plan: JointPlan, terms: pl.DataFrame, *sides: tuple[Member, pl.DataFrame]) -> Floats:
    """For each term, half the covariance of two members' rows in it, or half the variance of one member's."""
    members, whole, placed = [member for member, _ in sides], np.ones(terms.height, dtype=np.bool_), []
    for member, rows in sides:
        placed.append(rows.select(*_TERM, "key").join(terms, on=_TERM, maintain_order="left"))
        whole &= np.bincount(placed[-1]["term"].to_numpy(), minlength=terms.height) == member.row_count
    # Most terms are a whole window's total, whose noise needs no look at the keys.
    noise: Floats = np.where(whole, plan.noise_of_totals(members[0], members[-1]) if whole.any() else 0.0, 0.0)
    if whole.all():
        return noise
    partial = [rows.filter(~whole[rows["term"].to_numpy()]) for rows in placed]
    sums = [
        RowSums(member, rows["term"].cast(pl.Int64).to_numpy(), member.rows_of(rows["key"]))
        for member, rows in zip(members, partial, strict=True)
    ]
    return noise + plan.shared_noise(sums[0], sums[-1], terms.height)


def _terms(rows: pl.DataFrame, descriptions: Descriptions) -> pl.DataFrame:
    """The `sum` and the `noise_scale` of each independent term, and the number of `windows` that have it."""
    rows = rows.select(*_TERM, "query", "key", "noise_scale", "windows").with_row_index("place")
    numbers = rows["sum"].to_numpy()
    added = rows.filter(np.bincount(numbers)[numbers] > 1)
    alone, parts = np.ones(rows.height, dtype=np.bool_), []
    for plan, member, own in _joint_parts(added, descriptions):
        together = own.filter(pl.len().over(_TERM) > 1)
        if together.height:
            alone[together["place"].to_numpy()] = False
            terms = together.select(*_TERM, "windows").unique().with_row_index("term")
            noise = np.maximum(_shared_noise(plan, terms, (member, together)), 0)
            parts.append(terms.select("sum", pl.Series("noise_scale", np.sqrt(noise)), "windows"))
    return pl.concat([rows.select("sum", "noise_scale", "windows").filter(alone), *parts])


def _margins(terms: pl.DataFrame) -> pl.DataFrame:
    """The `variance` and the `margin` of each `sum`."""
    scale, numbers = pl.col("noise_scale"), terms["sum"].to_numpy()
    alone = np.bincount(numbers, terms["windows"].to_numpy())[numbers] == 1
    single = terms.filter(alone).select("sum", variance=2 * scale**2, margin=scale * LAPLACE_MARGIN)
    terms = terms.filter(~alone)
    octaves = (scale / scale.max().over("sum")).fill_nan(1.0).log(2).clip(lower_bound=_SMALLEST_OCTAVE)
    sizes = terms.group_by("sum", size=(octaves * _STEPS_PER_OCTAVE).round().cast(pl.Int64)).agg(
        variance=(2 * scale**2 * pl.col("windows")).sum(), count=pl.col("windows").sum()
    )
    sums = (
        sizes.with_columns(shape=pl.format("{}:{}", "size", "count"))
        .sort("size")
        .group_by("sum")
        .agg(pl.col("variance").sum(), pl.col("shape").str.join(" "))
    )
    factors = {shape: _margin_in_deviations(shape) for shape in sums["shape"].unique()}
    factor = pl.col("shape").replace_strict(factors, default=0.0, return_dtype=pl.Float64)
    return pl.concat([single, sums.select("sum", "variance", margin=factor * pl.col("variance").sqrt())])


def _margin_in_deviations(shape: str) -> float:
    pairs = (term.split(":") for term in shape.split())
    terms = tuple((2 ** (int(size) / _STEPS_PER_OCTAVE), int(count)) for size, count in pairs)
    return margin_of_sum(terms) / math.sqrt(sum(2 * scale**2 * count for scale, count in terms))
