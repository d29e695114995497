"""The kinds of measurement. To add one, write its module and list it here."""

from stream_attr.errors import LedgerError, excerpt
from stream_attr.release.metric import Metric
from stream_attr.release.metrics.count import Count
from stream_attr.release.metrics.data_driven import DataDriven
from stream_attr.release.metrics.impressions import Impressions
from stream_attr.release.metrics.lift import Lift
from stream_attr.release.metrics.reach import Reach
from stream_attr.release.metrics.users import Users
from stream_attr.release.metrics.value import Value

METRICS: dict[str, type[Metric]] = {
    metric.name: metric for metric in (Count, Value, Users, Impressions, Reach, Lift, DataDriven)
}
DEFAULT_METRIC = Count


def metric_named(name: str) -> type[Metric]:
    """For a name that a release was stored with."""
    if name not in METRICS:
        raise LedgerError(f"A release has the metric {excerpt(name)}, from a newer stream-attr. Upgrade this one.")
    return METRICS[name]
