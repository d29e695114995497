"""What is said in words about exactly the rows that a reader is shown."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import polars as pl

from stream_attr.core.calendar import DAY, FOREVER, NEVER, duration_text
from stream_attr.ledger.accounting import Total
from stream_attr.ledger.terms import Terms
from stream_attr.release.cost import epoch_cost, epsilon_draws
from stream_attr.release.metric import CREDIT_BUDGET
from stream_attr.release.profile import PROFILE
from stream_attr.reports.dates import span_text
from stream_attr.reports.guarantee import NOT_PRIVATE, delta_warning
from stream_attr.reports.page_series import MODELS
from stream_attr.reports.released import Released, Stretch, rule_of

# From the unit that protects least.
_UNITS = {
    "impression": "any one impression",
    "conversion": "any one conversion",
    "user_publisher_advertiser": "the ads that any one user saw on one publisher for one advertiser",
    "user_publisher": "the ads that any one user saw on one publisher",
    "user_advertiser": "what any one user did with one advertiser",
    "user": "what any one user did",
}
_ABOUT_A_QUERY = 'Query "'
_UNNAMED = ""
_SHOWN = ("release", "query", "window_start", "window_end")
_SPAN = (pl.col("window_start").min(), pl.col("window_end").max())
_REMEMBERED = 16


class Details(NamedTuple):
    dates: str
    paragraphs: list[str]


class Statement(NamedTuple):
    exact: bool
    model: str
    # The weakest terms of any row, and what all the rows cost together.
    privacy: str
    warnings: list[str]
    details: list[Details]


class ShownReleases:
    """Which releases each owner is shown, gathered from a history that comes in pieces."""

    def __init__(self) -> None:
        self._terms: dict[int, Terms] = {}
        self._distinct_terms: dict[str, Terms] = {}
        self._own: list[pl.DataFrame] = []
        # Releases that count for every owner.
        self._common: list[pl.DataFrame] = []

    def add(self, piece: Released) -> None:
        for number, terms in piece.terms.items():
            self._terms[number] = self._distinct_terms.setdefault(terms.digest, terms)
        spans = piece.sources.group_by("owner", "release", "query", maintain_order=True).agg(*_SPAN)
        # A column of text can keep the whole piece's buffers alive.
        self._own.append(spans.with_columns(pl.col("owner", "query").cast(pl.Categorical)))
        # A query's name stays off the page of an owner who has no row of it.
        self._common.append(piece.thresholds.with_columns(query=pl.lit(_UNNAMED)).select(_SHOWN))
        if piece.profile is not None:
            # An estimate reveals the profile that it came from, which may be of other releases and other terms.
            self._common.append(piece.profile.group_by("release", "query").agg(*_SPAN).select(_SHOWN))

    def statements(self, whole: Released) -> dict[str, Statement]:
        """For each owner who has rows. `whole` gives the marks and the cost of all the pieces, and needs no rows."""
        whole, found = replace(whole, terms=self._terms), dict[str, Statement]()
        # Most owners are shown the same releases and queries.
        known: dict[str, Statement] = {}
        if not self._own:
            return found
        common = pl.concat(self._common).unique()
        for (owner,), own in pl.concat(self._own, rechunk=True).group_by("owner", maintain_order=True):
            spans = pl.concat([own.select(_SHOWN).cast({"query": pl.String}), common])
            spans = spans.group_by("release", "query").agg(*_SPAN).sort("release", "query")
            if (text := spans.write_csv()) not in known:
                shown = spans.group_by("release", maintain_order=True).agg(*_SPAN, "query")
                known = {**dict(list(known.items())[-_REMEMBERED:]), text: _statement(whole, shown)}
            found[str(owner)] = known[text]
        return found


def statements(released: Released) -> dict[str, Statement]:
    """For each owner who has rows."""
    shown = ShownReleases()
    shown.add(released)
    return shown.statements(released)


def _statement(released: Released, shown: pl.DataFrame) -> Statement:
    """`shown` has a row for each release, with the span and the queries of its rows."""
    stretches: tuple[Stretch, ...] = tuple(shown.drop("query").rows())
    queries = {name for names in shown["query"].to_list() for name in names}
    terms = [released.terms[number] for number, _, _ in stretches]
    asked = (set(names) - {PROFILE, _UNNAMED} for names in shown["query"].to_list())
    answering = [each for each, names in zip(terms, asked, strict=True) if names]
    exact = released.cost is None or any(each.exact for each in terms)
    privacy = NOT_PRIVATE if exact or not released.cost else _privacy(terms, released.cost(stretches), stretches)
    if not exact and any((each.design or {}).get("tuned_on_raw_data") for each in terms):
        privacy += " The settings were tuned on raw data, which this does not cover."
    details = [] if exact else _details(released, stretches, queries)
    weak = None if exact else delta_warning(max(each.delta for each in terms))
    return Statement(exact, _model(answering), privacy, [*warnings(released), *filter(None, [weak])], details)


def warnings(released: Released) -> list[str]:
    def dates(start: int, end: int) -> str:
        if start == NEVER or end >= FOREVER:
            return "some windows"
        return span_text(start, end, released.zone)

    return [
        f"Figures for {dates(mark.start, mark.end)} "
        + ("may be incomplete. " if mark.kind == "incomplete" else "were withheld, and sums leave them out. ")
        + mark.reason
        for mark in released.marks
    ]


def _level(epsilon: Fraction, delta: Fraction) -> str:
    return f"ε = {float(epsilon):g}" + (f" and δ = {float(delta):g}" if delta else "")


def _privacy(terms: Sequence[Terms], total: Total, stretches: Sequence[Stretch]) -> str:
    weakest = {
        unit: (max(each.epsilon for each in same), max(each.delta for each in same))
        for unit in _UNITS
        if (same := [each for each in terms if each.unit == unit])
    }
    cost = _level(total.epsilon, total.delta) + _over_time(total, stretches, set(weakest))
    if len(weakest) > 1:
        listed = "; ".join(f"{_level(*level)} for {_UNITS[unit]}" for unit, level in weakest.items())
        return (
            f"These figures were released under different terms of differential privacy, the weakest being: {listed}. "
            f"In total they cost {cost}. Since they protect different things, that total is a tally and no guarantee."
        )
    ((unit, level),) = weakest.items()
    hides = f"Random noise in these figures hides {_UNITS[unit]}"
    if level == (total.epsilon, total.delta):
        return f"{hides}: in total they are differentially private with {cost}."
    return (
        f"{hides}: they come from several releases, of which the weakest has {_level(*level)}, and in total they are "
        f"differentially private with {cost}."
    )


def _over_time(total: Total, stretches: Sequence[Stretch], units: set[str]) -> str:
    """The total is that of one epoch, and a user can be active in several."""
    start, end = min(start for _, start, _ in stretches), max(end for _, _, end in stretches)
    if units == {"conversion"} or (total.start <= start and end <= total.end):
        return ""
    schedules = {charge.epochs for charge, _ in total.parts}
    epochs = schedules.pop() if len(schedules) == 1 else None
    if epochs is None or start < epochs.start:
        return " in each budget period, which adds up for someone who is active in several"
    count = epochs.number(end - 1) - epochs.number(start) + 1
    return (
        f" in each budget period of {epochs.span}, or at most {_level(total.epsilon * count, total.delta * count)} "
        f"over the {count} periods shown"
    )


def _model(terms: Sequence[Terms]) -> str:
    models = dict.fromkeys(map(_one_model, terms))
    return ", then ".join(filter(None, models))


def _one_model(terms: Terms) -> str:
    if terms.config and not terms.config.design.credits:
        return ""
    model = MODELS.get(rule_of(terms), "")
    if terms.config is None or (lookback := terms.config.policy.longest_lookback) >= FOREVER:
        return model
    days, rest = divmod(lookback, DAY)
    length = duration_text(lookback) if rest or days == 1 else f"{days} days"
    return f"{model}, looking back {'up to ' if len(terms.config.policy.lookbacks) > 1 else ''}{length}"


def _details(released: Released, stretches: Sequence[Stretch], queries: Collection[str]) -> list[Details]:
    """The guarantee as it was stored, once for each run of releases that have the same one."""
    runs: list[tuple[int, int, list[str]]] = []
    known: dict[int, list[str]] = {}
    for number, start, end in stretches:
        if id(terms := released.terms[number]) not in known:
            known[id(terms)] = [*_shown_paragraphs(terms, queries), *_budgets(terms, queries)]
        paragraphs = known[id(terms)]
        if runs and runs[-1][2] == paragraphs:
            first, last, _ = runs.pop()
            start, end = min(first, start), max(last, end)
        runs.append((start, end, paragraphs))
    return [Details(span_text(start, end, released.zone), paragraphs) for start, end, paragraphs in runs]


def _budgets(terms: Terms, queries: Collection[str]) -> Iterator[str]:
    """How an epoch's cost is made up, where a query has its own budget. Only the queries that are shown are named."""
    if terms.config is None or terms.exact:
        return
    draws = {budget: drawn for budget, drawn in epsilon_draws(terms.config.design).items() if drawn}
    if len(draws) < 2 or not any(each.own_budget in draws for each in terms.config.queries):
        return
    names = {each.own_budget: f'"{each.name}"' for each in terms.config.queries if each.name in queries}
    parts = {
        name: draws[budget] for budget, name in ({CREDIT_BUDGET: "attribution"} | names).items() if budget in draws
    }
    cost = epoch_cost([draws])
    if rest := cost - sum(parts.values()):
        parts["the rest"] = rest
    listed = ", ".join(f"{float(drawn):.3g} for {name}" for name, drawn in parts.items())
    yield f"Under these terms an epoch costs ε = {float(cost):g}, the sum of its budgets: {listed}."


def _shown_paragraphs(terms: Terms, queries: Collection[str]) -> Iterator[str]:
    """Another query's name could be another advertiser's."""
    openings = tuple(f'{_ABOUT_A_QUERY}{name}" ' for name in queries)
    return (text for text in terms.paragraphs if not text.startswith(_ABOUT_A_QUERY) or text.startswith(openings))
