"""What a running measurement may change, and from when. docs/proofs.md has the arguments.

Settings change at several speeds:

- The queries, ε, δ and the end change at the next window that nothing has been summed into, since attribution and
  bounding do not depend on them. They wait for the next epoch only if they would move ε between budgets.
- The settings that decide the credit itself, such as the rule and the bound, change where budgets renew.
- A query whose rows cover an epoch has been summed into from the epoch's start. It changes, comes and goes only where
  budgets renew, and until then it keeps its position, under which its open sums are filed.
- The unit, the enforcement, the calendar and the reading of ids never change.

One edit of the file can thus become two plans: an *interim* plan with all that may change at once, and the whole new
plan from the next epoch.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import groupby
from typing import Any

from stream_attr.config.identity import changed_settings, fixed_settings
from stream_attr.config.model import Config
from stream_attr.config.plans import Plan, Timeline, placed, plan_settings, with_plan
from stream_attr.core.calendar import FOREVER, NEVER, iso
from stream_attr.core.columns import ARRIVAL, KINDS
from stream_attr.errors import ConfigError, excerpt
from stream_attr.release.basis import basis_name
from stream_attr.release.cost import covered
from stream_attr.release.query import Query
from stream_attr.stepping.expiry import history_needed, needed_by

_PRIVACY_BY_EPOCH = ("bound", "profile_share")
_CREDIT_WAITS = "The [attribution] settings, privacy.bound and privacy.profile_share can change"
_BUDGETS_WAIT = "These queries draw on other budgets than before, or move ε between budgets. That can change"
_STUDIES_WAIT = "A lift study covers a whole epoch, so it can begin, end, change or move among the queries"


@dataclass(frozen=True)
class Change:
    timeline: Timeline
    # The start of the first window with any of the new settings, and of the first window with all of them.
    since: int
    complete_since: int
    notes: tuple[str, ...]


def check_fixed(timeline: Timeline, config: Config) -> None:
    current = fixed_settings(config)
    if changes := changed_settings(dict.fromkeys(current, "unset") | dict(timeline.fixed), current):
        raise ConfigError(
            f"{config.name!r} was started with other settings: {'; '.join(changes)}. These can never change, since "
            "its budgets hold only for them. Change them back; a measurement with other ones is a separate charge."
        )


def differs(timeline: Timeline, config: Config) -> bool:
    """Whether `config` asks for a plan that has not been recorded."""
    check_fixed(timeline, config)
    return placed(timeline.latest, config) != config


def plan_change(timeline: Timeline, config: Config, watermark: int, *, exact: bool = False) -> Change | None:
    """The timeline that takes up `config` as early as is safe, or None if `timeline` has that plan already.

    The caller must not have measured any event at or after `watermark`, and must use the result for all such events.
    """
    if not differs(timeline, config):
        return None
    period = timeline.period
    since = period.windows.ceiling(watermark) if watermark > period.start else period.start
    _check_end(timeline, config, since)
    steps, waiting = _stages(timeline, config, since, exact=exact)
    complete_since, notes = steps[-1][0], [f"The new plan holds from the window that starts at {iso(since)}."]
    replaced = timeline.at(since).config
    if since == watermark and replaced.policy.accept_late > steps[0][1].policy.accept_late:
        # Late events that the old plan accepted at this watermark count in the next window, which must still take them.
        following = period.windows.ceiling(since + 1)
        later = steps[1:] if steps[1:] and complete_since == following else [(following, steps[0][1]), *steps[1:]]
        steps = [(since, _accepting_late_as(replaced, steps[0][1])), *later]
        notes.append(f"The shorter attribution.accept_late holds from {iso(following)}.")
    plans, forgotten = [plan for plan in timeline.plans if plan.since < since], history_needed(timeline, watermark)
    for start, each in steps:
        if not exact:
            each.calibrations()
        plan = Plan(start, each, plans[-1].history_from if plans else NEVER)
        if needed_by(replace(timeline, plans=(*plans, plan)), plan, start) < forgotten:
            plan = replace(plan, history_from=max(forgotten, plan.history_from))
        # Going back to the old settings still makes a new plan, if events that they need were forgotten meanwhile.
        if not plans or (placed(plans[-1].config, each), plans[-1].history_from) != (each, plan.history_from):
            plans.append(plan)
    changed = replace(timeline, plans=tuple(plans))
    for _, each in steps:
        changed = changed.storing(each)
    if complete_since > since:
        notes.append(f"Its {waiting} hold from {iso(complete_since)}, when budgets renew.")
    if complete_since - config.design.history < forgotten:
        notes.append(f"Events before {iso(forgotten)} are no longer kept, so the new lookback stops there.")
    return Change(changed, since, complete_since, (*notes, *_missing_fields(timeline, changed)))


def _stages(timeline: Timeline, config: Config, since: int, *, exact: bool) -> tuple[list[tuple[int, Config]], str]:
    """The plans that lead to `config`, each with its start, and words for the settings that wait for the second."""
    if since <= timeline.plans[0].since:
        return [(since, config)], ""
    old, stages, sharing = timeline.at(since - 1).config, [(since, config)], _sharing_epoch(timeline, since)
    if not sharing and since < config.period.end:
        return stages, ""
    _check_studies_end(old, config, since)
    studies_wait = _studies(old) != _studies(config)
    interim = _keeping_credit_of(old, config, _queries_with_studies_of(old, config) if studies_wait else None)
    if interim != config:
        renewal = _next_renewal(config, since, _STUDIES_WAIT if studies_wait else _CREDIT_WAITS)
        stages = [(since, interim), (renewal, config)]
    if exact or covered([each.design for each in (*sharing, stages[0][1])]):
        return stages, f"{'studies, ' * studies_wait}attribution settings, bound and profile"
    interim, renewal = _keeping_budgets_of(old, stages[0][1]), _next_renewal(config, since, _BUDGETS_WAIT)
    return [(since, interim), (renewal, config)], "queries, ε and attribution settings"


def without_spent_plans(timeline: Timeline, watermark: int) -> Timeline:
    """For a run that has released every window before `watermark`. Past epochs need one plan for each policy."""
    epochs = timeline.period.epochs
    if epochs is None or watermark <= timeline.period.start:
        return timeline
    current = timeline.onward(epochs.floor(watermark - 1))
    past = timeline.plans[: -len(current)]
    kept = (next(plans) for _, plans in groupby(past, key=lambda plan: plan.config.policy))
    return replace(timeline, plans=(*kept, *current))


def _check_end(timeline: Timeline, config: Config, since: int) -> None:
    end = timeline.period.end
    if since >= end:
        raise ConfigError(
            f"{config.name!r} ends at {iso(end)}, and has no window left from which a change could hold. Its budgets "
            "are dropped at the end, so release.end cannot move either. Change the settings back; a later period "
            "is a measurement of its own, with its own release.start."
        )
    if config.period.end < since:
        raise ConfigError(
            f"release.end is {iso(config.period.end)}, but {config.name!r} has already measured up to {iso(since)}. "
            "Set it to that time or a later one."
        )


def _studies(config: Config) -> dict[int, Query]:
    """The queries whose rows cover an epoch, by position. Their shares decide no sum, and are left out."""
    queries = enumerate(config.queries)
    return {position: replace(query, share=Fraction()) for position, query in queries if query.metric.by_epoch}


def _check_studies_end(old: Config, new: Config, since: int) -> None:
    """A study's open sums are filed under the last window of its epoch, so that must stay what it is."""
    epochs = old.period.epochs
    closes = epochs.ceiling(since) if epochs else FOREVER
    if (studies := _studies(old)) and (ends := min(closes, old.period.end)) != min(closes, new.period.end):
        remedy = "Change it back." if ends < closes else f"Set it to {iso(ends)} or later."
        raise ConfigError(
            f"The study {excerpt(studies[min(studies)].name)} has begun, and runs until {iso(ends)}. release.end "
            f"cannot move that. {remedy}"
        )


def _queries_with_studies_of(old: Config, new: Config) -> list[Any]:
    """The new [[query]] tables with the old studies in their old positions, or the old tables if they do not fit."""
    before, studies, replaced = plan_settings(old)["query"], _studies(old), _studies(new)
    tables = [table for position, table in enumerate(plan_settings(new)["query"]) if position not in replaced]
    names = {query.name for position, query in enumerate(new.queries) if position not in replaced}
    for position, study in studies.items():
        if position > len(tables) or names & {study.name, basis_name(study.name)}:
            return list(before)
        tables.insert(position, before[position])
    return tables or list(before)


def _keeping_credit_of(old: Config, new: Config, queries: list[Any] | None) -> Config:
    """`new`, but for the settings that wait for the next epoch, and with these [[query]] tables if there are any."""
    before, settings = plan_settings(old), plan_settings(new)
    settings["query"] = queries or settings["query"]
    attribution: dict[str, Any] = dict(before.get("attribution", {}))
    # With the unit `impression` and under admission, accept_late decides when budgets expire, so there it must wait.
    if new.policy.unit != "impression" and new.policy.enforcement != "admission":
        attribution.pop("accept_late", None)
        attribution |= {key: value for key, value in settings.get("attribution", {}).items() if key == "accept_late"}
    privacy = {key: value for key, value in settings.get("privacy", {}).items() if key not in _PRIVACY_BY_EPOCH}
    privacy |= {key: value for key, value in before.get("privacy", {}).items() if key in _PRIVACY_BY_EPOCH}
    return with_plan(new, settings | {"attribution": attribution, "privacy": privacy})


def _sharing_epoch(timeline: Timeline, since: int) -> list[Config]:
    """The plans of the windows before `since` that lie in its epoch."""
    period = timeline.period
    opens = period.epochs.floor(since) if period.epochs else period.start
    return [plan.config for plan in timeline.onward(opens) if max(plan.since, opens) < since]


def _keeping_budgets_of(old: Config, new: Config) -> Config:
    """`new`, but for the settings that decide how much ε and δ each budget gets."""
    before = plan_settings(old)
    return with_plan(new, plan_settings(new) | {"query": before["query"], "privacy": before.get("privacy", {})})


def _accepting_late_as(old: Config, new: Config) -> Config:
    settings, accept_late = plan_settings(new), plan_settings(old)["attribution"]["accept_late"]
    return with_plan(new, settings | {"attribution": settings.get("attribution", {}) | {"accept_late": accept_late}})


def _next_renewal(config: Config, since: int, what: str) -> int:
    """The first window from `since` on that opens an epoch. `what` begins the refusal if there is none."""
    period = config.period
    renewal = period.epochs.ceiling(since) if period.epochs else FOREVER
    if renewal >= period.end:
        why = "has no privacy.epoch" if period.epochs is None else "ends before its next epoch"
        raise ConfigError(f"{what} only where budgets renew, and {config.name!r} {why}. Change them back.")
    return period.windows.ceiling(renewal)


def _missing_fields(before: Timeline, after: Timeline) -> list[str]:
    return [
        f"The stored history lacks the field {kind}.{name}. It is read from now on, and is empty in the {kind}s "
        "that were taken in before."
        for kind in KINDS
        for name in after.columns[kind]
        if name != ARRIVAL and name not in before.columns[kind]
    ]
