import pytest

from stream_attr.core.calendar import DAY, iso
from tests.helpers import Project, instant

START = instant("2026-01-01T00:00Z")
HOUR = DAY // 24
HEADERS = {
    "impressions": "id,timestamp,user_id,advertiser_id,publisher_id,campaign",
    "conversions": "id,timestamp,user_id,advertiser_id,value,category",
}


def day(number):
    return iso(START + number * DAY)


def at(number, hour):
    return iso(START + number * DAY + hour * HOUR)


class Nightly(Project):
    """A project whose logs are two growing folders. Days are numbered from 0."""

    def __init__(self, folder, capsys):
        super().__init__(folder, capsys)
        self.configure(release={"end": None}, privacy={"epoch": "10d"})
        self.state = folder / "state" / "shop" / "nightly"
        self.logs = [part for kind in HEADERS for part in (f"--{kind}", folder / kind)]
        for kind in HEADERS:
            self.add(kind, "empty")

    def add(self, kind, name, *rows):
        path = self.folder / kind / f"{name}.csv"
        before = path.read_text() if path.exists() else f"{HEADERS[kind]}\n"
        return self.write(path, before + "".join(f"{row}\n" for row in rows))

    def usual_day(self, number, users=("ann", "bob")):
        """Each user sees one impression and converts once."""
        self.add("impressions", number, *(f"i{number},{at(number, 9)},{user},shop,news,spring" for user in users))
        self.add("conversions", number, *(f"c{number},{at(number, 12)},{user},shop,10,shoes" for user in users))

    def advance(self, until, *flags, status=0):
        return self.run("advance", *self.logs, "--until", day(until), "--out", self.out, *flags, status=status)

    def nights(self, days, *flags, status=0):
        for number in days:
            self.usual_day(number)
            self.advance(number + 1, *flags, status=status)

    def released(self):
        return self.run("reports", "--format", "jsonl").rows

    def daily(self, query="count"):
        """The released totals that are not 0, by day."""
        totals = {}
        for row in self.released():
            if row["query"] == query and row["value"]:
                number = (instant(row["window_start"]) - START) // DAY
                totals[number] = totals.get(number, 0) + row["value"]
        return totals


@pytest.fixture
def nightly(tmp_path, capsys):
    return Nightly(tmp_path, capsys)
