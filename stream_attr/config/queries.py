"""The [[query]] tables."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import fields as settings_of
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

from stream_attr.config.key_table import SMALLEST_RANGE, ListedKeys
from stream_attr.config.measurement import MODEL_PARAMETERS, read_model
from stream_attr.config.table import Table
from stream_attr.core.calendar import FOREVER, Period
from stream_attr.core.columns import KINDS
from stream_attr.core.models import Model
from stream_attr.core.policy import Policy
from stream_attr.errors import ConfigError, excerpt, suggestion
from stream_attr.release.basis import basis_name
from stream_attr.release.metric import Metric
from stream_attr.release.metrics import DEFAULT_METRIC, METRICS
from stream_attr.release.path_keys import PATH_KEYS, PATH_LENGTH, bucket_labels
from stream_attr.release.profile import PROFILE
from stream_attr.release.query import MAX_VALUE_CAP, SHORT_FIELDS, Query
from stream_attr.release.rows import MAX_CELLS

QUERY_KEYS = (
    "name",
    "metric",
    "by",
    "keys",
    "keys_from",
    "share",
    "where",
    "value_cap",
    "value_min",
    "buckets",
    "rule",
    *MODEL_PARAMETERS,
)
MAX_QUERIES = 256
MAX_FIELDS = 48
MAX_BUCKETS = 1000


def read_queries(root: Table, folder: Path, policy: Policy, period: Period) -> tuple[Query, ...]:
    listed = root.typed("query")
    if (
        not isinstance(listed, list)
        or not 0 < len(listed) <= MAX_QUERIES
        or not all(isinstance(q, dict) for q in listed)
    ):
        raise root.wrong("query", f"1 to {MAX_QUERIES} [[query]] tables, each with a name")
    tables = [Table(f"query[{n}]", values, folder, _known_keys(values)) for n, values in enumerate(listed)]
    queries = tuple(_query(table, read_model(table, root.table("attribution"), policy)) for table in tables)
    for query in queries:
        if reason := query.metric.refusal(query, policy):
            raise ConfigError(f"Query {excerpt(query.name)} {reason}")
        if query.metric.by_epoch and period.epoch is None and period.end >= FOREVER:
            raise ConfigError(
                f"Query {excerpt(query.name)} is released when its epoch or the measurement ends, and neither ever "
                "does. Set privacy.epoch or release.end."
            )
        if query.metric.has_basis and any(other.name == basis_name(query.name) for other in queries):
            raise ConfigError(f"{excerpt(basis_name(query.name))} names rows of another query. Choose another name.")
    if any(query.name == PROFILE for query in queries) and policy.profiled:
        raise ConfigError(f"{PROFILE} names the rows of privacy.profile_share. Give the query another name.")
    name, uses = Counter(query.name for query in queries).most_common(1)[0]
    if uses > 1:
        raise ConfigError(f"Two queries are named {excerpt(name)}. Give each its own name.")
    if (cells := sum(query.declared_cells for query in queries)) > MAX_CELLS:
        raise ConfigError(
            f"The declared keys make {cells:,} cells a window, over the limit of {MAX_CELLS:,}. "
            "Declare fewer, or leave them out and set privacy.delta."
        )
    if len({field for query in queries for field in query.event_fields}) > MAX_FIELDS:
        raise ConfigError(f"The queries refer to more than {MAX_FIELDS} fields. Split them over two configurations.")
    return queries


def metric_of(values: Mapping[str, Any]) -> type[Metric]:
    """The metric that a table names, before the table is checked. A wrong name is refused when it is."""
    return METRICS.get(str(values.get("metric")).strip().lower(), DEFAULT_METRIC)


def _known_keys(values: Mapping[str, Any]) -> tuple[str, ...]:
    return *QUERY_KEYS, *(setting.name for setting in settings_of(metric_of(values)))


def _query(table: Table, model: Model | None) -> Query:
    metric = METRICS[table.choice("metric", list(METRICS), DEFAULT_METRIC.name)].read(table)
    by = table.texts("by") if "by" in table else ()
    keys, where = table.flattened("keys"), table.flattened("where")
    fields, buckets = table_fields(table), _buckets(table, by)
    for reference in where.values:
        _check_reference(table, reference)
    if len(set(by)) < len(by):
        raise table.wrong("by", "a list of distinct fields")
    for reference in keys.values:
        if reference in buckets:
            raise ConfigError(f"The keys of {reference} are its buckets. Remove it from {table.label('keys')}.")
        if reference not in by:
            hint = suggestion(reference, by) if by else "Add it there."
            raise ConfigError(f"{table.label('keys')} lists {excerpt(reference)}, which is not in `by`. {hint}")
    for values in (keys, where):
        for reference in values.values:
            if not values.texts(reference):
                raise values.wrong(reference, "at least one value")
    listed = ListedKeys(table, fields) if "keys_from" in table else None
    low, cap = _value_range(table, listed) if metric.sums_values else (Fraction(0), Fraction(0))
    return Query(
        name=table.text("name"),
        metric=metric,
        by=by,
        # A key listed twice would be released twice, with two draws of noise.
        keys={reference: tuple(dict.fromkeys(keys.texts(reference))) for reference in keys.values}
        | {reference: bucket_labels(reference, edges) for reference, edges in buckets.items()},
        where={reference: where.texts(reference) for reference in where.values},
        share=table.number("share", 1e-9, 1e9, default=1),
        value_min=low,
        value_cap=cap,
        key_table=None if not listed else listed.with_caps(low, cap) if metric.sums_values else listed.without_caps(),
        buckets=buckets,
        model=model,
    )


def table_fields(table: Table) -> tuple[str, ...]:
    """The fields for which a query's `keys_from` needs columns."""
    fields = tuple(name for name in (table.texts("by") if "by" in table else ()) if name not in PATH_KEYS)
    for reference in fields:
        _check_reference(table, reference)
    return fields


def _buckets(table: Table, by: tuple[str, ...]) -> dict[str, tuple[int, ...]]:
    buckets = table.table("buckets", PATH_KEYS)
    for reference in buckets.values:
        if reference not in by:
            raise ConfigError(f"{buckets.name} has {reference}, which is not in `by`. Add it there.")
    return {reference: _edges(buckets, reference) for reference in by if reference in PATH_KEYS}


def _edges(buckets: Table, reference: str) -> tuple[int, ...]:
    example = "[1, 2, 4]" if reference == PATH_LENGTH else '["1h", "1d", "7d"]'
    wrong = buckets.wrong(reference, f"the buckets' upper ends, at most {MAX_BUCKETS} and rising, such as {example}")
    listed = buckets.typed(reference)
    if not isinstance(listed, list) or not 0 < len(listed) <= MAX_BUCKETS:
        raise wrong
    entries = [Table(buckets.name, {reference: entry}, Path()) for entry in listed]
    edges = tuple(
        entry.whole(reference, 1, 10**9) if reference == PATH_LENGTH else entry.duration(reference) for entry in entries
    )
    if any(low >= high for low, high in pairwise(edges)):
        raise wrong
    return edges


def _check_reference(table: Table, reference: str) -> None:
    kind, _, name = reference.partition(".")
    if reference in PATH_KEYS:
        raise ConfigError(f"{table.name} filters on {reference}. Put it in `by`, with `buckets`, instead.")
    if reference not in SHORT_FIELDS and (kind not in KINDS or not name or name == "*" or name.startswith("^")):
        field = name or kind
        known = [*SHORT_FIELDS, *PATH_KEYS, *(f"{kind}.{field}" for kind in KINDS)]
        raise ConfigError(
            f"{table.name} refers to {excerpt(reference)}. A field is publisher_id, advertiser_id, "
            f"impression.<field> or conversion.<field>. {suggestion(reference, known)}"
        )


def _value_range(table: Table, listed: ListedKeys | None) -> tuple[Fraction, Fraction]:
    greatest = listed.greatest_cap() if listed and "value_cap" not in table else None
    cap = table.number("value_cap", -MAX_VALUE_CAP, MAX_VALUE_CAP) if greatest is None else greatest
    low = table.number("value_min", -MAX_VALUE_CAP, MAX_VALUE_CAP, default=0)
    if greatest is None and cap - low < SMALLEST_RANGE:
        raise table.wrong("value_cap", f"at least 0.0001 above value_min, {float(low):g}")
    return low, cap
