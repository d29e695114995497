"""The one place that gives a policy its constant C0, or refuses it. docs/proofs.md has each argument."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import assert_never

from stream_attr.core.calendar import FOREVER
from stream_attr.core.policy import ANY_TYPE, ENFORCEMENTS, Policy, Rule, Unit
from stream_attr.errors import ConfigError


@dataclass(frozen=True)
class Refusal:
    reason: str


_ADMISSION_OF_ONE_KIND = Refusal(
    "admission counts a scope's impressions and conversions together, and this unit holds only one kind, "
    "so admission does not limit what it can change"
)


def judge(policy: Policy) -> int | Refusal:
    """Adjacent logs give attributed credit within C0 × bound of each other in each epoch."""
    match policy.enforcement:
        case "admission":
            return 1 if policy.user_unit else _ADMISSION_OF_ONE_KIND
        case "pre":
            return 2 if policy.impression_only_unit else 1
        case "post":
            return _judge_post(policy) if policy.impression_only_unit else 1
        case _:
            assert_never(policy.enforcement)


def _judge_post(policy: Policy) -> int | Refusal:
    if policy.accept_late:
        return Refusal(
            "with attribution.accept_late, a removed impression's conversions can fall to any number of others, "
            "as those arrive one by one"
        )
    if policy.unit == "user_publisher":
        return Refusal("removing one publisher's impressions hands their conversions to any number of other publishers")
    if policy.rule not in ("first_touch", "last_touch"):
        return Refusal("removing one unit's impressions can move credit between any number of other scopes")
    if len(set(policy.lookbacks.values())) > 1:
        return Refusal(
            "with lookbacks that differ by type, a removed impression's conversions can fall to any number of others"
        )
    expires = policy.longest_lookback < FOREVER
    if policy.unit == "impression":
        return 3 if policy.rule == "first_touch" and expires else 2
    if policy.rule == "last_touch":
        return Refusal("each of a removed publisher's conversions can fall to a different publisher")
    if expires:
        return Refusal("with a lookback, each of a removed publisher's conversions can fall to a different publisher")
    return 2


def constant(policy: Policy) -> int:
    verdict = judge(policy)
    if isinstance(verdict, int):
        return verdict
    options = "".join(f"\n  {change}  (C0 = {c0})" for change, c0 in _nearest_valid(policy))
    raise ConfigError(
        f'No privacy guarantee holds for rule = "{policy.rule}", unit = "{policy.unit}", '
        f'enforcement = "{policy.enforcement}": {verdict.reason}.\n'
        f"The nearest valid configurations each change one setting:{options}"
    )


def _nearest_valid(policy: Policy) -> Iterator[tuple[str, int]]:
    rules: tuple[Rule, ...] = ("last_touch", "first_touch")
    units: tuple[Unit, ...] = ("user_advertiser", "user")
    changes = {
        **{f'privacy.enforcement = "{point}"': replace(policy, enforcement=point) for point in ENFORCEMENTS},
        **{f'attribution.rule = "{rule}"': replace(policy, rule=rule) for rule in rules},
        'attribution.lookback = "none"': replace(policy, lookbacks={ANY_TYPE: FOREVER}),
        'attribution.accept_late = "none"': replace(policy, accept_late=0),
        **{f'privacy.unit = "{unit}"': replace(policy, unit=unit) for unit in units},
    }
    for change, candidate in changes.items():
        if isinstance(c0 := judge(candidate), int):
            yield change, c0
