"""Tells a query of clicks from one of impressions. Both count impressions, and only their filters differ."""

from stream_attr.reports.released import Filter

_CLICKS = {"click", "clicks"}
_KINDS = {*_CLICKS, "view", "views", "impression", "impressions"}


def _of_kind(field: str, values: tuple[str, ...], words: set[str]) -> bool:
    return field.startswith("impression.") and {value.lower() for value in values} <= words


def is_clicks(where: Filter) -> bool:
    return any(_of_kind(*condition, _CLICKS) for condition in where)


def of_any_kind(where: Filter) -> Filter:
    """Without the conditions that choose between clicks and views. What is left says which ads a query is about."""
    return tuple(condition for condition in where if not _of_kind(*condition, _KINDS))
