"""Released rows, together with all that is needed to read them: their terms, their noise and their marks.

Plans change, so rows of one name can differ in all of these. Each row keeps the number of its release, and
everything that is said about some rows is worked out from their own releases.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.ledger.accounting import Total
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.reading import RowFilter, RowReader, visible_releases
from stream_attr.ledger.records import Release
from stream_attr.ledger.terms import Mark, Terms
from stream_attr.release.basis import basis_rows
from stream_attr.release.metrics import metric_named
from stream_attr.release.metrics.count import Count
from stream_attr.release.metrics.users import Users
from stream_attr.release.metrics.value import Value
from stream_attr.release.profile import PROFILE, query_rows
from stream_attr.release.rows import ROWS
from stream_attr.reports.basis import with_cells
from stream_attr.reports.dates import Grain, calendar_span
from stream_attr.reports.epoch_rows import Closing, EpochRows, closings
from stream_attr.reports.guarantee import state_guarantee
from stream_attr.reports.keys import same_field
from stream_attr.reports.profile_reading import has_profile, read_profile

Filter = tuple[tuple[str, tuple[str, ...]], ...]
# A release's number, and the start and the end of those of its windows that are shown.
Stretch = tuple[int, int, int]
# About how many stored rows are read at a time.
PIECE_ROWS = 150_000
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
    # Of a lift study, and of data-driven credit.
    value_cap: float | None = None
    last_n: int | None = None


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
    # The cells from which some of those were worked out. See basis.py.
    basis: pl.DataFrame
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

    @staticmethod
    def read(ledger: Ledger, config: Config, releases: Sequence[Release] | None = None) -> "Released":
        """The rows of these releases, or of all that are visible, in memory at once."""
        return Released.joined(History(ledger, config, releases).pieces())

    @staticmethod
    def joined(pieces: Iterable["Released"]) -> "Released":
        """The pieces of one history together. There must be at least one."""
        parts = list(pieces)
        if len(parts) == 1:
            return parts[0]
        measures = list(dict.fromkeys(measure for part in parts for measure in part.measures))

        def renumbered(part: Released, frame: pl.DataFrame) -> pl.DataFrame:
            numbers = pl.Series([measures.index(each) for each in part.measures], dtype=pl.Int64)
            return frame.with_columns(measure=numbers.gather(frame["measure"]))

        whole = replace(
            parts[-1],
            rows=pl.concat(renumbered(part, part.rows) for part in parts),
            basis=pl.concat(renumbered(part, part.basis) for part in parts),
            measures=measures,
            queries=pl.concat(renumbered(part, part.queries) for part in parts).unique(maintain_order=True),
            terms={number: terms for part in parts for number, terms in part.terms.items()},
            thresholds=pl.concat(part.thresholds for part in parts),
            profile=None,
        )
        return whole.with_profile() if any(part.profile is not None for part in parts) else whole

    @classmethod
    def exact(cls, config: Config, rows: pl.DataFrame) -> Self:
        """Rows without noise, which no ledger holds."""
        terms = Terms.of(config, state_guarantee(config, exact=True), exact=True)
        rows = rows.with_columns(release=pl.lit(0, pl.Int64))
        profile = ProfileRows(rows.filter(query=PROFILE), {})
        return replace(cls.of(config, rows, {0: terms}), find_profile=lambda _: profile)

    @classmethod
    def of(cls, config: Config, rows: pl.DataFrame, terms: Mapping[int, Terms]) -> Self:
        both = query_rows(rows), basis_rows(rows)
        numbers: dict[Measure, int] = {}
        listed = []
        asked = pl.concat(each.select("release", "query") for each in both).unique(maintain_order=True)
        for release, name in asked.iter_rows():
            about = _about(name, terms[release], config)
            where = tuple(sorted((same_field(each), tuple(sorted(values))) for each, values in about["where"].items()))
            own_rule = about["rule"] if about["rule"] != rule_of(terms[release]) else None
            cap, last_n = map(about.get("settings", {}).get, ("value_cap", "last_n"))
            number = numbers.setdefault(Measure(name, about["metric"], where, own_rule, cap, last_n), len(numbers))
            listed.append((release, name, number, about["rule"], about["thresholded"], bool(about["joint"])))
        queries = pl.DataFrame(listed, _QUERIES, orient="row")
        rows, basis = (
            each.select(*ROWS, "release", owner=pl.lit("")).join(
                queries.drop("rule", "joint"), on=["release", "query"], maintain_order="left"
            )
            for each in both
        )
        basis = with_cells(basis, [number for each, number in numbers.items() if metric_named(each.metric).is_fitted])
        plan = next((each.config for each in reversed([*terms.values()]) if each.config), config)
        return cls(config.name, plan.period.zone, rows, basis, list(numbers), queries, terms)

    def only(self, condition: pl.Expr) -> Self:
        return replace(self, rows=self.rows.filter(condition))

    @property
    def sources(self) -> pl.DataFrame:
        """All that an owner's figures can come from. A window whose fit has no rows still has steps."""
        steps = self.basis.drop_nulls(["owner", "channel"])
        return pl.concat([self.rows, steps.select(self.rows.columns)]) if steps.height else self.rows

    def outline(self) -> Self:
        """One row stands for each query of each release, and spans its windows. That is enough for words about them."""
        edges = pl.col("window_start").min(), pl.col("window_end").max()
        rows = self.sources.group_by("release", "measure", maintain_order=True).agg(
            *edges, pl.exclude("window_start", "window_end").first()
        )
        rows = rows.select(self.rows.columns).with_columns(owner=pl.lit(""))
        # A text in Polars keeps alive the whole buffer that it lies in, so these few are copied out of the piece's.
        texts = [pl.Series(each.name, each.to_list(), pl.String) for each in rows if each.dtype == pl.String]
        return replace(self, rows=rows.with_columns(texts), basis=self.basis.schema.to_frame())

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


class History:
    """Some releases of a name, or all that are visible. The ledger must stay open while they are read."""

    def __init__(
        self, ledger: Ledger, config: Config, releases: Sequence[Release] | None = None, *, superseded: bool = False
    ) -> None:
        self.ledger, self.config, self._superseded = ledger, config, superseded
        self.releases = visible_releases(ledger) if releases is None else releases
        self._by_number = {each.number: each for each in self.releases}
        self._first, self._last = min(self._by_number, default=0), max(self._by_number, default=-1)
        self._cost = cache(self._cost_of)

    def pieces(self, wanted: RowFilter = _EVERYTHING, whole: Grain | Literal["day"] = "day") -> Iterator[Released]:
        """The rows in order of time, so that memory does not grow with the years. There is at least one piece.

        No piece ends within a `whole` of the calendar. Each has the marks and the cost of all of them.
        """
        reader, marks = RowReader(self.ledger, self.releases, superseded=self._superseded), self._marks(wanted)
        zone, epochs = self.zone(wanted), EpochRows(self.ledger, self._closings(wanted), superseded=self._superseded)
        cuts = {calendar_span(each, whole, zone)[0] for each in reader.cuts(wanted, PIECE_ROWS)}
        first = max(wanted.since, min((each.start for each in self.releases), default=NEVER))
        for since, until in pairwise([wanted.since, *sorted(each for each in cuts if each > first), wanted.until]):
            part = replace(wanted, since=since, until=until)
            rows, thresholds = epochs.amend(reader.read(part), part), self._thresholds(part)
            piece = Released.of(self.config, rows, self._terms_of(rows["release"], thresholds["release"]))
            yield replace(
                piece, zone=zone, cost=self._cost, marks=marks, thresholds=thresholds, find_profile=self._find_profile
            )

    def terms(self, wanted: RowFilter = _EVERYTHING) -> dict[int, Terms]:
        """By the number of each release that has some of the wanted windows."""
        reached = [each for each in self.releases if wanted.reaches(each)]
        return {release.number: each for release, each in zip(reached, self.ledger.terms(reached), strict=True)}

    def zone(self, wanted: RowFilter = _EVERYTHING) -> str:
        plans = (each.config for each in reversed(self.terms(wanted).values()))
        return next(filter(None, plans), self.config).period.zone

    def spans(self, wanted: RowFilter = _EVERYTHING) -> dict[int, tuple[int, int]]:
        """By the number of each release that can have wanted rows, the time in which its rows start."""
        found = {each.number: (each.start, each.end) for each in self.releases if wanted.reaches(each)}
        for release, start, end, _ in self._closings(wanted):
            if start < min(end, wanted.until):
                found[release.number] = start, release.end
        return found

    def _closings(self, wanted: RowFilter) -> list[Closing]:
        """An epoch that starts in the wanted time can end in any later release."""
        later = [each for each in self.releases if each.end > wanted.since]
        return closings(later, self.ledger.terms(later))

    def _terms_of(self, *numbers: pl.Series) -> dict[int, Terms]:
        used = [self._by_number[number] for number in pl.concat(numbers).unique().sort()]
        return {release.number: each for release, each in zip(used, self.ledger.terms(used), strict=True)}

    def _find_profile(self, shown: pl.DataFrame) -> ProfileRows:
        # Later releases are left out, so that the same call again writes the same page.
        if 0 not in self._by_number:
            self._by_number.update((each.number, each) for each in self.ledger.releases(0, self._first))
        known = [self._by_number[number] for number in sorted(self._by_number)]
        found = read_profile(self.ledger, known, shown, self._terms_of(shown["release"]))
        return ProfileRows(found, self._terms_of(found["release"]))

    def _cost_of(self, stretches: tuple[Stretch, ...]) -> Total:
        return self.ledger.cost(
            [replace(self._by_number[each], start=start, end=end) for each, start, end in stretches]
        )

    def _marks(self, wanted: RowFilter) -> list[Mark]:
        """Withheld windows have no rows, and may lie just before the first release or after the newest."""
        ledger, first, last = self.ledger, self._first, self._last
        since = max(wanted.since, ledger.releases(first - 1, first)[0].end if first else NEVER)
        until = min(wanted.until, self._by_number[last].end if 0 <= last < ledger.count() - 1 else FOREVER)
        return [mark for mark in ledger.marks() if mark.start < until and mark.end > since]

    def _thresholds(self, wanted: RowFilter) -> pl.DataFrame:
        found: list[tuple[int, int, int, str]] = []
        newest_end = NEVER
        for number, terms in self.terms(wanted).items():
            release, names = self._by_number[number], _thresholded_queries(terms)
            start, end = max(release.start, wanted.since), min(release.end, wanted.until)
            if start < newest_end and not self._superseded:
                found = [each for each in found if not (each[3] in names and start <= each[1] and each[2] <= end)]
            newest_end = max(newest_end, end)
            found += [(number, start, end, name) for name in names]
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
    metrics = {"attri": Count.name, "value": Value.name, "disti": Users.name}
    return {
        "metric": metrics.get(words[:5], same.metric.name if same else Count.name),
        "where": same.where if same else {},
        "rule": rule_of(terms),
        "thresholded": _SELECTS in words,
        "joint": False,
    }
