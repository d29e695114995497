"""Plays a scenario on three jobs, and says what is wrong.

The first job lacks one privacy unit of the target's, and the second has it. The third is like the first, but has every
file touched before every run. The other users' figures must be the same in all three.

The guarantee holds given the same stops and the same ways of recovery, so two jobs are compared until they differ in
those. The one that has stopped must then stay stopped for as long as the operator does nothing. Otherwise one user's
rows would have moved everyone's figures to a later window.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, NamedTuple

from stream_attr.audit.nights.job import BOUND, EPOCH_DAYS, TARGET, TOTAL, Cell, Job, Run
from stream_attr.audit.nights.moves import Move, Night, Recover, Scenario, Set, Touch, Write
from stream_attr.audit.nights.scenarios import removed_kinds
from stream_attr.config.model import Config
from stream_attr.release.basis import basis_name

# Far above the noise, and far below what one row counts for.
_TOLERANCE = 0.25
Check = Literal["stops", "other users", "touches", "doubled rows", "bound", "draws"]


class Fault(NamedTuple):
    check: Check
    description: str


def play(config: Config, scenario: Scenario) -> Job:
    with TemporaryDirectory(prefix="stream-attr-audit-") as folder:
        job = Job(config, Path(folder), scenario.users(), {"attribution.accept_late": scenario.accept_late})
        for number, night in enumerate(scenario.nights, 1):
            night.play(job, number)
    return job


def faults(config: Config, scenario: Scenario, only: Check | None = None) -> Iterator[Fault]:
    """With `only`, the jobs that this check has no use for are not run."""
    adjacent = _without_target(config, scenario)
    rivals: dict[Check, tuple[Scenario, str]] = {
        "other users": (scenario, f"with {TARGET}"),
        "touches": (_with_touches(adjacent), "with every file touched each night"),
    }
    if only:
        del rivals["other users" if only == "touches" else "touches"]
    plain = None if only in ("doubled rows", "bound", "draws") else play(config, adjacent)
    for check, (rival, label) in rivals.items():
        job = play(config, rival)
        found = [*_excesses(job)] if rival is scenario else []
        if plain:
            found += _compare(config, (rival, job), (adjacent, plain), check, label)
        yield from (fault for fault in found if only in (None, fault.check))


def _without_target(config: Config, scenario: Scenario) -> Scenario:
    kinds = removed_kinds(config.policy)

    def without(move: Move) -> Move:
        if not isinstance(move, Write):
            return move
        return replace(move, rows=tuple(row for row in move.rows if row.user != TARGET or row.kind not in kinds))

    nights = (night._replace(moves=tuple(map(without, night.moves))) for night in scenario.nights)
    return scenario._replace(nights=tuple(nights))


def _with_touches(scenario: Scenario) -> Scenario:
    return scenario._replace(nights=tuple(night._replace(moves=(*night.moves, Touch())) for night in scenario.nights))


def _compare(
    config: Config, ours: tuple[Scenario, Job], theirs: tuple[Scenario, Job], check: Check, label: str
) -> Iterator[Fault]:
    for number, (one, other) in enumerate(zip(ours[1].runs, theirs[1].runs, strict=False), 1):
        if one.recoveries != other.recoveries:
            return
        if bool(one.stop) != bool(other.stop):
            later = play(config, _unattended((ours if one.stop else theirs)[0], number)).runs[number:]
            if healed := next((place for place, run in enumerate(later, number + 1) if not run.stop), None):
                yield Fault(
                    "stops" if check == "other users" else check,
                    f"night {number} {'stops' if one.stop else 'runs'} {label} and {'runs' if one.stop else 'stops'} "
                    f"without, and the job that stopped goes on by itself on night {healed}",
                )
            return
        if moved := _moved(one, other):
            cell = moved[0]
            yield Fault(
                check,
                f"{cell.user}'s {' '.join([cell.query, *cell.detail])} on day {cell.day} is "
                f"{_figure(one, cell)} {label}, and {_figure(other, cell)} without",
            )
            return


def _unattended(scenario: Scenario, stopped: int) -> Scenario:
    """As if the operator did nothing after the night of this number that could answer a stop."""
    flags = scenario.nights[stopped - 1].flags._replace(resume=False)

    def is_answer(move: Move) -> bool:
        if isinstance(move, Recover):
            return move.lost == "ledger.db"
        return isinstance(move, Set) and move.setting.startswith("input.")

    def left_alone(night: Night) -> Night:
        return night._replace(moves=tuple(filterfalse(is_answer, night.moves)), flags=flags)

    return scenario._replace(nights=(*scenario.nights[:stopped], *map(left_alone, scenario.nights[stopped:])))


def _moved(one: Run, other: Run) -> list[Cell]:
    """A figure that only one of the runs released has moved too."""
    return sorted(
        cell
        for cell in one.figures | other.figures
        if cell.user != TARGET and abs(one.figures.get(cell, 1e9) - other.figures.get(cell, 1e9)) > _TOLERANCE
    )


def _figure(run: Run, cell: Cell) -> str:
    return f"{round(run.figures[cell], 1) + 0:g}" if cell in run.figures else "not released"


def _excesses(job: Job) -> Iterator[Fault]:
    """What one job shows by itself: a row that counts twice, a refilled budget, or noise that is drawn twice."""
    policy, figures = job.attacked.policy, dict[Cell, float]()
    for cell, value in (each for run in job.runs for each in run.figures.items()):
        if figures.setdefault(cell, value) != value:
            yield Fault("draws", f"day {cell.day} is released twice, with other noise")
            break
    by_user, by_epoch = defaultdict[str, int](int), defaultdict[tuple[str, int], int](int)
    for (query, day, user, _), value in figures.items():
        if query == TOTAL:
            by_user[user] += round(value)
            by_epoch[user, _epoch(job, day)] += round(value)
    for user, counted in by_user.items():
        if counted > (written := job.written("conversion", user)):
            yield Fault("doubled rows", f"{user} has {written} conversion{'s' * (written != 1)}, and {counted} count")
    for (user, _), counted in by_epoch.items():
        budgets = job.written(policy.unit, user) if policy.unit in ("impression", "conversion") else 1
        if counted > (limit := BOUND * budgets * (1 + job.extra_charges)):
            yield Fault(
                "bound", f"{counted} of {user}'s conversions count in one epoch, where the bound allows {limit}"
            )
    for own, table in job.own_budgets:
        name, added = table["name"], defaultdict[tuple[str, int], float](float)
        for cell, value in figures.items():
            if cell.query == (basis_name(name) if own.metric.has_basis else name):
                added[cell.user, _epoch(job, cell.day)] += abs(value)
        limit = own.moved(policy) * (1 + job.extra_charges)
        for (user, _), amount in added.items():
            if amount > limit + _TOLERANCE:
                yield Fault("bound", f"{user} adds {amount:.0f} to {name} in one epoch, where its bound allows {limit}")


def _epoch(job: Job, day: int) -> int:
    return (day - 1) // EPOCH_DAYS if job.attacked.period.epoch else 0
