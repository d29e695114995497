"""Basis rows: the noisy cells from which a metric works out its rows, where those are not the cells themselves.

A release stores them beside the rows, under a name of their own. An estimate over several windows or keys starts from
them again. Their keys have the query's `by`, and then the field PART among others.
"""

import polars as pl

PART = "part"
BASIS_PREFIX = "(basis) "
# A query may have such a name too, but none of its fields is called PART.
IS_BASIS = pl.col("query").str.starts_with(BASIS_PREFIX) & pl.col("key").str.contains(f'"{PART}": "', literal=True)


def basis_name(query: str) -> str:
    return BASIS_PREFIX + query


def as_basis(cells: pl.DataFrame) -> pl.DataFrame:
    return cells.with_columns(query=BASIS_PREFIX + pl.col("query"))


def basis_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """Those among stored rows, under the names of their queries."""
    return rows.filter(IS_BASIS).with_columns(pl.col("query").str.strip_prefix(BASIS_PREFIX))
