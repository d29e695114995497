"""Matches the columns of two files of one kind, where an export has given a field another name."""

from collections.abc import Iterator
from dataclasses import replace

from stream_attr.core.columns import Kind
from stream_attr.drafting import names
from stream_attr.drafting.sampling import Sample
from stream_attr.drafting.times import time_columns


def under_names_of(model: Sample, sample: Sample, kind: Kind) -> Sample | None:
    """The sample with its fields' columns named as the model's are. None if no one mapping can read both."""
    renamed: dict[str, str] = {}
    for place, (theirs, own) in enumerate(zip(_choices(model, kind), _choices(sample, kind), strict=True)):
        if place < 2 and not (theirs and own):
            return None
        if theirs and not names.spelled(sample.columns, theirs[:1]):
            new = [name for name in own if name not in renamed and not names.spelled(model.columns, [name])]
            renamed |= dict.fromkeys(new[:1], theirs[0]) if theirs[0] not in renamed.values() else {}
    if sample.settings != model.settings:
        return None
    return replace(
        sample,
        columns={renamed.get(name, name): column for name, column in sample.columns.items()},
        other_names={theirs: (own,) for own, theirs in renamed.items()},
    )


def _choices(sample: Sample, kind: Kind) -> Iterator[list[str]]:
    """The columns that could hold each field, best first. The time and the user come before the others."""
    filled = {name: column for name, column in sample.columns.items() if column.null_count() < len(column)}
    yield time_columns(filled, kind)
    yield names.called(filled, names.PERSONS + names.VISITS)
    yield names.called(filled, names.ADVERTISERS)
    yield names.called(filled, names.IDS[kind])
    if kind == "impression":
        yield names.called(filled, names.PUBLISHERS)
    else:
        # Cents cannot stand in for whole amounts.
        amounts = [*names.called(filled, names.VALUES), *filter(names.is_amount, filled)]
        yield [name for name in amounts if not {"cents", "micros"} & {*names.words(name)}]
