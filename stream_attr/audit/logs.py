"""Small logs of one user, and how they become events that a configuration's queries count."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.calendar import SECOND
from stream_attr.core.columns import KINDS, REQUIRED, Kind, event_schema
from stream_attr.core.policy import ANY_TYPE, Unit
from stream_attr.release.query import ANY_VALUE, Query, locate

# What marks an event as a conversion.
NO_PUBLISHER = -1


class Event(NamedTuple):
    """Numbers stand for names. Publisher 0 and advertiser 0 are those of the unit that is removed."""

    time: int
    publisher: int = NO_PUBLISHER
    advertiser: int = 0
    # A position in `LogFactory.types`.
    type: int = 0
    priority: int = 0
    # Which value the other fields have that queries divide by.
    key: int = 0
    # Whether an impression was withheld from a control group.
    withheld: bool = False
    # A conversion's value, in quarters of the greatest that a query lets count.
    quarters: int = 4
    # So many events at one instant.
    copies: int = 1


Log = tuple[Event, ...]


def removed(unit: Unit, log: Log) -> list[bool]:
    """Marks the events of the unit that the adjacent log lacks."""
    if unit in ("impression", "conversion"):
        wanted = 0 if unit == "impression" else NO_PUBLISHER
        first = next((position for position, event in enumerate(log) if event.publisher == wanted), None)
        return [position == first for position in range(len(log))]
    return [
        (event.publisher == 0 or "publisher" not in unit) and (event.advertiser == 0 or "advertiser" not in unit)
        for event in log
    ]


def _listed_values(query: Query) -> list[tuple[str, list[str]]]:
    """Each column of the query's table of keys. The first advertiser's rows lead, since it is the one attacked."""
    if not query.key_table:
        return []
    keys = query.key_table.frame
    if "advertiser_id" in keys:
        keys = keys.sort(pl.col("advertiser_id") != pl.col("advertiser_id").first(), maintain_order=True)
    return [(column.name, column.unique(maintain_order=True).head(1000).to_list()) for column in keys]


@dataclass(frozen=True)
class LogFactory:
    """Turns logs into frames of events, with the names and times that make sense under one configuration."""

    config: Config

    @cached_property
    def tick(self) -> int:
        """Short enough that a long construction fits in any lookback, half-life and window."""
        policy, period = self.config.policy, self.config.period
        room = min(*policy.lookbacks.values(), policy.half_life, period.window_end(0) - period.start, 10_000 * SECOND)
        return int(10 ** (len(str(max(room // 10_000, 1))) - 1))

    @cached_property
    def types(self) -> list[str]:
        """The types that can earn credit, those that the queries count first."""
        policy = self.config.policy
        named = dict.fromkeys(
            [*self._wanted("impression", "type"), *policy.lookbacks, *(policy.priorities or ()), "other"]
        )
        earning = [name for name in named if name != ANY_TYPE and self.lookback_of(name) > 0]
        return sorted(earning, key=lambda name: name in policy.holdout.get("type", ()))[:6]

    def lookback_of(self, name: str) -> int:
        return self.config.policy.lookbacks.get(name, self.config.policy.lookbacks.get(ANY_TYPE, 0))

    def _wanted(self, kind: Kind, field: str) -> list[str]:
        """The values that the most queries count."""
        limits = [
            [value for value in values if value != ANY_VALUE]
            for query in self.config.queries
            for reference, values in (*query.where.items(), *query.keys.items(), *_listed_values(query))
            if locate(reference) == (kind, field) or locate(reference)[1] == field == "advertiser_id"
        ]
        allowed = [set(values) for values in limits]
        withheld = self.config.policy.holdout.get(field, ()) if kind == "impression" else ()
        known = dict.fromkeys(value for values in limits for value in values[:1000] if value not in withheld)
        return sorted(known, key=lambda value: -sum(value in values for values in allowed))

    @cached_property
    def _names(self) -> dict[tuple[Kind, str], list[str]]:
        fields = [
            (kind, field) for kind in KINDS for field in (*self.config.fields(kind), "advertiser_id", "publisher_id")
        ]
        return {(kind, field): self._wanted(kind, field) for kind, field in fields}

    def name(self, kind: Kind, field: str, number: int) -> str:
        known = self._names[kind, field]
        return known[number] if number < len(known) else f"{field.removesuffix('_id')}{number}"

    @cached_property
    def _extreme_value(self) -> float:
        edges = [edge for query in self.config.queries for edge in (*query.caps, query.value_min)]
        own = [value for query in self.config.queries for value in asdict(query.metric).values()]
        return float(max(*edges, *(value for value in own if isinstance(value, Fraction)), key=abs))

    def frames(self, logs: Sequence[Log], *, adjacent: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Each log is the user of its number. An event has the same id in a log and in the adjacent one."""
        unit, rows = self.config.policy.unit, []
        for user, log in enumerate(logs):
            for position, (event, gone) in enumerate(zip(log, removed(unit, log), strict=True)):
                # One event is one unit, even where others share its instant.
                lost = (1 if unit in KINDS else event.copies) if adjacent and gone else 0
                rows.append((user, position, *map(int, event[:-1]), lost, event.copies))
        columns = ["user", "position", *Event._fields[:-1], "lost", "copies"]
        events = pl.DataFrame(rows, schema=dict.fromkeys(columns, pl.Int64), orient="row")
        events = (
            events.filter(pl.col("lost") < pl.col("copies"))
            .with_columns(copy=pl.int_ranges("lost", "copies"))
            .explode("copy")
        )
        conversion = pl.col("publisher") == NO_PUBLISHER
        return self._frame("impression", events.filter(~conversion)), self._frame(
            "conversion", events.filter(conversion)
        )

    def _frame(self, kind: Kind, events: pl.DataFrame) -> pl.DataFrame:
        def named(column: str, owner: Kind, field: str) -> pl.Expr:
            names = {number: self.name(owner, field, number) for number in events[column].unique()}
            return pl.col(column).replace_strict(names, default=None, return_dtype=pl.String)

        def slicing(field: str) -> pl.Expr:
            # Credit that moves between publishers must move between cells too, or the release would not show it.
            first, *others = self._names[kind, field] or ["a", "b"]
            plain = pl.when(pl.col("publisher") > 0).then(pl.lit([*others, first][0])).otherwise(pl.lit(first))
            if not events["key"].sum():
                return plain
            known = self._names[kind, field]
            names = {key: known[key % len(known)] if known else f"{field}{key}" for key in events["key"].unique()}
            return pl.when(pl.col("key") > 0).then(pl.col("key").replace_strict(names)).otherwise(plain)

        columns = {
            "timestamp": pl.col("time"),
            "id": pl.format("{}.{}", *(pl.col(part).cast(pl.String).str.zfill(5) for part in ("position", "copy"))),
            "user_id": pl.col("user"),
            "advertiser_id": named("advertiser", "conversion", "advertiser_id"),
        }
        if kind == "impression":
            types = pl.col("type").replace_strict(dict(enumerate(self.types)), return_dtype=pl.String)
            columns |= {
                "publisher_id": named("publisher", kind, "publisher_id"),
                "type": types,
                "priority": pl.col("priority"),
            }
        else:
            columns["value"] = pl.col("quarters") / 4 * self._extreme_value
        schema = event_schema(kind, self.config.fields(kind))
        chosen = {name: columns[name] if name in columns else slicing(name) for name in schema}
        for name, values in self.config.policy.holdout.items() if kind == "impression" else ():
            # The other fields say whose event it is.
            if name not in ("id", *REQUIRED[kind]):
                shown = None if ANY_VALUE in values and name != "priority" else chosen[name]
                marked = pl.lit(values[0]).cast(schema[name], strict=False)
                chosen[name] = pl.when(pl.col("withheld") > 0).then(marked).otherwise(shown)
        return events.with_columns(**chosen).select(schema.names()).cast(schema)
