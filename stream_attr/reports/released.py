"""Released rows, together with all that is needed to read them: their terms, their noise and their marks.

Plans change, so rows of one name can differ in all of these. Each row keeps the number of its release, and
everything that is said about some rows is worked out from their own releases.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.ledger.accounting import Total
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.reading import RowFilter, stored_rows, visible_releases
from stream_attr.ledger.records import Release
from stream_attr.ledger.terms import Mark, Terms
from stream_attr.release.profile import PROFILE, query_rows
from stream_attr.release.rows import ROWS
from stream_attr.reports.guarantee import state_guarantee
from stream_attr.reports.keys import same_field
from stream_attr.reports.profile_reading import has_profile, read_profile

Filter = tuple[tuple[str, tuple[str, ...]], ...]
# A release's number, and the start and the end of those of its windows that are shown.
Stretch = tuple[int, int, int]
_EVERYTHING = RowFilter()
# How the guarantee says that a query is thresholded.
_SELECTS = "A key appears only if"
_QUERIES = pl.Schema(
    {
        "release": pl.Int64(),
        "query": pl.String(),
        "measure": pl.Int64(),
        "rule": pl.String(),
        "thresholded": pl.Boolean(),
        "joint": pl.Boolean(),
    }
)
_THRESHOLDS = pl.Schema(
    {"release": pl.Int64(), "window_start": pl.Int64(), "window_end": pl.Int64(), "query": pl.String()}
)


class Measure(NamedTuple):
    """What a query counts. Rows add up only within one measure, since a later plan may reuse a query's name."""

    query: str
    metric: str
    where: Filter
    # None unless it differs from the plan's.
    rule: str | None


class Traits(NamedTuple):
    thresholded: bool
    # Whether it has rows for the keys that were not declared.
    has_rest: bool
    rules: list[str]


class ProfileRows(NamedTuple):
    rows: pl.DataFrame
    terms: Mapping[int, Terms]


@dataclass(frozen=True)
class Released:
    name: str
    zone: str
    # ROWS, with `release`, `measure`, `thresholded`, and the `owner` whose folder the row goes to.
    rows: pl.DataFrame
    measures: Sequence[Measure]
    queries: pl.DataFrame
    terms: Mapping[int, Terms]
    # What these stretches cost together. It reads the ledger, which must still be open.
    cost: Callable[[tuple[Stretch, ...]], Total] | None = None
    marks: Sequence[Mark] = ()
    # Each thresholded query that was asked of these windows. A row that it left out tells as much as one that it gave.
    thresholds: pl.DataFrame = field(default_factory=_THRESHOLDS.to_frame)
    # Whether the rows are one reader's part, who must learn nothing of the others.
    narrowed: bool = False
    # Finds the profile that some rows need. Like `cost`, it reads the ledger.
    find_profile: Callable[[pl.DataFrame], ProfileRows] | None = None
    # Set by `with_profile`. These rows are about all the owners together.
    profile: pl.DataFrame | None = None

    @classmethod
    def read(
        cls,
        ledger: Ledger,
        config: Config,
        releases: Sequence[Release] | None = None,
        wanted: RowFilter = _EVERYTHING,
        *,
        superseded: bool = False,
    ) -> Self:
        """The rows of these releases, or of all that are visible."""
        by_number = {each.number: each for each in (visible_releases(ledger) if releases is None else releases)}
        first, last = min(by_number, default=0), max(by_number, default=-1)
        rows = stored_rows(ledger, list(by_number.values()), wanted, superseded=superseded)

        def terms_of(some: pl.DataFrame) -> dict[int, Terms]:
            used = [by_number[number] for number in some["release"].unique().sort()]
            return {release.number: each for release, each in zip(used, ledger.terms(used), strict=True)}

        def find_profile(shown: pl.DataFrame) -> ProfileRows:
            # Later releases are left out, so that the same call again writes the same page.
            by_number.update((each.number, each) for each in ledger.releases(0, first))
            found = read_profile(ledger, [by_number[number] for number in sorted(by_number)], shown, terms_of(shown))
            return ProfileRows(found, terms_of(found))

        @cache
        def cost(stretches: tuple[Stretch, ...]) -> Total:
            return ledger.cost([replace(by_number[number], start=start, end=end) for number, start, end in stretches])

        # Withheld windows have no rows, and may lie just before the first release or after the newest.
        since = max(wanted.since, ledger.releases(first - 1, first)[0].end if first else NEVER)
        until = min(wanted.until, by_number[last].end if 0 <= last < ledger.count() - 1 else FOREVER)
        marks = [mark for mark in ledger.marks() if mark.start < until and mark.end > since]
        thresholds = _thresholds(ledger, list(by_number.values()), wanted, superseded=superseded)
        released = cls._of(config, rows, terms_of(pl.concat(each.select("release") for each in (rows, thresholds))))
        return replace(released, cost=cost, marks=marks, thresholds=thresholds, find_profile=find_profile)

    @classmethod
    def exact(cls, config: Config, rows: pl.DataFrame) -> Self:
        """Rows without noise, which no ledger holds."""
        terms = Terms.of(config, state_guarantee(config, exact=True), exact=True)
        rows = rows.with_columns(release=pl.lit(0, pl.Int64))
        profile = ProfileRows(rows.filter(query=PROFILE), {})
        return replace(cls._of(config, rows, {0: terms}), find_profile=lambda _: profile)

    @classmethod
    def _of(cls, config: Config, rows: pl.DataFrame, terms: Mapping[int, Terms]) -> Self:
        rows = query_rows(rows)
        numbers: dict[Measure, int] = {}
        listed = []
        for release, name in rows.select("release", "query").unique(maintain_order=True).iter_rows():
            about = _about(name, terms[release], config)
            where = tuple(sorted((same_field(each), tuple(sorted(values))) for each, values in about["where"].items()))
            own_rule = about["rule"] if about["rule"] != rule_of(terms[release]) else None
            number = numbers.setdefault(Measure(name, about["metric"], where, own_rule), len(numbers))
            listed.append((release, name, number, about["rule"], about["thresholded"], bool(about["joint"])))
        queries = pl.DataFrame(listed, _QUERIES, orient="row")
        rows = rows.select(*ROWS, "release", owner=pl.lit("")).join(
            queries.drop("rule", "joint"), on=["release", "query"], maintain_order="left"
        )
        plan = next((each.config for each in reversed([*terms.values()]) if each.config), config)
        return cls(config.name, plan.period.zone, rows, list(numbers), queries, terms)

    def only(self, condition: pl.Expr) -> Self:
        return replace(self, rows=self.rows.filter(condition))

    def for_one_owner(self) -> Self:
        return replace(self, rows=self.rows.with_columns(owner=pl.lit("")))

    def with_profile(self) -> Self:
        """Ready to be adjusted, if any of the rows was released with a profile."""
        if self.profile is not None or not self.find_profile or self.profiled_rows.is_empty():
            return self
        found = self.find_profile(self.rows)
        return replace(self, profile=found.rows, terms={**self.terms, **found.terms})

    @property
    def profiled_rows(self) -> pl.DataFrame:
        return self.rows.filter(pl.col("release").is_in([n for n, terms in self.terms.items() if has_profile(terms)]))

    @cached_property
    def descriptions(self) -> dict[int, Mapping[str, Any]]:
        return {number: terms.design for number, terms in self.terms.items() if terms.design}

    @cached_property
    def traits(self) -> dict[tuple[str, int], Traits]:
        """By owner and measure."""
        used = self.rows.select("owner", "release", "query").unique().join(self.queries, on=["release", "query"])
        found = (
            used.sort("release")
            .group_by("owner", "measure")
            .agg(pl.col("thresholded").any(), pl.col("joint").all(), pl.col("rule").unique(maintain_order=True))
        )
        return {(owner, measure): Traits(*traits) for owner, measure, *traits in found.iter_rows()}

    def incomplete(self, starts: pl.Series, ends: pl.Series) -> pl.Series:
        """Whether each span of time overlaps a mark."""
        marked = np.zeros(len(starts), dtype=np.bool_)
        for mark in self.marks:
            marked |= ((starts < mark.end) & (ends > mark.start)).to_numpy()
        return pl.Series("incomplete", marked)


def _thresholds(ledger: Ledger, releases: Sequence[Release], wanted: RowFilter, *, superseded: bool) -> pl.DataFrame:
    found: list[tuple[int, int, int, str]] = []
    newest_end = NEVER
    releases = [each for each in releases if max(each.start, wanted.since) < min(each.end, wanted.until)]
    for release, terms in zip(releases, ledger.terms(releases), strict=True):
        start, end = max(release.start, wanted.since), min(release.end, wanted.until)
        names = _thresholded_queries(terms)
        if start < newest_end and not superseded:
            found = [each for each in found if not (each[3] in names and start <= each[1] and each[2] <= end)]
        newest_end = max(newest_end, end)
        found += [(release.number, start, end, name) for name in names]
    return pl.DataFrame(found, _THRESHOLDS, orient="row")


def _thresholded_queries(terms: Terms) -> list[str]:
    if terms.design:
        return [query["name"] for query in terms.design["queries"] if query["thresholded"]]
    return [found[1] for text in terms.paragraphs if (found := re.match(rf'Query "(.*?)" \(.*{_SELECTS}', text))]


def rule_of(terms: Terms) -> str:
    if terms.config:
        return terms.config.policy.rule
    named = re.search(r'Credit follows the rule "(\w+)"', " ".join(terms.paragraphs))
    return named[1] if named else ""


def _about(name: str, terms: Terms, config: Config) -> Mapping[str, Any]:
    if terms.design:
        return dict(next(query for query in terms.design["queries"] if query["name"] == name))
    # The first format stored only the guarantee's words. They lack the filter, so that comes from the file at hand.
    same = next((query for query in config.queries if query.name == name), None)
    opening = f'Query "{name}" ('
    words = next((text.removeprefix(opening) for text in terms.paragraphs if text.startswith(opening)), "")
    metrics = {"attri": "count", "value": "value", "disti": "users"}
    return {
        "metric": metrics.get(words[:5], same.metric.name if same else "count"),
        "where": same.where if same else {},
        "rule": rule_of(terms),
        "thresholded": _SELECTS in words,
        "joint": False,
    }
