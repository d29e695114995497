"""Undoes what pandas and spreadsheets do to an id that they take for a number."""

from decimal import Decimal

import polars as pl

# 5003.0, 5,003, and the two ways to keep a spreadsheet's hands off: '5003 and ="5003".
RESPELLED = r"""^(?:[0-9]+\.0+|[0-9]{1,3}(?:,[0-9]{3})+(?:\.0+)?|'[0-9]+|="[0-9]+")$"""
WITH_EXPONENT = r"^[1-9](?:[.,][0-9]{1,30})?[eE]\+[0-9]{1,2}$"
PADDED = r"^0[0-9]+$"


def plain_digits(text: pl.Series) -> pl.Series:
    """Spells whole numbers without leading zeros or marks. One that has lost digits becomes null. Other text stays."""
    bare = text.str.replace(r"\.0+$", "").str.replace_all("[^0-9]", "").str.replace("^0+([0-9])", "$1")
    text = bare.zip_with(text.str.contains(f"{RESPELLED}|{PADDED}").fill_null(False), text)
    if len(short := text.filter(text.str.contains(WITH_EXPONENT)).unique()):
        text = text.replace(short, pl.Series(list(map(_spelled_out, short)), dtype=pl.String))
    return text


def _spelled_out(text: str) -> str | None:
    """1.23457E+11 stands for a million ids, so it is nobody's."""
    number = Decimal(text.replace(",", "."))
    return format(number, "f") if number.as_tuple().exponent == 0 else None
