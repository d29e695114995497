"""Tries one scenario after another, and cuts the first that shows a fault down to the moves that matter."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from stream_attr.audit.nights.checks import Fault, faults
from stream_attr.audit.nights.job import Flags
from stream_attr.audit.nights.moves import Move, Night, Scenario, Write
from stream_attr.audit.nights.scenarios import random_scenario
from stream_attr.config.model import Config

NIGHTS = 5
Part = TypeVar("Part")


class Example(NamedTuple):
    scenario: Scenario
    fault: Fault


@dataclass(frozen=True)
class NightlyFindings:
    scenarios_tried: int
    example: Example | None


def audit_nights(config: Config, scenarios: int) -> NightlyFindings:
    for seed in range(scenarios):
        scenario = random_scenario(config.policy, seed, NIGHTS)
        if fault := next(faults(config, scenario), None):
            return NightlyFindings(seed + 1, shrink(config, Example(scenario, fault)))
    return NightlyFindings(scenarios, None)


def shrink(config: Config, example: Example) -> Example:
    """Leaves out nights, then moves, then rows and flags, for as long as the same check fails."""

    def fails(nights: Sequence[Night]) -> bool:
        nonlocal example
        scenario = example.scenario._replace(nights=tuple(nights))
        if fault := next(faults(config, scenario, example.fault.check), None):
            example = Example(scenario, fault)
        return fault is not None

    while len(example.scenario.nights) > 1 and fails(example.scenario.nights[:-1]):
        pass
    nights = example.scenario.nights
    steps = [(place, part) for place, night in enumerate(nights) for move in night.moves for part in _parts(move)]

    def keeping(kept: Sequence[tuple[int, Move]]) -> list[Night]:
        return [
            night._replace(moves=tuple(move for own, move in kept if own == place)) for place, night in enumerate(nights)
        ]

    _drop_parts(steps, lambda kept: fails(keeping(kept)))
    for place, night in enumerate(example.scenario.nights):
        if night.flags != Flags():
            before = example.scenario.nights
            fails([*before[:place], night._replace(flags=Flags()), *before[place + 1 :]])
    return example


def _parts(move: Move) -> Iterator[Move]:
    if isinstance(move, Write):
        yield from (replace(move, rows=(row,)) for row in move.rows)
    else:
        yield move


def _drop_parts(parts: list[Part], fails: Callable[[list[Part]], bool]) -> None:
    """Delta debugging: tries the list without each half, then without each quarter, and so on to single parts."""
    size = len(parts)
    while size > 1:
        size = (size + 1) // 2
        for start in reversed(range(0, len(parts), size)):
            if fails(fewer := parts[:start] + parts[start + size :]):
                parts = fewer
