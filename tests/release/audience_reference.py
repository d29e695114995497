"""Impressions, reach, lift and data-driven credit from their definitions, one event at a time."""

from collections import Counter, defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np


class Event(NamedTuple):
    # In milliseconds from the start, as all times here.
    time: int
    id: str
    user: str
    advertiser: str
    # None for a conversion.
    publisher: str | None
    type: str = "view"
    arm: str = "test"
    value: float = 0.0
    # When it counts, if it came late.
    arrival: int | None = None

    @property
    def counted(self):
        return self.time if self.arrival is None else self.arrival


class Reference:
    """Each method gives the figures that are not 0, by the start of their window and their key."""

    def __init__(self, events, unit, window, epoch, lookbacks):
        self.events = sorted(events, key=lambda each: (each.counted, each.time, each.id))
        self.unit, self.window, self.epoch, self.lookbacks = unit, window, epoch, lookbacks
        self.shown = [each for each in self.events if each.publisher and each.arm != "control"]
        self.conversions = [each for each in self.events if not each.publisher]

    def scope(self, event):
        return event.user, event.advertiser if self.unit == "user_advertiser" else None, event.counted // self.epoch

    def start(self, event):
        return event.counted // self.window * self.window

    def follows(self, conversion, row):
        same = (conversion.user, conversion.advertiser) == (row.user, row.advertiser)
        return same and row.counted <= conversion.counted and 0 < conversion.time - row.time <= self.lookbacks[row.type]

    def impressions(self, key_of, bound):
        """`key_of` gives None for an event that the query does not count."""
        spent, totals = Counter(), Counter()
        for each in self.shown:
            if (key := key_of(each)) is not None and spent[self.scope(each)] < bound:
                spent[self.scope(each)] += 1
                totals[self.start(each), *key] += 1
        return totals

    def reach(self, key_of, bound, at_least):
        seen, totals = defaultdict(Counter), Counter()
        for each in self.shown:
            own = seen[self.scope(each)]
            if (key := key_of(each)) is not None and (key in own or len(own) < bound):
                own[key] += 1
                if own[key] in at_least:
                    totals[self.start(each), *key, str(own[key])] += 1
        return totals

    def members(self, key_of, bound):
        """The rows of each member of a study."""
        joined = defaultdict(dict)
        for each in self.events:
            own = joined[self.scope(each)]
            key = key_of(each) if each.publisher else None
            if key is not None and ((each.advertiser, key) in own or len(own) < bound):
                own.setdefault((each.advertiser, key), []).append(each)
        return [rows for own in joined.values() for rows in own.values()]

    def lift(self, key_of, bound, cap=None):
        totals = Counter()
        for first, *_ in self.members(key_of, bound):
            epoch = first.counted // self.epoch
            later = [c.value for c in self.conversions if self.follows(c, first) and c.counted // self.epoch == epoch]
            cell = epoch * self.epoch, *key_of(first), first.arm
            totals[*cell, "users"] += 1
            totals[*cell, "outcome"] += min(max(sum(later), 0), cap) if cap else bool(later)
        return +totals

    def paths(self, bound):
        """The conversions that the bound keeps, each with its path."""
        spent = Counter()
        for conversion in self.conversions:
            path = sorted(each for each in self.shown if self.follows(conversion, each))
            if path and spent[self.scope(conversion)] < bound:
                spent[self.scope(conversion)] += 1
                yield conversion, path

    def last_touch(self, bound):
        return Counter((self.start(conversion), path[-1].publisher) for conversion, path in self.paths(bound))

    def data_driven(self, fit_of, channel_of, bound, last_n):
        fits = defaultdict(list)
        for conversion, path in self.paths(bound):
            fits[self.start(conversion), *fit_of(conversion)].append([channel_of(each) for each in path[-last_n:]])
        return {(*fit, each): credit for fit, paths in fits.items() for each, credit in markov_credit(paths).items()}


def markov_credit(paths):
    """Removes each channel in turn, and follows the chain until next to nothing is under way."""
    steps = Counter(step for path in paths for step in pairwise(["(start)", *path, "(end)"]))
    states = list(dict.fromkeys(["(start)", "(end)", *(each for path in paths for each in path)]))
    counts = np.array([[steps[one, other] for other in states] for one in states], dtype=float)
    counts[1, 1] = 1
    chances, effects = counts / counts.sum(axis=1, keepdims=True), {}
    for place, channel in list(enumerate(states))[2:]:
        without = chances.copy()
        without[place] = 0
        effects[channel] = 1 - np.linalg.matrix_power(without, 4096)[0, 1]
    return {channel: len(paths) * effect / sum(effects.values()) for channel, effect in effects.items()}
