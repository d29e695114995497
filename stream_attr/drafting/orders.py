"""What an export of orders needs beyond its columns: the order's total, cents, and the rows that are no sale."""

import re

import polars as pl

from stream_attr.drafting import names
from stream_attr.drafting.kind_draft import KindDraft, share
from stream_attr.events.fields import is_among
from stream_attr.events.row_notes import CURRENCY_COLUMNS, NO_SALE, STATUS_COLUMNS
from stream_attr.events.values.numbers import read_numbers

_UNITS = {"cents": 100, "pence": 100, "micros": 1_000_000}
# Their smallest unit is the whole one.
_WITHOUT_CENTS = "BIF CLP DJF GNF JPY KMF KRW MGA PYG RWF VND VUV XAF XOF XPF".split()  # noqa: SIM905
_NO, _YES = ("false", "0", "no", "f"), ("true", "1", "yes", "t")
# The values that mean no sale, in columns that are not a status.
_MARKS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("paid", "livemode"), _NO),
    **dict.fromkeys(("test", "is_test", "is_cancelled", "cancelled", "is_canceled", "canceled"), _YES),
    **dict.fromkeys(("cancelled_at", "canceled_at"), ("*",)),
}
_REFUNDED = ("amount_refunded", "refunded_amount", "refund_amount", "total_refunded")


def review_orders(draft: KindDraft) -> None:
    if "value" in draft.columns:
        _lines(draft)
        _other_amounts(draft)
        _cents(draft)
    _no_sales(draft)
    _refunds(draft)


def _own(draft: KindDraft, field: str) -> pl.Series:
    return draft.side.columns[draft.columns[field][0]]


def _most_in_an_order(draft: KindDraft, column: pl.Series) -> int:
    """How many different values one order has."""
    rows = pl.DataFrame({"id": _own(draft, "id"), "own": column}).drop_nulls().unique()
    return max(rows["id"].unique_counts(), default=0)


def _lines(draft: KindDraft) -> None:
    """One row of an order counts, so the amount must be the whole order's. Where none is, the trial says so."""
    if "id" not in draft.columns:
        own = [name for field in ("timestamp", "user_id") for name in draft.columns.get(field, ())]
        rows = pl.DataFrame({name: draft.side.columns[name] for name in own}).filter(_own(draft, "value").is_not_null())
        if own and "whole_days" not in draft.settings and (later := rows.height - rows.n_unique()) > rows.height / 20:
            draft.notes.append(
                f"{share(later, rows.height)} conversions have the user and the time of another. If they are an "
                "order's lines, each counts as an order. Take `id` from a column that names the order."
            )
    elif "advertiser_id" in draft.columns and _most_in_an_order(draft, _own(draft, "advertiser_id")) > 1:
        draft.notes.append(
            f"some orders have lines of several brands, in {draft.columns['advertiser_id'][0]}. Such an order counts "
            f"once for each brand, with the {draft.columns['value'][0]} of one line, which must be that brand's part."
        )
    elif _most_in_an_order(draft, _own(draft, "value")) > 1:
        totals = draft.candidates("value", names.ORDER_TOTALS)
        if total := next((name for name in totals if _most_in_an_order(draft, draft.side.columns[name]) == 1), None):
            draft.columns["value"] = (total,)
            draft.notes.append(f"an order has a row for each of its lines. It counts once, with its {total}.")


def _other_amounts(draft: KindDraft) -> None:
    """One shop's orders may carry `revenue` on one day and `total` on another. A blank line of an order is no gap."""
    gaps = _own(draft, "value").is_null()
    if "id" in draft.columns and (gaps & _own(draft, "id").is_in(_own(draft, "id").filter(~gaps).implode())).any():
        return
    for name in draft.candidates("value", [usual for usual in names.VALUES if usual != "price"]):
        column = draft.side.columns[name]
        amounts = read_numbers(column.filter(gaps).drop_nulls(), None, draft.side.sample.doubt_points)
        # An item's amount is not the order's, and one in dollars may not be in the others' currency.
        if amounts.values.any() and name not in draft.taken and not re.search(r"(?i)\.0\.|usd", name):
            draft.fall_back("value", [name])
            draft.notes.append(f"conversions without {draft.columns['value'][0]} take their value from {name}.")
            gaps &= column.is_null()


def _cents(draft: KindDraft) -> None:
    name, export = draft.columns["value"][0], draft.side.sample.export
    unit = next((_UNITS[word] for word in names.words(name) if word in _UNITS), None)
    is_minor = bool(export and export.in_cents) or bool(re.search(r"(?i)money[._]amount$|minor", name))
    if unit is None and is_minor and _own(draft, "value").str.contains(r"^-?\d+$").all():
        currencies = (draft.side.columns[each] for each in names.called(draft.side.columns, CURRENCY_COLUMNS)[:1])
        unit = None if any(is_among(column.drop_nulls(), _WITHOUT_CENTS).all() for column in currencies) else 100
    if unit:
        draft.step("value", divide_by=unit)
        draft.notes.append(f"{name} seems to count {'cents' if unit == 100 else 'millionths'}, so it has `divide_by`.")


def _no_sales(draft: KindDraft) -> None:
    columns = draft.side.columns
    statuses = [name for name in names.called(columns, (*STATUS_COLUMNS, "state")) if ".0." not in name]
    marks = {name: tuple(sorted(filter(NO_SALE.fullmatch, columns[name].drop_nulls().unique()))) for name in statuses}
    marks |= {name: values for mark, values in _MARKS.items() for name in names.spelled(columns, [mark])}
    left_out = pl.repeat(False, len(next(iter(columns.values()))), eager=True)
    for name, values in marks.items():
        # Some exports write False or a date of zeros where an order was not cancelled.
        is_blank = values == ("*",) and columns[name].null_count() == 0
        if (
            values
            and name not in draft.taken
            and not is_blank
            and ((found := is_among(columns[name], values)) & ~left_out).any()
        ):
            draft.step(name, exclude=values)
            draft.notes.append(
                f"{share(int(found.sum()), len(found))} conversion rows are no sale by their {name}, and are left out."
            )
            left_out |= found
    if "id" not in draft.columns or not left_out.any():
        return
    stay = ~left_out & _own(draft, "id").is_in(_own(draft, "id").filter(left_out).implode()).fill_null(False)
    if "value" in draft.columns and (stay & _own(draft, "value").is_null()).any():
        # Only an order's first line has its status and its total, and the others must not count in its place.
        draft.step("value", exclude=("",))
        stay &= _own(draft, "value").is_not_null()
    if stay.any():
        draft.notes.append(
            f"{_own(draft, 'id').filter(stay).n_unique():,} sampled orders also have a row that is left out, as when "
            "an order is sent again as cancelled. They still count: nothing is taken off a sale."
        )


def _refunds(draft: KindDraft) -> None:
    side = draft.side
    amounts = (side.columns[name].drop_nulls() for name in names.spelled(side.columns, _REFUNDED))
    events = (side.sample.columns[name].drop_nulls().unique() for name in side.where)
    if any(read_numbers(each, ".", False).values.any() for each in amounts) or any(
        names.is_refund(event) for each in events for event in each.head(500)
    ):
        draft.notes.append(f"{side.sample.label} has refunds. They are not taken off, so sales are before refunds.")
