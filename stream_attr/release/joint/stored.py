"""Joint plans as JSON. A release keeps its plans, because the noise in a sum of its rows depends on them."""

import json
from collections.abc import Mapping, Sequence
from fractions import Fraction
from hashlib import sha256
from typing import Any

from stream_attr.errors import LedgerError
from stream_attr.release.joint.group import Group
from stream_attr.release.joint.plan import JointPlan
from stream_attr.release.keys import KeyTable
from stream_attr.release.metrics import metric_named
from stream_attr.release.query import Query

PLAN_FORMAT = 1


def encode_plans(plans: Sequence[JointPlan]) -> dict[str, Any]:
    queries = [member.query for plan in plans for member in plan.group.members]
    # A count and a value often list the same keys.
    listings = list(dict.fromkeys(query.key_table.columns for query in queries if query.key_table))
    content = {
        "listings": [[list(column) for column in listing] for listing in listings],
        "plans": [
            {
                "queries": [_encode_query(member.query, listings) for member in plan.group.members],
                "paired": plan.paired,
                "parts": [str(part) for part in plan.parts],
                "epsilon": str(plan.epsilon),
                "moved": plan.moved,
            }
            for plan in plans
        ],
    }
    return {"format": PLAN_FORMAT, "id": sha256(json.dumps(content).encode()).hexdigest()[:32], **content}


def _encode_query(query: Query, listings: Sequence[object]) -> dict[str, Any]:
    table = query.key_table
    return {
        "name": query.name,
        "metric": query.metric.name,
        "by": list(query.by),
        "keys": {reference: list(values) for reference, values in query.keys.items()},
        "buckets": {reference: list(edges) for reference, edges in query.buckets.items()},
        "limits": [str(query.value_min), str(query.value_cap)],
        "table": table
        and {
            "fields": list(table.fields),
            "listing": listings.index(table.columns),
            "caps": [str(cap) for cap in table.caps],
            "cap_numbers": list(table.cap_numbers),
        },
    }


def decode_plans(stored: Mapping[str, Any]) -> list[JointPlan]:
    """The queries of these plans have only what the noise depends on. They have no filters or shares."""
    if stored["format"] != PLAN_FORMAT:
        raise LedgerError(f"A joint plan has format {stored['format']}, from a newer stream-attr. Upgrade this one.")
    return [
        JointPlan(
            Group.of(dict(enumerate(_decode_query(query, stored["listings"]) for query in plan["queries"]))),
            plan["paired"],
            [Fraction(part) for part in plan["parts"]],
            Fraction(plan["epsilon"]),
            plan["moved"],
        )
        for plan in stored["plans"]
    ]


def _decode_query(stored: Mapping[str, Any], listings: Sequence[Any]) -> Query:
    table = stored["table"]
    return Query(
        name=stored["name"],
        metric=metric_named(stored["metric"])(),
        by=tuple(stored["by"]),
        keys={reference: tuple(values) for reference, values in stored["keys"].items()},
        buckets={reference: tuple(edges) for reference, edges in stored["buckets"].items()},
        value_min=Fraction(stored["limits"][0]),
        value_cap=Fraction(stored["limits"][1]),
        key_table=table
        and KeyTable(
            tuple(table["fields"]),
            tuple(map(tuple, listings[table["listing"]])),
            tuple(map(Fraction, table["caps"])),
            tuple(table["cap_numbers"]),
        ),
    )
