"""The way ids are read. Budgets are kept under ids, so reading them another way would hand out fresh ones.

So a name keeps the reading of the version under which it began. Version 0.1 took a placeholder such as `null` for an id
like any other, and versions up to 0.2 spelled some typed ids wrongly. Times, amounts and other fields are read rightly
under every name.
"""

import json
from collections.abc import Collection
from dataclasses import replace

from stream_attr.config.model import Config
from stream_attr.core.columns import KINDS, REQUIRED

# Its name among the stored settings.
ID_READING = "input.ids"
# Stored in ledgers and manifests. Another placeholder or spelling needs a new mark, and must keep these working.
_MARK_0_2, _MARK_0_3 = "placeholders 1", "placeholders 1, types 1"
# Stands among the fields given to `about_former_ids` if flattened updates or deletes were taken for events.
FLATTENED_CHANGES = "__op"
_STEPS = ("missing", "fallback", "case", "default", "digits")


def id_reading(config: Config) -> str:
    """A stable text, which is empty for the reading of the first release. `exclude`, like `where`, is no part of it."""
    parts = [] if config.inputs["impression"].first_reading else [_MARK_0_2 if began_before_0_3(config) else _MARK_0_3]
    for kind in KINDS:
        for field in ("id", *REQUIRED[kind][1:]):
            cleaning = config.inputs[kind].cleaning(field)
            cleaning = replace(cleaning, missing=tuple(sorted({value.lower() for value in cleaning.missing})))
            parts += [
                f"input.{kind}s.clean.{field}.{step} = {json.dumps(value)}"
                for step in _STEPS
                if (value := getattr(cleaning, step)) not in (None, ())
            ]
            own = (*config.inputs[kind].columns.get(field, (field,)), *cleaning.fallback)
            parts += [
                f"input.{kind}s.from_path.{column} = {json.dumps(words)}"
                for column, words in config.inputs[kind].from_path.items()
                if _letters(column) in map(_letters, own)
            ]
        # The stored name of the id's column cannot tell this from no setting, and the first release stored no more.
        if config.inputs[kind].constants.get("id") == "" and not config.inputs[kind].first_reading:
            parts.append(f'input.{kind}s.constants.id = ""')
    return "; ".join(parts)


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def with_former_ids(config: Config) -> Config:
    """Spells typed ids as version 0.2 did."""
    return replace(config, inputs={kind: replace(each, keeps_former_ids=True) for kind, each in config.inputs.items()})


def with_first_reading(config: Config) -> Config:
    """Takes placeholders for ids as well. The user's own `clean` steps stay, so `id_reading` still shows them."""
    inputs = with_former_ids(config).inputs
    return replace(config, inputs={kind: replace(each, first_reading=True) for kind, each in inputs.items()})


def began_before_0_3(config: Config) -> bool:
    """Ask this of the settings that `reading_for` or `Timeline.reading` gave."""
    return config.inputs["impression"].keeps_former_ids


def chosen_part(reading: str) -> str:
    """A text of `id_reading` without the mark of version 0.3, which no setting can add or remove."""
    mark, separator, steps = reading.partition(";")
    return _MARK_0_2 + separator + steps if mark == _MARK_0_3 else reading


def reading_for(config: Config, recorded: str | None) -> tuple[Config, str | None]:
    """The settings to run with, and a warning or None.

    `recorded` is the `id_reading` under which the name began: None if the name is new, "" if it began without one.
    Whoever keeps budgets must still refuse a result whose `chosen_part` is not that of `recorded`.
    """
    if recorded is None or (mark := recorded.partition(";")[0]) == _MARK_0_3:
        return config, None
    if mark == _MARK_0_2:
        return with_former_ids(config), None
    return with_first_reading(config), (
        f"{config.name!r} began under an earlier version, and keeps its reading of ids: placeholders such as 'null' "
        "or an all-zero UUID count as ids, which joins strangers into one user. To leave their rows out, list them "
        'under [input.clean], as in user_id = { exclude = ["null"] }. A new name reads them as missing.'
    )


def about_former_ids(name: str, fields: Collection[str]) -> str:
    """The warning for a run whose rows were read in a former way. Few logs have any, so `reading_for` gives none."""
    sentences = [f"{name!r} began under an earlier version, and keeps its reading."]
    if ids := sorted(set(fields) - {FLATTENED_CHANGES}):
        sentences.append(
            f"It keeps that version's spelling of {', '.join(ids)}, since budgets are kept under ids. A UUID or a "
            "decimal may then not match the same id as text in another log. A new name reads each type as its format "
            "says."
        )
    if FLATTENED_CHANGES in fields:
        sentences.append(
            "It takes Debezium's updates and deletes for events, so an order without an id counts for each change. "
            'To leave them out, set where = { __op = ["c", "r"] }.'
        )
    return " ".join(sentences)
