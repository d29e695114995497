"""What can happen to a measurement while it runs: events that arrive late, and plans that change.

The configuration's attribution and privacy settings are put on a short calendar, so that a few windows see an epoch
end, a lookback run out and an event arrive too late.
"""

import random
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from stream_attr.audit.logs import NO_PUBLISHER, Event, Log, LogFactory
from stream_attr.config.model import Config
from stream_attr.config.plans import plan_settings, with_plan
from stream_attr.core.calendar import FOREVER, duration_text, iso

WINDOWS, _EPOCH_WINDOWS = 8, 6
# Marks the user of the adjacent log, so that both logs go through one run.
ADJACENT = "'"
_MILLISECOND = 1000
_RANDOM_LOGS = 200
_TOTAL = {"name": "total"}
# A query on a field that the history was stored without.
_NEW_FIELD = {"name": "added", "by": ["impression.added"], "keys": {"impression.added": ["a", "b"]}}
Settings = Mapping[str, Any]


class ArrivingLog(NamedTuple):
    log: Log
    # For each event, the window before whose release it arrives.
    nights: tuple[int, ...]


class Schedule(NamedTuple):
    name: str
    # The configuration that the operator gives before each of these windows is released.
    plans: Mapping[int, Config]
    with_ids: bool
    # Whether events go on arriving while nothing is attributed, until one step takes them all.
    stalls: bool = False


def edited(config: Config, *queries: Settings, **sections: Settings) -> Config:
    """A setting of None is removed."""
    settings = plan_settings(config)
    for name, section in sections.items():
        settings[name] = {
            key: value for key, value in ({**settings.get(name, {}), **section}).items() if value is not None
        }
    return with_plan(config, settings | {"query": list(queries) or settings["query"]})


def short_calendar(config: Config) -> LogFactory:
    """The factory makes events with every field that any schedule asks for."""
    policy, period = config.policy, config.period
    length = min(period.window.nominal, (policy.accept_late or FOREVER) // 6, min(policy.lookbacks.values()) // 3)
    milliseconds = max(length // _MILLISECOND, 1)
    release = {"start": iso(period.start), "end": None, "window": f"{milliseconds}ms", "joint": None}
    privacy = {
        # Only ratios of ε matter here, and the configuration's own may be too near a limit to be raised or lowered.
        "epsilon": 1,
        "epoch": f"{milliseconds * _EPOCH_WINDOWS}ms" if period.epoch else None,
        "delta": None,
        "bound": policy.bound,
    }
    return LogFactory(edited(config, _TOTAL, _NEW_FIELD, release=release, privacy=privacy))


def schedules(factory: LogFactory) -> Iterator[Schedule]:
    """Each tries changes that would refill a budget, or loosen the noise, if they were taken up too soon."""
    steady = edited(factory.config, _TOTAL)
    policy, edge = steady.policy, steady.period.windows.edge
    if policy.accept_late:
        yield Schedule("late arrivals", {0: steady}, with_ids=True)
        # Without an epoch, it is the end that the one step passes.
        ending = edited(steady, release={"end": iso(edge(WINDOWS))})
        yield Schedule("late arrivals while a shard is behind", {0: ending}, with_ids=True, stalls=True)
    moves = {
        0: edited(steady, release={"end": iso(edge(2))}),
        1: edited(factory.config, release={"end": iso(edge(4))}),
        # Only a little, or the higher charge would hide a budget that was refilled.
        3: edited(factory.config, privacy={"epsilon": 1.25}),
        4: edited(steady, privacy={"epsilon": 0.5}),
    }
    yield Schedule("changes to the end, the queries and ε", moves, with_ids=False)
    lookback = duration_text(min(policy.longest_lookback * 2, FOREVER))
    attribution = {"rule": "first_touch" if policy.rule == "last_touch" else "last_touch", "lookback": lookback}
    credit = {
        0: steady,
        1: edited(steady, privacy={"bound": policy.bound * 2}),
        2: edited(steady, attribution={"lookback": lookback}),
        3: edited(steady, attribution=attribution | {"accept_late": None}),
    }
    yield Schedule("changes to the bound, the lookback and the rule", credit, with_ids=True)


def arriving_logs(factory: LogFactory) -> list[ArrivingLog]:
    policy, edge, tick = factory.config.policy, factory.config.period.windows.edge, factory.tick
    start, many, every = edge(0), 2 * policy.bound, range(WINDOWS)
    ours = Event(start + WINDOWS * tick, 0)

    def conversion(window: int, delay: int = 0) -> Event:
        return Event(edge(window) + (WINDOWS + 1 + delay) * tick, copies=many)

    built = [
        # One impression, and all the conversions that it can take, from some window on.
        *([(ours, 0), *((conversion(n), n) for n in every[first:])] for first in every),
        [(ours, 0), *((conversion(0, n), n) for n in every)],
        # Older rivals arrive one by one. Without our impression, each is in turn the last touch.
        [(ours, 0), *((Event(start + n * tick, n + 1), n) for n in every), *((conversion(n), n) for n in every)],
        # The same for the first touch.
        [
            (Event(start, 0), 0),
            *((Event(start + (WINDOWS - n) * tick, n + 1), n) for n in every),
            *((conversion(n), n) for n in every),
        ],
    ]
    pick = random.Random(0)
    built += [[random_event(factory, pick) for _ in range(pick.randint(4, 12))] for _ in range(_RANDOM_LOGS)]
    # Without ids, events that are the same could not be told apart in the result.
    return [ArrivingLog(*zip(*dict(events).items(), strict=True)) for events in built]


def random_event(factory: LogFactory, pick: random.Random) -> tuple[Event, int]:
    policy, window = factory.config.policy, pick.randrange(WINDOWS - 1)
    time = factory.config.period.windows.edge(window) + pick.randrange(4) * factory.tick
    night = window + (pick.choice([0, 0, 1, 2, 5]) if policy.accept_late else 0)
    advertiser = pick.choice([0, 0, 0, 1])
    if pick.random() < 0.5:
        return Event(time, NO_PUBLISHER, advertiser, copies=pick.choice([1, policy.bound, 2 * policy.bound])), night
    kind = pick.randrange(len(factory.types))
    if (lookback := factory.lookback_of(factory.types[kind])) < FOREVER and pick.random() < 0.3:
        time, night = time - lookback, 0
    return Event(time, pick.choice([0, 0, 1, 2, 3]), advertiser, kind, pick.randrange(3)), night
