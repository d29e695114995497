"""One pass over the selected rows, which gathers all that files, pages, databases and the terminal get of them."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Self

import polars as pl

from stream_attr.reports.epochs import Notes
from stream_attr.reports.facts import Facts, read_facts
from stream_attr.reports.page import PageBuilder, for_page
from stream_attr.reports.released import History, Released
from stream_attr.reports.rollup import WINDOWS
from stream_attr.reports.selection import Selection
from stream_attr.reports.spool import Spool, Table
from stream_attr.reports.sums import folded
from stream_attr.reports.table import lift_table, ratio_table, report_table


def facts_for(given: str | os.PathLike[str] | pl.DataFrame, history: History, selection: Selection) -> Facts:
    """Which columns of the facts are read depends on the fields of the selected rows."""
    return read_facts(given, Released.joined(piece.outline() for piece in selection.pieces(history)), history.config)


class _Tabulator:
    """Puts each piece's table into a spool. Where a figure spans pieces, they are held until the last has come."""

    def __init__(
        self,
        spool: Spool,
        tabulate: Callable[[Released], pl.DataFrame],
        hold: Callable[[Released], Released] | None = None,
    ) -> None:
        self._spool, self._tabulate, self._hold = spool, tabulate, hold
        self._held: list[Released] = []

    def add(self, piece: Released) -> None:
        if self._hold:
            self._held.append(self._hold(piece))
        else:
            self._spool.add(self._tabulate(piece))

    def finish(self) -> None:
        if self._held:
            self._spool.add(self._tabulate(Released.joined(self._held)))


class Report:
    """`source` is a history to select from, or rows to which the selection has been applied."""

    def __init__(
        self,
        source: History | Released,
        selection: Selection,
        *,
        rows: bool = True,
        ratios: bool = False,
        lift: bool = False,
        page: bool = False,
        facts: Facts | None = None,
        with_release: bool = False,
        check_names: bool = True,
    ) -> None:
        self.source, self.selection, self.has_ratios, self._facts = source, selection, ratios, facts
        self.has_lift = lift
        # Why some of the sums do not count distinct people.
        self.notes: Notes = set()
        # The number of each owner's first release, in the order of their first rows.
        self.owners: dict[str, int] = {}
        with ExitStack() as stack:
            self.rows, self.ratios, self.lift = (stack.enter_context(closing(Spool())) for _ in range(3))
            self._pages = stack.enter_context(PageBuilder(selection, facts))
            asked = (rows, self._of_rows(with_release)), (ratios, self._of_ratios()), (lift, self._of_lift())
            tabulators = [tabulator for wanted, tabulator in asked if wanted]
            pieces = selection.pieces(source, check_names=check_names) if isinstance(source, History) else [source]
            outlines = self._gather(pieces, tabulators, page=page)
            outline = Released.joined(outlines)
            # For what is said of all the rows together, which covers the profile if any figure comes from it.
            self.outline = outline.with_profile() if selection.adjust else for_page(outline) if page else outline
            self._open = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def table(self) -> Table:
        """For a place that takes only one: the studies or the ratios if they were asked for, and else the rows."""
        return (self.lift if self.has_lift else self.ratios if self.has_ratios else self.rows).table()

    def pages(self) -> Iterator[tuple[str, str]]:
        return self._pages.pages(self.outline)

    def _gather(self, pieces: Iterable[Released], tabulators: list[_Tabulator], *, page: bool) -> list[Released]:
        """Returns each piece's outline. The page takes in one piece while the next is read."""
        outlines: list[Released] = []
        with ThreadPoolExecutor(1) as beside:
            adding: Future[None] | None = None
            for piece in pieces:
                for each in tabulators:
                    each.add(piece)
                if adding:
                    adding.result()
                if page:
                    # The profile is looked up here, so that only this thread uses the ledger.
                    adding = beside.submit(self._pages.add, for_page(piece))
                outlines.append(replace(piece.outline(), profile=None))
                firsts = piece.sources.group_by("owner", maintain_order=True).agg(pl.col("release").min())
                for owner, number in firsts.iter_rows():
                    self.owners[owner] = min(number, self.owners.get(owner, number))
            for each in tabulators:
                each.finish()
            if adding:
                adding.result()
        return outlines

    def _of_rows(self, with_release: bool) -> _Tabulator:
        selection = self.selection
        # An estimate depends on each row's time in its epoch.
        hold = None if WINDOWS not in selection.sum_over else _unchanged if selection.adjust else folded
        return _Tabulator(
            self.rows, lambda rows: report_table(rows, selection, with_release=with_release, notes=self.notes), hold
        )

    @property
    def _spans_pieces(self) -> bool:
        """Facts without a date are about all the windows together."""
        return WINDOWS in self.selection.sum_over or (self._facts is not None and not self._facts.dated)

    def _of_ratios(self) -> _Tabulator:
        return _Tabulator(
            self.ratios,
            lambda rows: ratio_table(rows, self.selection, self._facts),
            _unchanged if self._spans_pieces else None,
        )

    def _of_lift(self) -> _Tabulator:
        return _Tabulator(
            self.lift,
            lambda rows: lift_table(rows, self.selection, self._facts, self.notes),
            _for_studies if self._spans_pieces else None,
        )


def _for_studies(piece: Released) -> Released:
    """Of the rows, only the time that each owner's span is needed."""
    spans = piece.rows.group_by("owner", "measure").agg(pl.col("window_start").min(), pl.col("window_end").max())
    return replace(piece, rows=spans, basis=piece.basis.filter(pl.col("channel").is_null()), profile=None)


def _unchanged(piece: Released) -> Released:
    return piece
