"""A nightly job in a folder of its own, and what its exporter and its operator can do to it.

The job takes its rule, unit and enforcement from the configuration under attack, and puts them on a calendar of a few
days. Every user has a publisher of their own, and every query is by publisher, so a figure shows whose rows counted.
The job is private, so that recovery takes the same paths as in production, but its ε is so large that the noise only
shows in the last decimals.
"""

import csv
import json
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from stream_attr.audit.kinds import one_of_each_kind
from stream_attr.config.load import build_config
from stream_attr.config.model import Config
from stream_attr.config.plans import plan_settings
from stream_attr.core.calendar import DAY, FOREVER, SECOND, iso
from stream_attr.core.columns import KINDS, Kind
from stream_attr.errors import ConfigError, StreamAttrError
from stream_attr.nightly.job import run_advance
from stream_attr.nightly.recovery import diagnose
from stream_attr.release.metric import CREDIT_BUDGET
from stream_attr.runs.options import Given, Options
from stream_attr.runs.rejected import DEFAULT_LIMIT

# The first of January 2020, so that every window is over.
START = 18_262 * DAY
# Above 1, or the bound would hide a row that counts twice.
BOUND = 3
EPOCH_DAYS = 4
# The user of whom the adjacent scenario lacks one privacy unit.
TARGET = "x"
# The query that is in every plan.
TOTAL = "count"
# The queries that a plan can gain and lose. Each asks for a field, or for a way to read it, that TOTAL does not.
QUERIES: dict[str, dict[str, Any]] = {
    "value": {"metric": "value", "value_cap": 10},
    "count_of_value_0": {"where": {"conversion.value": "0"}},
    "count_of_paid": {"where": {"conversion.status": "paid"}},
    "count_of_open_ads": {"where": {"impression.status": "open"}},
}
_EPSILON = 10**6
# Each budget's share of it. Any number of QUERIES divide it evenly, so adding one moves no ε between budgets.
_SHARE = 60
# The user whose impressions are withheld, where the job has a control group.
_CONTROL = "u2"
_HEADER = ("id", "timestamp", "user_id", "advertiser_id", "publisher_id", "value", "status")


class Row(NamedTuple):
    kind: Kind
    user: str
    # Days count from 1. None makes the row unusable.
    day: int | None
    value: str = ""
    status: str = "open"
    id: str = ""
    # So many equal rows, one after another.
    copies: int = 1

    def cells(self) -> tuple[str, ...]:
        hour = 9 if self.kind == "impression" else 12
        time = "never" if self.day is None else iso(START + (self.day - 1) * DAY + hour * 3600 * SECOND)
        return self.id, time, self.user, "shop", self.user, self.value, self.status

    def __str__(self) -> str:
        details = [
            "no readable time" if self.day is None else f"day {self.day}",
            *([f"value {self.value}"] if self.value else ()),
            *([self.status] if self.status != "open" else ()),
            *([f"id {self.id}"] if self.id else ()),
            *([f"{self.copies} times"] if self.copies > 1 else ()),
        ]
        return f"{self.user} ({', '.join(details)})"


class File(NamedTuple):
    kind: Kind
    name: str

    def __str__(self) -> str:
        return f"{self.kind}s/{self.name}.csv"


class Flags(NamedTuple):
    resume: bool = False
    allow_empty: bool = False
    max_rejected: str = DEFAULT_LIMIT

    def __str__(self) -> str:
        limit = f" --max-rejected {self.max_rejected}" * (self.max_rejected != DEFAULT_LIMIT)
        return " --resume" * self.resume + " --allow-empty" * self.allow_empty + limit


class Cell(NamedTuple):
    query: str
    day: int
    user: str
    # The values of the fields that the metric adds to a key.
    detail: tuple[str, ...] = ()


class Run(NamedTuple):
    # The ways that `recover` has taken so far.
    recoveries: tuple[str, ...]
    # Why the run stopped, if it did.
    stop: str | None
    figures: dict[Cell, float]


class Job:
    def __init__(self, config: Config, folder: Path, users: Iterable[str], settings: Mapping[str, Any]) -> None:
        self.attacked, self.folder, self._users = config, folder, sorted({TARGET, *users})
        # By dotted name, as in "attribution.accept_late".
        self.settings: dict[str, Any] = dict(settings)
        self.queries: tuple[str, ...] = ()
        # These are in every plan. A fit mixes all users, and a study without an epoch would never be released.
        self.own_budgets = [
            (query, table)
            for query, table in one_of_each_kind(config, 1)
            if CREDIT_BUDGET not in query.metric.budgets(query, config.policy)
            and (config.period.epoch or not query.metric.by_epoch)
        ]
        self._accepted = dict(self.settings)
        self.files: dict[File, list[Row]] = {}
        self._written: set[Row] = set()
        self.runs: list[Run] = []
        self._recoveries: list[str] = []
        # How often a recovery has charged an epoch again.
        self.extra_charges = 0
        # Whether `recover` found no way on. To lose the state and the ledger both is beyond any guarantee.
        self.stranded = False
        for kind in KINDS:
            (folder / f"{kind}s").mkdir(parents=True)

    @property
    def holds_missing_export(self) -> bool:
        return self.attacked.stream.hold_missing_export

    def config(self) -> Config:
        policy, planned = self.attacked.policy, plan_settings(self.attacked).get("attribution", {})
        replaced = ("accept_late", "id_memory", "holdout", "holdout_share")
        attribution = {key: value for key, value in planned.items() if key not in replaced}
        attribution |= {"holdout": {"publisher_id": _CONTROL}} if policy.holdout else {}
        credit = {"share": _SHARE // (1 + len(self.queries))}
        privacy = {"unit": policy.unit, "enforcement": policy.enforcement, "bound": BOUND, "epsilon": _EPSILON}
        by_user = {"by": ["publisher_id"], "keys": {"publisher_id": self._users}}
        document: dict[str, Any] = {
            "name": "audit",
            "attribution": attribution | {"lookback": "3d" if policy.longest_lookback < FOREVER else "none"},
            "privacy": privacy | ({"epoch": f"{EPOCH_DAYS}d"} if self.attacked.period.epoch else {}),
            "release": {"start": iso(START)},
            "query": [
                *({**table, **by_user, "share": _SHARE} for _, table in self.own_budgets),
                {"name": TOTAL, **by_user, **credit},
                *({"name": each, **by_user, **credit, **QUERIES[each]} for each in self.queries),
            ],
            "stream": {"hold_missing_export": True} if self.holds_missing_export else {},
        }
        for name, value in self.settings.items():
            section, _, key = name.partition(".")
            document.setdefault(section, {})[key] = value
        return build_config(document, self.folder)

    def path(self, file: File) -> Path:
        return self.folder / str(file)

    def append(self, file: File, rows: Iterable[Row]) -> None:
        """Leaves the file alone if it has all these rows."""
        added = [row for row in dict.fromkeys(rows) if row not in self.files.get(file, ())]
        # Only where a missing export sticks may the exporter write no file when it has no rows.
        if not added and (file in self.files or self.holds_missing_export):
            return
        with self.path(file).open("a", newline="", encoding="utf-8") as target:
            lines = [row.cells() for row in added for _ in range(row.copies)]
            csv.writer(target).writerows(lines if file in self.files else [_HEADER, *lines])
        self.files.setdefault(file, []).extend(added)
        self._written.update(added)

    def written(self, kind: str, user: str) -> int:
        """How many different events of this kind the files have ever held of the user."""
        return sum(row.copies for row in self._written if (row.kind, row.user) == (kind, user))

    def remove(self, file: File) -> None:
        if self.files.pop(file, None) is not None:
            self.path(file).unlink()

    def advance(self, day: int, flags: Flags) -> None:
        """Releases up to the end of this day."""
        self._back_up()
        stop, figures = None, {}
        try:
            figures = self._figures(day, flags)
        except ConfigError:
            # To refuse a change is a sound answer to it, and the operator takes it back.
            if self.settings == self._accepted:
                raise
            self.settings = dict(self._accepted)
            self.advance(day, flags)
            return
        except StreamAttrError as error:
            stop = str(error).replace(f"{self.folder}/", "")
        else:
            self._accepted = dict(self.settings)
        self.runs.append(Run(tuple(self._recoveries), stop, figures))

    def _figures(self, day: int, flags: Flags) -> dict[Cell, float]:
        given: Given = {"both": [], **{kind: [self.folder / f"{kind}s"] for kind in KINDS}}
        until = START + day * DAY
        options = Options(**flags._asdict(), now=until + DAY // 24)
        outcome = run_advance(self.config(), given, until, options)
        assert outcome.rows is not None
        figures = {}
        for query, start, key, value in outcome.rows["query", "window_start", "key", "value"].rows():
            user, *detail = json.loads(key).values()
            figures[Cell(query, (start - START) // DAY + 1, user, tuple(detail))] = value
        return figures

    def _back_up(self) -> None:
        for name in ("state", "ledger.db"):
            _replace(self.folder / f"{name}.backup", self.folder / name)

    def lose(self, name: str, *, restore: bool) -> None:
        """Removes "state" or "ledger.db", or puts back its copy from before the last run."""
        _replace(self.folder / name, self.folder / f"{name}.backup" if restore else None)

    def recover(self) -> None:
        """Takes the first way on that is open."""
        with diagnose(self.config(), lambda stage, done, rows: None) as diagnosis:
            if not diagnosis.offers:
                return
            offer = next((offer for offer in diagnosis.offers if offer.accept), None)
            self._recoveries.append(offer.description.partition(".")[0] if offer else "none")
            if offer and offer.accept:
                offer.accept()
                self.extra_charges += offer.flag == "--charge-again"
            else:
                self.stranded = True


def _replace(target: Path, source: Path | None) -> None:
    shutil.rmtree(target) if target.is_dir() else target.unlink(missing_ok=True)
    if source and source.exists():
        shutil.copytree(source, target) if source.is_dir() else shutil.copy(source, target)
