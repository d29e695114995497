"""What a page calls each query and ratio, and what it must say of the settings that they were released under."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import polars as pl

from stream_attr.core.calendar import SECOND, Schedule
from stream_attr.ledger.terms import Terms
from stream_attr.release.metrics import METRICS, metric_named
from stream_attr.reports.ratios import Ratio
from stream_attr.reports.released import Measure, Released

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
}
_USERS_REPEAT = "A user is counted again for each period and each row in which they convert."
_THRESHOLD = "Small figures are withheld, so sums leave them out, and those that are shown tend to be too high."


class Series(NamedTuple):
    measure: Measure
    ratio: Ratio | None = None
    # If it is the estimate without the bound and the caps: of the total alone, or of the keys too.
    adjusted: Literal["", "total", "keys"] = ""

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
    epochs: Schedule | None


class _Run(NamedTuple):
    start: int
    end: int
    settings: _Settings


@dataclass
class SettingsHistory:
    """The settings under which each owner's measures were released, gathered from a history that comes in pieces."""

    _runs: dict[str, dict[Measure, list[_Run]]] = field(default_factory=dict)
    # The spans of time of which each thresholded query was asked, whether or not any row passed.
    asked: dict[str, set[tuple[int, int]]] = field(default_factory=dict)

    def add(self, piece: Released) -> None:
        numbers: dict[_Settings, int] = {}
        listed = [
            numbers.setdefault(_settings(piece.terms[query["release"]], query, piece.narrowed), len(numbers))
            for query in piece.queries.iter_rows(named=True)
        ]
        queries = piece.queries.select("release", "measure", settings=pl.Series(listed, dtype=pl.Int64))
        span = pl.col("window_start").min(), pl.col("window_end").max()
        used = piece.rows.group_by("owner", "measure", "release", maintain_order=True).agg(*span)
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
            if epochs := settings.epochs:
                renewals.update(_renewals(epochs, start, end))
        return {"bounded": bool(runs), "renewals": [instant / SECOND for instant in sorted(renewals)]}

    def describe(
        self, owner: str, shown: Collection[Series], narrowed: bool
    ) -> Iterator[tuple[Series, dict[str, Any]]]:
        """One owner's series in the order of the page. Estimates come right after the series that they adjust."""
        measures, quantities = list(self._runs[owner]), dict[tuple[object, ...], int]()

        def position(series: Series) -> tuple[int, int, str, str]:
            formula = series.ratio.formula if series.ratio else ""
            return (
                [*METRICS, *_RATIO_TITLES].index(series.kind),
                measures.index(series.measure),
                formula,
                series.adjusted,
            )

        for series in sorted(shown, key=position):
            runs = sorted(self._runs[owner][series.measure], key=lambda run: run.start)
            quantity = quantities.setdefault((series.kind, series.measure.where), len(quantities))
            yield series, _about(series, runs, narrowed) | {"quantity": quantity}


@lru_cache(maxsize=1024)
def _renewals(epochs: Schedule, start: int, end: int) -> tuple[int, ...]:
    return tuple(map(epochs.edge, range(epochs.number(start), epochs.number(end - 1) + 1)))


def _settings(terms: Terms, query: dict[str, Any], narrowed: bool) -> _Settings:
    limits, epochs = "", None
    if config := terms.config:
        policy, epochs = config.policy, config.period.epochs
        own = next(each for each in config.queries if each.name == query["query"])
        # The keys' own caps may be other readers'.
        caps = own.value_cap if narrowed else sorted(set(own.caps))
        limits = repr((policy.unit, policy.bound, policy.rule, sorted(policy.lookbacks.items()), own.value_min, caps))
    return _Settings(query["rule"], query["thresholded"], query["joint"], limits, terms.unit != "conversion", epochs)


def _about(series: Series, runs: list[_Run], narrowed: bool) -> dict[str, Any]:
    measure, ratio, metric = series.measure, series.ratio, metric_named(series.measure.metric)
    title, percent = _RATIO_TITLES[ratio.name] if ratio else metric.title, series.kind == "conversion_rate"
    thresholded = any(run.settings.thresholded for run in runs)
    model = " then ".join(dict.fromkeys(MODELS.get(run.settings.rule, run.settings.rule) for run in runs))
    plain = ratio or not (measure.where or measure.rule)
    source = ratio.formula if ratio else measure.query if plain else title.lower()
    scope = [
        model if measure.rule else "",
        _filter_text(measure, narrowed),
        "small figures left out" if thresholded else "",
        "counted again in each period" if not metric.adds_up else "",
    ]
    return {
        "name": title if plain else measure.query,
        "query": measure.query,
        "about": "" if source.lower() == title.lower() and plain else source,
        "scope": " · ".join(filter(None, scope)),
        "caveat": _THRESHOLD if thresholded else _USERS_REPEAT if not metric.adds_up else "",
        "model": model,
        "ownModel": measure.rule is not None,
        "thresholded": thresholded,
        "hasRest": all(run.settings.has_rest for run in runs),
        "changes": [later.start / SECOND for run, later in pairwise(runs) if _differ(run.settings, later.settings)],
        "ratio": ratio is not None,
        "fact": ratio and ratio.fact,
        "factDivides": ratio and ratio.fact_divides,
        "percent": percent,
        "money": not percent if ratio else metric.sums_values,
    } | ({"adjusted": series.adjusted} if series.adjusted else {})


def _differ(first: _Settings, second: _Settings) -> bool:
    # Releases of the first format did not store their limits.
    return first.rule != second.rule or (first.limits != second.limits and bool(first.limits and second.limits))


def _filter_text(measure: Measure, narrowed: bool) -> str:
    """A filter may list others' campaigns, so a page for one reader names only its fields."""
    if not measure.where:
        return ""
    if narrowed:
        return "filtered by " + " and ".join(field for field, _ in measure.where)
    return "only where " + " and ".join(
        f"{field} is {'set' if '*' in values else ' or '.join(values) if len(values) < 5 else 'one of a list'}"
        for field, values in measure.where
    )
