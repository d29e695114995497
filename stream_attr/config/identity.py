"""The settings that decide a release, in the stable form that ledgers store and compare."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from hashlib import sha256

from stream_attr.config.id_reading import ID_READING, chosen_part, id_reading
from stream_attr.config.model import Config
from stream_attr.core.calendar import FOREVER, duration_text, iso
from stream_attr.core.columns import REQUIRED
from stream_attr.release.query import Query

_FIXED = (
    "privacy.unit",
    "privacy.enforcement",
    "privacy.epoch",
    "release.window",
    "release.timezone",
    "release.start",
    "ledger.account",
    "input.",
)


def digest(value: object) -> str:
    return sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:32]


def release_settings(config: Config) -> dict[str, str]:
    policy, period = config.policy, config.period
    settings = {
        "attribution.rule": policy.rule,
        "attribution.lookback": ", ".join(
            f"{kind}: {duration_text(age)}" for kind, age in sorted(policy.lookbacks.items())
        ),
        "attribution.id_memory": duration_text(policy.id_memory),
        "attribution.include_simultaneous": str(policy.include_simultaneous).lower(),
        "attribution.half_life": duration_text(policy.half_life) if policy.rule == "time_decay" else "",
        "attribution.weights": digest([policy.positions.by_length, policy.positions.first_middle_last]),
        "attribution.priority": digest(policy.priorities) if policy.rule == "priority" else "",
        "privacy.unit": policy.unit,
        "privacy.enforcement": policy.enforcement,
        "privacy.bound": str(policy.bound),
        "privacy.epsilon": str(config.epsilon),
        "privacy.delta": str(config.delta),
        "privacy.epoch": str(period.epoch or "none"),
        "release.window": str(period.window),
        "release.timezone": period.zone,
        "release.start": iso(period.start),
        "release.end": iso(period.end) if period.end < FOREVER else "none",
        "query": digest([*map(_query_terms, config.queries), *_plan_terms(config)]),
        "ledger.account": config.ledger.account,
    }
    if policy.accept_late:
        settings["attribution.accept_late"] = duration_text(policy.accept_late)
    if policy.holdout:
        settings["attribution.holdout"] = json.dumps(policy.holdout, sort_keys=True)
    for kind, mapping in config.inputs.items():
        # Another spelling of a user or an id would hand out fresh budgets.
        for field in ("id", *REQUIRED[kind][1:]):
            source = mapping.constants.get(field) or ", ".join(mapping.columns.get(field, (field,)))
            settings[f"input.{kind}s.columns.{field}"] = source
    if reading := id_reading(config):
        settings[ID_READING] = reading
    return settings


def fixed_settings(config: Config) -> dict[str, str]:
    """The settings that can never change while a measurement runs."""
    return {key: value for key, value in release_settings(config).items() if key.startswith(_FIXED)}


def _plan_terms(config: Config) -> list[str]:
    return ["joint"] * config.joint + [f"profile_share {config.profile_share}"] * bool(config.profile_share)


def _query_terms(query: Query) -> list[object]:
    """Later settings appear only where they are used, which keeps the digests of earlier configurations."""
    table = query.key_table
    later: dict[str, object] = {
        "keys_from": table and [table.columns, table.caps, table.cap_numbers],
        "buckets": query.buckets,
    }
    later["model"] = query.model and asdict(query.model)
    later["metric"] = asdict(query.metric)
    terms = [query.name, query.metric.name, query.by, query.keys, query.where, query.share]
    return [*terms, query.value_min, query.value_cap, *([name, value] for name, value in later.items() if value)]


def changed_settings(stored: Mapping[str, str], current: Mapping[str, str]) -> list[str]:
    """Only what was stored is compared, so a later version can add settings."""
    hidden = ("query", "attribution.weights", "attribution.priority")
    stored, current = ({**each, ID_READING: chosen_part(each.get(ID_READING, ""))} for each in (stored, current))
    return [
        key if key in hidden else f"{key} (was {value or 'empty'}, now {current.get(key)})"
        for key, value in stored.items()
        if current.get(key) != value
    ]
