"""Chooses the user's column in both kinds of event at once, since it is of use only if they share its values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import polars as pl

from stream_attr.core.columns import Kind
from stream_attr.drafting import names
from stream_attr.drafting.roles import Side
from stream_attr.events.fields import is_among
from stream_attr.events.values.digits import RESPELLED, WITH_EXPONENT, plain_digits
from stream_attr.events.values.placeholders import is_placeholder

_MOST_UNNAMED = 30


@dataclass
class Users:
    columns: dict[Kind, tuple[str, ...]] = field(default_factory=dict)
    fallback: dict[Kind, str] = field(default_factory=dict)
    folds_case: bool = False
    notes: list[str] = field(default_factory=list)


def choose_users(sides: Mapping[Kind, Side], taken: Mapping[Kind, set[str]]) -> Users:
    """`taken` are the columns that hold other fields."""
    named = {kind: _named(side) for kind, side in sides.items()}
    best = _best_pair(sides, named) if len(sides) == 2 else None
    if best is None and (addresses := _by_address(sides)) and not all(named.values()):
        return addresses
    if best is None and len(sides) == 2 and not all(named.values()):
        loose = {kind: named[kind] or _unnamed(side, taken[kind]) for kind, side in sides.items()}
        if best := _best_pair(sides, loose):
            best.notes.append(
                f"user_id is a guess: {_spell(best)}, whose values recur in both kinds. The guarantee protects "
                "whatever this column names, so make sure that it is a person."
            )
    users = best or Users({kind: (found[0],) for kind, found in named.items() if found})
    for kind, (column,) in users.columns.items():
        side = sides[kind]
        gaps = _ids(side, column).is_null()
        others = (name for name in names.spelled(side.columns, side.choices("user_id")) if name != column)
        if other := next((name for name in others if (gaps & _ids(side, name).is_not_null()).any()), None):
            users.fallback[kind] = other
            users.notes.append(
                f"where {kind}s have no {column}, the draft takes {other}. Ids are never joined: someone who has "
                "both is two users, each with a budget, and what they saw under one earns no credit under the other."
            )
    if any(names.called(columns, names.VISITS) for columns in users.columns.values()):
        users.notes.append(
            f"user_id is {_spell(users)}, which names a click or a visit. The guarantee then protects each of those, "
            "not a person. Prefer a person's id if both logs have one."
        )
    return users


def _spell(users: Users) -> str:
    return " and ".join(dict.fromkeys(" + ".join(columns) for columns in users.columns.values()))


def _ids(side: Side, name: str) -> pl.Series:
    column = side.columns[name]
    nobody = is_placeholder(column).fill_null(False)
    if side.sample.export and side.sample.export.nobody:
        nobody |= is_among(column, side.sample.export.nobody)
    return column.set(nobody, None)


def _named(side: Side) -> list[str]:
    """The columns with a user's name that are not empty, with the mostly empty ones last."""
    found = names.spelled(side.columns, side.choices("user_id"))
    found += names.called(side.columns, names.PERSONS) + names.called(side.columns, names.VISITS)
    empty = {name: _ids(side, name).null_count() / len(side.columns[name]) for name in found}
    return sorted((name for name in empty if empty[name] < 1), key=lambda name: empty[name] > 0.5)


def _unnamed(side: Side, taken: set[str]) -> list[str]:
    """Columns that could be ids. A user comes back, which an event does not, and an event's id tends to come first."""

    def merit(name: str) -> tuple[bool, ...]:
        ids = _ids(side, name).drop_nulls()
        varied = ids.n_unique() >= min(len(ids), 20)
        return (
            varied,
            bool(ids.str.contains(r"\d").all()),
            ids.n_unique() < len(ids),
            bool(ids.str.contains(r"\D").any()),
        )

    spare = [name for name in reversed(side.columns) if name not in taken and _ids(side, name).drop_nulls().len()]
    return sorted(spare, key=merit, reverse=True)[:_MOST_UNNAMED]


def _best_pair(sides: Mapping[Kind, Side], candidates: Mapping[Kind, list[str]]) -> Users | None:
    """The best-named pair among those that match at least half as many conversions as any. None if no pair does."""
    ids = {kind: {name: _ids(sides[kind], name).drop_nulls() for name in found} for kind, found in candidates.items()}
    folded = {
        kind: {name: plain_digits(each).str.to_lowercase() for name, each in found.items()}
        for kind, found in ids.items()
    }
    matches = {
        (shown, converted): _matches(folded["impression"][shown], folded["conversion"][converted])
        for shown, converted in product(candidates["impression"], candidates["conversion"])
    }
    if not (most := max(matches.values(), default=0)):
        return None
    shown, converted = min(
        (pair for pair, count in matches.items() if count >= most / 2),
        key=lambda pair: candidates["impression"].index(pair[0]) + candidates["conversion"].index(pair[1]),
    )
    pair = ids["impression"][shown], ids["conversion"][converted]
    exact = _matches(*map(plain_digits, pair))
    # Short random ids that differ only in case are different people. Addresses and hexadecimal ids are not.
    caseless = bool(folded["conversion"][converted].str.contains(r"@|^[0-9a-f-]{16,}$").any())
    folds = exact < matches[shown, converted] and (caseless or not exact)
    return Users({"impression": (shown,), "conversion": (converted,)}, folds_case=folds)


def taken_for_numbers(columns: Sequence[pl.Series]) -> bool:
    """Whether the `digits` step would mend these ids: some look respelled, or it makes two of them one."""
    ids = pl.concat(columns).drop_nulls().unique()
    return bool(ids.str.contains(f"{RESPELLED}|{WITH_EXPONENT}").any()) or plain_digits(ids).n_unique() < len(ids)


def _matches(shown: pl.Series, converted: pl.Series) -> int:
    return int(converted.unique().is_in(shown.unique().implode()).sum())


def _by_address(sides: Mapping[Kind, Side]) -> Users | None:
    users = Users()
    traits = [trait for trait in names.DEVICE_TRAITS if all(names.spelled(s.columns, [trait]) for s in sides.values())]
    for kind, side in sides.items():
        if not (address := names.called(side.columns, names.ADDRESSES)):
            return None
        users.columns[kind] = (address[0], *names.spelled(side.columns, traits))
    users.notes.append(
        f"no column names a user, so {_spell(users)} stands for one. People may share it, or have several."
    )
    return users
