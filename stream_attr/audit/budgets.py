"""Schedules for the queries beyond credit: they run window after window, while ε is moved between their budgets.

Each query is by user, so that many logs go through one run and the totals still show how far each pair is apart.
"""

import random
from collections.abc import Iterator, Sequence
from itertools import product

from stream_attr.audit.kinds import largest_setting, one_of_each_kind
from stream_attr.audit.logs import Event, LogFactory
from stream_attr.audit.schedules import ADJACENT, WINDOWS, ArrivingLog, Schedule, Settings, edited, random_event
from stream_attr.config.model import Config
from stream_attr.core.calendar import iso
from stream_attr.release.metric import CREDIT_BUDGET

_BOUND, _PUBLISHERS, _MOST_REPEATS, _RANDOM_LOGS = 3, 7, 33, 60
MOVED = "ε moved between budgets"


def budget_schedules(config: Config, factory: LogFactory) -> Iterator[tuple[Schedule, list[ArrivingLog]]]:
    """`factory` is that of the short calendar."""
    kinds = one_of_each_kind(config, _BOUND)
    if not kinds:
        return
    logs = _logs(factory, min(max(largest_setting(query) for query, _ in kinds) + 1, _MOST_REPEATS))
    policy = factory.config.policy
    users = [f"{number}{mark}" for number in range(len(logs)) for mark in ("", ADJACENT)]
    publishers = [factory.name("impression", "publisher_id", number) for number in range(_PUBLISHERS)]

    def by_user(table: Settings, user: str) -> Settings:
        return {**table, "by": [user, "publisher_id"], "keys": {user: users, "publisher_id": publishers}}

    credit, own = [by_user({"name": "total"}, "conversion.user_id")], []
    for query, table in kinds:
        if CREDIT_BUDGET in query.metric.budgets(query, policy):
            credit.append(by_user(table, "conversion.user_id"))
        else:
            own.append(by_user(table, "impression.user_id"))

    def plan(queries: Sequence[Settings], epsilon: float = 1) -> Config:
        # A study is released when its epoch or the measurement ends.
        end = iso(factory.config.period.windows.edge(WINDOWS))
        return edited(factory.config, *queries, release={"end": end}, privacy={"epsilon": epsilon})

    steady = plan([*credit, *own])
    # The plan without them has so little ε that it is taken up at once.
    shuffled = {0: steady, 2: plan([*own, *credit]), 3: plan(credit, 0.1), 4: steady}
    yield Schedule("each kind of query moved, removed and put back", shuffled, with_ids=True), logs
    if policy.accept_late:
        yield Schedule("each kind of query while a shard is behind", {0: steady}, with_ids=True, stalls=True), logs
    if not own:
        return

    def favoured(tables: Sequence[Settings]) -> list[Settings]:
        return [{**table, "share": 100} for table in tables]

    # A change that must wait hides all later ones, so the studies stay as they are, and lead the list.
    studies = {table["name"] for query, table in kinds if query.metric.by_epoch}
    own.sort(key=lambda table: table["name"] not in studies)
    renamed = [table if table["name"] in studies else {**table, "name": f"new {table['name']}"} for table in own]
    moves = {0: plan([*own, *favoured(credit)]), 2: plan([*favoured(own), *credit])}
    yield Schedule(MOVED, moves | {4: plan([*favoured(renamed), *credit])}, with_ids=True), logs
    if policy.profiled:
        # The profile has its share of the later, greater ε, though the credit was spent under the earlier one.
        moves = {0: plan([*own, *favoured(credit)], float(config.profile_share)), 2: moves[2]}
        yield Schedule(f"{MOVED}, with the profile", moves, with_ids=True), [_heavy_log(factory, logs[0])]


def _logs(factory: LogFactory, repeats: int) -> list[ArrivingLog]:
    """A budget goes to whatever comes first, so the logs differ in the window from which each kind of event comes."""
    policy, edge, tick = factory.config.policy, factory.config.period.windows.edge, factory.tick
    built = []
    for buys_from, sees_from, delay in product((0, 2, 4), (2, 0, 4), (0, 1) if policy.accept_late else (0,)):
        # It earns credit, and spends no other budget.
        events = [(Event(edge(0) - tick, 0, copies=repeats), 0)]
        for window in range(WINDOWS - delay):
            for n in range(_BOUND + 1) if window >= sees_from else ():
                seen = Event(edge(window) + n * tick, (n + window) % _PUBLISHERS, copies=repeats)
                events.append((seen, window + delay))
            if window >= buys_from:
                bought = Event(edge(window) + _PUBLISHERS * tick, quarters=(1, 2, -2, 9)[window % 4])
                events.append((bought._replace(copies=policy.bound), window + delay))
        built.append(events)
    pick = random.Random(0)
    for _ in range(_RANDOM_LOGS):
        drawn = (random_event(factory, pick) for _ in range(pick.randint(6, 20)))
        built.append(
            [(each._replace(withheld=pick.random() < 0.3, quarters=pick.randint(-4, 8)), at) for each, at in drawn]
        )
    return [ArrivingLog(*zip(*events, strict=True)) for events in built]


def _heavy_log(factory: LogFactory, log: ArrivingLog) -> ArrivingLog:
    """With more conversions than the profile counts."""
    heavy = Event(factory.config.period.windows.edge(2) + _PUBLISHERS * factory.tick)
    return ArrivingLog((*log.log, heavy._replace(copies=factory.config.policy.outer_bound)), (*log.nights, 2))
