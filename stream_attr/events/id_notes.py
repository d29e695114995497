"""Tells the operator about placeholders, line items, ids that were taken for numbers, and ids that are too common."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import polars as pl

from stream_attr.core.columns import KINDS, REQUIRED, Kind
from stream_attr.errors import as_setting, excerpt
from stream_attr.events.fields import BUDGET_FIELDS, ID_FIELDS
from stream_attr.events.values.digits import PADDED, RESPELLED, WITH_EXPONENT, plain_digits

_SAMPLE_ROWS = 8192
# An id stands out if it has this share of the rows, this many in the sample, and this many times those of a rival.
_SHARE, _FEWEST, _LEAD, _RIVAL_RANK = 0.01, 10, 8, 5
# These may be somebody's id, so they are not read as missing, but they need less to stand out.
_DOUBTFUL = re.compile(r"(?i)[0.:\-]+|-1(\.0)?|-?9{3,}|[f\-]{12,}|na|guest|test|default|false|true|empty|missing|\?+")


@dataclass
class IdNotes:
    """Every row draws a random rank, and a sample is the rows of lowest rank, so two samples merge into a fair one."""

    anonymous: Counter[Kind] = field(default_factory=Counter)
    line_items: int = 0
    hidden_values: int = 0
    # BUDGET_FIELDS and `rank`.
    samples: dict[Kind, pl.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(cls, kind: Kind, events: pl.DataFrame) -> Self:
        # Seeded by the batch, so that the same logs give the same notes.
        random = np.random.default_rng([events.height, *events["timestamp"][:1].to_numpy().view(np.uint64)])
        count = min(events.height, _SAMPLE_ROWS)
        # The lowest of so many exponential ranks, without drawing them all.
        ranks = np.cumsum(random.exponential(size=count) / (events.height - np.arange(count)))
        rows = pl.Series(random.choice(events.height, count, replace=False))
        # Adding "" copies the text, which would otherwise pin the whole batch's.
        ids = (events[name].gather(rows) + "" for name in BUDGET_FIELDS if name in REQUIRED[kind] or name == "id")
        sample = pl.DataFrame([*ids, pl.Series("rank", ranks)])
        if kind == "impression":
            return cls(samples={kind: sample})
        return cls(Counter(), _count_line_items(events), _count_hidden_values(events), {kind: sample})

    def merge(self, other: Self) -> None:
        self.anonymous.update(other.anonymous)
        self.line_items += other.line_items
        self.hidden_values += other.hidden_values
        for kind, sample in other.samples.items():
            both = pl.concat([self.samples.get(kind, sample.clear()), sample], rechunk=True)
            self.samples[kind] = both[np.argsort(both["rank"].to_numpy(), kind="stable")[:_SAMPLE_ROWS]]

    def notes(self) -> Iterator[str]:
        if self.line_items:
            yield (
                f"{self.line_items:,} conversions have no id and no value, and follow one of the same user and "
                "instant. If they are an order's line items, each now counts as an order: in "
                "input.conversions.columns, take `id` from a column that names the order on every row."
            )
        if self.hidden_values:
            yield (
                f"{self.hidden_values:,} conversions lose their value to an earlier row with the same id and "
                'none. To leave blank rows out, set value = { exclude = [""] } under [input.conversions.clean].'
            )
        for kind in KINDS:
            sample = self.samples.get(kind)
            if left_out := self.anonymous[kind]:
                yield (
                    f"{left_out:,} {kind} rows were ignored, since their user_id is a placeholder, such as 'null' or "
                    f'an all-zero UUID. To try another column, set user_id = {{ fallback = "COLUMN" }} under '
                    f"[input.{kind}s.clean]."
                )
            if sample is None:
                continue
            yield from self._taken_for_numbers(kind, sample)
            for name in ID_FIELDS:
                for value, count in _standing_out(Counter(sample[name].drop_nulls().to_list()), len(sample)):
                    whole, step = ("one user", "exclude") if name == "user_id" else ("copies", "missing")
                    yield (
                        f"About {count / len(sample):.0%} of the {kind}s have the {name} {excerpt(value)}, and count "
                        f"as {whole}. If it is a placeholder, set {name} = {{ {step} = [{as_setting(value)}] }} under "
                        "[input.clean]."
                    )

    def _taken_for_numbers(self, kind: Kind, sample: pl.DataFrame) -> Iterator[str]:
        for name in (name for name in BUDGET_FIELDS if name in sample):
            ids = sample[name].filter(sample[name].str.contains(f"{RESPELLED}|{WITH_EXPONENT}|{PADDED}"))
            if ids.is_empty():
                continue
            step = f"{name} = {{ digits = true }} under [input.clean]"
            shortened = ids.filter(ids.str.contains(WITH_EXPONENT))
            if len(lost := shortened.filter(plain_digits(shortened).is_null())):
                yield (
                    f"Some {kind}s have a {name} such as {excerpt(lost[0])}, which a spreadsheet has shortened, so "
                    f"different ids have become one. Export the column again as text. {step} reads these as empty."
                )
            elif len(odd := ids.filter(ids.str.contains(f"{RESPELLED}|{WITH_EXPONENT}"))):
                yield (
                    f"Some {kind}s have a {name} such as {excerpt(odd[0])}, as pandas and spreadsheets write it. "
                    f"It does not match {excerpt(plain_digits(odd)[0])}. Set {step}; a running job needs a new name."
                )
            padded = ids.filter(ids.str.contains(PADDED))
            others = [each[name] for each in self.samples.values() if name in each and name != "id"]
            if others and len(twins := padded.filter(plain_digits(padded).is_in(pl.concat(others).implode()))):
                yield (
                    f"The {name} {excerpt(twins[0])} also comes without its leading zeros, which pandas and "
                    f"spreadsheets drop. If both are one, set {step}; a running job needs a new name."
                )


def _count_line_items(conversions: pl.DataFrame) -> int:
    """Of runs of rows with one user and instant, the blank rows of those whose first row has a value."""
    times, values = conversions["timestamp"].to_numpy(), conversions["value"].to_numpy()
    rows = np.flatnonzero((times[1:] == times[:-1]) & (values[1:] == 0)) + 1
    if not len(rows) or not conversions["id"].has_nulls():
        return 0
    users = conversions["user_id"]
    rows = rows[((users.gather(rows) == users.gather(rows - 1)) & conversions["id"].gather(rows).is_null()).to_numpy()]
    firsts = np.maximum.accumulate(np.where(np.diff(rows, prepend=-1) > 1, rows - 1, 0))
    return int(np.count_nonzero(values[firsts]))


def _count_hidden_values(conversions: pl.DataFrame) -> int:
    """Neighbouring rows with one id, of which the earlier, which is the one that counts, has no value."""
    times, is_blank = conversions["timestamp"].to_numpy(), conversions["value"].to_numpy() == 0
    is_earlier = np.where(is_blank[1:], times[1:] < times[:-1], times[:-1] < times[1:])
    rows = np.flatnonzero((is_blank[1:] != is_blank[:-1]) & is_earlier)
    return int((conversions["id"].gather(rows) == conversions["id"].gather(rows + 1)).sum())


def _standing_out(counts: Counter[str | None], rows: int) -> Iterator[tuple[str, int]]:
    ranked = [(str(value), count) for value, count in counts.most_common(_RIVAL_RANK + 1)]
    rival = ranked[-1][1] if len(ranked) > 1 else 0
    for value, count in ranked[:_RIVAL_RANK]:
        doubtful = _DOUBTFUL.fullmatch(value) and count >= max(2, 2 * rival)
        if count >= rows * _SHARE and (doubtful or count >= max(_FEWEST, _LEAD * rival)):
            yield value, count
