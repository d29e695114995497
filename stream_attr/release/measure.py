"""From one batch of events to its exact totals: the one step that every way of running shares."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import polars as pl

from stream_attr.core.arrays import Mask
from stream_attr.core.arrivals import in_rounds
from stream_attr.core.columns import Kind
from stream_attr.core.credit import Triples
from stream_attr.core.engine import Attribution, attribute
from stream_attr.release.clipping import Clipping
from stream_attr.release.design import Design
from stream_attr.release.event_batch import Carried, EventBatch
from stream_attr.release.matching import Matcher, credit_by_model

TripleSink = Callable[[Attribution, Triples], None]


class Measured(NamedTuple):
    # Parts to `merge`.
    totals: list[pl.DataFrame]
    # For the operator's summary.
    tally: Counter[str]
    undeclared: Counter[str]
    clipped: Clipping


def measure(
    design: Design,
    impressions: pl.DataFrame,
    conversions: pl.DataFrame,
    *,
    due: Mapping[Kind, Mask] | None = None,
    carried: Carried | None = None,
    on_triples: TripleSink | None = None,
) -> Measured:
    """A step through time gives both `due` and `carried`, as `EventBatch` describes them. A replay gives neither."""
    events: dict[Kind, pl.DataFrame] = {"impression": impressions, "conversion": conversions}
    batch = EventBatch(design.policy, design.period, events, due, carried)
    accumulators = [
        query.metric.accumulator(batch, position, query, design.members.get(position))
        for position, query in enumerate(design.queries)
    ]
    profiled: list[pl.DataFrame] = []
    # A metric that wakes on impressions counts their copies, which is all that attribution would do here.
    idle = conversions.is_empty() and "impression" in design.wakes_on
    for attribution in () if idle else _attributions(batch):
        batch.tally.update(attribution.tally)
        for accumulator in accumulators:
            accumulator.add_paths(attribution)
        profiled += design.profile.conversion_totals(attribution) if design.profile else ()
        for model, triples in credit_by_model(attribution, design.queries):
            if on_triples and model is None:
                on_triples(attribution, triples)
            matcher = Matcher(attribution, triples)
            for accumulator in accumulators:
                if accumulator.query.model == model:
                    accumulator.add(matcher)
            profiled += design.profile.value_totals(matcher, model) if design.profile else ()
    totals = [part for accumulator in accumulators for part in accumulator.finish()]
    return Measured(totals + profiled, batch.tally, batch.undeclared, batch.clipped)


def _attributions(batch: EventBatch) -> Iterator[Attribution]:
    """One for each round of late arrivals. Each round sees what the earlier ones spent."""
    events, carried = (batch.events["impression"], batch.events["conversion"]), batch.carried
    if batch.due is None or carried is None:
        yield attribute(batch.policy, batch.period, *events)
        return
    for impressions, conversions, due in in_rounds(*events, batch.due["conversion"]):
        attribution = attribute(batch.policy, batch.period, impressions, conversions, due=due, spent=carried.spent)
        for scopes, credit in attribution.charges:
            carried.spend(scopes, credit)
        yield attribution
