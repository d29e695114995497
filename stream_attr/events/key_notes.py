"""Tells the operator about values that miss the declared keys. It changes nothing."""

from collections.abc import Iterator, Sequence

import polars as pl

from stream_attr.config.model import Config
from stream_attr.core.columns import Kind
from stream_attr.errors import excerpt
from stream_attr.release.query import ANY_VALUE, Query, locate

_ROWS_OF_A_BATCH, _NAMED = 1000, 3
# A kind of event, one of its fields, and a value.
Miss = tuple[Kind, str, str]


class DeclaredKeys:
    def __init__(self, config: Config) -> None:
        self._declared: dict[tuple[Kind, str], set[str]] = {}
        for query in config.queries:
            for reference, keys in _listed(query).items():
                self._declared.setdefault(locate(reference), set()).update(keys)
        self._folded = {field: {key.lower() for key in keys} for field, keys in self._declared.items()}

    def missed_by_case(self, kind: Kind, events: pl.DataFrame) -> set[Miss]:
        """Looks at some rows only."""
        return {
            (kind, name, value)
            for (owner, name), declared in self._declared.items()
            if owner == kind and events.schema.get(name) == pl.String
            for value in events[name].gather_every(events.height // _ROWS_OF_A_BATCH + 1).drop_nulls().unique()
            if value not in declared and value.lower() in self._folded[kind, name]
        }

    def notes(self, misses: set[Miss]) -> Iterator[str]:
        for (kind, name), keys in self._declared.items():
            case = "upper" if all(key == key.upper() for key in keys) else "lower"
            rewrite = "" if case == "upper" or keys == self._folded[kind, name] else ", and the keys in lower case"
            if missed := sorted(miss[2] for miss in misses if miss[:2] == (kind, name)):
                yield (
                    f"The {name} {', '.join(map(excerpt, missed[:_NAMED]))} of some {kind}s is a declared "
                    f'key in another letter case. To count those, write {name} = {{ case = "{case}" }} under '
                    f"[input.clean]{rewrite}."
                )


def undeclared_advertisers(config: Config, converted: set[str]) -> Iterator[str]:
    """Under a joint plan such an advertiser's credit goes to "the rest", so nothing else would show the slip."""
    queries: dict[tuple[str, ...], list[str]] = {}
    for query in config.queries:
        filters = [values for name, values in query.where.items() if locate(name)[1] == "advertiser_id"]
        wanted = converted.intersection(*(values for values in filters if ANY_VALUE not in values))
        for reference, keys in _listed(query).items():
            if locate(reference)[1] == "advertiser_id" and (missing := wanted.difference(keys)):
                queries.setdefault(tuple(sorted(missing)), []).append(query.name)
    for ids, names in queries.items():
        more = f" and {len(ids) - _NAMED:,} more" * (len(ids) > _NAMED)
        yield (
            f"The keys of {', '.join(map(excerpt, names))} lack the advertiser {', '.join(map(excerpt, ids[:_NAMED]))}"
            f"{more}, whose conversions therefore get no rows of their own there. Add each advertiser to the keys."
        )


def _listed(query: Query) -> dict[str, Sequence[str]]:
    table = zip(query.key_table.fields, query.key_table.columns, strict=True) if query.key_table else ()
    return {**query.keys, **dict(table)}
