"""From released rows to the cells that a page adds up: one for each series, window, and key or total.

The noise of one window is independent of another's, so the browser can add cells up over any dates, together with
their variances. Noise is shared only within a window, by the rows of a joint plan. That is allowed for here: a total
has the variance of the sum of its rows, and a ratio has the covariance of its two sides.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from stream_attr.release.calibration import LAPLACE_MARGIN
from stream_attr.release.metrics import metric_named
from stream_attr.release.metrics.reach import AT_LEAST
from stream_attr.reports.adjust import estimate_terms
from stream_attr.reports.facts import Facts
from stream_attr.reports.keys import field_values, without_fields
from stream_attr.reports.page_series import Series
from stream_attr.reports.ratios import Division, Quotient, divisions
from stream_attr.reports.released import Released
from stream_attr.reports.rollup import KEYS, covariance, sum_rows
from stream_attr.reports.sums import NO_KEY, TIME_SUMS

# A sum of Laplace noises needs from 1.96 to 2.12 deviations for 95%. Its *tails* say where in between: they are the sum
# of its terms' squared variances over the square of its own. The factor is NORMAL + SLOPE * tails - BEND * tails**2,
# which errs on the wide side by at most 1.5%.
NORMAL, SLOPE = 1.96, 0.23
BEND = NORMAL + SLOPE - LAPLACE_MARGIN / 2**0.5
CELL = ["window_start", "window_end", "line"]
_NOISE = ("variance", "tails")
_LINES = pl.Schema({"key": pl.String(), "key_number": pl.UInt32(), "line": pl.UInt32(), "total": pl.UInt32()})
# The cells of all of a measure's rows, by the measure's number and the count of those rows.
_KnownSums = dict[tuple[int, int], pl.DataFrame]


class Cells:
    """A *line* is one owner's key as it is shown, or their total. Lines are numbered as they come."""

    def __init__(self, hidden: Sequence[str], facts: Facts | None, *, adjust_keys: bool) -> None:
        self._hidden, self._facts, self._adjust_keys = hidden, facts, adjust_keys
        self._known = _LINES.to_frame()
        self.lines: dict[tuple[str, str], int] = {}

    def of(self, piece: Released) -> Iterator[tuple[Series, pl.DataFrame]]:
        """Each frame has CELL, and columns of amounts."""
        rows = self._numbered(piece.rows)
        # Before the profile has measured anything, an estimate would be a guess.
        profiled = piece.profile is not None and not piece.profile.is_empty()
        known: _KnownSums = {}
        for (number,), own in rows.partition_by("measure", as_dict=True).items():
            measure = piece.measures[number]
            if metric_named(measure.metric).counts_reach:
                for (level,), part in own.group_by(field_values(own, AT_LEAST), maintain_order=True):
                    yield (
                        Series(measure, level=int(level)),
                        _sums(piece, part).select(*CELL, "value", *_NOISE, "stretch"),
                    )
                continue
            sums = _sums(piece, own)
            known[number, own.height] = sums
            yield Series(measure), sums.select(*CELL, "value", *_NOISE, "stretch")
            if profiled and measure.rule is None and metric_named(measure.metric).why_alone is None:
                yield (
                    Series(measure, adjusted="total"),
                    _estimates(piece, own.with_columns(line="total"), sums, loads=True),
                )
                if self._adjust_keys:
                    yield Series(measure, adjusted="keys"), _estimates(piece, _with_totals(own), sums, loads=False)
        # A query with a rule of its own is there to compare models, and its ratios would only crowd the page.
        usual = [number for number, measure in enumerate(piece.measures) if measure.rule is None]
        found = divisions(replace(piece, rows=rows.filter(pl.col("measure").is_in(usual))), self._facts)
        # So would a conversion rate of impressions beside that of clicks.
        clicked = {each.ratio.measure for each in found if isinstance(each, Quotient) and each.ratio.per == "clicks"}
        for each in found:
            if not (isinstance(each, Quotient) and each.ratio.per == "impressions" and each.ratio.measure in clicked):
                yield from self._ratios(piece, each, known)

    def _numbered(self, rows: pl.DataFrame, column: str = "key") -> pl.DataFrame:
        """With the `line` that each row is shown in, and that of its owner's `total`."""
        found = rows.join(self._known, left_on=column, right_on="key", how="left", maintain_order="left")
        if not found["line"].has_nulls():
            return found
        new = found.filter(pl.col("line").is_null()).select("owner", key=column).unique("key", maintain_order=True)
        fields = {*self._hidden, AT_LEAST} - set(TIME_SUMS)
        shown = [NO_KEY] * new.height if KEYS in fields else without_fields(new["key"], fields).to_list()
        listed = [
            (key, number, self._line(owner, text), self._line(owner, NO_KEY))
            for number, ((owner, key), text) in enumerate(zip(new.iter_rows(), shown, strict=True), self._known.height)
        ]
        self._known = pl.concat([self._known, pl.DataFrame(listed, _LINES, orient="row")], rechunk=True)
        return self._numbered(rows, column)

    def _line(self, owner: str, shown: str) -> int:
        return self.lines.setdefault((owner, shown), len(self.lines))

    def _ratios(self, piece: Released, division: Division, known: _KnownSums) -> Iterator[tuple[Series, pl.DataFrame]]:
        rows = division.rows
        if "label" in rows and not rows["label"].equals(rows["key"], check_names=False):
            rows, known = self._numbered(rows.drop("key_number", "line", "total"), "label"), {}
        kept, lacking = rows.filter("matched"), _left_out(rows.filter(~pl.col("matched")))
        if isinstance(division, Quotient):
            found = [(division.ratio, _quotients(piece, kept, known))]
        else:
            amounts = division.facts.amounts
            sums = _sums(piece, kept, amounts)
            noisy = ("value", *_NOISE)
            found = [
                (ratio, sums.select(*CELL, *noisy, divisor=ratio.fact))
                if ratio.fact_divides
                else (
                    ratio,
                    _as_divisor(sums.select(*CELL, *noisy)).with_columns(
                        value=sums.select(ratio.amounts()).to_series()
                    ),
                )
                for ratio in division.ratios
                if not (ratio.fact == "impressions" and "clicks" in amounts)
            ]
        for ratio, cells in found:
            yield Series(ratio.measure, ratio), cells.join(lacking, on=CELL, how="left") if lacking.height else cells


def _with_totals(rows: pl.DataFrame) -> pl.DataFrame:
    """Each row once for its own line, and once for its owner's total."""
    return pl.concat([rows.filter(pl.col("line") != pl.col("total")), rows.with_columns(line="total")])


def _sums(piece: Released, rows: pl.DataFrame, amounts: Sequence[str] = ()) -> pl.DataFrame:
    """The cells of one query's rows."""
    examples, stands_for = _examples(piece, rows)
    noise = sum_rows(_with_totals(examples), CELL, piece.descriptions)
    margin = pl.col("ci_high") - pl.col("value")
    excess = (margin / pl.col("variance").sqrt()).fill_nan(NORMAL).clip(NORMAL, NORMAL + SLOPE - BEND) - NORMAL
    noise = noise.select(
        "line",
        "variance",
        example="window_start",
        tails=(SLOPE - (SLOPE**2 - 4 * BEND * excess).sqrt()) / (2 * BEND),
        stretch=pl.when("leaves_out_keys").then(pl.col("value") - pl.col("ci_low") - margin).otherwise(0.0),
    )
    keyed = pl.col("line") != pl.col("total")
    rows, added = rows.select(*CELL, "total", "value", *amounts), pl.col("value", *amounts).sum()
    keys = rows.filter(keyed).drop("total")
    if examples.filter(keyed).select(CELL).is_duplicated().any():
        keys = keys.group_by(CELL, maintain_order=True).agg(added)
    sums = pl.concat([keys, rows.with_columns(line="total").group_by(CELL, maintain_order=True).agg(added)])
    return _spread(noise, sums, stands_for)


def _spread(noise: pl.DataFrame, cells: pl.DataFrame, stands_for: pl.DataFrame) -> pl.DataFrame:
    cells = cells.join(stands_for, on="window_start", maintain_order="left")
    return cells.join(noise, on=["example", "line"], maintain_order="left").drop("example")


def _examples(piece: Released, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows of some windows, and for each window the `example` among those that has the same noise.

    Working out shared noise is slow. It depends only on the plan, the keys and their scales, which seldom change.
    """
    stretch = pl.when("thresholded").then(2 * pl.col("value") - pl.col("ci_low") - pl.col("ci_high")).otherwise(0.0)
    ordered = rows.select("window_start", "release", "key_number", "noise_scale", stretch=stretch.round(5))
    ordered = ordered.sort("window_start", maintain_order=True)
    shapes = ordered.select(pl.col("key_number").cast(pl.Float64), "noise_scale", "stretch").to_numpy(order="c")
    starts, firsts = np.unique(ordered["window_start"].to_numpy(), return_index=True)
    plans = {number: (design.get("joint") or {}).get("id") for number, design in piece.descriptions.items()}
    seen: dict[tuple[str | None, bytes], int] = {}
    edges = zip(starts.tolist(), ordered["release"].gather(firsts), firsts, [*firsts[1:], len(shapes)], strict=True)
    examples = [
        seen.setdefault((plans.get(release), shapes[first:end].tobytes()), start)
        for start, release, first, end in edges
    ]
    stands_for = pl.DataFrame({"window_start": starts, "example": examples})
    return rows.filter(pl.col("window_start").is_in(list(seen.values()))), stands_for


def _estimates(piece: Released, rows: pl.DataFrame, sums: pl.DataFrame, *, loads: bool) -> pl.DataFrame:
    """Loads for every key would make a page ten times as large."""
    assert piece.profile is not None
    terms = estimate_terms(rows, piece.profile, piece.descriptions, CELL, loads=loads)
    cells = terms.join(sums, on=CELL, maintain_order="left")
    return cells.with_columns(grown_variance=pl.col("variance") * pl.col("growth")).drop("growth")


def _quotients(piece: Released, rows: pl.DataFrame, known: _KnownSums) -> pl.DataFrame:
    def sums(side: pl.DataFrame) -> pl.DataFrame:
        found = known.get((side["measure"][0], side.height))
        return (_sums(piece, side) if found is None else found).drop("stretch")

    above, below = (sums(rows.filter(below=side)) for side in (False, True))
    if above.select(CELL).equals(below.select(CELL)):
        cells = above.hstack(_as_divisor(below).drop(CELL))
    else:
        cells = above.join(_as_divisor(below), on=CELL, maintain_order="left")
    if not piece.queries["joint"].any():
        return cells
    examples, stands_for = _examples(piece, rows)
    sides = (_with_totals(examples.filter(below=side)) for side in (False, True))
    shared = covariance(next(sides), next(sides), CELL, piece.descriptions)
    return _spread(shared.select("line", "covariance", example="window_start"), cells, stands_for)


def _as_divisor(cells: pl.DataFrame) -> pl.DataFrame:
    return cells.rename({"value": "divisor"} | {name: f"divisor_{name}" for name in _NOISE})


def _left_out(rows: pl.DataFrame) -> pl.DataFrame:
    """For each cell that lacks these rows: whether any is a row for all the others, and whether any is not."""
    keys = rows["key"].unique()
    rest = pl.col("key").is_in([key for key in keys if None in json.loads(key).values()])
    return _with_totals(rows).group_by(CELL).agg(lacks_rest=rest.any(), lacks_keys=(~rest).any())
