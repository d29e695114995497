"""What the metrics of attributed credit share.

Each triple falls in one cell of a query, and adds at most its credit times the sensitivity. One unit moves at most
C0 × bound conversions' worth of credit in an epoch, so that one budget covers any number of such queries.
"""

from collections.abc import Mapping
from typing import ClassVar

import polars as pl

from stream_attr.core.arrays import Floats, Ints
from stream_attr.core.policy import Policy
from stream_attr.core.validity import constant
from stream_attr.release.keys import spell_each_once
from stream_attr.release.matching import Matched, Matcher, only_declared
from stream_attr.release.metric import CREDIT_BUDGET, Accumulator, Metric
from stream_attr.release.path_keys import PATH_LENGTH
from stream_attr.release.query import Query
from stream_attr.release.totals import TOTALS, merge

_MAX_PARTS = 16


class CreditSums(Accumulator):
    """Adds up the query's triples by cell. A subclass weighs them, or keeps some fields of the conversion apart."""

    apart: ClassVar[tuple[str, ...]] = ()
    parts: tuple[pl.DataFrame, ...] = ()

    def add(self, matcher: Matcher) -> None:
        query, member, matched = self.query, self.member, matcher.matching(self.query)
        cells = None
        if member:
            cells = member.locate(matched.keys, len(matched.triples.credit))
            groups = [pl.Series("cell", cells)]
        else:
            matching, matched = matched, only_declared(query, matched)
            self.batch.undeclared[query.name] += len(matching.triples.credit) - len(matched.triples.credit)
            groups = matched.keys.get_columns()
        conversion = matched.triples.conversion
        groups.append(pl.Series("window", matcher.attribution.windows[conversion]))
        groups += [matcher.attribution.conversions[name].gather(conversion) for name in self.apart]
        # 64 bits hold the credit of a billion conversions, which is more than any batch has.
        amounts = [pl.Series("credit", matched.triples.credit)]
        if (weights := self.weights(matcher, matched, cells)) is not None:
            amounts.append((amounts[0].cast(pl.Int128) * weights).alias("total"))
        sums = pl.DataFrame([*groups, *amounts]).group_by(group.name for group in groups).sum()
        sums = sums.with_columns(
            query=pl.lit(self.position, pl.Int64),
            key=pl.col("cell").cast(pl.String) if member else spell_each_once(query.by, sums),
            total=pl.col(amounts[-1].name).cast(pl.Int128),
            credit=pl.col("credit").cast(pl.Int128),
        )
        self.parts += (sums.select(*TOTALS, *self.apart),)
        if len(self.parts) > _MAX_PARTS:
            self.parts = (self.merged(),)

    def weights(self, matcher: Matcher, matched: Matched, cells: Ints | None) -> pl.Series | None:
        """What a step of each triple's credit adds, or None for 1. `cells` are the triples' in a joint plan."""
        return None

    def merged(self) -> pl.DataFrame:
        return merge(self.parts)

    def finish(self) -> list[pl.DataFrame]:
        return list(self.parts)


class CreditMetric(Metric):
    accumulator = CreditSums
    # For `tune`, which estimates totals from triples: the columns, of `user` and `value`, that it must keep apart.
    tuned_by: ClassVar[tuple[str, ...]] = ()

    def refusal(self, query: Query, policy: Policy) -> str | None:
        if not policy.impression_only_unit or not (query.model or PATH_LENGTH in query.buckets):
            return None
        return (
            f"has {'a rule of its own' if query.model else f'the key {PATH_LENGTH}'}, "
            f'which depends on the whole path. The unit "{policy.unit}" holds only part of a path, so removing it '
            'could change that for any number of conversions. Use the unit "user", "user_advertiser" or '
            '"conversion", or remove it from the query.'
        )

    def budgets(self, query: Query, policy: Policy) -> Mapping[str, int]:
        return {CREDIT_BUDGET: constant(policy) * policy.bound}

    def draws_on_credit(self, query: Query, policy: Policy) -> bool:
        return True

    def tuned_weights(self, credit: Floats) -> Floats:
        """How much of the credit counts, in each group of triples that agree in their cell and in `tuned_by`."""
        return credit
