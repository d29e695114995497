"""Tries one scenario after another, and cuts the first that shows a fault down to the moves that matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from stream_attr.audit.nights.checks import Fault, faults
from stream_attr.audit.nights.job import Flags
from stream_attr.audit.nights.moves import Move, Night, Scenario, Write
from stream_attr.audit.nights.scenarios import random_scenario
from stream_attr.audit.shrinking import fewest_parts
from stream_attr.config.model import Config

NIGHTS = 5


class Example(NamedTuple):
    scenario: Scenario
    fault: Fault


@dataclass(frozen=True)
class NightlyFindings:
    scenarios_tried: int
    # The first fault of each scenario that has one.
    faults: list[Fault]
    # A short scenario that shows the first of them.
    example: Scenario | None


def audit_nights(config: Config, scenarios: int) -> NightlyFindings:
    tried = (random_scenario(config.policy, seed, NIGHTS) for seed in range(scenarios))
    found = [Example(scenario, fault) for scenario in tried if (fault := next(faults(config, scenario), None))]
    found[:1] = [shrink(config, first) for first in found[:1]]
    return NightlyFindings(scenarios, [each.fault for each in found], found[0].scenario if found else None)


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
            night._replace(moves=tuple(move for own, move in kept if own == place))
            for place, night in enumerate(nights)
        ]

    fewest_parts(steps, lambda kept: fails(keeping(kept)))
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
