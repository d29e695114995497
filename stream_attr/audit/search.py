"""Mutates logs towards larger distances, then trims the best to what matters."""

import random
from collections.abc import Sequence

from stream_attr.audit.distance import distances
from stream_attr.audit.logs import NO_PUBLISHER, Event, Log, LogFactory
from stream_attr.audit.shrinking import fewest_parts
from stream_attr.core.calendar import FOREVER

_PARENTS, _CHILDREN, _LONGEST = 40, 240, 16


def search(factory: LogFactory, seeds: Sequence[Log], rounds: int) -> tuple[list[Log], int]:
    """The best logs, and how many were tried. It is seeded, so that a finding can be repeated."""
    pick = random.Random(0)
    scores: dict[Log, float] = {}
    parents = fresh = [log for log in dict.fromkeys(seeds) if len(log) <= _LONGEST]
    for _ in range(rounds):
        scores.update(zip(fresh, distances(factory, fresh).tolist(), strict=True))
        # Ties are broken by chance, so that the search drifts across plateaus.
        parents = sorted(dict.fromkeys(parents + fresh), key=lambda log: (-scores[log], pick.random()))[:_PARENTS]
        children = (_mutated(factory, pick.choice(parents), pick) for _ in range(_CHILDREN))
        fresh = [log for log in dict.fromkeys(children) if log not in scores]
    return parents, len(scores)


def _mutated(factory: LogFactory, log: Log, pick: random.Random) -> Log:
    events = list(log)
    for _ in range(pick.randint(1, 3)):
        position, action = pick.randrange(len(events)), pick.random()
        if action < 0.2 and len(events) > 2:
            del events[position]
        elif action < 0.6 and len(events) < _LONGEST:
            events.insert(position, _event_near(factory, pick.choice(events), pick))
        else:
            other, field = (
                _event_near(factory, pick.choice(events), pick),
                pick.choice(["time", "advertiser", "type", "priority"]),
            )
            events[position] = events[position]._replace(**{field: getattr(other, field)})
    return tuple(events)


def _event_near(factory: LogFactory, anchor: Event, pick: random.Random) -> Event:
    """At the times where something changes: ties, the ends of lookbacks, and the edges of windows and epochs."""
    policy, period = factory.config.policy, factory.config.period
    spans = [
        *policy.lookbacks.values(),
        policy.half_life,
        period.window.nominal,
        (period.epoch or period.window).nominal,
    ]
    jump = pick.choice([span for span in spans if span < FOREVER]) * pick.choice([0, 0, 0, -1, 1])
    time = anchor.time + jump + factory.tick * pick.randint(-1, 2)
    time = time if abs(time - period.start) < 4 * max(span for span in spans if span < FOREVER) else period.start
    advertiser = pick.choice([0, 0, 0, 1])
    if pick.random() < 0.45:
        return Event(
            max(time, period.start), NO_PUBLISHER, advertiser, copies=pick.choice([1, policy.bound, policy.bound + 1])
        )
    return Event(
        time, pick.choice([0, 0, 1, 2, 3, 4]), advertiser, pick.randrange(len(factory.types)), pick.randrange(3)
    )


def trimmed(factory: LogFactory, log: Log, *, in_steps: bool) -> Log:
    """Drops events for as long as the distance does not fall."""
    (target,) = distances(factory, [log], in_steps=in_steps)
    if len(log) > 2 * _LONGEST:
        return log
    return tuple(fewest_parts(log, lambda fewer: distances(factory, [tuple(fewer)], in_steps=in_steps)[0] >= target))
