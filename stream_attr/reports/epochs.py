"""Which sums count distinct people. A person is counted anew in each epoch, and under each key."""

from collections.abc import Sequence

import polars as pl

from stream_attr.ledger.terms import Terms
from stream_attr.release.metrics import metric_named
from stream_attr.reports.released import Released

# A query's name, and the words that follow "a sum of" and that name.
Notes = set[tuple[str, str]]


def epoch_starts(released: Released, rows: pl.DataFrame, instants: pl.Series) -> pl.Series:
    """For an instant in each row's window, the start of its epoch under the row's own plan."""
    asked = pl.DataFrame({"release": rows["release"], "instant": instants})
    plans: dict[int, tuple[Terms, list[int]]] = {}
    for number in asked["release"].unique():
        plans.setdefault(id(released.terms[number]), (released.terms[number], []))[1].append(number)
    found = [asked.clear().with_columns(epoch="instant")]
    for terms, numbers in plans.values():
        own = asked.filter(pl.col("release").is_in(numbers)).unique()
        period, times = terms.config and terms.config.period, own["instant"].to_numpy()
        starts = period.epoch_starts(period.epoch_numbers(times)) if period else times * 0
        found.append(own.with_columns(epoch=pl.Series(starts, dtype=pl.Int64)))
    return asked.join(pl.concat(found), on=["release", "instant"], maintain_order="left")["epoch"]


def mark_repeats(
    released: Released, rows: pl.DataFrame, sums: pl.DataFrame, group: Sequence[str], notes: Notes
) -> pl.DataFrame:
    """The sums of each `group` of the rows, with `not_distinct`. The reasons are added to `notes`."""
    people = [number for number, each in enumerate(released.measures) if not metric_named(each.metric).adds_up]
    rows = rows.filter(pl.col("measure").is_in(people))
    if rows.is_empty():
        return sums.with_columns(not_distinct=False)
    rows = rows.with_columns(
        first=epoch_starts(released, rows, rows["window_start"]),
        last=epoch_starts(released, rows, rows["window_end"] - 1),
    )
    several = (pl.col("windows") > 1).any() if "windows" in rows else pl.lit(False)
    crossed = rows.group_by(group).agg(
        keys=pl.col("key").n_unique() > 1,
        windows=(pl.col("window_start").n_unique() > 1) | several,
        epochs=pl.col("first").min() != pl.col("last").max(),
    )
    kinds = crossed.filter(pl.any_horizontal("keys", "windows", "epochs")).select(
        "measure", "keys", "windows", "epochs"
    )
    kinds, unsound = kinds.unique(), []
    for number, keys, windows, epochs in kinds.iter_rows():
        measure = released.measures[number]
        note = metric_named(measure.metric).sum_note(keys=keys, windows=windows, epochs=epochs)
        unsound.append(note is not None)
        if note:
            notes.add((measure.query, note))
    marked = crossed.join(kinds.filter(pl.Series(unsound, dtype=pl.Boolean)), on=kinds.columns, how="semi")
    found = sums.join(marked.select(*group, not_distinct=True), on=group, how="left", maintain_order="left")
    return found.with_columns(pl.col("not_distinct").fill_null(False))
