"""Tables from a Polars scan, whose columns have types: Parquet files and frames in memory."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.errors import InputError, excerpt
from stream_attr.events.formats.column_types import (
    INSTANT,
    VARIANT,
    Declared,
    Spelling,
    count_leaves,
    refused_type,
    retyped,
)
from stream_attr.events.formats.format import Piece, Wanted
from stream_attr.events.formats.header import locate_columns
from stream_attr.events.formats.json.embedded import select_columns
from stream_attr.events.formats.typed_paths import Found, PathFinder
from stream_attr.events.table import Table, as_text, loose

ROWS_PER_TABLE = 250_000
# One for each leaf of a schema, or none at all.
Declarations = Sequence[Declared | None]


@contextmanager
def noticing_damage() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"It cannot be read as Parquet ({str(error)[:200]}). Copy or export it again.") from None


class _Column(NamedTuple):
    values: pl.Expr
    dtype: Any
    declared: Declarations


class Projection:
    """The columns of a schema that a request needs."""

    def __init__(self, schema: Mapping[str, pl.DataType], wanted: Wanted, declared: Declarations = ()) -> None:
        self._wanted, self._request = wanted, wanted.request
        shares = _shares(list(schema.values()), declared)
        self._top = {name: _Column(pl.nth(n), schema[name], shares[n]) for n, name in enumerate(schema)}
        leaves = dict(leaf for name, column in self._top.items() for leaf in _leaves(name, column))
        spellings = {loose(name): name for name in leaves} if wanted.table_columns else {}
        for name, is_instant in wanted.table_columns:
            if loose(name) not in spellings:
                leaves[name] = _Column(pl.repeat(None, pl.len(), dtype=pl.String), pl.String, ())
            elif is_instant and (leaf := leaves[spellings[loose(name)]]).dtype == pl.Datetime:
                leaves[spellings[loose(name)]] = leaf._replace(declared=[Declared(INSTANT)])
        # Those of structs are under dotted names.
        self.header, self._leaves = list(leaves), leaves
        self._check_structs()
        self._locations = locate_columns(self.header, self._request) if leaves else {}
        positions = sorted({location.position for location in self._locations.values()})
        self._chosen = {position: leaves[self.header[position]] for position in positions}
        self.columns = [column.values.alias(str(position)) for position, column in self._chosen.items()]

    def _insists_on(self, name: str) -> bool:
        """A column that merely has a field's name is no mistake if the settings reach into it for other fields."""
        request = self._request
        is_carrier = any(loose(other).startswith(f"{loose(name)}.") for other in request.names)
        return name in request.required or (bool(request.required) and not is_carrier)

    def _check_structs(self) -> None:
        structs = {loose(name): name for name, column in self._top.items() if isinstance(column.dtype, pl.Struct)}
        for name in self._request.names if structs else ():
            is_leaf = any(loose(name) == loose(leaf) for leaf in self.header)
            if (struct := structs.get(loose(name))) and not is_leaf and self._insists_on(name):
                raise _no_single_value(name, struct, self._top[struct].dtype)

    def table(self, frame: pl.DataFrame, whole: Callable[[], pl.LazyFrame]) -> Table:
        """`frame` has the selected columns, and `whole` gives all columns of the same rows."""

        def originals(rows: Ints) -> list[tuple[int, bytes]]:
            with noticing_damage():
                return (
                    list(zip(rows.tolist(), self._json_rows(whole().collect()[rows]), strict=True)) if len(rows) else []
                )

        def glance(name: str, rows: Ints) -> list[str | None]:
            if (leaf := self._leaves.get(name)) is None or leaf.dtype not in (pl.String, pl.Categorical, pl.Enum):
                return [None] * len(rows)
            with noticing_damage():
                return whole().select(leaf.values).collect().to_series().gather(rows).cast(pl.String).to_list()

        finder, columns, found, former = PathFinder(), frame.to_dict(), {}, {}
        for name, (position, path) in self._locations.items():
            written, declared = columns[str(position)], self._chosen[position].declared
            comma = name in self._request.comma_decimals
            column = retyped(written, declared, Spelling(decimal_comma=comma))
            # All that lies in a variant is refused with it.
            value = finder.follow(column, None if _is_variant(declared) else path, comma)
            refused = VARIANT if _is_variant(declared) else value and refused_type(value[0].dtype)
            if value and not refused:
                found[name] = before = value
                if column is not written:
                    before = (
                        finder.follow(retyped(written, declared, Spelling(True, True, comma)), path, comma) or value
                    )
                if (misread := _as_misread(value, before, comma)) is not None:
                    former[name] = misread
            elif refused and self._insists_on(name):
                raise InputError(
                    f"{excerpt(name)} has the type {excerpt(refused)}, which is no id, time or amount. Export it as "
                    "text or as a number, or name another column in `columns`."
                )
            elif name in self._request.required or (path is None and self._insists_on(name)):
                raise _no_single_value(name, self.header[position], written.dtype)
        table = Table({}, frame.height, originals, frame.height, former=former, glance=glance)
        return select_columns(table, found, self._request)

    def _json_rows(self, frame: pl.DataFrame) -> list[bytes]:
        """Rows as JSON that reads back the same, NaN included."""
        spelling = Spelling(former_ids=self._wanted.former_ids)
        plain = (pl.Float32, pl.Binary, pl.Datetime, pl.Date, *(() if spelling.former_ids else (pl.Decimal,)))
        columns = (retyped(column, self._top[column.name].declared, spelling) for column in frame.get_columns())
        frame = pl.DataFrame(as_text(column) if column.dtype in plain else column for column in columns)
        spell = str if spelling.former_ids else _spelled
        return [json.dumps(row, default=spell, ensure_ascii=False).encode() for row in frame.iter_rows(named=True)]


def _spelled(value: object) -> str:
    return as_text(pl.Series([value]))[0] if isinstance(value, Decimal | bytes) else str(value)


def _as_misread(value: Found, before: Found, decimal_comma: bool) -> pl.Series | None:
    """The column as version 0.2 gave it, if that differs. It kept a decimal's zeros and cut a time of day short."""
    column, path = before
    if path is not None:
        return None
    if column.dtype == pl.Time or (isinstance(column.dtype, pl.Decimal) and column.dtype.scale and not decimal_comma):
        return column.cast(pl.String)
    return None if column.dtype == value[0].dtype else column


def _no_single_value(name: str, column: str, dtype: object) -> InputError:
    return InputError(
        f"{excerpt(name)} is no single value: the column {excerpt(column)} is a {excerpt(dtype)}. A path goes into a "
        "list by position, as in items.0.price, or by key. Name one in `columns`, or give a value in `constants`."
    )


def _is_variant(declared: Declarations) -> bool:
    return bool(declared) and all(each == Declared(VARIANT) for each in declared)


def _shares(dtypes: Sequence[object], declared: Declarations) -> list[Declarations]:
    if not any(declared):
        return [()] * len(dtypes)
    edges = list(accumulate(map(count_leaves, dtypes), initial=0))
    if edges[-1] != len(declared):
        raise InputError("Its nested columns are laid out in a way that is not known. Export it without them.")
    return [declared[start:end] for start, end in pairwise(edges)]


def _leaves(name: str, column: _Column) -> Iterator[tuple[str, _Column]]:
    if isinstance(column.dtype, pl.Struct) and not _is_variant(column.declared):
        fields = column.dtype.fields
        for n, declared in enumerate(_shares([field.dtype for field in fields], column.declared)):
            yield from _leaves(f"{name}.{fields[n].name}", _Column(column.values.struct[n], fields[n].dtype, declared))
    elif not isinstance(column.dtype, pl.Object):
        yield name, column


def scan_pieces(scan: pl.LazyFrame, wanted: Wanted, declared: Declarations = ()) -> Iterator[Piece]:
    """Cuts the scan into slices, since Polars' own batches would read far ahead of their use."""

    def table(offset: int) -> Table:
        with noticing_damage():
            frame = scan.slice(offset, ROWS_PER_TABLE).select(selection.columns).collect()
            return selection.table(frame, lambda: scan.slice(offset, frame.height))

    with noticing_damage():
        selection = Projection(scan.collect_schema(), wanted, declared)
        count = scan.select(pl.len()).collect().item() if selection.header else 0
    for offset in range(0, count, ROWS_PER_TABLE):
        yield Piece(partial(table, offset), min((offset + ROWS_PER_TABLE) / count, 1), header=selection.header)
