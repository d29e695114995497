"""Tells the operator what the rows show and their events do not: currencies, statuses, Unix times and lists.

It looks at a few rows of each table, and at columns that the settings do not ask for. Asking for those would slow every
job, and a fault in one would cost its row. Nothing here changes how a row is read.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import FOREVER
from stream_attr.core.columns import Kind
from stream_attr.errors import as_setting, excerpt
from stream_attr.events.fields import is_among
from stream_attr.events.mapping import KindMapper, Mapped, Mapper
from stream_attr.events.table import Table, loose
from stream_attr.events.values.inner_text import ANY_ITEM, has_item
from stream_attr.events.values.times import read_times

# Loosely spelled, best first.
CURRENCY_COLUMNS = (
    *("currency", "currencycode", "currencyisocode", "ordercurrency", "ordercurrencycode", "conversioncurrency"),
    *("transactioncurrency", "eventrevenuecurrency", "revenuecurrency", "trcurrency", "ccy"),
)
STATUS_COLUMNS = ("financialstatus", "paymentstatus", "orderstatus", "transactionstatus", "status", "poststatus")
# The statuses of an order that brought in nothing, as shops and payment services write them.
NO_SALE = re.compile(
    r"(?i)(wc-|order[ _-]|payment[ _-])?(fail(ed|ure)|declined|denied|cancell?ed|void(ed)?|refund(ed)?|return(ed)?|"
    r"expired|rejected|reversed|charge ?back|abandoned|trash|(checkout-)?draft|requires_payment_method)"
)
_ROWS_SEEN, _MOST_KEPT, _MOST_NAMED = 400, 50, 6
# The codes that a sign may stand for.
_SIGNS = {"$": "USD CAD AUD NZD MXN SGD HKD", "€": "EUR", "£": "GBP", "¥": "JPY CNY", "₹": "INR", "₩": "KRW"}
_IN_AMOUNT = r"([A-Z]{3}|[A-Z]{0,2}\p{Sc})"
# An amount under such a name has been converted already.
_CONVERTED = re.compile(r"(?i)(?:^|[^a-z])(?:usd|eur|gbp|base|converted)(?:$|[^a-z])")


@dataclass
class RowNotes:
    # Of the conversions that were seen.
    seen: int = 0
    currencies: Counter[str] = field(default_factory=Counter)
    # By column and value.
    no_sales: Counter[tuple[str, str]] = field(default_factory=Counter)
    # The kinds whose `timezone` passed over a Unix time.
    unix_times: set[Kind] = field(default_factory=set)
    # The columns of a `where` that hold one of its values only as an item of a list.
    lists: set[tuple[Kind, str]] = field(default_factory=set)

    @classmethod
    def of(cls, mapper: Mapper, mapped: Mapped, header: Sequence[str] | None) -> Self:
        found, table = cls(), mapped.table
        for each in mapper.kinds:
            rows = _spread(mapped.rows[each.kind])
            if len(rows) and _passes_over_zone(each, table, rows):
                found.unix_times.add(each.kind)
            if len(mapped.rows[each.kind]) < table.height:
                found.lists |= {(each.kind, name) for name in _lists(each, table)}
            if len(rows) and each.kind == "conversion":
                found._look_at_orders(each, _Glance(table, header, rows))
        return found

    def _look_at_orders(self, mapper: KindMapper, glance: "_Glance") -> None:
        self.seen = len(glance.rows)
        column, statuses = glance.at(STATUS_COLUMNS)
        self.no_sales.update((column, status) for status in statuses if status and NO_SALE.fullmatch(status))
        if any(map(_CONVERTED.search, mapper.columns(["value"]))):
            return
        stated, amounts = glance.at(CURRENCY_COLUMNS)[1], mapper.written("value", glance.table, glance.rows)
        signs = amounts.str.extract(_IN_AMOUNT).to_list() if amounts.dtype == pl.String else [None] * self.seen
        codes = (code.upper() if code and len(code) == 3 else sign for code, sign in zip(stated, signs, strict=True))
        self.currencies.update(filter(None, codes))

    def merge(self, other: Self) -> None:
        self.seen += other.seen
        self.unix_times |= other.unix_times
        self.lists |= other.lists
        self.currencies.update(other.currencies)
        self.no_sales.update(other.no_sales)

    def notes(self, *, adds_values: bool) -> Iterator[str]:
        codes = [code for code in self.currencies if self.currencies.keys().isdisjoint(_SIGNS.get(code, "").split())]
        if adds_values and len(codes) > 1:
            yield (
                f"The conversions are in {len(codes)} currencies ({', '.join(sorted(codes)[:_MOST_NAMED])}), and their "
                "values are added up as if they were one. Map `value` to an amount in one currency, or give each "
                'currency its own query, with where = { "conversion.currency" = "EUR" }.'
            )
        for column in sorted({column for column, _ in self.no_sales}):
            counts = {status: count for (name, status), count in sorted(self.no_sales.items()) if name == column}
            yield (
                f"{sum(counts.values()):,} of {self.seen:,} sampled conversions have a {excerpt(column)} that means no "
                f"sale, and count all the same. To leave them out, set {as_setting(column)} = {{ exclude = "
                f"[{', '.join(map(as_setting, list(counts)[:_MOST_NAMED]))}] }} under [input.conversions.clean]."
            )
        for kind in sorted(self.unix_times):
            yield (
                f"`timezone` has no effect on the {kind}s' Unix times, which are read as UTC. If they count the local "
                f'clock, as Mixpanel\'s may, set unix_times = "local" under [input.{kind}s]. If not, set it to "utc".'
            )
        for kind, name in sorted(self.lists):
            yield (
                f"Some rows are left out by input.{kind}s.where, though their {excerpt(name)} is a list with one of "
                f"its values. To look into the list, write {as_setting(name + ANY_ITEM)} there."
            )


@dataclass
class _Glance:
    table: Table
    header: Sequence[str] | None
    rows: Ints

    def at(self, names: Sequence[str]) -> tuple[str, list[str | None]]:
        """The best column that has one of these names, and its text in each row."""
        nothing: list[str | None] = [None] * len(self.rows)
        keys = (
            self._keys if self.header is None else {loose(name.rpartition(".")[2]): name for name in self.header[::-1]}
        )
        if (column := next((keys[name] for name in names if name in keys), None)) is None:
            return "", nothing
        if self.table.glance:
            return column, [text and text.strip() for text in self.table.glance(column, self.rows)]
        # The second form is a pair of GA4's.
        member = rf'"{re.escape(column)}"\s*(?::|,\s*"value"\s*:\s*\{{\s*"string_value"\s*:)\s*"([^"\\]{{1,40}})"'
        return column, self._records.str.extract(member).to_list()

    @cached_property
    def _records(self) -> pl.Series:
        return pl.Series([record.decode(errors="replace") for _, record in self.table.originals(self.rows)])

    @cached_property
    def _keys(self) -> dict[str, str]:
        found = self._records.str.extract_all(r'(?i)"[a-z _]{0,20}(?:currency|ccy|status)[a-z _]{0,10}"')
        keys = found.explode(empty_as_null=False, keep_nulls=False).unique().sort().head(_MOST_KEPT)
        return {loose(key[1:-1]): key[1:-1] for key in keys}


def is_currency(name: str) -> bool:
    return "currency" in loose(name)


def _spread(rows: Ints) -> Ints:
    """Chosen at random, since a stride could keep step with a pattern in the rows."""
    if len(rows) <= _ROWS_SEEN:
        return rows
    return rows[np.sort(np.random.default_rng(len(rows)).choice(len(rows), _ROWS_SEEN, replace=False))]


def _passes_over_zone(mapper: KindMapper, table: Table, rows: Ints) -> bool:
    if mapper.dialect.timezone == "UTC" or mapper.dialect.unix_times:
        return False
    times = mapper.written("timestamp", table, rows[:: _ROWS_SEEN // 8])
    if times.cast(pl.String).cast(pl.Float64, strict=False).is_null().all():
        return False
    # Any offset will do, and the zone's own may be 0 in winter.
    local, usual = (replace(mapper.dialect, timezone="+01:00", unix_times=way) for way in ("local", "utc"))
    return not np.array_equal(read_times(times, local, FOREVER).values, read_times(times, usual, FOREVER).values)


def _lists(mapper: KindMapper, table: Table) -> Iterator[str]:
    for name, values in mapper.where.items():
        if (column := table.columns.get(name)) is not None and column.dtype == pl.String:
            texts = column.gather_every(table.height // (10 * _ROWS_SEEN) + 1)
            texts = texts.filter(texts.str.contains("[,;|]"))
            if len(texts) and (has_item(texts, values) & ~is_among(texts, values)).any():
                yield name
