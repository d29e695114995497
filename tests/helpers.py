import csv
import json
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import tomlkit

from scripts.support.lab import as_triples, merged
from stream_attr.cli.main import main
from stream_attr.config.load import build_config
from stream_attr.core.calendar import to_instant

SETTINGS = {
    "name": "shop",
    "privacy": {"unit": "user_advertiser", "bound": 2, "epsilon": 1},
    "release": {"start": "2026-01-01T00:00:00Z", "end": "2026-01-04T00:00:00Z"},
    "query": [{"name": "count", "by": ["publisher_id"], "keys": {"publisher_id": ["news", "video"]}}],
}
IMPRESSIONS = """id,timestamp,user_id,advertiser_id,publisher_id
i1,2026-01-01T09:00:00Z,ann,shop,news
i2,2026-01-01T10:00:00Z,ann,shop,video
i3,2026-01-02T08:30:00Z,bob,shop,news
"""
CONVERSIONS = """id,timestamp,user_id,advertiser_id,value
c1,2026-01-01T12:00:00Z,ann,shop,12.5
c2,2026-01-02T09:00:00Z,bob,shop,1234.5
c3,2026-01-03T09:00:00Z,cat,shop,7
"""


def config_of(**changes):
    return build_config(merged(SETTINGS, changes), Path("/nonexistent"))


def instant(text):
    return to_instant(datetime.fromisoformat(text))


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return [json.loads(line) for line in self.out.splitlines()]


class Project:
    """A folder with a configuration and two logs, and the command line run on them."""

    def __init__(self, folder, capsys):
        self.folder, self._capsys = folder, capsys
        self.config, self.out = folder / "shop.toml", folder / "out"
        self.settings = SETTINGS
        self.configure()
        self.impressions = self.write("impressions.csv", IMPRESSIONS)
        self.conversions = self.write("conversions.csv", CONVERSIONS)

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def configure(self, **changes):
        self.settings = merged(self.settings, changes)
        self.write(self.config.name, tomlkit.dumps(self.settings))

    def run(self, command, *arguments, status=0):
        self._capsys.readouterr()
        ran = Ran(main([command, "-c", str(self.config), *map(str, arguments)]), *self._capsys.readouterr())
        assert ran.status == status, ran.err
        return ran

    def replay(self, *flags, status=0):
        logs = () if "--events" in flags else ("--impressions", self.impressions, "--conversions", self.conversions)
        return self.run("replay", *logs, "--out", self.out, *flags, status=status)

    @property
    def rows(self):
        return [json.loads(line) for line in (self.out / "reports.jsonl").read_text(encoding="utf-8").split("\n")[:-1]]

    def totals(self, *flags):
        """Exact totals that are not 0, by day of the month and key."""
        self.replay("--exact", *flags)
        return {
            (int(row["window_start"][8:10]), *row["key"].values()): row["value"] for row in self.rows if row["value"]
        }

    def triples(self, *flags):
        path = self.folder / "triples.csv"
        self.replay("--exact", "--triples", path, *flags)
        with path.open(newline="", encoding="utf-8") as file:
            return as_triples(csv.DictReader(file))
