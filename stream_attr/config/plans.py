"""The plans of a measurement that outlives one run, each with the window from which it holds.

A plan is the part of a configuration that decides what is measured. Where the events come from and where the ledger
is are not part of it, and always come from the file at hand. Two things are frozen when the measurement starts,
because budgets are filed under them: its first end, and the columns that name an impression without an id.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, time
from pathlib import Path
from typing import Any, Self

import polars as pl

from stream_attr.config.id_reading import ID_READING, reading_for
from stream_attr.config.identity import fixed_settings
from stream_attr.config.load import build_config
from stream_attr.config.model import Config
from stream_attr.config.table import FromEnvironment
from stream_attr.core.calendar import FOREVER, NEVER, Period
from stream_attr.core.columns import ARRIVAL, KINDS, Kind, event_schema

# Only these sections are stored, so that no other can put a password in the ledger.
_PLANNED = ("attribution", "privacy", "release", "query")
_ENVIRONMENT = "\0environment"


def plan_settings(config: Config) -> dict[str, Any]:
    """The plan's part of the configuration, as JSON. It holds no secret and no path."""
    return {key: _to_json(value) for key, value in config.document.items() if key in _PLANNED}


def build_plan(settings: Mapping[str, Any], name: str = "stored") -> Config:
    return build_config({"name": name, **_from_json(settings)}, Path())


def with_plan(config: Config, settings: Mapping[str, Any]) -> Config:
    """The configuration with a stored plan in place of its own."""
    return placed(build_plan(settings, config.name), config)


def placed(planned: Config, config: Config) -> Config:
    """`planned`, with all that is no part of a plan taken from `config`."""
    return replace(
        planned,
        inputs=config.inputs,
        ledger=config.ledger,
        kafka=config.kafka,
        schema_registry=config.schema_registry,
        stream=config.stream,
    )


def _to_json(value: Any) -> Any:
    if isinstance(value, FromEnvironment):
        return {_ENVIRONMENT: str(value)}
    if isinstance(value, Mapping):
        return {key: _to_json(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(member) for member in value]
    return value.isoformat() if isinstance(value, date | time) else value


def _from_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        if _ENVIRONMENT in value:
            return FromEnvironment(value[_ENVIRONMENT])
        return {key: _from_json(member) for key, member in value.items()}
    return [_from_json(member) for member in value] if isinstance(value, list) else value


@dataclass(frozen=True)
class Plan:
    # The start of its first window.
    since: int
    config: Config
    # Older events may have been forgotten before this plan asked for them, so it uses none of them.
    history_from: int = NEVER


@dataclass(frozen=True)
class Timeline:
    """Plans in order of time. The first holds from the start of the measurement."""

    plans: tuple[Plan, ...]
    first_end: int
    # The columns that events are stored with. They only grow, at the end, and ARRIVAL precedes every later one.
    columns: Mapping[Kind, tuple[str, ...]]
    # The settings that can never change.
    fixed: Mapping[str, str]

    @classmethod
    def begin(cls, config: Config) -> Self:
        columns = {kind: tuple(event_schema(kind, config.fields(kind))) for kind in KINDS}
        timeline = cls((Plan(config.period.start, config),), config.period.end, columns, fixed_settings(config))
        return timeline.storing(config)

    def storing(self, config: Config) -> Self:
        """With the columns that `config` needs added to those that are stored."""
        columns = dict(self.columns)
        for kind, stored in self.columns.items():
            added = sorted(config.fields(kind) - set(stored))
            if added or config.policy.accept_late:
                columns[kind] = tuple(dict.fromkeys([*stored, ARRIVAL, *added]))
        return replace(self, columns=columns)

    @property
    def latest(self) -> Config:
        return self.plans[-1].config

    @property
    def period(self) -> Period:
        """All plans share a calendar, and the latest says where it ends."""
        return self.latest.period

    def _place(self, instant: int) -> int:
        return max(bisect_right(self.plans, instant, key=lambda plan: plan.since) - 1, 0)

    def at(self, instant: int) -> Plan:
        return self.plans[self._place(instant)]

    def onward(self, instant: int) -> tuple[Plan, ...]:
        """The plan that holds at `instant`, and those that follow it."""
        return self.plans[self._place(instant) :]

    def wakes_on(self, instant: int) -> frozenset[Kind]:
        """The events that a step must stop at, under the plan that holds at `instant` or a later one."""
        return frozenset[Kind]().union(*(plan.config.design.wakes_on for plan in self.onward(instant)))

    def next_change(self, instant: int) -> int:
        later = self.onward(instant)[1:]
        return later[0].since if later else FOREVER

    def spans(self, windows: range) -> Iterator[tuple[Config, range]]:
        """Cuts a run of windows wherever the plan changes."""
        first = windows.start
        while first < windows.stop:
            edge = self.period.windows.edge(first)
            change = self.next_change(edge)
            stop = min(windows.stop, self.period.windows.number(change)) if change < FOREVER else windows.stop
            yield self.at(edge).config, range(first, stop)
            first = stop

    def accepts_from(self, watermark: int) -> int:
        """Once attribution has reached `watermark`, an event dated before this instant is lost as late."""
        plan = self.at(watermark)
        return min(max(watermark - plan.config.policy.accept_late, plan.history_from), watermark)

    @property
    def reading(self) -> Config:
        """The configuration to read events with: it asks for every stored field, and reads ids as at the start."""
        # Asking for the value rejects the rows in which it is unreadable, so only a plan that uses it may ask.
        used = [plan.config for plan in self.plans]
        valued = any("value" in c.fields("conversion") or c.design.reads_values for c in used)
        kept = {kind: set(self.columns[kind]) - {ARRIVAL} for kind in KINDS}
        config, _ = reading_for(self.latest, self.fixed.get(ID_READING, ""))
        return replace(config, kept_fields=kept if valued else kept | {"conversion": kept["conversion"] - {"value"}})

    def schema(self, kind: Kind) -> pl.Schema:
        types = event_schema(kind, self.columns[kind])
        return pl.Schema({name: types[name] for name in self.columns[kind]})

    def arrange(self, kind: Kind, events: pl.DataFrame) -> pl.DataFrame:
        """Events with exactly the stored columns. Those that they were stored without are null."""
        schema = self.schema(kind)
        missing = [pl.lit(None, dtype).alias(name) for name, dtype in schema.items() if name not in events]
        return (events.with_columns(missing) if missing else events)[schema.names()]

    def encode(self) -> dict[str, Any]:
        plans = [
            {"since": plan.since, "history_from": plan.history_from, "settings": plan_settings(plan.config)}
            for plan in self.plans
        ]
        columns = {kind: list(names) for kind, names in self.columns.items()}
        return {"plans": plans, "first_end": self.first_end, "columns": columns, "fixed": dict(self.fixed)}

    @classmethod
    def decode(cls, record: Mapping[str, Any], config: Config) -> Self:
        """`config` supplies what is no part of a plan."""
        plans = tuple(
            Plan(plan["since"], with_plan(config, plan["settings"]), plan["history_from"]) for plan in record["plans"]
        )
        columns = {kind: tuple(record["columns"][kind]) for kind in KINDS}
        return cls(plans, record["first_end"], columns, record["fixed"])
