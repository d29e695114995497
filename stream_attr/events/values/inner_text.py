"""The last step of a path, into text that is not JSON: a parameter of a URL's query, or a position in a list.

Each comes for one text and for a column, from the same pattern, so that both readers of JSON agree.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from urllib.parse import unquote_plus

import polars as pl

# As the last step of a name in `where`, it stands for any item of a list.
ANY_ITEM = ".*"
_SEPARATOR = "[,;|]"
# The brackets and quotes of a list that Python, JSON or PostgreSQL wrote.
_WRAPPING = " \t[]{}()\"'"


def position_in_list(step: str) -> int | None:
    return int(step) if step.isascii() and step.isdecimal() and len(step) < 9 else None


@lru_cache(maxsize=256)
def _parameter(key: str) -> str:
    """A text that opens with `name=` is a query by itself. In any other, the query follows the first `?`."""
    name = "".join(
        f"[{sign.lower()}{sign.upper()}]" if sign.isascii() and sign.isalpha() else re.escape(sign) for sign in key
    )
    earlier = "(?:[^&#]*&)*?"
    return f"^(?:|[^/?#=&]+=[^&#]*&{earlier}|(?:[^/?#=&]*[/#&][^?]*|[^/?#=&]*)\\?{earlier})(?:amp;)?{name}=([^&#]*)"


def _unescaped(value: str) -> str:
    try:
        return unquote_plus(value, errors="strict")
    except UnicodeDecodeError:
        # Replacing the bytes could make two ids one.
        return value


def value_in(text: str, step: str) -> str | None:
    if (position := position_in_list(step)) is not None:
        items = re.split(_SEPARATOR, text)
        return items[position] or None if position < len(items) else None
    found = re.match(_parameter(step), text)
    return _unescaped(found[1]) or None if found else None


def values_in(texts: pl.Series, step: str) -> pl.Series:
    if (position := position_in_list(step)) is not None:
        values = _items(texts).list.get(position, null_on_oob=True)
    else:
        values = texts.str.extract(_parameter(step))
        if len(escaped := values.filter(values.str.contains("[%+]")).unique()):
            values = values.replace(escaped, pl.Series(list(map(_unescaped, escaped))))
    return values.set(values.eq_missing(""), None)


def _items(texts: pl.Series) -> pl.Series:
    return texts.str.replace_many([";", "|"], [","]).str.split(",")


def has_item(texts: pl.Series, values: Sequence[str]) -> pl.Series:
    """In any letter case. An item such as `201=9.99` also answers to `201`. "" is an empty list, and "*" any other."""
    wanted = [value.lower() for value in values if value]
    item = pl.element().str.strip_chars(_WRAPPING)
    fits = item.is_in(wanted) | item.str.split("=").list.first().is_in(wanted)
    texts = texts.fill_null("").str.to_lowercase()
    is_empty = texts.str.strip_chars(_WRAPPING) == ""
    found = ~is_empty if "*" in wanted else _items(texts).list.eval(fits).list.any()
    return found | is_empty if "" in values else found
