"""The paper's two algorithms, and admission, step by step in exact fractions. It shares nothing with the core."""

from collections import Counter, defaultdict
from fractions import Fraction
from typing import NamedTuple


class Event(NamedTuple):
    """A conversion is an event without a publisher."""

    id: str
    time: int
    publisher: str | None = None
    advertiser: str = "a"
    user: str = "u"
    type: str = "click"
    priority: int = 0
    value: float = 0.0


def scope(unit, event):
    if event.publisher is None and unit not in ("user", "user_advertiser", "conversion"):
        return None
    return {
        "user": (event.user,),
        "user_advertiser": (event.user, event.advertiser),
        "user_publisher": (event.user, event.publisher),
        "user_publisher_advertiser": (event.user, event.publisher, event.advertiser),
        "impression": (event.user, event.publisher, event.advertiser, event.id),
        "conversion": (event.user, event.advertiser, event.id) if event.publisher is None else None,
    }[unit]


def shares(policy, path, conversion):
    count = len(path)
    if policy.rule in ("last_touch", "first_touch", "priority"):
        ranks = [policy.priorities[each.type] if policy.priorities else each.priority for each in path]
        best = max(range(count), key=lambda k: (ranks[k], k))
        winner = {"last_touch": count - 1, "first_touch": 0, "priority": best}[policy.rule]
        weights = [k == winner for k in range(count)]
    elif policy.rule == "time_decay":
        assert policy.half_life == 1
        weights = [Fraction(1, 2 ** (conversion.time - each.time)) for each in path]
    elif policy.rule == "uniform" or count == 1:
        weights = [1] * count
    elif policy.rule == "positional" and count in policy.positions.by_length:
        weights = policy.positions.by_length[count]
    else:
        u_shape = (Fraction(2, 5), Fraction(1, 5), Fraction(2, 5))
        first, middle, last = policy.positions.first_middle_last if policy.rule == "positional" else u_shape
        weights = [first, *[middle / max(count - 2, 1)] * (count - 2), last]
    return [Fraction(weight) / sum(weights) for weight in weights]


def without_copies(events, memory):
    last_seen, kept = {}, []
    for event in sorted(events, key=lambda each: (each.time, each.priority, each.type, each.value)):
        identity = (event.id, event.user, event.advertiser, event.publisher)
        if event.time - last_seen.get(identity, -(2**80)) > memory:
            kept.append(event)
        last_seen[identity] = event.time
    return kept


def attribute(policy, events, start=0, end=10**9, epoch=None):
    """Gives {(impression, conversion): weight}."""
    events = [each for each in without_copies(events, policy.id_memory) if each.publisher or start <= each.time < end]
    events.sort(
        key=lambda e: (e.time, (e.publisher is None) == policy.include_simultaneous, e.id, e.advertiser, e.publisher)
    )

    def epoch_of(event):
        return (event.time - start) // epoch if epoch else 0

    bounded = policy.unit != "conversion"
    if policy.enforcement == "admission" and bounded:
        seen, admitted = Counter(), []
        for event in events:
            owner = scope(policy.unit, event)
            seen[owner, epoch_of(event)] += 1
            if owner is None or policy.unit == "impression" or seen[owner, epoch_of(event)] <= policy.bound:
                admitted.append(event)
        events = admitted

    budgets, result = defaultdict(lambda: Fraction(policy.bound)), {}
    for position, conversion in enumerate(events):
        if conversion.publisher:
            continue

        def account(impression, conversion=conversion):
            return scope(policy.unit, impression), impression.time * (policy.unit == "impression"), epoch_of(conversion)

        path = [
            each
            for each in events[:position]
            if each.publisher
            and (each.user, each.advertiser) == (conversion.user, conversion.advertiser)
            and conversion.time - each.time <= policy.lookbacks.get(each.type, policy.lookbacks.get("*", -1))
        ]
        if policy.enforcement == "pre" and bounded:
            paying = {owner for owner in map(account, path) if budgets[owner] >= 1}
            for owner in paying:
                budgets[owner] -= 1
            path = [each for each in path if account(each) in paying]
        for impression, weight in zip(path, shares(policy, path, conversion) if path else (), strict=True):
            if policy.enforcement == "post" and bounded:
                if budgets[account(impression)] < weight:
                    continue
                budgets[account(impression)] -= weight
            if weight:
                result[impression, conversion] = weight
    return result
