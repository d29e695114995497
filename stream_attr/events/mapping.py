"""Turns a parsed table into events. Files, frames and Kafka records all pass through here."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from stream_attr.config.id_reading import FLATTENED_CHANGES
from stream_attr.config.inputs import Dialect
from stream_attr.config.model import Config
from stream_attr.core.arrays import Ints, Mask
from stream_attr.core.columns import NUMBER_FIELD, REQUIRED, Kind, event_schema
from stream_attr.events.fields import BUDGET_FIELDS, ID_FIELDS, Field, as_formerly, is_among, text_of
from stream_attr.events.records.changes import ChangeFeed
from stream_attr.events.records.connect import open_envelopes, with_envelope
from stream_attr.events.records.spelling import from_base64, from_base64_unless_plain
from stream_attr.events.remedies import about_empty, about_value
from stream_attr.events.table import KIND_COLUMN, MAX_EVENT_BYTES, Rejection, Request, Table
from stream_attr.events.values.inner_text import ANY_ITEM, has_item
from stream_attr.events.values.numbers import read_numbers
from stream_attr.events.values.reading import QUESTIONS, Reading
from stream_attr.events.values.roles import Role, TypedRequest
from stream_attr.events.values.text import clean_text
from stream_attr.events.values.times import read_times

# The reason and the detail of each unusable row.
Faults = dict[int, tuple[str, str]]
# A required column, and those that will do in its place.
Need = tuple[str, tuple[str, ...]]
# The settings that a file has settled.
Answers = Mapping[tuple[Kind, str], str]


@dataclass
class Mapped:
    table: Table
    events: dict[Kind, pl.DataFrame] = field(default_factory=dict)
    # Each event's row in the table.
    rows: dict[Kind, Ints] = field(default_factory=dict)
    # The rows that were meant to become events of each kind, usable or not.
    selected: dict[Kind, Mask] = field(default_factory=dict)
    rejections: list[Rejection] = field(default_factory=list)
    read: int = 0
    # Rows that were selected for no kind.
    ignored: int = 0
    # Rows that were not selected because their user is a placeholder.
    anonymous: Counter[Kind] = field(default_factory=Counter)
    evidence: set[tuple[Kind, str, str]] = field(default_factory=set)
    # How many of a column's rows with a question are explained, and whether that left any out.
    most_questions: int | None = None
    abridged: bool = False
    # Usable conversions whose value was empty and so is 0, where values matter.
    empty_values: int = 0
    # For a name that began before version 0.3, if the table has columns that were misread then: row for row beside
    # `events`, the event as it was made then. A row that gave no event then is null throughout.
    former: dict[Kind, pl.DataFrame] = field(default_factory=dict)
    # The fields in which such a name kept a spelling that differs from today's, and FLATTENED_CHANGES.
    former_ids: set[str] = field(default_factory=set)

    @property
    def question(self) -> Rejection | None:
        return next((rejection for rejection in self.rejections if rejection.reason in QUESTIONS), None)

    def lines(self, kind: Kind, where: Mask) -> list[int]:
        """Where some of the events came from."""
        return [line for line, _ in self.table.originals(self.rows[kind][where])]


class Mapper:
    """Reads the given kinds of event from one source.

    A row whose user is a placeholder is unusable. With `skip_anonymous` it is only counted, since a log may rightly
    hold any share of such rows.
    """

    def __init__(self, config: Config, kinds: Sequence[Kind], *, skip_anonymous: bool = False) -> None:
        # Where each kind takes its time from its own column, one row can be both events.
        same_time = len({config.inputs[kind].columns.get("timestamp") for kind in kinds}) == 1
        by_column = len(kinds) > 1 and same_time and not any(config.inputs[kind].where for kind in kinds)
        self.kinds = [
            KindMapper(config, kind, {KIND_COLUMN: (kind,)} if by_column else config.inputs[kind].where, skip_anonymous)
            for kind in kinds
        ]
        requests = [mapper.request() for mapper in self.kinds]
        marks = [name for mapper in self.kinds for name in mapper.marks]
        local = [each for each in self.kinds if each.dialect.timezone != "UTC" and not each.settings.first_reading]
        request = TypedRequest(
            names=tuple(dict.fromkeys([*(name for request in requests for name in request.names), *marks])),
            required=tuple(dict.fromkeys(name for request in requests for name in request.required)),
            stand_ins=_stand_ins([need for mapper in self.kinds for need in mapper.needs()]),
            json_only=frozenset().union(*(request.json_only for request in requests)),
            never_boolean=frozenset().union(*(request.never_boolean for request in requests)),
            comma_decimals=frozenset().union(*(request.comma_decimals for request in requests)),
            times=frozenset.intersection(*(request.times for request in requests)),
            roles=frozenset(pair for mapper in self.kinds for pair in mapper.roles()),
            local_times=frozenset(name for mapper in local for name in mapper.columns(["timestamp"])),
            in_base64=frozenset(name for mapper in self.kinds for name in mapper.in_base64),
            wants_former=any(mapper.settings.keeps_former_ids for mapper in self.kinds),
        )
        self.request = with_envelope(request)
        self.file_settings = next((m.settings for m in self.kinds if m.settings.header), self.kinds[0].settings)

    def select(self, table: Table) -> dict[Kind, Mask]:
        table = open_envelopes(table, self.request).table
        return {mapper.kind: mapper.select(table) for mapper in self.kinds}

    def map_or_ask(self, table: Table, answers: Answers | None = None) -> Mapped:
        """For callers who use nothing but the evidence and the first question of a table that has one.

        A third of a log's dates can be in doubt, and explaining each would take many times as long as reading it.
        """
        mapped = self.map(table, answers, most_questions=1)
        return self.map(table, answers) if mapped.abridged and not mapped.question else mapped

    def map(self, table: Table, answers: Answers | None = None, *, most_questions: int | None = None) -> Mapped:
        table, unopened = open_envelopes(table, self.request)
        mapped = Mapped(table, most_questions=most_questions)
        with_former = any(mapper.former_amounts(table) for mapper in self.kinds) or bool(table.former)
        faults: Faults = {}
        for mapper in self.kinds:
            settled = {setting: value for (kind, setting), value in (answers or {}).items() if kind == mapper.kind}
            settled["timezone"] = table.timezone or mapper.dialect.timezone
            dialect = replace(mapper.dialect, **settled)
            mapper.map(table, dialect, mapped, faults, unopened)
            if with_former and mapper.settings.keeps_former_ids:
                mapped.former[mapper.kind] = mapper.former_events(table, dialect, mapped.rows[mapper.kind])
        originals = table.originals(np.array(list(faults))) if faults else []
        rejected = [Rejection(line, *fault, raw) for (line, raw), fault in zip(originals, faults.values(), strict=True)]
        mapped.rejections = sorted(each for each in table.broken + rejected if not table.is_filler(each.original))
        mapped.ignored = table.height - int(np.logical_or.reduce(list(mapped.selected.values())).sum())
        mapped.read = table.height - len(faults) + len(mapped.rejections)
        return mapped


def _stand_ins(needs: Sequence[Need]) -> tuple[Need, ...]:
    """A column may be missing only if every use of it can do with the same other column."""
    shared: dict[str, tuple[str, ...]] = {}
    for name, others in needs:
        shared[name] = tuple(each for each in shared.get(name, others) if each in others and each != name)
    return tuple((name, others) for name, others in shared.items() if others)


class KindMapper:
    def __init__(self, config: Config, kind: Kind, where: Mapping[str, tuple[str, ...]], skip_anonymous: bool) -> None:
        self.kind = kind
        self.settings = settings = config.inputs[kind]
        self.dialect = settings.dialect
        self._schema = event_schema(kind, config.fields(kind))
        self._filters = [name for name in settings.clean if settings.cleaning(name).exclude]
        self._fields = {
            name: Field(name, settings, is_text=name not in ("timestamp", NUMBER_FIELD[kind]))
            for name in (*self._schema, *self._filters)
        }
        self.where, self._skip_anonymous = where, skip_anonymous
        self._tested = tuple(name.removesuffix(ANY_ITEM) for name in where)
        self._feed = None if settings.first_reading else ChangeFeed.find(self.columns(REQUIRED[kind][:2]), where)
        self.marks = self._feed.marks(where) if self._feed else {}
        # Version 0.2 took a flattened change for an event, which is right for rows with an id that never change value.
        self._keeps_changes = bool(self._feed and self._feed.flattened and settings.keeps_former_ids)
        self._base64_scale = settings.cleaning(NUMBER_FIELD[kind]).base64_scale
        self.in_base64 = () if self._base64_scale is None else self.columns([NUMBER_FIELD[kind]])
        self._period_start = config.period.start
        # Nobody should be asked how to read values that no query adds up.
        self._values_matter = kind == "impression" or "value" in config.fields(kind)
        self._values_matter |= config.design.reads_values

    def columns(self, fields: Sequence[str]) -> tuple[str, ...]:
        return tuple(column for name in fields if name in self._fields for column in self._fields[name].columns)

    def roles(self) -> Iterator[tuple[str, Role]]:
        is_stated = self.dialect.time_format or len(self.settings.columns.get("timestamp", ())) > 1
        roles = dict.fromkeys(BUDGET_FIELDS, Role.PARTY) | dict.fromkeys(ID_FIELDS, Role.ID)
        roles |= {"timestamp": Role.STATED_TIME if is_stated else Role.TIME, NUMBER_FIELD[self.kind]: Role.AMOUNT}
        for name, each in self._fields.items():
            yield from ((column, roles.get(name, Role.TEXT)) for column in each.columns)
        # A condition on a time or an amount must not let a type pass that is neither.
        yield from ((column, Role.TEXT) for column in self._tested if column not in self.columns(list(self._fields)))

    def needs(self) -> list[Need]:
        needed = {*REQUIRED[self.kind], *self._filters}
        own = [need for name, each in self._fields.items() for need in each.required(needed=name in needed)]
        return own + [(name, ()) for name in self._tested]

    def request(self) -> Request:
        time, number = self._fields["timestamp"], [NUMBER_FIELD[self.kind]]
        as_text_too = {*self.columns([name for name in self._fields if name != "timestamp"]), *self._tested}
        plain_time = len(time.columns) == 1 and not (time.cleaning.missing or "%" in (self.dialect.time_format or ""))
        return Request(
            names=(*self.columns(list(self._fields)), *self._tested),
            required=tuple(name for name, _ in self.needs()),
            json_only=frozenset(self.columns(list(self._fields)) if self.settings.keeps_former_ids else ()),
            never_boolean=frozenset(self.columns([*REQUIRED[self.kind], "id"])),
            comma_decimals=frozenset(self.columns(number) if self.dialect.decimal == "," else ()),
            times=frozenset(time.columns if plain_time else ()) - as_text_too,
        )

    def select(self, table: Table) -> Mask:
        selected = self._meeting(table, list(self.where))
        for name in self._filters:
            selected &= ~self._fields[name].excluded(table)
        changes = None if self._keeps_changes else self._changes(table)
        return selected if changes is None else selected | changes.is_not_null().to_numpy()

    def _meeting(self, table: Table, conditions: list[str]) -> Mask:
        met = np.ones(table.height, dtype=np.bool_)
        for name in conditions:
            if name.endswith(ANY_ITEM):
                met &= has_item(text_of(table.columns[name.removesuffix(ANY_ITEM)], table), self.where[name]).to_numpy()
                continue
            found = is_among(text_of(table.columns[name], table), self.where[name])
            if self.settings.keeps_former_ids and name in table.former:
                # The condition may have been written for the former spelling.
                former = clean_text(table.former[name])
                found |= is_among(former, [each for each in self.where[name] if each not in ("", "*")])
            met &= found.to_numpy()
        return met

    def _changes(self, table: Table) -> pl.Series | None:
        """In a change feed, the name of the change in each row that changes one of ours, and null for the others."""
        marked = [
            text_of(column, table).replace_strict(names, default=None, return_dtype=pl.String)
            for mark, names in self.marks.items()
            if (column := table.columns.get(mark)) is not None and column.null_count() < table.height
        ]
        if self._feed is None or not marked:
            return None
        ours = pl.Series(self._meeting(table, list(filter(self._feed.tells_table, self.where))))
        return pl.select(pl.coalesce(marked)).to_series().set(~ours, None)

    def former_amounts(self, table: Table) -> dict[str, pl.Series]:
        """Under `base64_scale`, version 0.2 took a plain amount for base64 too."""
        former: dict[str, pl.Series] = {}
        if self._base64_scale is not None and self.settings.keeps_former_ids:
            for name in self.in_base64:
                if (
                    column := table.former.get(name, table.columns.get(name))
                ) is not None and column.dtype == pl.String:
                    text = text_of(column, table)
                    then = from_base64(text, self._base64_scale)
                    former |= {} if then.equals(from_base64_unless_plain(text, self._base64_scale)) else {name: then}
        return former

    def former_events(self, table: Table, dialect: Dialect, rows: Ints) -> pl.DataFrame:
        then = Mapped(as_formerly(replace(table, former=table.former | self.former_amounts(table))))
        self.map(then.table, dialect, then, None, {})
        places = np.full(table.height, -1)
        places[then.rows[self.kind]] = np.arange(len(then.rows[self.kind]))
        chosen = pl.Series(places[rows]).set(pl.Series(places[rows] < 0), None)
        return pl.DataFrame([column.gather(chosen) for column in then.events[self.kind]])

    def written(self, name: str, table: Table, rows: Ints) -> pl.Series:
        """A field of some rows, before it is read as a time or a number."""
        return self._fields[name].read(table, rows).column

    def _cells(self, name: str, table: Table, rows: Ints, mapped: Mapped) -> tuple[pl.Series, Mask | None]:
        column, blanked, kept_former = self._fields[name].read(table, rows)
        if kept_former:
            mapped.former_ids.add(name)
        return column, blanked

    def map(self, table: Table, dialect: Dialect, mapped: Mapped, faults: Faults | None, unopened: Faults) -> None:
        """Without `faults`, unusable rows are left out and not explained."""
        mapped.selected[self.kind] = selected = self.select(table)
        rows = np.flatnonzero(selected)
        users, anonymous = self._cells("user_id", table, rows, mapped)
        if anonymous is not None and self._skip_anonymous:
            mapped.anonymous[self.kind] += int(anonymous.sum())
            selected[rows[anonymous]] = False
            rows, users, anonymous = rows[~anonymous], users.filter(~anonymous), None
        usable = np.ones(len(rows), dtype=np.bool_)

        def reject(reason: str, where: Mask, values: pl.Series, explain: Callable[[object], str]) -> None:
            found = np.flatnonzero(where & usable)
            usable[found] = False
            if faults is None:
                return
            if reason in QUESTIONS and len(explained := found[: mapped.most_questions]) < len(found):
                found, mapped.abridged = explained, True
            for row, value in zip(rows[found].tolist(), values.gather(found), strict=True) if len(found) else ():
                faults.setdefault(row, (reason, explain(value)))

        def reject_empty(name: str, column: pl.Series, where: Mask, *, placeholder: bool = False) -> None:
            detail = about_empty(self.kind, name, self._fields[name].columns, placeholder)
            reject(f"missing_{name}", where, column, lambda _: detail)

        def reject_value(name: str, column: pl.Series, where: Mask, reason: str) -> None:
            reject(
                reason, where, column, lambda value: about_value(self.kind, name, value, reason, dialect.time_format)
            )

        if unopened and faults is not None:
            usable[:] = ~np.isin(rows, list(unopened))
            faults.update((row, unopened[row]) for row in rows[~usable].tolist())
        if (feed := self._feed) and (changes := self._changes(table)) is not None:
            changes = changes.gather(rows)
            if not self._keeps_changes:
                reject("changed_row", changes.is_not_null().to_numpy(), changes, lambda name: feed.refusal(str(name)))
            elif changes.null_count() < len(changes):
                mapped.former_ids.add(FLATTENED_CHANGES)
        if anonymous is not None:
            reject_empty("user_id", users, anonymous, placeholder=True)
        columns, longest, empty = [], 0, None
        for name, dtype in self._schema.items():
            column = users if name == "user_id" else self._cells(name, table, rows, mapped)[0]
            if name in REQUIRED[self.kind] and column.has_nulls():
                reject_empty(name, column, column.is_null().to_numpy())
            if dtype == pl.String:
                longest += column.str.len_bytes().max() or 0  # type: ignore[assignment,operator]
            else:
                reading = self._read(name, column, dialect, table)
                for reason, where in reading.faults.items():
                    reject_value(name, column, where, reason)
                mapped.evidence.update((self.kind, *proof) for proof in reading.evidence)
                column = pl.Series(reading.values)
                empty = reading.empty if name == "value" and self._values_matter else empty
            columns.append(column.alias(name))
        events = pl.DataFrame(columns)
        if longest > MAX_EVENT_BYTES:
            sizes = events.select(pl.sum_horizontal(pl.col(pl.String).str.len_bytes())).to_series()
            reject_value("text of size", sizes, (sizes > MAX_EVENT_BYTES).to_numpy(), "too_large")
        mapped.events[self.kind] = events if usable.all() else events.filter(usable)
        mapped.rows[self.kind] = rows[usable]
        mapped.empty_values += 0 if empty is None else int((empty & usable).sum())

    def _read(self, name: str, column: pl.Series, dialect: Dialect, table: Table) -> Reading:
        if name == "timestamp":
            return read_times(column, dialect, self._period_start)
        cleaning = self._fields[name].cleaning
        if cleaning.base64_scale is not None and column.dtype == pl.String:
            column = from_base64_unless_plain(column, cleaning.base64_scale)
        reading = read_numbers(column, dialect.decimal, table.doubt_points)
        if cleaning.divide_by:
            reading.values /= cleaning.divide_by
        if cleaning.default is not None and reading.empty is not None:
            defaulted = column.is_null().to_numpy()
            reading.values[defaulted], reading.empty[defaulted] = float(cleaning.default), False
        if not self._values_matter:
            reading.faults.pop("ambiguous_number", None)
            reading.evidence.clear()
        return reading
