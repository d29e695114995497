"""One kind's table of [input], while it is being drafted."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stream_attr.core.arrays import Ints
from stream_attr.drafting import names
from stream_attr.drafting.roles import Side


@dataclass
class KindDraft:
    side: Side
    settings: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    constants: dict[str, str] = field(default_factory=dict)
    clean: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    instants: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    def step(self, name: str, **steps: object) -> None:
        self.clean.setdefault(name, {}).update(steps)

    def candidates(self, name: str, usual: Sequence[str]) -> list[str]:
        """The columns that could hold a field and are not empty, best first."""
        columns = self.side.columns
        found = dict.fromkeys([*names.spelled(columns, self.side.choices(name)), *names.called(columns, usual)])
        return [each for each in found if columns[each].null_count() < len(columns[each])]

    @property
    def taken(self) -> set[str]:
        return {*self.side.where, *(column for columns in self.columns.values() for column in columns)}

    @property
    def table(self) -> str:
        return f"[input.{self.side.kind}s]"

    def fall_back(self, name: str, columns: Sequence[str]) -> None:
        earlier = self.clean.get(name, {}).get("fallback", ())
        if columns:
            self.step(name, fallback=tuple(dict.fromkeys([*earlier, *columns])))


def share(count: int, total: int) -> str:
    return f"{count:,} of {total:,} sampled"
