"""The [[query]] tables."""

from collections import Counter
from fractions import Fraction
from pathlib import Path
from typing import get_args

from stream_attr.config.table import Table
from stream_attr.core.columns import KINDS
from stream_attr.errors import ConfigError, excerpt, suggestion
from stream_attr.release.query import MAX_VALUE_CAP, SHORT_FIELDS, Metric, Query, locate
from stream_attr.release.rows import MAX_CELLS

QUERY_KEYS = ("name", "metric", "by", "keys", "share", "where", "value_cap", "value_min")
MAX_QUERIES = 256
MAX_FIELDS = 48


def read_queries(root: Table, folder: Path) -> tuple[Query, ...]:
    listed = root.typed("query")
    if (
        not isinstance(listed, list)
        or not 0 < len(listed) <= MAX_QUERIES
        or not all(isinstance(q, dict) for q in listed)
    ):
        raise root.wrong("query", f"1 to {MAX_QUERIES} [[query]] tables, each with a name")
    queries = tuple(_query(Table(f"query[{n}]", values, folder, QUERY_KEYS)) for n, values in enumerate(listed))
    name, uses = Counter(query.name for query in queries).most_common(1)[0]
    if uses > 1:
        raise ConfigError(f"Two queries are named {excerpt(name)}. Give each its own name.")
    if (cells := sum(query.declared_cells for query in queries)) > MAX_CELLS:
        raise ConfigError(
            f"The declared keys make {cells:,} cells a window, over the limit of {MAX_CELLS:,}. "
            "Declare fewer, or leave them out and set privacy.delta."
        )
    if len({locate(reference) for query in queries for reference in (*query.by, *query.where)}) > MAX_FIELDS:
        raise ConfigError(f"The queries refer to more than {MAX_FIELDS} fields. Split them over two configurations.")
    return queries


def _query(table: Table) -> Query:
    metric: Metric = table.choice("metric", get_args(Metric), "count")
    by = table.texts("by") if "by" in table else ()
    keys, where = table.flattened("keys"), table.flattened("where")
    for reference in (*by, *where.values):
        _check_reference(table, reference)
    if len(set(by)) < len(by):
        raise table.wrong("by", "a list of distinct fields")
    for reference in keys.values:
        if reference not in by:
            hint = suggestion(reference, by) if by else "Add it there."
            raise ConfigError(f"{table.label('keys')} lists {excerpt(reference)}, which is not in `by`. {hint}")
    for values in (keys, where):
        for reference in values.values:
            if not values.texts(reference):
                raise values.wrong(reference, "at least one value")
    low, cap = _value_range(table) if metric == "value" else (Fraction(0), Fraction(0))
    return Query(
        name=table.text("name"),
        metric=metric,
        by=by,
        # A key listed twice would be released twice, with two draws of noise.
        keys={reference: tuple(dict.fromkeys(keys.texts(reference))) for reference in keys.values},
        where={reference: where.texts(reference) for reference in where.values},
        share=table.number("share", 1e-9, 1e9, default=1),
        value_min=low,
        value_cap=cap,
    )


def _check_reference(table: Table, reference: str) -> None:
    kind, _, name = reference.partition(".")
    if reference not in SHORT_FIELDS and (kind not in KINDS or not name or name == "*" or name.startswith("^")):
        field = name or kind
        known = [*SHORT_FIELDS, *(f"{kind}.{field}" for kind in KINDS)]
        raise ConfigError(
            f"{table.name} refers to {excerpt(reference)}. A field is publisher_id, advertiser_id, "
            f"impression.<field> or conversion.<field>. {suggestion(reference, known)}"
        )


def _value_range(table: Table) -> tuple[Fraction, Fraction]:
    cap = table.number("value_cap", -MAX_VALUE_CAP, MAX_VALUE_CAP)
    low = table.number("value_min", -MAX_VALUE_CAP, MAX_VALUE_CAP, default=0)
    if cap - low < Fraction(1, 10_000):
        raise table.wrong("value_cap", f"at least 0.0001 above value_min, {float(low):g}")
    return low, cap
