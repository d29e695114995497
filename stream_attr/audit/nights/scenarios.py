"""Makes up scenarios from a seed.

Each scenario draws on only some of the hazards. With all of them at once, nearly every job would stop on its first
nights, and nothing that takes several nights to go wrong would be tried.
"""

from collections.abc import Iterator
from dataclasses import replace
from random import Random

from stream_attr.audit.nights.job import QUERIES, TARGET, File, Flags, Row
from stream_attr.audit.nights.moves import (
    ChangeQueries,
    Copy,
    Move,
    Night,
    Recover,
    Remove,
    Rename,
    Scenario,
    Set,
    Touch,
    Write,
)
from stream_attr.core import validity
from stream_attr.core.calendar import DAY
from stream_attr.core.columns import KINDS, Kind
from stream_attr.core.policy import Policy

# The chance that a scenario has each hazard.
_HAZARDS = {
    "quiet nights": 0.3,
    "unusable rows": 0.25,
    "amounts in doubt": 0.15,
    "failed exports": 0.2,
    "removed files": 0.2,
    "changed settings": 0.25,
    "recoveries": 0.3,
    "ids": 0.2,
}
# How a file writes amounts. The first of each settles what the second means, in a file that has both.
_AMOUNTS = (("12.50", "1,234"), ("12.50", "1,234"), ("12,50", "1,234"), ("12.50", "0"))
_SETTINGS = {
    "attribution.accept_late": ("none", "1d", "3d"),
    "attribution.lookback": ("1d", "3d"),
    "attribution.id_memory": ("1d", "3d"),
    "input.decimal": (".", ","),
}
# A user who converts every night, and so runs into the bound.
_REGULAR = "regular"


def random_scenario(policy: Policy, seed: int, nights: int) -> Scenario:
    return _Author(policy, Random(seed)).scenario(nights)


def removed_kinds(policy: Policy) -> tuple[Kind, ...]:
    """Which of the target's rows are one privacy unit. They all have the same advertiser and publisher."""
    return ("impression",) if policy.impression_only_unit else ("conversion",) if policy.unit == "conversion" else KINDS


class _Author:
    def __init__(self, policy: Policy, pick: Random) -> None:
        self._policy, self._pick = policy, pick
        self._hazards = {name for name, chance in _HAZARDS.items() if pick.random() < chance}
        self._files: list[File] = []
        self._amounts: dict[File, tuple[str, str]] = {}
        self._buyers: dict[File, list[str]] = {}
        self._queries: list[str] = []
        self._users, self._number, self._day = list[str](), 0, 0
        # Where the unit is one event, the target has one row of that kind, which may stand in many files.
        self._only_row: Row | None = None
        # Whether the target has written an unusable row.
        self._spoiled = False

    def _meets(self, hazard: str, chance: float) -> bool:
        return hazard in self._hazards and self._pick.random() < chance

    def scenario(self, nights: int) -> Scenario:
        allowed = isinstance(validity.judge(replace(self._policy, accept_late=DAY)), int)
        accept_late = "3d" if allowed and self._pick.random() < 0.85 else "none"
        return Scenario(accept_late, tuple(self._night() for _ in range(nights)))

    def _night(self) -> Night:
        pick = self._pick
        self._number += 1
        self._day += 1 if self._number == 1 else pick.choice((0, 1, 1, 1, 1, 1, 1, 1, 1, 2))
        exported = self._number == 1 or not self._meets("failed exports", 0.35)
        moves = [*self._on_old_files(exported), *(self._new_files() if exported else ()), *self._changes()]
        if self._number > 1 and self._meets("recoveries", 0.5):
            recovery = Recover(pick.choice(("state", "state", "ledger.db")), from_backup=pick.random() < 0.3)
            moves.insert(pick.choice((0, len(moves))), recovery)
        flags = Flags(
            resume=pick.random() < 0.3,
            allow_empty=self._meets("quiet nights", 0.15) or self._meets("failed exports", 0.15),
        )
        if "unusable rows" in self._hazards:
            # One row in a night's files is over the lower limit, and one in two nights' files is within it.
            flags = flags._replace(max_rejected="100%" if pick.random() < 0.25 else "5%")
        return Night(self._day, tuple(moves), flags, exported)

    def _new_files(self) -> Iterator[Move]:
        """One file of impressions and several of conversions, which can then meet different fates."""
        pick, ads = self._pick, File("impression", str(self._number))
        sales = [File("conversion", f"{self._number}{suffix}") for suffix in ("", "b", "c")[: 3 - (self._number > 2)]]
        quiet = pick.choice((KINDS, KINDS[:1], KINDS[1:])) if self._meets("quiet nights", 0.5) else ()
        days = {file: {self._new_user(): self._some_day() for _ in range(3)} for file in sales}
        rows = {ads: [self._row(ads, user, day) for each in days.values() for user, day in each.items()]}
        for file, each in days.items():
            self._amounts[file] = pick.choice(_AMOUNTS)
            rows[file] = [self._row(file, *visit, settling=not place) for place, visit in enumerate(each.items())]
        rows[ads] += [self._row(ads, _REGULAR, self._day)] * (self._number == 1 or self._policy.unit != "impression")
        rows[sales[0]].append(self._row(sales[0], _REGULAR, self._day, settling=True))
        for file, own in rows.items():
            self._files.append(file)
            if file.kind not in quiet:
                self._buyers[file] = [row.user for row in own if file.kind == "conversion"]
                yield Write(file, tuple(own))
            if file in (ads, sales[0]) and (pick.random() < 0.7 or file.kind in quiet):
                yield self._target_writes(file)

    def _on_old_files(self, exported: bool) -> Iterator[Move]:
        pick = self._pick
        for place, file in enumerate(self._files):
            fresh, fate = File(file.kind, f"{self._number}-{place + 1}"), pick.random()
            if exported and pick.random() < 0.5:
                yield self._target_writes(file)
            if exported and fate < 0.35:
                # Only a conversion changes. A changed impression would be a second one, with a budget of its own.
                paid = [user for user in self._buyers.get(file, ()) if pick.random() < 0.4]
                yield Copy(file, fresh, (*paid, TARGET) if paid and self._policy.unit != "conversion" else tuple(paid))
            elif exported and 0.35 <= fate < 0.42:
                user, day = self._new_user(), self._some_day()
                for each in (File("impression", str(self._number)), file)[file.kind == "impression" :]:
                    yield Write(each, (self._row(each, user, day),))
            elif 0.42 <= fate < 0.5:
                yield Rename(file, fresh)
                self._files[place], self._buyers[fresh] = fresh, self._buyers.get(file, [])
                self._amounts[fresh] = self._amounts.get(file, _AMOUNTS[0])
            elif 0.5 <= fate < 0.55:
                yield Touch(file)
            elif self._meets("removed files", 0.2):
                yield Remove(file, emptied=pick.random() < 0.5)

    def _changes(self) -> Iterator[Move]:
        pick = self._pick
        # One at a time: a change that has every file read again would hide what another one does not.
        absent = [query for query in QUERIES if query not in self._queries]
        if absent and pick.random() < (0.1 if self._number == 1 else 0.6):
            self._queries.append(pick.choice(absent))
            yield ChangeQueries(self._queries[-1])
        elif self._queries and pick.random() < 0.3:
            yield ChangeQueries(self._queries.pop(pick.randrange(len(self._queries))), added=False)
        for setting, values in _SETTINGS.items():
            if self._number > 1 and self._meets("changed settings", 0.25):
                yield Set(setting, pick.choice(values))

    def _target_writes(self, file: File) -> Write:
        row = self._row(file, TARGET, self._some_day(), settling=self._pick.random() < 0.5)
        if not self._spoiled and self._meets("unusable rows", 0.4):
            row, self._spoiled = row._replace(day=None), True
        if self._policy.unit == file.kind:
            row = self._only_row = self._only_row or row._replace(copies=1)
        return Write(file, (row,))

    def _new_user(self) -> str:
        self._users.append(f"u{len(self._users) + 1}")
        return self._users[-1]

    def _some_day(self) -> int:
        """Mostly tonight's, but also late, or ahead of the run."""
        return max(self._day + self._pick.choice((0, 0, 0, 0, -1, -2, 1)), 1)

    def _row(self, file: File, user: str, day: int, *, settling: bool = False) -> Row:
        pick = self._pick
        row = Row(file.kind, user, day, id=f"{user}-{day}" if self._meets("ids", 0.7) else "")
        if self._meets("unusable rows", 0.01):
            return row._replace(day=None)
        if file.kind == "impression":
            return row
        settled, in_doubt = self._amounts[file]
        value = settled if settling and not self._meets("amounts in doubt", 0.5) else in_doubt
        if self._meets("amounts in doubt", 0.1):
            value = pick.choice(("12.50", "12,50", "1.234", "free"))
        return row._replace(value=value, copies=pick.choice((1, 2)) if user == _REGULAR or pick.random() < 0.2 else 1)
