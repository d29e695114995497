"""Ratios of released sums to each other and to public facts. They read no raw data, so they cost no privacy.

A ratio divides two sums over the same windows and keys. Its interval is Fieller's: the ratios r for which the
numerator minus r times the denominator cannot be told from zero. That set has ends only if the denominator itself
can be told from zero, and is of any use only well beyond that. Short of twice its margin, there is no number.

A row that only one side has is left out of both, and its sum is marked `leaves_out_keys`.
"""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import product

import polars as pl

from stream_attr.release.metrics import metric_named
from stream_attr.release.metrics.reach import AT_LEAST
from stream_attr.reports.clicks import is_clicks, of_any_kind
from stream_attr.reports.epochs import epoch_starts
from stream_attr.reports.facts import Facts, spent_on
from stream_attr.reports.keys import field_values, respelled, without_fields
from stream_attr.reports.released import Measure, Released
from stream_attr.reports.rollup import covariance
from stream_attr.reports.sums import GROUP, add_up, as_rows, by_key, by_time, time_sum

_PART = [name for name in GROUP if name != "measure"]
_CLEAR_MARGINS = 2
_SAME_ROW = ["release", "window_start", "label"]
# Each ratio with a public fact: its name, what the query must count, the fact, and whether the fact is the denominator.
_WITH_FACTS = (
    ("cost_per_conversion", "conversions", "spend", False),
    ("return_on_spend", "values", "spend", True),
    ("conversion_rate", "conversions", "clicks", True),
    ("conversion_rate", "conversions", "impressions", True),
    ("cost_per_thousand", "impressions", "spend", False),
    ("cost_per_click", "clicks", "spend", False),
)
FREQUENCY = "average_frequency"
# The ratios of two queries, by what those count.
_QUOTIENTS = {
    ("values", "conversions"): "order_value",
    ("clicks", "impressions"): "click_rate",
    ("conversions", "clicks"): "conversion_rate",
    ("conversions", "impressions"): "conversion_rate",
    ("impressions", "people"): FREQUENCY,
    ("clicks", "people"): FREQUENCY,
}
RATIOS = pl.Schema(
    {
        "owner": pl.String(),
        "ratio": pl.String(),
        "query": pl.String(),
        "window_start": pl.Int64(),
        "window_end": pl.Int64(),
        "key": pl.String(),
        "value": pl.Float64(),
        "ci_low": pl.Float64(),
        "ci_high": pl.Float64(),
        "private": pl.Boolean(),
        "leaves_out_keys": pl.Boolean(),
    }
)


@dataclass(frozen=True)
class Ratio:
    name: str
    # Such as "revenue / orders".
    formula: str
    # The measure whose filter and rule it has.
    measure: Measure
    fact: str | None = None
    fact_divides: bool = False
    # What its denominator counts.
    per: str = ""

    def amounts(self) -> pl.Expr:
        """Of its fact."""
        return pl.col(str(self.fact)) * (1000 if self.per == "impressions" and not self.fact_divides else 1)


@dataclass(frozen=True)
class Quotient:
    """The rows of one query and, with `below` set, of the query that divides it."""

    ratio: Ratio
    rows: pl.DataFrame

    def figures(self, released: Released, rows: pl.DataFrame) -> Iterator[tuple[Ratio, pl.DataFrame]]:
        above, below = rows.filter(~pl.col("below")), rows.filter("below")
        sides = _side(add_up(released, above), "above").join(
            _side(add_up(released, below), "below").drop("private"), on=_PART, maintain_order="left"
        )
        shared = covariance(above, below, _PART, released.descriptions)
        yield self.ratio, _divide(sides.join(shared, on=_PART, how="left", maintain_order="left"))


@dataclass(frozen=True)
class WithFacts:
    """The rows of one query, with a column for each public fact."""

    ratios: list[Ratio]
    rows: pl.DataFrame
    facts: Facts

    def figures(self, released: Released, rows: pl.DataFrame) -> Iterator[tuple[Ratio, pl.DataFrame]]:
        if not self.facts.dated:
            shown = released.rows.group_by("owner").agg(shown_windows=pl.col("window_start").n_unique())
            rows = rows.join(shown, on="owner", maintain_order="left")
        known, sums = self.facts.sums(rows, _PART), add_up(released, rows)
        for ratio in self.ratios:
            noisy, public = ("above", "below") if ratio.fact_divides else ("below", "above")
            amounts = known.select(*_PART, ratio.amounts().alias(public))
            sides = _side(sums, noisy).join(amounts, on=_PART, maintain_order="left")
            exact = {f"{public}_variance": pl.lit(0.0), f"{public}_margin": pl.lit(0.0), "covariance": pl.lit(0.0)}
            yield ratio, _divide(sides.with_columns(**exact))


# Its rows are those of the windows that both sides have. `matched` says whether the other side has a row's key too.
Division = Quotient | WithFacts


def divisions(released: Released, facts: Facts | None) -> list[Division]:
    """A query with a threshold has none: its published keys are those whose noise happened to be kind."""
    parts = released.rows.filter(~pl.col("thresholded")).partition_by("measure", as_dict=True)
    rows = {released.measures[number]: part for (number,), part in sorted(parts.items())}
    return [*_quotients(rows), *(_with_facts(rows, facts) if facts else ())]


def _counts(measure: Measure) -> str:
    metric = metric_named(measure.metric)
    if metric.counts_impressions:
        return "clicks" if is_clicks(measure.where) else "impressions"
    return "values" if metric.sums_values else "conversions" if metric.sums_credit else "people" * metric.counts_reach


def _ratio_of(top: Measure, bottom: Measure) -> Ratio | None:
    """Two queries are divided only if they are about the same ads."""
    name = _QUOTIENTS.get((_counts(top), _counts(bottom)))
    if name == "click_rate":
        alike, about = of_any_kind(top.where) == of_any_kind(bottom.where), bottom
    elif name == "conversion_rate":
        ads = tuple(condition for condition in top.where if not condition[0].startswith("conversion."))
        alike, about = ads in (bottom.where, of_any_kind(bottom.where)), top
    else:
        alike, about = (top.where, top.rule) == (bottom.where, bottom.rule), bottom if name == FREQUENCY else top
    return Ratio(name, f"{top.query} / {bottom.query}", about, per=_counts(bottom)) if name and alike else None


def _quotients(rows: dict[Measure, pl.DataFrame]) -> Iterator[Division]:
    for top, bottom in product(rows, repeat=2):
        if not (ratio := _ratio_of(top, bottom)):
            continue
        below = rows[bottom]
        if ratio.name == FREQUENCY:
            below = below.filter(field_values(below, AT_LEAST) == "1")
            below = below.with_columns(key=without_fields(below["key"], [AT_LEAST]))
        above, below = rows[top].with_columns(label="key"), _labelled_like(below, rows[top])
        if above[_SAME_ROW].equals(below[_SAME_ROW]):
            above, below = above.with_columns(matched=True), below.with_columns(matched=True)
        else:
            above, below = _matched_with(above, below), _matched_with(below, above)
        if above["matched"].any():
            both = pl.concat([above.with_columns(below=False), below.with_columns(below=True)])
            yield Quotient(ratio, both)


def _matched_with(rows: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    rows = rows.join(others, on=["release", "window_start"], how="semi", maintain_order="left")
    rows = rows.join(others.select(*_SAME_ROW, matched=True), on=_SAME_ROW, how="left", maintain_order="left")
    return rows.with_columns(pl.col("matched").fill_null(False))


def _labelled_like(rows: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    """Both sides show the same key, however their queries order the fields. Within a release, a query has one order."""
    examples = dict(others.group_by("release").agg(pl.col("key").first()).iter_rows())
    releases: dict[tuple[tuple[str, ...], ...], list[int]] = {}
    for release, key in rows.group_by("release", maintain_order=True).agg(pl.col("key").first()).iter_rows():
        if release in examples:
            releases.setdefault((tuple(json.loads(key)), tuple(json.loads(examples[release]))), []).append(release)
    parts = [rows.clear().with_columns(label="key")]
    for numbers in releases.values():
        own = rows.filter(pl.col("release").is_in(numbers))
        if (labels := respelled(own["key"], examples[numbers[0]])) is not None:
            parts.append(own.with_columns(label=labels))
    return pl.concat(parts, rechunk=True)


def _with_facts(rows: dict[Measure, pl.DataFrame], facts: Facts) -> Iterator[Division]:
    for measure, part in rows.items():
        ratios = [
            Ratio(name, f"{measure.query} / {fact}", measure, fact, divides, per=fact)
            if divides
            else Ratio(name, f"{fact} / {measure.query}", measure, fact, divides, per=counted)
            for name, counted, fact, divides in _WITH_FACTS
            if counted == _counts(measure) and fact in facts.amounts
        ]
        if ratios and (attached := facts.attach(part, spent_on(measure))).height and attached["matched"].any():
            yield WithFacts(ratios, attached, facts)


def _side(sums: pl.DataFrame, name: str) -> pl.DataFrame:
    return sums.select(
        *_PART,
        "private",
        pl.col("value").alias(name),
        pl.col("variance").alias(f"{name}_variance"),
        ((pl.col("ci_high") - pl.col("ci_low")) / 2).alias(f"{name}_margin"),
    )


def _divide(sides: pl.DataFrame) -> pl.DataFrame:
    top, bottom, shared = pl.col("above"), pl.col("below"), pl.col("covariance").fill_null(0.0)
    top_variance, bottom_variance = pl.col("above_variance"), pl.col("below_variance")
    # Laplace noise needs 2.12 deviations for 95%, and a long sum 1.96. The side with the heavier tails decides.
    z_squared = pl.max_horizontal(
        pl.when(pl.col(f"{side}_variance") > 0).then(pl.col(f"{side}_margin") ** 2 / pl.col(f"{side}_variance"))
        for side in ("above", "below")
    ).fill_null(0.0)
    clearance = bottom**2 - z_squared * bottom_variance
    middle = top * bottom - z_squared * shared
    # The quadratic's discriminant, multiplied out so that no two huge terms cancel.
    spread = z_squared * (bottom**2 * top_variance - 2 * top * bottom * shared + top**2 * bottom_variance)
    reach = (spread - z_squared**2 * (top_variance * bottom_variance - shared**2)).clip(0).sqrt()
    clear = pl.when((bottom > _CLEAR_MARGINS * pl.col("below_margin")) & (clearance > 0))
    return sides.select(
        *_PART,
        "private",
        value=clear.then(top / bottom).round_sig_figs(9),
        ci_low=clear.then((middle - reach) / clearance).round_sig_figs(9),
        ci_high=clear.then((middle + reach) / clearance).round_sig_figs(9),
    )


def ratio_rows(released: Released, over: Collection[str], facts: Facts | None) -> pl.DataFrame:
    parts = [RATIOS.to_frame()]
    for division in divisions(released, facts):
        rows = by_key(by_time(division.rows, time_sum(over), released.zone), over)
        # A key that a plan added or removed has fewer windows than its week or month.
        rows = rows.with_columns(
            start=pl.col("window_start").filter(pl.col("matched")).min().over(_PART),
            end=pl.col("window_end").filter(pl.col("matched")).max().over(_PART),
        )
        if isinstance(division, Quotient) and division.ratio.name == FREQUENCY:
            # Later in an epoch, reach lacks the people who were reached before, though their impressions count.
            epoch = pl.lit(epoch_starts(released, rows, rows["window_start"]))
            rows = rows.with_columns(epoch=epoch).filter(pl.col("epoch").min().over(_PART) == pl.col("start"))
        lacking = rows.filter(~pl.col("matched")).select(*_PART, leaves_out_keys=True).unique()
        for ratio, figures in division.figures(released, rows.filter("matched")):
            marked = figures.join(lacking, on=_PART, how="left", maintain_order="left")
            named = as_rows(marked).with_columns(
                pl.col("leaves_out_keys").fill_null(False), ratio=pl.lit(ratio.name), query=pl.lit(ratio.formula)
            )
            parts.append(named.select(RATIOS.names()))
    return pl.concat(parts)
