"""Makes a table of the records of one schema, for files and topics alike."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.errors import excerpt
from stream_attr.events.formats.binary.asked import Asked
from stream_attr.events.formats.binary.layout import LaidOut, Rules, SchemaTables
from stream_attr.events.formats.json.lines import parse_lines
from stream_attr.events.table import Rejection, Request, Table
from stream_attr.events.values.roles import Role, TypedRequest


class RecordReader:
    """Threads may share one. Where a name wants them, the columns in `compared` are read as version 0.2 did too."""

    def __init__(self, lay_out: Callable[[Asked, Rules], LaidOut], request: Request, compared: Sequence[str]) -> None:
        self._request = replace(TypedRequest.of(request), packed_decimals=False)
        self._rules = Rules.OLD_NAME if self._request.wants_former else Rules.NEW_NAME
        self._lay_out, self._today = lay_out, lay_out(Asked.by(request), self._rules)
        self._former: SchemaTables | None = None
        self._compared, self._differs = tuple(compared), False
        if self._request.wants_former:
            self._former = lay_out(Asked.by(request, compared), Rules.VERSION_0_2).layout
            self._differs = not self._former.equals(lay_out(Asked.by(request, compared), self._rules).layout)

    @cached_property
    def whole_layout(self) -> SchemaTables:
        """With the fields that were not requested too."""
        rules = Rules.FORMER_IDS if self._request.wants_former else Rules.NEW_NAME
        return self._lay_out(Asked.by(self._request)._replace(whole=True), rules).layout

    def read(self, data: np.ndarray, starts: Ints, stops: Ints) -> tuple[Table, Ints]:
        """A table of the sound records, and for every record 0 or one of `rewriting.FAULTS`.

        Takes `starts` and `stops` as `kernels.rewrite` does.
        """
        # Loading the compiled code takes time that other formats need not spend.
        from stream_attr.events.formats.binary.rewriting import DOUBTFUL, as_json_lines, as_settled_lines

        text, faults = as_json_lines(data, starts, stops, self._today.layout)
        if doubted := bool((faults == DOUBTFUL).any()):
            text, faults = as_settled_lines(data, starts, stops, self._today, faults)
        table = parse_lines(text, self._request)
        table.broken = [self._naming_type(each) for each in table.broken]
        if self._former and table.height and (self._differs or doubted):
            rows = np.flatnonzero(faults == 0)[table.starts()]
            ends = starts[rows + 1] if len(starts) > len(stops) else stops[rows]
            table.former = self._former_columns(table, *as_json_lines(data, starts[rows], ends, self._former))
        return table, faults

    def _naming_type(self, rejection: Rejection) -> Rejection:
        for column, types in self._today.odd_types.items() if rejection.reason == "wrong_type" else ():
            if rejection.detail.startswith(f"{excerpt(column)} "):
                return rejection._replace(detail=f"{rejection.detail}: its type is {' or '.join(sorted(types))}")
        return rejection

    def _former_columns(self, table: Table, text: bytes, faults: Ints) -> dict[str, pl.Series]:
        """A record that could not be read then keeps today's values, except that it has no time."""
        then = parse_lines(text, replace(self._request, names=self._compared, required=()))
        rows, former = np.flatnonzero(faults == 0)[then.starts()], {}
        for name, values in then.columns.items():
            today = table.columns[name]
            is_time = self._request.roles_of(name) & {Role.TIME, Role.STATED_TIME}
            if len(rows) < table.height:
                values = (today.clear(table.height) if is_time else today.clone()).scatter(rows, values)
            if not values.equals(today):
                former[name] = values
        return former
