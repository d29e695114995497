"""The known attacks, each as a family of logs that grows with a size."""

from collections.abc import Iterator
from itertools import permutations, product

from stream_attr.audit.logs import Event, Log, LogFactory
from stream_attr.core.calendar import FOREVER

SIZES = (1, 2, 4, 8, 16, 32)


def constructions(factory: LogFactory, size: int) -> Iterator[tuple[str, Log]]:
    yield from _single_unit(factory, size)
    yield from _displacements(factory, size)
    yield from _dilutions(factory, size)
    yield from _expiries(factory, size)


def _clock(factory: LogFactory, ticks: int) -> int:
    return factory.config.period.start + ticks * factory.tick


def _single_unit(factory: LogFactory, size: int) -> Iterator[tuple[str, Log]]:
    period, bound = factory.config.period, factory.config.policy.bound
    yield "many conversions", (Event(_clock(factory, 0), 0), Event(_clock(factory, 1), copies=bound * size))
    # Under admission only an impression of the epoch before leaves the whole bound to conversions.
    yield "an early impression", (Event(_clock(factory, -1), 0), Event(_clock(factory, 0), copies=bound * size))
    starts = [edge for number in range(size + 1) if (edge := period.windows.edge(number)) < period.end]
    pairs = ((Event(start, 0), Event(start + factory.tick, copies=bound)) for start in starts)
    yield "impressions and conversions in every window", tuple(event for pair in pairs for event in pair)
    for name, times in (("in every window", starts), ("one after another", [_clock(factory, n) for n in range(size)])):
        yield (
            f"conversions {name}",
            (Event(period.start, 0), *(Event(time + factory.tick, copies=bound) for time in times)),
        )
    pairs = (
        (Event(_clock(factory, 0), 0, n), Event(_clock(factory, 1), advertiser=n, copies=bound)) for n in range(size)
    )
    yield "conversions with every advertiser", tuple(event for pair in pairs for event in pair)


def _displacements(factory: LogFactory, size: int) -> Iterator[tuple[str, Log]]:
    """The removed unit wins conversions that would each go to another scope."""
    bound = factory.config.policy.bound
    for apart, ours_last in product((False, True), repeat=2):
        log: list[Event] = []
        for n in range(size):
            advertiser, first = n * apart, 3 * n
            log += [
                Event(_clock(factory, first + ours_last), 0, advertiser),
                Event(_clock(factory, first + (not ours_last)), n + 1, advertiser),
                Event(_clock(factory, first + 2), advertiser=advertiser, copies=bound),
            ]
        order = "after" if ours_last else "before"
        yield f"an impression {order} each rival's{', advertiser by advertiser' if apart else ''}", tuple(log)
    for ours, theirs in [(0, 0), *permutations(range(len(factory.types)), 2)]:
        log = [Event(_clock(factory, 0), 0, type=ours, priority=1)]
        for n in range(size):
            log += [
                Event(_clock(factory, 2 * n + 1), n + 1, type=theirs),
                Event(_clock(factory, 2 * n + 2), copies=bound),
            ]
        yield (
            f"one impression that outranks all rivals ({factory.types[ours]} over {factory.types[theirs]})",
            tuple(log),
        )


def _dilutions(factory: LogFactory, size: int) -> Iterator[tuple[str, Log]]:
    """The removed impression changes the share of every other, and fresh ones keep bringing fresh budgets."""
    policy = factory.config.policy
    for added, conversions_each in ((1, 1), (4, 5)):
        log = [Event(_clock(factory, 0), 0)]
        for n in range(size if added == 1 else size // 2):
            count = added * (n + 1)
            log += [Event(_clock(factory, 2 * n + 1), count - k) for k in range(added)]
            log.append(Event(_clock(factory, 2 * n + 2), copies=policy.bound * conversions_each * (count + 1)))
        yield f"a path that grows by {added}", tuple(log)
    age = min(factory.lookback_of(factory.types[0]) - factory.tick, 20 * policy.half_life)
    rivals = (Event(_clock(factory, 0) - age, n + 1) for n in range(size))
    yield (
        "a fresh impression over old ones",
        (Event(_clock(factory, 0), 0), *rivals, Event(_clock(factory, 1), copies=policy.bound * size)),
    )


def _expiries(factory: LogFactory, size: int) -> Iterator[tuple[str, Log]]:
    """Impressions leave the lookback one after another, so that the first of the path keeps changing."""
    bound = factory.config.policy.bound
    for kind, name in enumerate(factory.types):
        if (lookback := factory.lookback_of(name)) >= FOREVER:
            continue
        rivals = [Event(_clock(factory, 2 * n + 1) - lookback, n + 1, type=kind) for n in range(size)]
        ours = [Event(_clock(factory, 2 * n) - lookback, 0, type=kind) for n in range(size)]
        conversions = [Event(_clock(factory, 2 * n), copies=bound) for n in range(size)]
        yield (
            f"each {name} expires before a rival's",
            (*ours, *rivals, *conversions, Event(_clock(factory, 2 * size - 1), copies=bound)),
        )
        for other in range(len(factory.types)):
            if factory.lookback_of(factory.types[other]) > lookback:
                early = Event(_clock(factory, 0) - lookback, 0, type=other)
                yield f"a {factory.types[other]} outlasts each {name}", (early, *rivals, *conversions)
    yield "each type expires before an older one", _staircase(factory)


def _staircase(factory: LogFactory) -> Log:
    """Under last touch the removed impression hides one rival for each distinct lookback, and no more."""
    by_lookback = {factory.lookback_of(name): kind for kind, name in enumerate(factory.types)}
    steps = list(enumerate(sorted(by_lookback.items())))
    oldest = max((lookback for lookback in by_lookback if lookback < FOREVER), default=0) + factory.tick
    rivals = (
        Event(_clock(factory, n) - min(lookback, oldest + n * factory.tick), n + 1, type=kind)
        for n, (lookback, kind) in steps
    )
    conversions = (Event(_clock(factory, n), copies=factory.config.policy.bound) for n, _ in steps)
    return (Event(_clock(factory, -1), 0, type=steps[-1][1][1]), *rivals, *conversions)
