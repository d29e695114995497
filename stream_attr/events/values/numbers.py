"""Reads a column of amounts, as programs and spreadsheets write them."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.events.table import as_text
from stream_attr.events.values.reading import ASSUMED_POINT, Reading

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "\\n", "-"}
_EITHER_WAY = r"[1-9][0-9]{0,2}[.,][0-9]{3}"
_CURRENCY = r"(?:[A-Z]{3}|[A-Z]{0,2}¤|kr\.?|zł|Kč|Ft|Fr\.?)"
_AMOUNT = re.compile(
    rf"(?P<before>[-+]?) ?{_CURRENCY}? ?(?P<within>[-+]?)(?P<digits>[0-9.,][0-9.,' ]*?)"
    rf"(?P<exponent>[eE][-+]?[0-9]+)? ?{_CURRENCY}?(?P<after>-?)"
)
_LONGEST_AMOUNT = 400


class _Amount(NamedTuple):
    """Joined, these spell a float: `-`, `123450` and `e-2`."""

    sign: str
    digits: str
    scale: str


_NO_AMOUNT = _Amount("", "0", "")


def read_numbers(column: pl.Series, decimal: str | None, doubt_points: bool) -> Reading:
    """A missing number is 0."""
    reading = Reading(np.empty(0), empty=column.is_null().to_numpy(writable=True) if column.has_nulls() else None)
    if column.dtype.is_numeric() and column.dtype != pl.Float32:
        values = column.cast(pl.Float64).fill_null(0).to_numpy()
    else:
        text = as_text(column).fill_null("0")
        plain = text.cast(pl.Float64, strict=False)
        unusual = plain.is_null()
        if decimal == ",":
            unusual |= text.str.contains(".", literal=True) & (column.dtype == pl.String)
        elif decimal is None and column.dtype == pl.String:
            either_way = text.str.contains(f"^[-+]?{_EITHER_WAY}$")
            if (~unusual & ~either_way & text.str.contains(".", literal=True)).any():
                reading.evidence.add(("decimal", "."))
            if doubt_points:
                unusual |= either_way
            elif (either_way & ~unusual).any():
                reading.evidence.add(ASSUMED_POINT)
        values = plain.fill_null(0).to_numpy(writable=True)
        if unusual.any():
            _read_unusual(text, np.flatnonzero(unusual.to_numpy()), decimal, values, reading)
    # Adding zero turns -0.0 into 0.0, so that equal amounts name and order rows alike.
    reading.values = values + 0.0
    reading.faults["not_finite"] = ~np.isfinite(values)
    return reading


def decimal_mark_of(spelling: str) -> str | None:
    """The one decimal mark under which this is an amount."""
    marks = [mark for mark in ".," if isinstance(_read_amount(spelling, mark, set()), _Amount)]
    return marks[0] if len(marks) == 1 else None


def _read_unusual(text: pl.Series, rows: np.ndarray, decimal: str | None, values: np.ndarray, reading: Reading) -> None:
    """Amounts that differ only in their digits are read alike, so Python sees each shape once, not each amount."""
    text = text.gather(rows)
    is_own_shape = text.str.contains(r"[eE][-+]?[0-9]|[\p{N}&&[^0-9]]")
    shapes = text.zip_with(is_own_shape, text.str.replace_many(list("23456789"), ["1"]))
    distinct = shapes.unique()
    found = [_read_amount(shape, decimal, reading.evidence) for shape in distinct]
    places = shapes.replace_strict(distinct, pl.int_range(len(distinct), eager=True)).to_numpy()
    amounts = pl.DataFrame(
        [each if isinstance(each, _Amount) else _NO_AMOUNT for each in found], _Amount._fields, orient="row"
    )[places]
    own_digits = text.str.replace_all("[^0-9]+", "")
    digits = amounts["digits"].zip_with(is_own_shape | (own_digits == ""), own_digits)
    values[rows] = (amounts["sign"] + digits + amounts["scale"]).cast(pl.Float64).to_numpy()
    if _NO_AMOUNT in found:
        reading.empty = np.zeros(len(values), dtype=np.bool_) if reading.empty is None else reading.empty
        reading.empty[rows] = np.array([each == _NO_AMOUNT for each in found])[places]
    for reason in {each for each in found if isinstance(each, str)}:
        reading.faults[reason] = np.zeros(len(values), dtype=np.bool_)
        reading.faults[reason][rows] = np.array([each == reason for each in found])[places]
        values[reading.faults[reason]] = 0


def _read_amount(spelling: str, decimal: str | None, evidence: set[tuple[str, str]]) -> _Amount | str:
    """The amount, or the reason that there is none."""
    if len(spelling) > _LONGEST_AMOUNT:
        return "bad_number"
    text = unicodedata.normalize("NFKC", spelling).strip().replace("−", "-").replace("’", "'")
    if text.lower() in _MISSING:
        return _NO_AMOUNT
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _AMOUNT.fullmatch("".join("¤" if unicodedata.category(letter) == "Sc" else letter for letter in text))
    if not match or len(sign := match["before"] + match["within"] + match["after"]) > 1:
        return "bad_number"
    meanings = {mark: _plain_digits(match["digits"], mark) for mark in decimal or ".,"}
    meanings = {mark: digits for mark, digits in meanings.items() if digits}
    if len(set(meanings.values())) != 1:
        return "ambiguous_number" if meanings else "bad_number"
    if len(meanings) == 1 and decimal is None:
        evidence.add(("decimal", next(iter(meanings))))
    whole, _, decimals = str(next(iter(meanings.values()))).partition(".")
    return _Amount(sign, whole + decimals, f"e{int((match['exponent'] or 'e0')[1:]) - len(decimals)}")


def _plain_digits(digits: str, mark: str) -> str | None:
    """With `mark` as the decimal mark, or None if the thousands would then be grouped wrongly."""
    whole, _, decimals = digits.partition(mark)
    # Groups of two before the last are the Indian way.
    grouped = re.fullmatch(r"[0-9]*|[1-9][0-9]{0,2}(?:([.,' ])(?:[0-9]{2,3}\1)*[0-9]{3})", whole)
    if not grouped or not re.fullmatch("[0-9]*", decimals) or not whole + decimals:
        return None
    return f"{re.sub('[^0-9]', '', whole)}.{decimals}"
