"""The lift studies of a page. A study has one result for each epoch and key, and that is worked out here."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from stream_attr.release.estimates.lift import ARM, ARMS, EMPTY_ARM, TOO_SMALL
from stream_attr.release.metrics.lift import OUTCOME, TOTAL, USERS
from stream_attr.reports.facts import Facts
from stream_attr.reports.keys import field_values, without_fields
from stream_attr.reports.page_periods import span_as_json
from stream_attr.reports.released import Measure, Released
from stream_attr.reports.studies import ADDED, RELATIVE, RETURN, study_rows
from stream_attr.reports.sums import TIME_SUMS, add_up, as_rows, by_key, by_time

_ROW = ["owner", "measure", "window_start", "window_end", "key"]
_ESTIMATES = {"added": ADDED, "relative": RELATIVE, "returned": RETURN}
_ARMS = [f"{arm}_{total}" for arm in ARMS for total in (USERS, OUTCOME)]


class PageStudies:
    def __init__(self, hidden: Sequence[str], facts: Facts | None) -> None:
        # Facts without a date are about all the time that is shown, which no one piece knows.
        self._hidden, self._facts = set(hidden) - set(TIME_SUMS), facts if facts and facts.dated else None
        self._results: dict[str, dict[Measure, list[pl.DataFrame]]] = {}

    def add(self, piece: Released) -> None:
        results = study_rows(piece, self._hidden, self._facts, set())
        if results.is_empty():
            return
        # The interval of so small a study is not to be trusted.
        trusted = pl.when(~pl.col("verdict").is_in([TOO_SMALL, EMPTY_ARM]))
        results = results.select(
            *_ROW, "verdict", "imbalanced", **{name: trusted.then(_figure(own)) for name, own in _ESTIMATES.items()}
        )
        rows = piece.rows.filter(pl.col("measure").is_in(results["measure"].unique().to_list()))
        sums = as_rows(add_up(piece, by_key(by_time(rows, None, piece.zone), self._hidden)))
        names = field_values(sums, ARM) + "_" + field_values(sums, TOTAL)
        sums = sums.with_columns(key=without_fields(sums["key"], [ARM, TOTAL]))
        for name in _ARMS:
            arm = sums.filter(names == name).select(*_ROW, _figure(ADDED).alias(name))
            results = results.join(arm, on=_ROW, how="left", maintain_order="left")
        for (owner, number), own in results.partition_by("owner", "measure", as_dict=True).items():
            self._results.setdefault(str(owner), {}).setdefault(piece.measures[number], []).append(own)

    def measures(self, owner: str) -> list[Measure]:
        return list(self._results.get(owner, ()))

    def as_json(self, owner: str, measure: Measure, whole: Released, room: int) -> dict[str, Any]:
        """The latest epoch, and as many before it as fit in `room` bytes."""
        kept: list[dict[str, Any]] = []
        for epoch in self._epochs(owner, measure, whole):
            if (room := room - len(json.dumps(epoch))) < 0 and kept:
                return {"epochs": kept, "lacksOlder": True}
            kept.append(epoch)
        return {"epochs": kept, "lacksOlder": False}

    def _epochs(self, owner: str, measure: Measure, whole: Released) -> Iterator[dict[str, Any]]:
        results = pl.concat(self._results[owner][measure]).sort("window_start", descending=True, maintain_order=True)
        for own in results.partition_by("window_start", "window_end"):
            starts, ends = own["window_start"][:1], own["window_end"][:1]
            rows = own.select("key", "verdict", "imbalanced", *_ESTIMATES, *_ARMS).iter_rows()
            yield span_as_json(starts[0], ends[0], whole.zone) | {
                "incomplete": whole.incomplete(starts, ends)[0],
                "rows": [[json.loads(key), *rest] for key, *rest in rows],
            }


def _figure(names: Sequence[str]) -> pl.Expr:
    return pl.when(pl.col(names[0]).is_not_null()).then(pl.concat_list(pl.col(names).round(6)))
