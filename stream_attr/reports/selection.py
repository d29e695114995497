"""Which released rows a reader wants."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time
from difflib import get_close_matches
from zoneinfo import ZoneInfo

import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.calendar import FOREVER, NEVER, to_instant
from stream_attr.errors import InputError, excerpt, respelling, suggestion
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.reading import RowFilter
from stream_attr.reports import basis
from stream_attr.reports.keys import OWN_FIELDS, field_values, fields_of, same_field, spellings
from stream_attr.reports.released import History, Released
from stream_attr.reports.rollup import KEYS
from stream_attr.reports.sums import TIME_SUMS, calendar_sum

Moment = str | date | None
_NUMBER = re.compile(r"\d+")


@dataclass(frozen=True)
class Selection:
    queries: Sequence[str] = ()
    since: int = NEVER
    until: int = FOREVER
    # A row needs one of the listed values in each of these key fields.
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    split_by: str | None = None
    sum_over: Sequence[str] = ()
    # Whether to estimate each figure without the bound and the caps too.
    adjust: bool = False

    @classmethod
    def of(
        cls,
        config: Config,
        *,
        queries: Sequence[str] = (),
        since: Moment = None,
        until: Moment = None,
        where: Iterable[tuple[str, Sequence[str]]] = (),
        split_by: str | None = None,
        sum_over: Sequence[str] = (),
        adjust: bool = False,
    ) -> "Selection":
        """A time without a zone is in the configuration's."""
        if len(times := set(sum_over) & set(TIME_SUMS)) > 1:
            raise InputError(f"A sum cannot be over both {' and '.join(sorted(times))}. Choose one.")
        if own := min(OWN_FIELDS & {*sum_over, split_by}, default=None):
            raise InputError(
                f"Cannot {'split by' if own == split_by else 'sum over'} {own!r}: it tells apart figures of different "
                "kinds, and stays in every sum. To see only one of them, filter by it."
            )
        allowed: dict[str, list[str]] = {}
        for name, values in where:
            allowed.setdefault(next(iter(spellings(name, allowed)), name), []).extend(values)
        start = NEVER if since is None else read_instant(since, config)
        end = FOREVER if until is None else read_instant(until, config)
        return cls(queries, start, end, allowed, split_by, sum_over, adjust)

    @property
    def windows(self) -> RowFilter:
        return RowFilter(since=self.since, until=self.until)

    def read(self, ledger: Ledger, config: Config) -> Released:
        """All the selected rows, in memory at once."""
        return Released.joined(self.pieces(History(ledger, config)))

    def pieces(self, history: History, *, check_names: bool = True) -> Iterator[Released]:
        """The selected rows in order of time. No week or month that is to be summed lies in two pieces.

        Any release may be the one that knows a name, so an unknown one is refused only after the last piece.
        """
        outlines = []
        for piece in history.pieces(self.windows, calendar_sum(self.sum_over) or "day"):
            outlines.append(piece.outline())
            selected = self._apply(piece)
            yield selected.with_profile() if self.adjust else selected
        if check_names:
            self._check(history.config, Released.joined(outlines))

    def _check(self, config: Config, released: Released) -> None:
        """Refuses a name that neither the configuration nor any of the releases knows."""
        queries = {*(query.name for query in config.queries), *(measure.query for measure in released.measures)}
        filtered = {query.name for query in config.queries if query.where}
        filtered |= {measure.query for measure in released.measures if measure.where}
        fields = {
            *(name for query in config.queries for name in (*query.by, *query.metric.own_fields)),
            *fields_of(released.rows),
        }
        for name in self.queries:
            if name not in queries:
                raise InputError(f"The query {excerpt(name)} is unknown. {_query_hint(name, queries, filtered)}")
        if self.adjust and not config.profile_share and released.profiled_rows.is_empty():
            raise InputError(
                "These figures cannot be adjusted, since nothing measured what the bound and the caps removed. "
                "Set privacy.profile_share, as in 0.2, for the releases to come."
            )
        _check_fields("filter by", self.where, fields)
        _check_fields("split by", [self.split_by] if self.split_by is not None else [], fields)
        _check_fields("sum over", self.sum_over, fields, [KEYS, *TIME_SUMS])

    def _apply(self, released: Released) -> Released:
        """A query without a filter's field is about everyone, so none of its rows pass."""
        rows, cells, thresholds = frames = released.rows, released.basis, released.thresholds
        if self.queries:
            rows, cells, thresholds = (each.filter(pl.col("query").is_in(self.queries)) for each in frames)
        cells = basis.selected(cells, self.where, self.split_by)
        for name, values in self.where.items():
            rows = rows.filter(field_values(rows, name).is_in(values))
        if self.split_by is not None:
            rows = rows.with_columns(owner=field_values(rows, self.split_by)).drop_nulls("owner")
        narrowed = bool(self.where) or self.split_by is not None
        return replace(released, rows=rows, basis=cells, thresholds=thresholds, narrowed=narrowed)

    def fixed_fields(self, owner: str) -> dict[str, str]:
        """The key fields that have one value in all of an owner's rows."""
        split = {} if self.split_by is None else {self.split_by: owner}
        return split | {
            name: values[0]
            for name, values in self.where.items()
            if len(set(values)) == 1 and not spellings(name, split)
        }


def _query_hint(name: str, queries: Collection[str], filtered: Collection[str]) -> str:
    """A query with a filter, or with another number in its name, may be another brand's. It is never proposed."""
    alike = [each for each in queries if each not in filtered and _NUMBER.findall(each) == _NUMBER.findall(name)]
    close = suggestion(name, alike) if get_close_matches(name[:100].lower(), alike) else ""
    return respelling(name, queries) or close or f"Choose from: {', '.join(sorted(queries)[:30])}."


def _check_fields(verb: str, given: Iterable[str], fields: Collection[str], words: Collection[str] = ()) -> None:
    for name in given:
        if name not in words and same_field(name) not in map(same_field, fields):
            known = [*fields, *words]
            hint = suggestion(name, known) if known else "No query has a `by`."
            raise InputError(f"Cannot {verb} {excerpt(name)}: that key field is unknown. {hint}")


def read_instant(moment: str | date, config: Config) -> int:
    if isinstance(moment, date) and not isinstance(moment, datetime):
        moment = datetime.combine(moment, time())
    if not isinstance(moment, datetime):
        try:
            moment = datetime.fromisoformat(moment)
        except (ValueError, TypeError):
            raise InputError(
                f"{excerpt(moment)} is not a time. Write it as 2026-01-31 or 2026-01-31T12:00:00Z."
            ) from None
    return to_instant(moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(config.period.zone)))
