"""The impressions of one batch that a query counts under a budget of its own, in the order in which they spend it.

Such a budget belongs to a *scope*: one unit in one epoch. It is spent first come, first served, and only the unit's own
events decide how. So removing a unit removes what that unit added, and changes nothing else.

What a scope has spent is carried between batches under the query's `own_budget` and the unit's fields. Those begin with
`user_id`, by which an erasure finds it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints, Mask, number_groups, ranks
from stream_attr.core.columns import Kind, counted_times, event_order, take
from stream_attr.core.filters import field_text, passing, withheld
from stream_attr.core.numbering import number_rows
from stream_attr.core.policy import ONE, SCOPE_FIELDS
from stream_attr.release.event_batch import OWN_BUDGET, EventBatch
from stream_attr.release.keys import crossed, spell_keys
from stream_attr.release.query import Query, locate
from stream_attr.release.totals import TOTALS

ADVERTISER = "advertiser_id"


def of_impression(reference: str) -> bool:
    """Whether an impression alone has this field. It has the advertiser, however that is spelled."""
    kind, name = locate(reference)
    return kind == "impression" or name == ADVERTISER


def conditions(query: Query, kind: Kind) -> list[tuple[str, Sequence[str]]]:
    """The part of the query's filter that tests this kind of event."""
    return [
        (locate(reference)[1], allowed)
        for reference, allowed in query.where.items()
        if of_impression(reference) == (kind == "impression")
    ]


class Members(NamedTuple):
    """The distinct pairs of scope and key in an audience."""

    # For each of the audience's rows.
    number: Ints
    # For each member: its first row, and the number that earlier batches kept for it, which is 0 if it is new.
    first: Ints
    stored: Ints
    # Whether it is among the first `bound` of its scope.
    joined: Mask


class Audience:
    """Its rows are sorted by scope, and then by when they count. `apart` are fields that divide each key further."""

    def __init__(self, batch: EventBatch, query: Query, impressions: pl.DataFrame, apart: Sequence[str] = ()) -> None:
        self._batch, self._query = batch, query
        self._fields = [*(locate(reference)[1] for reference in query.by), *apart]
        if not (keep := passing(impressions, conditions(query, "impression"))).all():
            impressions = impressions.filter(keep)
        key, self._keys = self._number_keys(impressions)
        wanted = np.flatnonzero(query.declares(self._keys)[key]) if query.by else np.arange(len(key))
        self.undeclared = len(key) - len(wanted)
        times = counted_times(impressions)
        epoch = batch.period.epoch_numbers(times)
        scope, first = number_groups(number_rows(impressions.select(SCOPE_FIELDS[batch.policy.unit]))[0], epoch)
        self._impressions, self._order = impressions, event_order(impressions, scope, wanted, times=times)
        self._scope_count = len(first)
        self.scope, self.key, self.times, self.epoch = (each[self._order] for each in (scope, key, times, epoch))

    @classmethod
    def shown(cls, batch: EventBatch, query: Query) -> "Audience":
        """The due impressions, without those that a holdout withheld."""
        impressions = batch.counting("impression")
        if batch.policy.holdout:
            impressions = impressions.filter(~withheld(impressions, batch.policy.holdout))
        return cls(batch, query, impressions)

    def _number_keys(self, impressions: pl.DataFrame) -> tuple[Ints, pl.DataFrame]:
        """Each row's number among the distinct keys, and those with a column for each field in `by`."""
        if not self._fields:
            return np.zeros(impressions.height, dtype=np.int64), pl.DataFrame()
        texts = self._texts(impressions)
        numbers, _ = number_rows(texts)
        sample = np.empty(numbers.max(initial=-1) + 1, dtype=np.int64)
        sample[numbers] = np.arange(len(numbers))
        named = zip(self._query.by, take(texts, sample), strict=False)
        return numbers, pl.DataFrame([column.alias(reference) for reference, column in named])

    def _texts(self, impressions: pl.DataFrame) -> pl.DataFrame:
        columns = (field_text(impressions[name]).fill_null("") for name in self._fields)
        return pl.DataFrame([column.alias(f"key {place}") for place, column in enumerate(columns)])

    def events(self, fields: Sequence[str], rows: Ints | None = None) -> pl.DataFrame:
        """These fields of all its rows, or of some."""
        return take(self._impressions[list(dict.fromkeys(fields))], self._order if rows is None else self._order[rows])

    def _names(self, rows: Ints, part: str, *, keyed: bool = True) -> pl.DataFrame:
        """Names one number that is carried for the scope of each of these rows, or for its scope and key."""
        unit = SCOPE_FIELDS[self._batch.policy.unit]
        events = self.events([*unit, *self._fields] if keyed else unit, rows)
        budget = pl.repeat(f"{self._query.own_budget} {part}", len(rows), eager=True).alias(OWN_BUDGET)
        key = self._texts(events) if keyed else ()
        return pl.DataFrame([budget, *events[list(unit)], *key, pl.Series("epoch", self.epoch[rows])])

    def recall(self, rows: Ints, part: str, *, keyed: bool = True) -> Ints:
        carried = self._batch.carried
        if carried is None or not len(rows):
            return np.zeros(len(rows), dtype=np.int64)
        return carried.spent(self._names(rows, part, keyed=keyed))

    def carry(self, rows: Ints, part: str, amounts: Ints, *, keyed: bool = True) -> None:
        """Adds to the numbers that `recall` gives."""
        if self._batch.carried and (changed := amounts != 0).any():
            self._batch.carried.spend(self._names(rows[changed], part, keyed=keyed), amounts[changed])

    def spend(self, rows: Ints, bound: int) -> Mask:
        """Each of these rows, which must be in order, asks for 1 of its scope's budget. Marks those that get it."""
        scope = self.scope[rows]
        place = ranks(scope)
        first, spent = rows[place == 0], np.zeros(self._scope_count, dtype=np.int64)
        spent[self.scope[first]] = self.recall(first, "spent", keyed=False)
        granted = spent[scope] + place < bound
        used = np.bincount(scope[granted], minlength=self._scope_count)
        self.carry(first, "spent", used[self.scope[first]], keyed=False)
        return np.asarray(granted)

    def members(self) -> Members:
        """Only those that earlier batches let in have joined."""
        number, first = number_groups(self.scope, self.key)
        stored = self.recall(first, "member")
        return Members(number, first, stored, stored != 0)

    def join(self, bound: int) -> Members:
        """Lets each scope into its first `bound` keys. The caller must `carry` a "member" above 0 for each new one."""
        members = self.members()
        if {*self._fields} <= {*SCOPE_FIELDS[self._batch.policy.unit]}:
            # A scope can only ever have one key, so what it has spent need not be carried for every person.
            return members._replace(joined=np.ones_like(members.joined))
        new = np.sort(members.first[~members.joined])
        members.joined[members.number[new[self.spend(new, bound)]]] = True
        return members

    def totals(
        self, position: int, rows: Ints, windows: Ints, own: Ints | int = 0, amounts: pl.Series | None = None
    ) -> pl.DataFrame:
        """Each of these rows adds its amount, or ONE, to its key's cell with the number `own` among `own_keys`."""
        own_keys: Mapping[str, Sequence[str]] = self._query.metric.own_keys
        cells = crossed(self._keys, own_keys)
        per_key = crossed(pl.DataFrame(), own_keys).height or 1
        key = self.key[rows] if self._query.by else np.zeros(len(rows), dtype=np.int64)
        added = pl.DataFrame({"window": windows, "cell": key * per_key + own})
        if amounts is None:
            sums = added.group_by("window", "cell").agg(total=pl.len()).cast({"total": pl.Int128})
            sums = sums.with_columns(pl.col("total") * ONE)
        else:
            sums = added.with_columns(total=amounts).group_by("window", "cell").sum()
        spelled = spell_keys(cells.columns, cells).gather(sums["cell"])
        return sums.with_columns(query=position, key=spelled, credit="total").select(TOTALS.names()).cast(TOTALS)
