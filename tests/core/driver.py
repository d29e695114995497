"""Runs the real core on the reference's events."""

from fractions import Fraction

import polars as pl

from stream_attr.core.calendar import FOREVER, Period, Span
from stream_attr.core.columns import event_schema
from stream_attr.core.engine import attribute
from stream_attr.core.policy import ONE, Policy
from tests.core.reference import Event


def policy_of(rule="last_touch", unit="user", enforcement="post", bound=1, lookback=FOREVER, **others):
    lookbacks = lookback if isinstance(lookback, dict) else {"*": lookback}
    return Policy(rule, unit, enforcement, bound, lookbacks, half_life=1, **others)


def period_of(start=0, end=10**9, epoch=None):
    return Period(start, end, Span(1, "us"), Span(epoch, "us") if epoch else None)


def frames(events):
    impressions = [(e.time, e.id, e.user, e.advertiser, e.publisher, e.priority, e.type) for e in events if e.publisher]
    conversions = [(e.time, e.id, e.user, e.advertiser, e.value) for e in events if not e.publisher]
    return (
        pl.DataFrame(impressions, schema=event_schema("impression", ["type", "priority"]), orient="row"),
        pl.DataFrame(conversions, schema=event_schema("conversion"), orient="row"),
    )


def weights_of(attribution):
    impressions = [
        Event(i, t, p, a, u, kind, int(rank)) for t, i, u, a, p, rank, kind in attribution.impressions.rows()
    ]
    conversions = [Event(i, t, None, a, u, value=value) for t, i, u, a, value in attribution.conversions.rows()]
    found = [
        ((impressions[i], conversions[c]), Fraction(int(credit), ONE))
        for triples in attribution.triples
        for i, c, credit in zip(*triples, strict=True)
    ]
    assert len(dict(found)) == len(found)
    return dict(found)


def run(policy, events, **period):
    return weights_of(attribute(policy, period_of(**period), *frames(events)))


def by_id(weights):
    return {(impression.id, conversion.id): weight for (impression, conversion), weight in weights.items()}


def distance(one, other):
    return sum(abs(one.get(key, 0) - other.get(key, 0)) for key in one.keys() | other.keys())


def timeline(text):
    """Words such as `i1`, `a@5`, `b/P` and `c1:x` give an id, time, publisher and advertiser. A c converts."""
    events = []
    for position, word in enumerate(text.split()):
        word, _, advertiser = word.partition(":")
        word, _, publisher = word.partition("/")
        name, _, time = word.partition("@")
        events.append(
            Event(name, int(time or position), None if name[0] == "c" else publisher or name, advertiser or "a")
        )
    return events
