"""The [attribution], [privacy] and [release] tables."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from stream_attr.config.table import Table, as_fraction
from stream_attr.core.calendar import DAY, FOREVER, Period, iso
from stream_attr.core.models import Model
from stream_attr.core.policy import ANY_TYPE, ENFORCEMENTS, MAX_BOUND, RULES, U_SHAPE, UNITS, Policy, Positions
from stream_attr.errors import ConfigError, excerpt

PRIVACY_KEYS = ("unit", "enforcement", "bound", "epsilon", "delta", "epoch", "profile_share", "tuned_on_raw_data")
ATTRIBUTION_KEYS = (
    "rule",
    "lookback",
    "half_life",
    "weights",
    "priority",
    "include_simultaneous",
    "id_memory",
    "accept_late",
    "holdout",
    "holdout_share",
)
RELEASE_KEYS = ("window", "timezone", "start", "end", "joint")
# Each parameter of a rule, and the rule that reads it.
MODEL_PARAMETERS = {"half_life": "time_decay", "weights": "positional", "priority": "priority"}
_SHARES = ("first", "middle", "last")


def read_period(root: Table, privacy: Table) -> Period:
    release = root.table("release", RELEASE_KEYS)
    zone = release.zone("timezone", "UTC")
    start = release.instant("start", zone)
    end = release.instant("end", zone) if "end" in release else FOREVER
    if end <= start:
        raise release.wrong("end", f"later than release.start, {iso(start)}")
    has_epoch = str(privacy.values.get("epoch", "none")).strip().lower() != "none"
    period = Period(start, end, release.span("window", "1d"), privacy.span("epoch") if has_epoch else None, zone)
    if period.epochs:
        edges = period.epochs.edges(np.arange(1, min(400, 36_600 * DAY // period.epochs.span.nominal) + 1))
        inside = edges[period.windows.edges(period.windows.numbers(edges)) != edges]
        if len(inside):
            raise ConfigError(
                f"The {period.epoch} epoch would renew budgets at {iso(int(inside[0]))}, inside a "
                f"{period.window} window. "
                "Make privacy.epoch a whole number of windows."
            )
    return period


def read_policy(root: Table, privacy: Table, period: Period) -> Policy:
    table = root.table("attribution", ATTRIBUTION_KEYS)
    rule = table.choice("rule", RULES, "last_touch")
    unit = privacy.choice("unit", UNITS, "user")
    bound = privacy.whole("bound", 1, MAX_BOUND, default=1)
    lookbacks = _lookbacks(table)
    usual_memory = max(*lookbacks.values(), period.epoch.nominal if period.epoch else 30 * DAY)
    policy = Policy(
        rule=rule,
        unit=unit,
        enforcement=privacy.choice("enforcement", ENFORCEMENTS, "post"),
        bound=1 if unit == "conversion" else bound,
        lookbacks=lookbacks,
        id_memory=table.duration("id_memory", endless=True) if "id_memory" in table else usual_memory,
        include_simultaneous=table.flag("include_simultaneous"),
        half_life=table.duration("half_life", "7d"),
        positions=_positions(table) if rule == "positional" else U_SHAPE,
        priorities=_priorities(table),
        accept_late=_accept_late(table),
        profiled=read_profile_share(privacy) > 0,
        holdout=_holdout(table),
        holdout_share=table.number("holdout_share", 0.0001, 0.9999) if "holdout_share" in table else None,
    )
    if policy.profiled:
        _check_profile(policy)
    return policy


def read_profile_share(privacy: Table) -> Fraction:
    share = privacy.number("profile_share", 0, 0.9, default=0)
    if 0 < share < Fraction(1, 1000):
        raise privacy.wrong("profile_share", "0, or a number from 0.001 to 0.9")
    return share


def _check_profile(policy: Policy) -> None:
    if not policy.counts_conversions:
        raise ConfigError(
            'privacy.profile_share needs the unit "user" or "user_advertiser", with the enforcement "post" or "pre". '
            "Only there does one unit's credit past the bound depend on nothing but that unit's conversions. "
            "Remove it, or change those."
        )
    if policy.outer_bound == policy.bound:
        raise ConfigError("privacy.bound is at its limit, so a profile has nothing to measure. Remove profile_share.")


def read_model(query: Table, attribution: Table, policy: Policy) -> Model | None:
    """A query's own rule, or None if it gives the same credit as the policy's. [attribution] has the defaults."""

    def source(key: str) -> Table:
        return query if key in query else attribution

    rule = query.choice("rule", RULES, policy.rule)
    for key, reader in MODEL_PARAMETERS.items():
        if key in query and rule != reader:
            raise ConfigError(f'{query.label(key)} is for rule = "{reader}". Set that rule in the query, or remove it.')
    own = replace(
        policy,
        rule=rule,
        half_life=source("half_life").duration("half_life", "7d"),
        positions=_positions(source("weights")) if rule == "positional" else U_SHAPE,
        priorities=_priorities(source("priority")),
    )
    return None if Model.of(own) == Model.of(policy) else Model.of(own)


def _priorities(table: Table) -> dict[str, float] | None:
    by_type = table.flattened("priority")
    return {kind: float(by_type.number(kind, -1e15, 1e15)) for kind in by_type.values} or None


def _holdout(table: Table) -> dict[str, tuple[str, ...]]:
    listed, holdout = table.flattened("holdout"), dict[str, tuple[str, ...]]()
    if not listed.values and ("holdout" in table or "holdout_share" in table):
        raise table.wrong("holdout", 'the fields that mark a withheld impression, such as { arm = "control" }')
    for reference in listed.values:
        name = reference.removeprefix("impression.")
        if name in ("", "*", *holdout) or name.startswith(("^", "conversion.")):
            raise ConfigError(f"{listed.name} names {excerpt(reference)}. Name fields of the impression, each once.")
        if not (values := listed.texts(reference)):
            raise listed.wrong(reference, "at least one value")
        holdout[name] = values
    return holdout


def _accept_late(table: Table) -> int:
    length = table.duration("accept_late", "none", zero=True, endless=True)
    return 0 if length == FOREVER else length


def _lookbacks(table: Table) -> dict[str, int]:
    if not isinstance(table.typed("lookback"), dict):
        return {ANY_TYPE: table.duration("lookback", "30d", endless=True)}
    by_type = table.flattened("lookback")
    if not by_type.values:
        raise table.wrong("lookback", 'a duration, "none", or a table such as { click = "7d", view = "1d" }')
    return {kind: by_type.duration(kind, endless=True) for kind in by_type.values}


def _positions(table: Table) -> Positions:
    weights = table.table("weights")
    if not weights.values:
        raise table.wrong("weights", "{ first = 0.4, middle = 0.2, last = 0.4 } or { 1 = [1], 2 = [0.3, 0.7], ... }")
    by_length = {}
    for key in [key for key in weights.values if key not in _SHARES]:
        if not (key.isascii() and key.isdecimal() and len(key) < 7 and int(key) > 0):
            raise ConfigError(f"{weights.name} has the key {excerpt(key)}. Use a path length, first, middle or last.")
        listed = weights.typed(key)
        shares = [as_fraction(share) for share in listed] if isinstance(listed, list) else []
        by_length[int(key)] = tuple(share for share in shares if share is not None and share >= 0)
        if not len(shares) == len(by_length[int(key)]) == int(key) or not _adds_up(by_length[int(key)]):
            raise weights.wrong(key, f"a list of {key} shares that add up to 1")
    if not any(key in weights for key in _SHARES):
        return Positions(by_length)
    first, middle, last = (weights.number(key, 0, 1, default=0) for key in _SHARES)
    if not _adds_up((first, middle, last)):
        raise ConfigError(f"first, middle and last in {weights.name} must add up to 1.")
    return Positions(by_length, (first, middle, last))


def _adds_up(shares: tuple[Fraction, ...]) -> bool:
    """Loosely, so that three times 0.33 passes. The shares are scaled to their sum."""
    return abs(sum(shares, Fraction()) - 1) <= Fraction(1, 100)
