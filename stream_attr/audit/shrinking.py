"""Cuts an example down to the parts that make its point."""

from collections.abc import Callable, Sequence
from typing import TypeVar

Part = TypeVar("Part")


def fewest_parts(parts: Sequence[Part], suffice: Callable[[list[Part]], bool]) -> list[Part]:
    """Delta debugging: tries to do without each half, then without each quarter, and so on down to single parts."""
    kept, size = list(parts), len(parts)
    while size > 1:
        size = (size + 1) // 2
        for start in reversed(range(0, len(kept), size)):
            if (fewer := kept[:start] + kept[start + size :]) and suffice(fewer):
                kept = fewer
    return kept
