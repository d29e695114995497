"""Decides which files, and which of their rows, are impressions and which are conversions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations
from pathlib import PurePath

import polars as pl

from stream_attr.core.columns import KINDS, Kind
from stream_attr.drafting import names
from stream_attr.drafting.renames import under_names_of
from stream_attr.drafting.sampling import Columns, Sample, merged
from stream_attr.drafting.times import time_columns
from stream_attr.events.fields import is_among

Where = dict[str, tuple[str, ...]]
_MOST_EVENT_NAMES, _MOST_VALUES_UNNAMED = 500, 8
_ID = re.compile(r"(?i)[0-9a-f]{8}-|[0-9a-f]{12}")
_YES = ("1", "true", "yes")
# Debezium's creations, and the rows of its first snapshot.
_CREATIONS = ("c", "r")


@dataclass
class Side:
    """The rows of a sample that are one kind of event."""

    kind: Kind
    sample: Sample
    where: Where = field(default_factory=dict)
    # Set where it is the time that tells the kinds apart.
    time: str | None = None
    # The conversions stand on their impressions' rows, so they follow them even at the same instant.
    shares_rows: bool = False

    @cached_property
    def columns(self) -> Columns:
        columns, chosen = self.sample.columns, pl.repeat(True, self.sample.height, eager=True)
        for name, values in self.where.items():
            chosen &= is_among(columns[name], values)
        if image := _row_image(self.sample):
            columns = {name: column for name, column in columns.items() if name.startswith(f"{image[0]}after.")}
        return {name: column.filter(chosen) for name, column in columns.items()} if chosen.any() else columns

    def choices(self, name: str) -> tuple[str, ...]:
        return self.sample.export.choices(self.kind, name) if self.sample.export else ()


@dataclass
class Roles:
    sides: dict[Kind, Side]
    # The samples under "impression", "conversion" and "both".
    given: dict[str, list[Sample]]
    notes: list[str] = field(default_factory=list)


def assign_roles(samples: Sequence[Sample]) -> Roles:
    refunds = [each for each in samples if names.is_refund(PurePath(each.label).name)]
    if not refunds or len(refunds) == len(samples):
        return _assign(samples)
    roles = _assign([each for each in samples if each not in refunds])
    roles.notes += (f"{each.label} is left out: refunds are not taken off sales." for each in refunds)
    return roles


def _assign(samples: Sequence[Sample]) -> Roles:
    is_mixed = [_split(each) is not None for each in samples]
    related = [each for each in samples if each.resembles(samples[0]) or _same_export(each, samples[0])]
    named = {_named_kind(each) for each in samples}
    if len(samples) == 1 or (len(related) == len(samples) and (all(is_mixed) or (any(is_mixed) and len(named) == 1))):
        return _mixed(samples)
    # Of equal pairs the first wins, which is the order of the arguments.
    leaning = {each: _leaning(each) for each in samples}
    shown, converted = max(permutations(samples, 2), key=lambda pair: leaning[pair[1]] - leaning[pair[0]])
    roles = Roles({}, {"impression": [shown], "conversion": [converted], "both": []})
    if leaning[converted] == leaning[shown]:
        roles.notes.append(
            f"nothing says which log holds the conversions, and the draft takes {converted.label}. If it is "
            f"{shown.label}, run `init` again with that one last."
        )
    for sample in (each for each in samples if each is not shown and each is not converted):
        alike = [kind for kind in KINDS if sample.resembles(roles.given[kind][0])]
        if alike:
            by_name = _named_kind(sample)
            nearest = min(alike, key=lambda kind: abs(leaning[roles.given[kind][0]] - leaning[sample]))
            roles.given[by_name if by_name and by_name in alike else nearest].append(sample)
        elif (kind := _kind_of_stray(sample, roles)) and under_names_of(roles.given[kind][0], sample, kind):
            roles.given[kind].append(sample)
        else:
            roles.notes.append(
                f"{sample.label} is left out: its columns are not those of {shown.label} or {converted.label}, and "
                "each kind of event has one mapping. Give it the same columns as one of them."
            )
    roles.sides = {kind: _own_rows(kind, _as_one(roles.given[kind], kind)) for kind in KINDS}
    return roles


def _kind_of_stray(sample: Sample, roles: Roles) -> Kind | None:
    """By its name, or else by the one log that shares its folder or most of its columns."""
    models = {kind: roles.given[kind][0] for kind in KINDS}
    beside = [kind for kind in KINDS if PurePath(models[kind].label).parent == PurePath(sample.label).parent]
    shared = {kind: len(names.spelled(sample.columns, list(models[kind].columns))) for kind in KINDS}
    alike = [kind for kind in KINDS if shared[kind] > max(min(shared.values()), len(sample.columns) / 2)]
    return _named_kind(sample) or next((kinds[0] for kinds in (beside, alike) if len(kinds) == 1), None)


def _as_one(samples: Sequence[Sample], kind: Kind) -> Sample:
    return merged([samples[0], *(under_names_of(samples[0], each, kind) or each for each in samples[1:])])


def _same_export(one: Sample, other: Sample) -> bool:
    return one.export is not None and one.export is other.export


def _mixed(samples: Sequence[Sample]) -> Roles:
    sample = merged(samples)
    if sides := _split(sample) or _as_exported(sample):
        return Roles(sides, {"impression": [], "conversion": [], "both": list(samples)})
    kind: Kind = "conversion" if _leaning(sample) > 0 else "impression"
    other = next(each for each in KINDS if each != kind)
    note = (
        f"nothing in {sample.label} tells conversions from impressions, so it is drafted as {kind}s. Run `init` again "
        f"with a log of {other}s too. If it holds both, fill in [input.{other}s] and give each kind a `where`."
    )
    return Roles({kind: _own_rows(kind, sample)}, {kind: list(samples), other: [], "both": []}, [note])


def _as_exported(sample: Sample) -> dict[Kind, Side] | None:
    """The start of a known export may well have no conversion yet."""
    usual = sample.export.where if sample.export else {}
    sides = {
        kind: Side(kind, sample, {column: values})
        for kind, choices in usual.items()
        for name, values in reversed(list(choices.items()))
        for column in names.spelled(sample.columns, [name])
    }
    return sides if len(sides) == len(KINDS) else None


def _named_kind(sample: Sample) -> Kind | None:
    """By the file's name, or else by its folder's."""
    return next(filter(None, map(names.kind_named, reversed(PurePath(sample.label).parts[-2:]))), None)


def _leaning(sample: Sample) -> float:
    """Above 0 for a log that looks like conversions, and below for impressions."""
    sign = {"conversion": 1, "impression": -1, None: 0}
    filled = {name: column for name, column in sample.columns.items() if column.null_count() < len(column)}
    times = time_columns(filled, None)
    by_rows = {kind for kind in KINDS if _rows_named(sample, kind)}
    return (
        8 * sign[sample.export.only if sample.export else None]
        + 4 * sign[names.kind_named(PurePath(sample.label).name)]
        + 2 * (sign[_named_kind(sample)] + sum(sign[kind] for kind in by_rows))
        + 2 * bool(names.called(filled, names.VALUES))
        + sum(sign[names.kind_named(name)] for name in (*times[:1], *names.called(filled, names.IDS["conversion"])[:1]))
        - bool(names.called(filled, names.PUBLISHERS))
        # Beside impressions, clicks are the later step.
        + 0.5 * any(word.startswith(("click", "clk")) for word in names.words(PurePath(sample.label).name))
    )


def _own_rows(kind: Kind, sample: Sample) -> Side:
    """Of a log that is given for one kind, leaves out the rows that say they are something else."""
    if image := _row_image(sample):
        return Side(kind, sample, {f"{image[0]}op": _CREATIONS})
    where = _rows_named(sample, kind) or {}
    if not where and kind == "conversion" and (flag := _flag(sample)):
        where = {flag: _values(sample, flag, yes=True)}
    is_all = all(is_among(sample.columns[name], values).all() for name, values in where.items())
    return Side(kind, sample, {} if is_all and not (sample.export and sample.export.where) else where)


def _row_image(sample: Sample) -> list[str]:
    """In a change feed, what stands before `op` and `after`."""
    prefixes = [name.removesuffix("op") for name in ("op", "payload.op") if name in sample.columns]
    return [prefix for prefix in prefixes if any(name.startswith(f"{prefix}after.") for name in sample.columns)]


def _split(sample: Sample) -> dict[Kind, Side] | None:
    """Both kinds out of one log, if something in it tells them apart."""
    if sample.export and sample.export.only:
        return None
    shown, converted = (_rows_named(sample, kind) for kind in KINDS)
    if shown and converted:
        return {"impression": Side("impression", sample, shown), "conversion": Side("conversion", sample, converted)}
    sides = {kind: Side(kind, sample) for kind in KINDS}
    times = {kind: time_columns(sample.columns, kind, sides[kind].choices("timestamp"))[:1] for kind in KINDS}
    named = [names.kind_named(name) for kind in KINDS for name in times[kind]]
    has_publisher = bool(names.called(sample.columns, names.PUBLISHERS))
    if times["impression"] != times["conversion"] and (
        named[0] == "impression" or (named[1] == "conversion" and has_publisher and _named_kind(sample) != "conversion")
    ):
        for kind, (time,) in times.items():
            where: Where = {time: ("*",)} if kind == "conversion" or sample.columns[time].has_nulls() else {}
            sides[kind] = Side(kind, sample, where, time, shares_rows=True)
        return sides
    if not (flag := _flag(sample)):
        return None
    conversions = Side("conversion", sample, {flag: _values(sample, flag, yes=True)})
    publishers = [conversions.columns[name] for name in names.called(conversions.columns, names.PUBLISHERS)[:1]]
    conversions.shares_rows = any(not is_among(column, ("", "0")).all() for column in publishers)
    others = {} if conversions.shares_rows else {flag: _values(sample, flag, yes=False)}
    return {"impression": Side("impression", sample, others), "conversion": conversions}


def _rows_named(sample: Sample, kind: Kind) -> Where | None:
    """The values that name this kind, in the column that names each row's event."""
    for name, values in sample.export.where.get(kind, {}).items() if sample.export else ():
        for column in names.spelled(sample.columns, [name]):
            if is_among(sample.columns[column], values).any():
                return {column: values}
    usual = names.called(sample.columns, names.EVENT_NAMES)
    for column in dict.fromkeys([*usual, *sample.columns]):
        distinct = sample.columns[column].drop_nulls().unique()
        if len(distinct) <= (_MOST_EVENT_NAMES if column in usual else _MOST_VALUES_UNNAMED) and not names.are_ids(
            sample.columns[column]
        ):
            kinds = {
                value: names.kind_named(value)
                for value in sorted(distinct)
                if len(value) < 60 and not _ID.search(value)
            }
            # Under another name, a column must name both kinds and little else: `paid` may be a medium or a status.
            telling = set(KINDS) <= set(kinds.values()) and not names.called([column], names.PUBLISHERS)
            if (column in usual or telling) and kind in kinds.values():
                return {column: tuple(value for value, named in kinds.items() if named == kind)}
    return None


def _flag(sample: Sample) -> str | None:
    """A column that says yes on conversions and no on the other rows."""
    for name in names.called(sample.columns, names.CONVERSION_FLAGS):
        column = sample.columns[name]
        if column.n_unique() <= 3 and 0 < is_among(column, _YES).sum() < len(column):
            return name
    return None


def _values(sample: Sample, flag: str, *, yes: bool) -> tuple[str, ...]:
    distinct = sample.columns[flag].unique().sort()
    return tuple(distinct.filter(is_among(distinct, _YES) == yes).fill_null(""))
