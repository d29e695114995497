"""Fills in each kind's table of [input]: its columns, constants and `clean` steps."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from stream_attr.core.columns import Kind
from stream_attr.drafting import names
from stream_attr.drafting.kind_draft import KindDraft, share
from stream_attr.drafting.orders import review_orders
from stream_attr.drafting.roles import Side
from stream_attr.drafting.times import choose_time
from stream_attr.drafting.users import Users, choose_users, taken_for_numbers
from stream_attr.events.records.connect import looks_like_base64
from stream_attr.events.values.digits import plain_digits
from stream_attr.events.values.numbers import read_numbers
from stream_attr.events.values.placeholders import is_placeholder
from stream_attr.events.values.whole_days import share_of_midnights

_TOUCHES = ("click", "view", "impression")


def draft_fields(sides: Mapping[Kind, Side]) -> dict[Kind, KindDraft]:
    drafts = {kind: KindDraft(side, dict(side.sample.settings)) for kind, side in sides.items()}
    for draft in drafts.values():
        _time(draft)
    users = choose_users(sides, {kind: draft.taken for kind, draft in drafts.items()})
    for draft in drafts.values():
        _user(draft, users)
    next(iter(drafts.values())).notes += users.notes
    _advertiser(list(drafts.values()))
    for kind, draft in drafts.items():
        (_publisher if kind == "impression" else _value)(draft)
        _id(draft)
        (_type if kind == "impression" else review_orders)(draft)
        _renamed(draft)
    _numbers_as_ids(list(drafts.values()))
    return drafts


def _ask(draft: KindDraft, name: str) -> None:
    draft.notes.append(
        f"no column of {draft.side.sample.label} looks like {name}. Under {draft.table}, name it in `columns`."
    )


def _time(draft: KindDraft) -> None:
    side = draft.side
    preferred = (side.time,) if side.time else side.choices("timestamp")
    if not (time := choose_time(side.columns, side.kind, preferred, side.sample.timezone)):
        return _ask(draft, "timestamp")
    draft.columns["timestamp"], draft.instants = time.columns, time.instants
    draft.settings |= time.settings
    if time.doubt:
        draft.notes.append(f"under {draft.table}, the times in {' and '.join(time.columns)} {time.doubt}")
    if side.kind == "conversion" and share_of_midnights(time.instants[:1000], side.sample.timezone or "UTC") > 0.2:
        draft.settings["whole_days"] = "end"
        draft.notes.append(
            f"the times in {time.columns[0]} are whole days. `whole_days` puts each conversion at the end of its day, "
            "so that day's ads earn credit, even those that came after it."
        )
    if side.sample.timezone:
        draft.notes.append(f"{side.sample.label} states the time zone {side.sample.timezone}, and is read in it.")
    return None


def _user(draft: KindDraft, users: Users) -> None:
    side = draft.side
    if side.kind not in users.columns:
        return _ask(draft, "user_id")
    draft.columns["user_id"] = users.columns[side.kind]
    empty = np.logical_or.reduce([side.columns[name].is_null().to_numpy() for name in users.columns[side.kind]])
    if side.sample.export and side.sample.export.nobody:
        draft.step("user_id", missing=side.sample.export.nobody)
    if other := users.fallback.get(side.kind):
        draft.fall_back("user_id", [other])
        empty &= side.columns[other].is_null().to_numpy()
    if users.folds_case:
        draft.step("user_id", case="lower")
    if empty.any():
        draft.step("user_id", exclude=("",))
        draft.notes.append(f"{share(empty.sum(), len(empty))} {side.kind} rows have no user, and are left out.")
    return None


def _advertiser(drafts: Sequence[KindDraft]) -> None:
    """A column in one kind and a constant in the other would never match."""
    found = []
    for draft in drafts:
        # In an analytics export, `brand` and `app_id` are the product's and the tracker's.
        usual = names.ADVERTISERS[:2] if draft.side.sample.export else names.ADVERTISERS
        columns = draft.side.columns
        filled = (name for name in draft.candidates("advertiser_id", usual) if not columns[name].has_nulls())
        found.append(next((name for name in filled if name not in draft.taken and ".0." not in name), None))
    values = [
        set(plain_digits(draft.side.columns[name].unique())) for draft, name in zip(drafts, found, strict=True) if name
    ]
    if len(values) == len(drafts) and set.intersection(*values):
        for draft, name in zip(drafts, found, strict=True):
            draft.columns["advertiser_id"] = (str(name),)
        return
    for draft in drafts:
        draft.constants["advertiser_id"] = "advertiser"
    drafts[0].notes.append(
        f"{'the two kinds share no' if values else 'no column looks like'} advertiser_id. It is set to a constant."
    )


def _publisher(draft: KindDraft) -> None:
    side = draft.side
    if not (found := [name for name in draft.candidates("publisher_id", names.PUBLISHERS) if name not in draft.taken]):
        draft.constants["publisher_id"] = "publisher"
        draft.notes.append(f"no column of {side.sample.label} looks like publisher_id. It is set to a constant.")
        return
    draft.columns["publisher_id"] = (found[0],)
    column = side.columns[found[0]]
    lacking = f"{share(column.null_count(), len(column))} impression rows have no {found[0]}"
    # In a site's own log, a page view without a source is no ad, and would take the last touch from one.
    if _is_site_log(draft):
        draft.step("publisher_id", exclude=("",))
        if column.has_nulls():
            draft.notes.append(f'{lacking}, and are left out. To credit them, put default = "direct" for `exclude`.')
    elif column.has_nulls():
        draft.step("publisher_id", default="(none)")
        draft.notes.append(f'{lacking}, and count as "(none)". To leave them out, put exclude = [""] for `default`.')
    if found[0] in side.sample.parameters:
        url = found[0].rpartition(".")[0]
        draft.columns |= {name: (own,) for name in ("campaign", "medium") if (own := f"{url}.utm_{name}") in found[1:]}
    if column.str.to_lowercase().n_unique() < column.n_unique():
        draft.step("publisher_id", case="lower")
    if names.squeezed(found[0]) == "trafficsourcesource":
        draft.notes.append(f"{found[0]} is the source of a user's first visit, so every rule credits that one.")


def _is_site_log(draft: KindDraft) -> bool:
    side = draft.side
    return (
        any("page" in value.lower() for values in side.where.values() for value in values)
        or bool(side.sample.export and side.sample.export.where)
        or draft.columns.get("publisher_id", ("",))[0] in side.sample.parameters
    )


def _type(draft: KindDraft) -> None:
    """Clicks and views in files of their own differ only in their files' names."""
    sample = draft.side.sample
    seen = [
        next((word for part in source.label.split("/")[:-4:-1] for word in _TOUCHES if _has_word(part, word)), None)
        for source in sample.sources
    ]
    if None not in seen and len(set(seen)) > 1 and not names.spelled(sample.columns, ["type"]):
        draft.settings["from_path"] = {"type": tuple(word for word in _TOUCHES if word in seen)}
        draft.notes.append("an impression's `type` comes from its file's name, for `priority` and `lookback` to use.")


def _has_word(name: str, word: str) -> bool:
    return any(each.startswith(word) for each in names.words(name))


def _renamed(draft: KindDraft) -> None:
    for name, columns in draft.columns.items():
        if others := draft.side.sample.other_names.get(columns[0]):
            draft.fall_back(name, others)
            draft.notes.append(f"files without {columns[0]} give {name} from {' or '.join(others)}.")


def _numbers_as_ids(drafts: Sequence[KindDraft]) -> None:
    for name in ("user_id", "advertiser_id", "publisher_id", "id"):
        owners = [draft for draft in drafts if len(draft.columns.get(name, ())) == 1]
        if owners and taken_for_numbers([draft.side.columns[draft.columns[name][0]] for draft in owners]):
            for draft in owners:
                draft.step(name, digits=True)
            owners[0].notes.append(
                f"some values of {name} have been through pandas or a spreadsheet. `digits` reads 5003.0 and 05003 as "
                "5003, and a shortened one, such as 1.23457E+11, as empty."
            )


def _value(draft: KindDraft) -> None:
    side = draft.side
    found = [name for name in draft.candidates("value", names.VALUES) if name not in draft.taken]
    found += [name for name in side.columns if names.is_amount(name)]
    for name in (name for name in found if name not in draft.taken):
        text = side.columns[name].drop_nulls()
        if len(text) and all(map(looks_like_base64, text.head(50))) and text.str.contains("[=A-Z]").any():
            draft.columns["value"] = (name,)
            return
        reading = read_numbers(text, None, side.sample.doubt_points)
        unreadable = reading.faults.get("bad_number", np.zeros(0)).sum()
        if len(text) and unreadable < len(text) / 2 and (reading.values.any() or reading.faults):
            draft.columns["value"] = (name,)
            return
    draft.notes.append(f"no column of {side.sample.label} looks like value, which only a query of value needs.")
    if names.spelled(side.columns, ["value"]):
        draft.constants["value"] = "0"


def _id(draft: KindDraft) -> None:
    """Rows with one id count once, so a column that may be something else is worse than none."""
    side = draft.side
    known, users = names.spelled(side.columns, side.choices("id")), draft.columns.get("user_id", ())
    usual = () if side.sample.export else names.IDS[side.kind]
    if side.kind == "impression" and (_is_site_log(draft) or re.search("(?i)page", side.sample.label.split("/")[-1])):
        for name in draft.candidates("visit", names.SESSIONS):
            if name not in users:
                draft.columns["id"] = (name,)
                draft.notes.append(f"with {name} as the id, the pages of a visit are one impression for each source.")
                return
    # A nested id is as likely a product's as the event's.
    found = [name for name in draft.candidates("id", usual) if name not in users and ".0." not in name]
    found += [name for name in side.columns if name.endswith("after.id") and name not in users]
    for name in found:
        ids = side.columns[name].drop_nulls()
        ids = ids.filter(~is_placeholder(ids))
        is_order = side.kind == "conversion" and names.kind_named(name) == "conversion"
        if len(ids) and (name in known or is_order or _tells_events_apart(draft, name)):
            draft.columns["id"] = (name,)
            return
    if any(side.columns[name].drop_nulls().len() for name in names.spelled(side.columns, ["id"])):
        # Otherwise the column of that name would be read.
        draft.constants["id"] = ""


def _tells_events_apart(draft: KindDraft, name: str) -> bool:
    """An event's copies and line items share its time and its user. A campaign's id or a user's comes with many."""
    own = (name, *draft.columns.get("timestamp", ()), *draft.columns.get("user_id", ()))
    rows = pl.DataFrame([draft.side.columns[each].alias(str(place)) for place, each in enumerate(own)]).drop_nulls()
    return rows["0"].n_unique() >= 0.75 * rows.n_unique()
