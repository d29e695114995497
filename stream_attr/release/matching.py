"""Which triples count towards a query, and under which keys."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats, Mask
from stream_attr.core.credit import Triples
from stream_attr.core.engine import Attribution
from stream_attr.core.filters import field_text, matches
from stream_attr.core.models import Model
from stream_attr.release.path_keys import PATH_LENGTH, bucketed
from stream_attr.release.query import Query, locate

__all__ = ["Matched", "Matcher", "credit_by_model", "field_text", "matches", "only_declared"]


class Matched(NamedTuple):
    triples: Triples
    # A column for each field in `by`.
    keys: pl.DataFrame

    def where(self, keep: Mask) -> "Matched":
        if keep.all():
            return self
        return Matched(self.triples.where(keep), self.keys.filter(keep) if self.keys.width else self.keys)


class Matcher:
    """Serves all queries from one batch of triples, and reads each field once."""

    def __init__(self, attribution: Attribution, triples: Triples) -> None:
        self.attribution, self._triples = attribution, triples
        self._fields: dict[str, pl.Series] = {}

    def matching(self, query: Query) -> Matched:
        """The triples that pass the query's filter, whatever their keys."""
        keep = np.ones(len(self._triples.credit), dtype=np.bool_)
        for reference, allowed in query.where.items():
            keep &= matches(self._field(reference), allowed).to_numpy()
        keys = pl.DataFrame([self._key(query, reference).alias(reference) for reference in query.by])
        return Matched(self._triples, keys).where(keep)

    def values(self, triples: Triples) -> Floats:
        return self.attribution.conversions["value"].to_numpy()[triples.conversion]

    def _key(self, query: Query, reference: str) -> pl.Series:
        if reference not in query.buckets:
            return self._field(reference)
        attribution, (impression, conversion, _) = self.attribution, self._triples
        if reference == PATH_LENGTH:
            numbers = attribution.path_lengths[conversion]
        else:
            seen = attribution.impressions["timestamp"].to_numpy()[impression]
            numbers = attribution.conversions["timestamp"].to_numpy()[conversion] - seen
        return bucketed(reference, query.buckets[reference], numbers)

    def _field(self, reference: str) -> pl.Series:
        if reference not in self._fields:
            kind, name = locate(reference)
            events, rows = self.attribution.conversions, self._triples.conversion
            if kind == "impression":
                events, rows = self.attribution.impressions, self._triples.impression
            self._fields[reference] = field_text(events[name].gather(rows))
        return self._fields[reference]


def credit_by_model(attribution: Attribution, queries: Sequence[Query]) -> Iterator[tuple[Model | None, Triples]]:
    """The policy's own triples, under None, and then those of each other model that a query has."""
    yield from ((None, triples) for triples in attribution.triples)
    models = [query.model for query in queries]
    for position, model in enumerate(models):
        if model and model not in models[:position]:
            yield from ((model, triples) for triples in attribution.triples_under(model))


def only_declared(query: Query, matched: Matched) -> Matched:
    """Leaves out the triples that have an undeclared value in a field whose keys are declared."""
    return matched.where(query.declares(matched.keys)) if query.by else matched
