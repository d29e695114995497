"""report.html: one self-contained page of released values."""

from base64 import b64encode
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from hashlib import sha256
from html import escape
from importlib.resources import files
from typing import Self

from stream_attr.reports.facts import Facts
from stream_attr.reports.page_data import Figures, PageData
from stream_attr.reports.released import Released
from stream_attr.reports.selection import Selection
from stream_attr.reports.statement import ShownReleases, Statement, warnings
from stream_attr.reports.text import REPORT_FORMAT

MOST_BYTES = 14_500_000
# They run as one script, in this order.
_SCRIPTS = (
    "dom",
    "dates",
    "figures",
    "markov",
    "words",
    "chart",
    "tiles",
    "download",
    "tables",
    "reach",
    "studies",
    "main",
)
_INTERVALS = (
    "A figure after ±, or a range, shows how far the noise can have moved a number: the number without noise lies "
    "within it 19 times in 20."
)


def for_page(released: Released) -> Released:
    """A page says what the limits removed, unless it is for one reader: the profile is about everyone."""
    return replace(released, profile=None) if released.narrowed else released.with_profile()


class PageBuilder:
    """Takes a history in pieces, in bounded memory, and then gives a page for each owner.

    A piece has whole windows, to which the selection has been applied, and no window comes twice.
    """

    def __init__(self, selection: Selection, facts: Facts | None) -> None:
        self._selection, self._shown = selection, ShownReleases()
        self._data = PageData(selection.sum_over, selection.fixed_fields(""), facts, adjust_keys=selection.adjust)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._data.close()

    def add(self, piece: Released) -> None:
        piece = for_page(piece)
        self._shown.add(piece)
        self._data.add(piece)

    def pages(self, whole: Released) -> Iterator[tuple[str, str]]:
        """Each owner and their page. Unless the rows are split, that is one page for the owner "", even without rows.

        `whole` gives the name, the marks and the cost of all the pieces, and needs no rows.
        """
        said = self._shown.statements(whole)
        if not said and self._selection.split_by is None:
            notes = "".join(map(_warning, warnings(whole)))
            nothing = "<section><p>Nothing has been released to show here.</p></section>"
            yield "", _document(whole.name, f"<h1>{escape(whole.name)}</h1>{notes}{nothing}")
        for owner, statement in said.items():
            fixed = self._selection.fixed_fields(owner)
            room = MOST_BYTES - len(_page(whole, fixed, Figures("", "", ""), statement).encode())
            yield owner, _page(whole, fixed, self._data.figures(owner, whole, room), statement)


def pages(released: Released, selection: Selection, facts: Facts | None) -> dict[str, str]:
    """The pages of a history that is in memory as a whole."""
    with PageBuilder(selection, facts) as builder:
        builder.add(released)
        return dict(builder.pages(released))


def _page(released: Released, fixed: Mapping[str, str], figures: Figures, statement: Statement) -> str:
    title = " · ".join(value or "(none)" for value in fixed.values()) or released.name
    tone, badge = ("exact", "Exact: NOT private") if statement.exact else ("private", "Differentially private")
    about = [
        released.name if fixed else "",
        figures.dates + ("" if released.zone == "UTC" else f" ({released.zone})"),
        statement.model and f"Attribution model: {statement.model}",
    ]
    summed = f'<p class="about" id="summed">{escape(figures.summed)}</p>' if figures.summed else ""
    return _document(
        title,
        f"""<header><div class="title"><h1>{escape(title)}</h1><span class="badge {tone}">{badge}</span></div>
<p class="about">{escape(" · ".join(filter(None, about)))}</p>{summed}{"".join(map(_warning, statement.warnings))}
</header>
<main><noscript>The figures need JavaScript. reports.csv holds the same values.</noscript>
<section id="dates" aria-label="Dates" hidden></section>
<section id="headlines" hidden></section>
<section class="guarantee"><p>{escape(statement.privacy)}</p>{_details(statement)}</section>
<section id="limits" hidden></section>
<div id="studies"></div>
<div id="tables"></div>
<section id="delivery" hidden></section>
<div id="audiences"></div></main>
<script type="application/json" id="data">{figures.json}</script>
<script>{_script()}</script>""",
    )


def _warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def _details(statement: Statement) -> str:
    if not statement.details:
        return ""
    parts = [f"<p>{_INTERVALS}</p>"]
    for dates, paragraphs in statement.details:
        parts += [f"<h3>Of the figures for {dates} alone</h3>", *(f"<p>{escape(text)}</p>" for text in paragraphs)]
    return f"<details><summary>Privacy and accuracy in detail</summary>{''.join(parts)}</details>"


def _document(title: str, body: str) -> str:
    policy = (
        f"default-src 'none'; style-src '{_source_hash(_asset('page.css'))}'; script-src '{_source_hash(_script())}'"
    )
    return f"""<!doctype html>
<html lang="en" data-format="{REPORT_FORMAT}"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}: conversion report</title><style>{_asset("page.css")}</style></head>
<body>{body}</body></html>
"""


@cache
def _asset(name: str) -> str:
    return files(__package__).joinpath("page_assets", name).read_text(encoding="utf-8")


@cache
def _script() -> str:
    return '"use strict";\n' + "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)


def _source_hash(source: str) -> str:
    return "sha256-" + b64encode(sha256(source.encode()).digest()).decode()
