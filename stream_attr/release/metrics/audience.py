"""What the metrics share that count people who need never convert. Each query has a budget of its own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from stream_attr.core.filters import ANY_VALUE
from stream_attr.core.policy import Policy
from stream_attr.errors import excerpt
from stream_attr.release.audience import ADVERTISER, Audience, of_impression
from stream_attr.release.metric import Accumulator, Metric, Settings
from stream_attr.release.query import Query, locate

# A unit's counts, times ONE, must fit in 64 bits.
_MAX_BOUND = 10**6


class AudienceSums(Accumulator):
    def record(self, audience: Audience, over_bound: int) -> None:
        """For `summary_notes`."""
        counts = {"matching": len(audience.scope), "undeclared": audience.undeclared, "over_bound": over_bound}
        self.batch.tally.update({self.query.tallied(what): count for what, count in counts.items()})


@dataclass(frozen=True)
class AudienceMetric(Metric):
    bound: int

    wakes_on = needs = frozenset({"impression"})
    why_alone = "it has a budget of its own"

    @classmethod
    def read_bound(cls, settings: Settings, meaning: str) -> int:
        if "bound" not in settings:
            raise settings.wrong("bound", f"the most {meaning} in an epoch, such as 4")
        return settings.whole("bound", 1, _MAX_BOUND)

    def refusal(self, query: Query, policy: Policy) -> str | None:
        if not policy.user_unit:
            return (
                f'has the metric "{self.name}", which follows all that a person saw. The unit "{policy.unit}" does not '
                'hold that. Set privacy.unit to "user" or "user_advertiser", or remove the query.'
            )
        if query.model:
            return f'has the metric "{self.name}", which gives no credit. Remove its rule.'
        tested = query.by if "conversion" in self.needs else (*query.by, *query.where)
        if other := next((reference for reference in tested if not of_impression(reference)), None):
            return (
                f'has the metric "{self.name}", which counts by impressions, and an impression has no '
                f"{excerpt(other)}. Use advertiser_id, publisher_id or impression.<field>."
            )
        return None

    def history(self, policy: Policy) -> int:
        return 0

    def budgets(self, query: Query, policy: Policy) -> Mapping[str, int]:
        return {query.own_budget: self.bound}

    def summary_notes(self, query: Query, tally: Mapping[str, int]) -> Iterator[str]:
        if count := tally.get(query.tallied("undeclared")):
            yield f"Query {query.name!r} leaves out {count:,} impressions whose keys it does not declare."
        if count := tally.get(query.tallied("over_bound")):
            share = count / tally[query.tallied("matching")]
            yield f"The bound of query {query.name!r} leaves out {count:,} impressions ({share:.1%})."


def names_advertiser(query: Query) -> bool:
    """Whether each of its cells is about one advertiser."""
    single = (reference for reference, values in query.where.items() if len(values) == 1 and values != (ANY_VALUE,))
    return any(locate(reference)[1] == ADVERTISER for reference in (*query.by, *single))
