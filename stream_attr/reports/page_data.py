"""The figures of a page, as JSON for the scripts in page_assets.

A *series* is a query, one level of reach, the steps of a chain, a ratio, or the estimate of a query without the limits.
For its total and for each key it has some amounts, such as `value` and `variance`, in each of the page's periods. Every
amount adds up over time. Every choice and every numbering is made within one owner's rows, so that a page is the same
whoever else is in the ledger.
"""

import json
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats, Ints
from stream_attr.core.calendar import SECOND
from stream_attr.release.metrics import metric_named
from stream_attr.reports.basis import whole_key
from stream_attr.reports.dates import span_text, window_word
from stream_attr.reports.facts import Facts
from stream_attr.reports.keys import same_field
from stream_attr.reports.page_cells import BEND, CELL, NORMAL, SLOPE, Cells
from stream_attr.reports.page_periods import Periods, local_date, periods_of
from stream_attr.reports.page_series import Series, SettingsHistory
from stream_attr.reports.page_spool import CellSpool
from stream_attr.reports.page_studies import PageStudies
from stream_attr.reports.released import Released
from stream_attr.reports.rollup import KEYS
from stream_attr.reports.sums import NO_KEY, time_sum

_PIECE_ROWS = 300_000
# The first guess at what fits counts a cell for each line and period.
_BYTES_FOR_A_CELL = 5
_SHARE_FOR_STUDIES = 1 / 3
_FEWEST_PERIODS, _MOST_PERIODS = 12, 5000
# A page with more cells than this keeps two decimals, and more only where the noise is small enough for them to matter.
_MOST_UNROUNDED_CELLS = 200_000
# Amounts that follow from the plan, and so seldom change from one period to the next.
_NOISE = ("variance", "tails", "stretch", "divisor_variance", "divisor_tails", "covariance")
_STEADY = (*_NOISE, "covered", "lacks_rest", "lacks_keys", "refunds")


class Figures(NamedTuple):
    dates: str
    # What to tell the reader if older windows were summed.
    summed: str
    # Safe inside a script element.
    json: str


class PageData:
    def __init__(self, over: Sequence[str], fixed: Collection[str], facts: Facts | None, *, adjust_keys: bool) -> None:
        """`over` is what --sum-over takes. Like those fields, the `fixed` ones, which have one value, are not shown."""
        hidden = [*over, *fixed]
        self._hidden = set(map(same_field, hidden))
        self._finest, self._undated = time_sum(hidden), facts is not None and not facts.dated
        self._cells, self._settings = Cells(hidden, facts, adjust_keys=adjust_keys), SettingsHistory(over, fixed)
        self._studies = PageStudies(hidden, facts)
        self._spool = CellSpool[Series]()
        self._windows: dict[tuple[int, int], int] = {}
        self._owners: dict[str, int] = {}
        # By the number of a line.
        self._line_owners: list[int] = []
        self._line_keys: list[str] = []
        self._private: set[str] = set()
        # The windows of rows that are in no series. They are the periods of a page that has no others.
        self._other_windows: dict[str, set[int]] = {}
        # The owners who have only some of a chain's channels, or none by itself.
        self._unfitted: set[str] = set()

    def close(self) -> None:
        self._spool.close()

    def add(self, released: Released) -> None:
        if released.sources.is_empty() and released.thresholds.is_empty():
            return
        self._settings.add(released)
        self._private.update(released.sources.filter("private")["owner"].unique())
        self._studies.add(released)
        for piece in _pieces(self._adding_up(released)):
            spans = piece.rows.select("window_start", "window_end").unique()
            numbers = [self._windows.setdefault(span, len(self._windows)) for span in spans.iter_rows()]
            spans = spans.with_columns(window=pl.Series(numbers, dtype=pl.UInt32))
            for series, cells in self._cells.of(piece):
                self._keep(series, cells.join(spans, on=["window_start", "window_end"], maintain_order="left"))

    def _adding_up(self, released: Released) -> Released:
        """Without the studies, and with each chain's steps in place of its fits."""
        metrics = [metric_named(each.metric) for each in released.measures]
        derived = [number for number, metric in enumerate(metrics) if metric.is_study or metric.is_fitted]
        if not derived:
            return released
        others = released.sources.filter(pl.col("measure").is_in(derived))
        for owner, start, end in (
            others.select("owner", "window_start", "window_end").unique(maintain_order=True).rows()
        ):
            self._other_windows.setdefault(owner, set()).add(self._windows.setdefault((start, end), len(self._windows)))
        steps = released.basis.drop_nulls("channel")
        hidden = pl.col("channel").is_in(self._hidden) | (KEYS in self._hidden)
        whole = (pl.col("owner").eq_missing(pl.col("pool")) & ~hidden).all().over("measure")
        self._unfitted.update(steps.filter(~whole)["owner"].drop_nulls().unique())
        steps = steps.filter(whole).with_columns(key=whole_key("key")).select(released.rows.columns)
        return replace(released, rows=pl.concat([released.rows.filter(~pl.col("measure").is_in(derived)), steps]))

    def _keep(self, series: Series, cells: pl.DataFrame) -> None:
        if len(self._line_keys) < len(self._cells.lines):
            for owner, shown in list(self._cells.lines)[len(self._line_keys) :]:
                self._line_owners.append(self._owners.setdefault(owner, len(self._owners)))
                self._line_keys.append(shown)
        amounts = (
            pl.col(name).cast(pl.Float32 if name in _STEADY else pl.Float64).fill_null(0)
            for name in cells.columns
            if name not in (*CELL, "window")
        )
        owners = np.array(self._line_owners)[cells["line"].to_numpy()]
        self._spool.write(series, owners, cells.select("line", "window", *amounts))

    def figures(self, owner: str, whole: Released, room: int) -> Figures:
        """Older windows are summed until the JSON fits in `room` bytes, or only a few periods are left."""
        number, lines = self._owners.get(owner, -1), {}
        used = np.zeros(len(self._windows), dtype=np.bool_)
        for series in self._spool.names(number):
            has = np.zeros(len(self._line_keys), dtype=np.bool_)
            for records in self._spool.read(number, series):
                has[records["line"]], used[records["window"]] = True, True
            lines[series] = np.flatnonzero(has)
        spans = np.array(list(self._windows), dtype=np.int64)
        windows = np.flatnonzero(used) if lines else np.array([*self._other_windows[owner]])
        windows = windows[np.lexsort(spans[windows].T[::-1])]
        measures = self._studies.measures(owner)
        studies = [
            self._settings.describe_study(owner, each, whole.narrowed)
            | self._studies.as_json(owner, each, whole, int(room * _SHARE_FOR_STUDIES) // len(measures))
            for each in measures
        ]
        most = min(room // _BYTES_FOR_A_CELL // max(sum(map(len, lines.values())), 1), _MOST_PERIODS)
        while True:
            periods = periods_of(
                spans[windows, 0], spans[windows, 1], max(most, _FEWEST_PERIODS), whole.zone, self._finest
            )
            text = self._json(owner, whole, lines, _Timeline(spans, windows, periods), studies)
            if (size := len(text.encode())) <= room or most <= _FEWEST_PERIODS:
                dates = span_text(int(periods.starts[0]), int(periods.ends.max()), whole.zone)
                return Figures(dates, _summed_text(periods, whole.zone), text)
            most = min(most - 1, int(len(periods.starts) * 0.9 * room / size))

    def _json(
        self,
        owner: str,
        whole: Released,
        lines: dict[Series, Ints],
        timeline: "_Timeline",
        studies: list[dict[str, Any]],
    ) -> str:
        periods = timeline.periods
        keyed = [
            line
            for line in sorted(set[int]().union(*(own.tolist() for own in lines.values())))
            if self._line_keys[line] != NO_KEY
        ]
        keys = {line: number for number, line in enumerate(keyed)}
        rounded = sum(map(len, lines.values())) * len(periods.starts) > _MOST_UNROUNDED_CELLS
        arrays, listed = _Arrays(periods.lengths / SECOND), []
        for series, about in self._settings.describe(owner, lines, whole.narrowed):
            # The total comes first.
            own = np.array(sorted(lines[series], key=lambda line: keys.get(line, -1)))
            amounts = self._added_up(owner, series, own, timeline)
            numbers = arrays.numbers(amounts, _decimals(amounts) if rounded else 6)
            listed.append(about | {"keys": [keys.get(line, -1) for line in own], "amounts": numbers})
        longest = int(np.diff(timeline.spans[timeline.windows]).max())
        plain = {
            "exact": owner not in self._private,
            "window": self._finest if self._finest in ("week", "month") else window_word(longest),
            "undatedFacts": self._undated,
            "factor": [NORMAL, SLOPE, BEND],
            "periods": periods.as_json(whole.zone),
            "incomplete": np.flatnonzero(whole.incomplete(pl.Series(periods.starts), pl.Series(periods.ends))).tolist(),
            **self._settings.budgets(owner),
            "series": listed,
            "studies": studies,
            "unfitted": owner in self._unfitted,
        }
        key_texts = ",".join(self._line_keys[line] for line in keyed)
        # Inside a script element only "<" can end the data, and JSON can spell it another way.
        words = f'{json.dumps(plain, separators=(",", ":"))[:-1]},"keys":[{key_texts}]'.replace("<", "\\u003c")
        return f'{words},"arrays":[{",".join(arrays.texts)}]}}'

    def _added_up(self, owner: str, series: Series, lines: Ints, timeline: "_Timeline") -> dict[str, Floats]:
        """Each amount with a row for each line and a column for each period."""
        periods, count = timeline.periods, len(timeline.periods.starts)
        row, column = np.zeros(len(self._line_keys), dtype=np.int64), np.zeros(len(timeline.spans), dtype=np.int64)
        row[lines], column[timeline.windows] = np.arange(len(lines)), periods.of_window
        seconds = np.diff(timeline.spans)[:, 0] / SECOND
        sums: dict[str, Floats] = {}
        for records in self._spool.read(self._owners[owner], series):
            places = row[records["line"]] * count + column[records["window"]]
            addends = {name: records[name].astype(np.float64) for name in (records.dtype.names or ())[2:]}
            addends["covered"] = seconds[records["window"]]
            for side in ("", "divisor_"):
                if f"{side}tails" in addends:
                    # Tails are a share of the squared variance, and add up only as an amount of it.
                    addends[f"{side}tails"] *= addends[f"{side}variance"] ** 2
            if self._undated and series.ratio and series.ratio.fact:
                # Each window has the whole amount, so the browser takes the mean over time.
                addends["divisor" if series.ratio.fact_divides else "value"] *= addends["covered"]
            for name, amounts in addends.items():
                if name not in sums:
                    sums[name] = np.zeros(len(lines) * count)
                np.add.at(sums[name], places, amounts)
        found = {name: amounts.reshape(len(lines), count) for name, amounts in sorted(sums.items())}
        if not (series.ratio or series.adjusted) and self._settings.thresholded(owner, series.measure):
            # A window in which no key passed the threshold was still measured.
            asked = _overlap(self._settings.asked.get(series.measure.query, ()), periods)
            found["covered"][0] = np.maximum(found["covered"][0], asked / SECOND)
        return found


class _Timeline(NamedTuple):
    # The start and the end of every window, by its number.
    spans: Ints
    # The numbers of one owner's windows, in the order of time.
    windows: Ints
    periods: Periods


def _pieces(released: Released) -> Iterator[Released]:
    if released.rows.height <= _PIECE_ROWS:
        yield from [released] if released.rows.height else ()
        return
    sizes = released.rows.group_by("window_start").len().sort("window_start")
    for part in sizes.with_columns(part=pl.col("len").cum_sum() // _PIECE_ROWS).partition_by("part"):
        within = pl.col("window_start").is_between(part["window_start"][0], part["window_start"][-1])
        yield replace(released, rows=released.rows.filter(within))


def _overlap(spans: Collection[tuple[int, int]], periods: Periods) -> Ints:
    shared = np.zeros_like(periods.lengths)
    for start, end in spans:
        shared += np.maximum(np.minimum(periods.ends, end) - np.maximum(periods.starts, start), 0)
    return np.minimum(shared, periods.lengths)


def _decimals(amounts: dict[str, Floats]) -> int:
    """Enough that rounding moves a figure by less than a hundredth of its noise."""
    variances = [each[each > 0] for name, each in amounts.items() if name.endswith("variance") and name != "covariance"]
    least = min((each.min() for each in variances if each.size), default=0.0)
    return int(np.clip(2 - np.floor(np.log10(least) / 2), 2, 6)) if least else 6


def _summed_text(periods: Periods, zone: str) -> str:
    if not periods.summed:
        return ""
    day = local_date(int(periods.starts[min(periods.summed, len(periods.starts) - 1)]), zone)
    return (
        f"To keep this page small, figures from before {day} are summed by {periods.grain}. "
        "A page for fewer dates or keys shows more detail."
    )


class _Arrays:
    """Arrays with a number for each period, as JSON. Many lines have the same noise, so each array is written once.

    An array is `{"decimals": d, "digits": [...]}`, or `{"runs": [count, rate, ...]}` with the amount for each second
    of a period, which stays the same over periods of different lengths.
    """

    def __init__(self, seconds: Floats) -> None:
        self._seconds = seconds
        self._numbers: dict[str, int] = {}

    @property
    def texts(self) -> Collection[str]:
        return self._numbers.keys()

    def numbers(self, amounts: dict[str, Floats], decimals: int) -> dict[str, list[int]]:
        """For each amount that is not all 0, the number of each line's array."""
        found = {}
        for name, lines in amounts.items():
            if lines.any():
                texts = self._runs(lines) if name in _STEADY else _digits(lines, decimals)
                found[name] = [self._numbers.setdefault(text, len(self._numbers)) for text in texts]
        return found

    def _runs(self, lines: Floats) -> Iterator[str]:
        known: dict[bytes, str] = {}
        for line in lines:
            if (raw := line.tobytes()) not in known:
                rates = line / self._seconds
                changed = np.abs(np.diff(rates)) > 1e-12 * np.abs(rates[1:])
                firsts = np.flatnonzero(np.concatenate([[True], changed]))
                runs = zip(np.diff(firsts, append=len(rates)).tolist(), rates[firsts].tolist(), strict=True)
                known[raw] = '{"runs":[' + ",".join(f"{count},{rate:.8g}" for count, rate in runs) + "]}"
            yield known[raw]


def _digits(lines: Floats, decimals: int) -> Iterator[str]:
    # A browser's numbers hold 15 digits.
    decimals = min(decimals, 14 - int(np.log10(np.abs(lines).max())))
    digits = np.rint(lines * 10.0**decimals).astype(np.int64)
    while decimals > 0 and not (digits[:, -1] % 10).any() and not (digits % 10).any():
        digits, decimals = digits // 10, decimals - 1
    texts = pl.Series(digits).cast(pl.List(pl.String)).list.join(",")
    return (f'{{"decimals":{decimals},"digits":[{text}]}}' for text in texts)
