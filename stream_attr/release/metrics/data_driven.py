"""`data_driven`: credit by a Markov chain, which is fitted to noisy counts of the steps along converting paths.

A conversion that the bound keeps adds the steps start → channel → … → conversion, along the last L impressions of its
path. That is at most L + 1 steps. The unit holds the whole path, or is the conversion itself, so removing it removes
the steps of at most `bound` conversions and changes no others. The fit sees only the noisy steps.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, opens_run, ranks
from stream_attr.core.engine import Attribution
from stream_attr.core.filters import field_text, passing
from stream_attr.core.policy import ONE, Policy
from stream_attr.core.validity import constant
from stream_attr.errors import excerpt
from stream_attr.release.audience import ADVERTISER, conditions
from stream_attr.release.basis import PART, as_basis
from stream_attr.release.estimates.markov import FIRST, LAST, NEXT, fit_paths
from stream_attr.release.keys import find_rows, spell_keys
from stream_attr.release.metric import CREDIT_BUDGET, Accumulator, Metric, Settings
from stream_attr.release.query import Query, locate
from stream_attr.release.rows import ROWS
from stream_attr.release.totals import TOTALS, merge

# Of one fit. The table of steps grows with the square of it, and every cell gets noise.
MAX_CHANNELS = 50
_MAX_LAST_N = 1000


class _StepSums(Accumulator):
    parts: tuple[pl.DataFrame, ...] = ()

    def add_paths(self, attribution: Attribution) -> None:
        query, paths, conversions = self.query, attribution.paths, attribution.conversions
        assert paths
        chosen = paths.chosen & passing(conversions, conditions(query, "conversion"))
        ranges = paths.ranges
        ranges = ranges.where(passing(attribution.impressions, conditions(query, "impression"))[ranges.impression])
        if fit := query.by[:-1]:
            listed = query.declared_keys().select(fit).unique()
            declared = find_rows(listed, _texts(conversions, fit)) >= 0
            self.batch.tally[query.tallied("undeclared")] += int((chosen & ~declared).sum())
            chosen &= declared
        for impression, conversion in ranges.paths(chosen):
            self.parts = (merge([*self.parts, self._steps(attribution, impression, conversion)]),)

    def _steps(self, attribution: Attribution, impression: Ints, conversion: Ints) -> pl.DataFrame:
        """Of whole paths, each oldest first."""
        query, channel = self.query, self.query.by[-1]
        assert isinstance(query.metric, DataDriven)
        recent = ranks(conversion[::-1])[::-1] < query.metric.last_n
        impression, conversion = impression[recent], conversion[recent]
        fit = [column.gather(conversion) for column in _texts(attribution.conversions, query.by[:-1])]
        seen = field_text(attribution.impressions[locate(channel)[1]].gather(impression)).alias(channel)
        touches, opens = pl.DataFrame([*fit, seen]), opens_run(conversion)
        state = pl.when(pl.Series(query.declares(touches))).then(pl.col(channel))
        touches = touches.with_columns(state, window=pl.Series(attribution.windows[conversion]))
        closes = pl.Series(np.roll(opens, -1))
        onward = {
            PART: pl.when(closes).then(pl.lit(LAST)).otherwise(pl.lit(NEXT)),
            NEXT: pl.when(~closes).then(pl.col(channel).shift(-1)),
        }
        starts = touches.filter(opens).with_columns(**{PART: pl.lit(FIRST), NEXT: pl.lit(None, pl.String)})
        fields = (*query.by, PART, NEXT)
        sums = pl.concat([starts, touches.with_columns(**onward)]).group_by("window", *fields).agg(total=pl.len())
        sums = sums.with_columns(pl.col("total").cast(pl.Int128) * ONE, key=spell_keys(fields, sums))
        return sums.with_columns(query=self.position, credit="total").select(TOTALS.names()).cast(TOTALS)

    def finish(self) -> list[pl.DataFrame]:
        return list(self.parts)


def _texts(conversions: pl.DataFrame, references: tuple[str, ...]) -> pl.DataFrame:
    return pl.DataFrame([field_text(conversions[locate(each)[1]]).alias(each) for each in references])


@dataclass(frozen=True)
class DataDriven(Metric):
    last_n: int = 8

    name = "data_driven"
    title = "Data-driven credit"
    accumulator = _StepSums
    is_fitted = True
    why_alone = "its figures are fitted to the steps of whole paths"

    @classmethod
    def read(cls, settings: Settings) -> Self:
        return cls(settings.whole("last_n", 1, _MAX_LAST_N, default=cls.last_n))

    def refusal(self, query: Query, policy: Policy) -> str | None:
        if policy.impression_only_unit:
            return (
                f'has the metric "{self.name}", which reads whole paths. The unit "{policy.unit}" holds only part of a '
                'path, so removing it could change the steps of any number of them. Use the unit "user", '
                '"user_advertiser" or "conversion", or remove the query.'
            )
        if query.model:
            return f'has the metric "{self.name}", which takes the place of a rule. Remove its rule.'
        *fit, channel = query.by or ("",)
        if channel in query.buckets or locate(channel)[0] != "impression" or locate(channel)[1] == ADVERTISER:
            return (
                "divides credit among channels, so the last field of `by` must be one of the impression, as in "
                'by = ["publisher_id"].'
            )
        for reference in fit:
            if reference in query.buckets or (
                locate(reference)[0] == "impression" and locate(reference)[1] != ADVERTISER
            ):
                return (
                    f"has {excerpt(reference)} before its channel in `by`. A path must lie in one fit, so only "
                    "advertiser_id and conversion.<field> can stand there."
                )
        if reason := self.needing_keys(query):
            return reason
        if (most := max(self._channel_counts(query))) > MAX_CHANNELS:
            return (
                f"has {most:,} channels in one fit, over the limit of {MAX_CHANNELS}. Declare only the largest; the "
                'others are fitted together, as "the rest".'
            )
        return None

    def _channel_counts(self, query: Query) -> Mapping[int, int]:
        """How many fits have each number of declared channels."""
        if query.key_table is None:
            channels = len(query.keys[query.by[-1]])
            return {channels: query.key_count // channels}
        sizes = query.key_table.frame.group_by(*query.by[:-1], pl.lit(0).alias(PART)).len()["len"]
        return dict(sizes.value_counts().iter_rows())

    def cell_count(self, query: Query) -> int:
        return sum(fits * (channels + 1) * (channels + 3) for channels, fits in self._channel_counts(query).items())

    def cells(self, query: Query) -> pl.DataFrame:
        *fit, channel = query.by
        declared, none = query.declared_keys().with_columns(pl.lit(NEXT).alias(PART)), pl.lit(None, pl.String)
        states = pl.concat([declared, declared.with_columns(none.alias(channel)).unique(maintain_order=True)])
        between = states.join(states.rename({channel: NEXT}), on=[*fit, PART], maintain_order="left_right")
        first, last = (states.with_columns(pl.lit(part).alias(PART), none.alias(NEXT)) for part in (FIRST, LAST))
        return pl.concat([first, between, last])

    def budgets(self, query: Query, policy: Policy) -> Mapping[str, int]:
        return {CREDIT_BUDGET: constant(policy) * policy.bound}

    def draws_on_credit(self, query: Query, policy: Policy) -> bool:
        return True

    def sensitivities(self, query: Query) -> tuple[int, ...]:
        return (self.last_n + 1,)

    def rows(self, query: Query, cells: pl.DataFrame) -> pl.DataFrame:
        """Each window's fitted channels, and then the steps."""
        fitted = fit_paths(cells, ["query", "window_start", "window_end", "epsilon", "private"])
        return pl.concat([fitted.select(ROWS.names()), as_basis(cells)])

    @classmethod
    def sum_note(cls, *, keys: bool, windows: bool, epochs: bool) -> str | None:
        return "adds up separate fits, which is not the fit of all their paths together."

    def notes(self, query: Query, policy: Policy) -> Iterator[str]:
        yield "describes the paths that led to conversions. It does not show what caused them; only a lift study can."

    def summary_notes(self, query: Query, tally: Mapping[str, int]) -> Iterator[str]:
        if count := tally.get(query.tallied("undeclared")):
            yield f"Query {query.name!r} leaves out {count:,} attributed conversions whose keys it does not declare."

    def words(self, query: Query) -> str:
        return f"conversions divided by a Markov chain, from the steps along each path's last {self.last_n} impressions"
