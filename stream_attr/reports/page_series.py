"""What a page calls each query and ratio, and what it must say of the settings that they were released under."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.calendar import SECOND, Period, Schedule
from stream_attr.release.metrics import METRICS, metric_named
from stream_attr.release.metrics.audience import names_advertiser
from stream_attr.release.query import locate
from stream_attr.reports.clicks import is_clicks
from stream_attr.reports.facts import spent_on
from stream_attr.reports.keys import spellings
from stream_attr.reports.ratios import FREQUENCY, Ratio
from stream_attr.reports.released import Filter, Measure, Released
from stream_attr.reports.rollup import KEYS

MODELS = {
    "last_touch": "last touch",
    "first_touch": "first touch",
    "uniform": "even split",
    "time_decay": "time decay",
    "u_shaped": "U-shaped",
    "positional": "by position",
    "priority": "by priority",
}
# In the order of the page, where they come after the metrics.
_RATIO_TITLES = {
    "order_value": "Order value",
    "cost_per_conversion": "Cost per conversion",
    "return_on_spend": "Return on spend",
    "conversion_rate": "Conversion rate",
    "click_rate": "Click rate",
    "cost_per_thousand": "Cost per thousand impressions",
    "cost_per_click": "Cost per click",
    FREQUENCY: "Average frequency",
}
_PERCENTAGES = ("conversion_rate", "click_rate")
_NO_CAUSE = "Data-driven credit describes the paths that led to conversions. It does not show what caused them."
_USERS_REPEAT = "A user is counted again for each period and each row in which they convert."
_THRESHOLD = "Small figures are withheld, so sums leave them out, and those that are shown tend to be too high."


class Series(NamedTuple):
    measure: Measure
    ratio: Ratio | None = None
    # If it is the estimate without the bound and the caps: of the total alone, or of the keys too.
    adjusted: Literal["", "total", "keys"] = ""
    # Of reach: how often its people saw the ads, at least.
    level: int = 0

    @property
    def kind(self) -> str:
        return self.ratio.name if self.ratio else self.measure.metric


class _Settings(NamedTuple):
    """What decides a query's figures, other than the events."""

    rule: str
    thresholded: bool
    # Whether it has rows for the keys that were not declared.
    has_rest: bool
    # Figures with different limits, or a different attribution, do not compare.
    limits: str
    # Whether a budget can run out as time goes by.
    bounded: bool
    period: Period | None
    # What a figure of people counts a person again for, though its key does not show it.
    repeats: tuple[str, ...]


class _Run(NamedTuple):
    start: int
    end: int
    settings: _Settings


@dataclass
class SettingsHistory:
    """The settings under which each owner's measures were released, gathered from a history that comes in pieces."""

    # What the page sums over, and the fields that have one value in it.
    over: Collection[str]
    fixed: Collection[str]
    _runs: dict[str, dict[Measure, list[_Run]]] = field(default_factory=dict)
    # The spans of time of which each thresholded query was asked, whether or not any row passed.
    asked: dict[str, set[tuple[int, int]]] = field(default_factory=dict)

    def add(self, piece: Released) -> None:
        numbers: dict[_Settings, int] = {}
        listed = [
            numbers.setdefault(self._settings(piece, query), len(numbers))
            for query in piece.queries.iter_rows(named=True)
        ]
        queries = piece.queries.select("release", "measure", settings=pl.Series(listed, dtype=pl.Int64))
        span = pl.col("window_start").min(), pl.col("window_end").max()
        used = piece.sources.group_by("owner", "measure", "release", maintain_order=True).agg(*span)
        used = used.join(queries, on=["release", "measure"], maintain_order="left")
        used = used.with_columns(run=pl.col("settings").rle_id().over("owner", "measure"))
        runs = used.group_by("owner", "measure", "run", "settings", maintain_order=True).agg(*span)
        settings = list(numbers)
        for owner, measure, _, number, start, end in runs.iter_rows():
            own = self._runs.setdefault(owner, {}).setdefault(piece.measures[measure], [])
            if own and own[-1].settings == settings[number] and own[-1].end == start:
                start = own.pop().start
            own.append(_Run(start, end, settings[number]))
        for query, start, end in piece.thresholds.select("query", "window_start", "window_end").iter_rows():
            self.asked.setdefault(query, set()).add((start, end))

    def thresholded(self, owner: str, measure: Measure) -> bool:
        return any(run.settings.thresholded for run in self._runs[owner][measure])

    def budgets(self, owner: str) -> dict[str, Any]:
        """`renewals` are the times, in seconds, at which the budgets that the owner's rows drew on were full."""
        runs = [run for own in self._runs[owner].values() for run in own if run.settings.bounded]
        renewals: set[int] = set()
        for start, end, settings in set(runs):
            if epochs := settings.period and settings.period.epochs:
                renewals.update(_renewals(epochs, start, end))
        counted = any(metric_named(measure.metric).counts_impressions for measure in self._runs[owner])
        return {
            "bounded": bool(runs),
            "countsImpressions": counted,
            "renewals": [instant / SECOND for instant in sorted(renewals)],
        }

    def describe_study(self, owner: str, measure: Measure, narrowed: bool) -> dict[str, Any]:
        return {
            "query": measure.query,
            "scope": _filter_text(measure.where, narrowed),
            "repeats": _repeats_text(self._runs[owner][measure]),
            "money": measure.value_cap is not None,
            "cap": measure.value_cap,
        }

    def describe(
        self, owner: str, shown: Collection[Series], narrowed: bool
    ) -> Iterator[tuple[Series, dict[str, Any]]]:
        """One owner's series in the order of the page. Estimates come right after the series that they adjust."""
        measures, quantities = list(self._runs[owner]), dict[tuple[object, ...], int]()

        def position(series: Series) -> tuple[int, int, str, str, int]:
            formula = series.ratio.formula if series.ratio else ""
            return (
                [*METRICS, *_RATIO_TITLES].index(series.kind),
                measures.index(series.measure),
                formula,
                series.adjusted,
                series.level,
            )

        for series in sorted(shown, key=position):
            runs = sorted(self._runs[owner][series.measure], key=lambda run: run.start)
            metric, measure = metric_named(series.measure.metric), series.measure
            # Data-driven credit is a rival of the rules that divide the same conversions.
            kind = "credit" if not series.ratio and (metric.sums_credit or metric.is_fitted) else series.kind
            quantity = quantities.setdefault((kind, measure.where, series.level), len(quantities))
            about = _about(series, runs, narrowed) | {"quantity": quantity}
            if metric.counts_reach:
                about |= _about_reach(series, runs) | {"reach": measures.index(measure)}
            yield series, about

    def _settings(self, piece: Released, query: dict[str, Any]) -> _Settings:
        terms, rule, limits, repeats = piece.terms[query["release"]], query["rule"], "", []
        if config := terms.config:
            policy, own = config.policy, next(each for each in config.queries if each.name == query["query"])
            # The keys' own caps may be other readers'.
            caps = own.value_cap if piece.narrowed else sorted(set(own.caps))
            limits = repr(
                (policy.unit, policy.bound, policy.rule, sorted(policy.lookbacks.items()), own.value_min, caps)
            )
            if not own.metric.draws_on_credit(own, policy):
                rule, limits = "", repr((policy.unit, own.own_budget))
            summed = (name for name in own.by if KEYS in self.over or spellings(name, self.over))
            repeats = [locate(name)[1].removesuffix("_id") for name in summed if not spellings(name, self.fixed)]
            repeats += ["advertiser"] * (policy.unit == "user_advertiser" and not names_advertiser(own))
        bounded, period = terms.unit != "conversion", config.period if config else None
        return _Settings(rule, query["thresholded"], query["joint"], limits, bounded, period, tuple(repeats))


@lru_cache(maxsize=1024)
def _renewals(epochs: Schedule, start: int, end: int) -> tuple[int, ...]:
    return tuple(map(epochs.edge, range(epochs.number(start), epochs.number(end - 1) + 1)))


def _about_reach(series: Series, runs: list[_Run]) -> dict[str, Any]:
    starts: set[int] = set()
    for start, end, settings in runs:
        if period := settings.period:
            numbers = np.arange(period.epoch_number(start), period.epoch_number(end - 1) + 1)
            starts.update(period.epoch_starts(numbers).tolist())
    return {"level": series.level, "epochs": [each / SECOND for each in sorted(starts)], "repeats": _repeats_text(runs)}


def _repeats_text(runs: list[_Run]) -> str:
    names = " and ".join(dict.fromkeys(name for run in runs for name in run.settings.repeats))
    return names and f"Not distinct people: a person counts once for each {names}."


def _about(series: Series, runs: list[_Run], narrowed: bool) -> dict[str, Any]:
    measure, ratio, metric = series.measure, series.ratio, metric_named(series.measure.metric)
    clicks, percent = metric.counts_impressions and is_clicks(measure.where), series.kind in _PERCENTAGES
    title = _RATIO_TITLES[ratio.name] if ratio else "Clicks" if clicks else metric.title
    where = spent_on(measure)
    thresholded = any(run.settings.thresholded for run in runs)
    model = " then ".join(dict.fromkeys(MODELS.get(run.settings.rule, run.settings.rule) for run in runs))
    plain = ratio or metric.counts_reach or not (where or measure.rule)
    source = ratio.formula if ratio else measure.query if plain else title.lower()
    repeats = metric.sum_note(keys=False, windows=True, epochs=False) and not metric.is_fitted
    scope = [
        model if measure.rule else "",
        _filter_text(where, narrowed),
        "small figures left out" if thresholded else "",
        "counted again in each period" if repeats else "",
    ]
    return {
        "name": title if plain else measure.query,
        "query": measure.query,
        "about": "" if source.lower() == title.lower() and plain else source,
        "scope": " · ".join(filter(None, scope)),
        "caveat": _THRESHOLD if thresholded else _USERS_REPEAT if repeats else _NO_CAUSE * metric.is_fitted,
        "model": "data-driven" if metric.is_fitted else model,
        "ownModel": measure.rule is not None or metric.is_fitted,
        "fitted": metric.is_fitted,
        "delivery": metric.counts_impressions,
        "thresholded": thresholded,
        "hasRest": metric.is_fitted or all(run.settings.has_rest for run in runs),
        "changes": [later.start / SECOND for run, later in pairwise(runs) if _differ(run.settings, later.settings)],
        "ratio": ratio is not None,
        "fact": ratio and ratio.fact,
        "factDivides": ratio and ratio.fact_divides,
        "percent": percent,
        "money": not (percent or metric.counts_reach) if ratio else metric.sums_values,
    } | ({"adjusted": series.adjusted} if series.adjusted else {})


def _differ(first: _Settings, second: _Settings) -> bool:
    # Releases of the first format did not store their limits.
    return first.rule != second.rule or (first.limits != second.limits and bool(first.limits and second.limits))


def _filter_text(where: Filter, narrowed: bool) -> str:
    """A filter may list others' campaigns, so a page for one reader names only its fields."""
    if not where:
        return ""
    if narrowed:
        return "filtered by " + " and ".join(field for field, _ in where)
    return "only where " + " and ".join(
        f"{field} is {'set' if '*' in values else ' or '.join(values) if len(values) < 5 else 'one of a list'}"
        for field, values in where
    )
