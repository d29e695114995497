"""`count`: attributed conversions. A triple adds its credit."""

from stream_attr.release.metrics.credit import CreditMetric
from stream_attr.release.query import Query


class Count(CreditMetric):
    name = "count"
    title = "Conversions"
    sums_credit = adds_up = selects_by_total = True
    why_alone = None

    def words(self, query: Query) -> str:
        return "attributed conversions"
