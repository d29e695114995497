"""Holds a typed file against its twin: a plain CSV file of the same values as a person would write them."""

import csv
import io
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from random import Random
from uuid import UUID

from stream_attr.events.reader import open_logs, read_logs
from tests.helpers import config_of

ROLES = ("user_id", "timestamp", "value")
COUNT = 6
# A zone that is not UTC tells an instant from a local time.
CONFIG = config_of(input={"timezone": "Europe/Berlin"}, query=[{"name": "sales", "metric": "value", "value_cap": 9}])
NOON = datetime(2026, 1, 2, 12)
VALUES = {
    "small": lambda pick: pick.randrange(128),
    "seconds": lambda pick: 1_767_300_000 + pick.randrange(10**5),
    "long": lambda pick: 1_767_300_000 * 10**9 + pick.randrange(10**14),
    "quarters": lambda pick: pick.randrange(-400, 400) / 4,
    "cents": lambda pick: Decimal(pick.choice([700, 0, 1250, -30, pick.randrange(10**6)])).scaleb(-2),
    "whole": lambda pick: Decimal(1_767_300_000 + 10 * pick.randrange(10**4)),
    "text": lambda pick: pick.choice(["zoë & <co>", "007", "12.50", "2026-01-02 10:00", "1767300000", "x_x000D_"]),
    "bytes": lambda pick: VALUES["text"](pick).encode(),
    "uuid": lambda pick: UUID(int=pick.getrandbits(128)),
    "boolean": lambda pick: pick.random() < 0.5,
    "local": lambda pick: NOON + timedelta(seconds=pick.randrange(10**4)),
    "instant": lambda pick: VALUES["local"](pick).replace(tzinfo=UTC),
    "date": lambda pick: date(2026, 1, pick.randrange(1, 29)),
    "time": lambda pick: time(pick.randrange(24), pick.randrange(60), 7),
    "null": lambda pick: None,
}


def drawn(kind, seed):
    pick = Random(seed)
    return [VALUES[kind](pick) for _ in range(COUNT)]


def plain_columns(role):
    """The other columns of a log in which a typed column has this role."""
    users = [f"u{number}" for number in range(COUNT)]
    plain = {"user_id": users, "timestamp": ["2026-01-02T10:00:00Z"] * COUNT, "value": ["1"] * COUNT}
    return {name: values for name, values in plain.items() if name != role} | {"advertiser_id": ["shop"] * COUNT}


def spelled(value):
    if isinstance(value, date | time):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, Decimal | float):
        digits = format(Decimal(str(value)), "f")
        return digits.rstrip("0").removesuffix(".") if "." in digits else digits
    if isinstance(value, bool | bytes):
        return value.decode() if isinstance(value, bytes) else str(value).lower()
    return "" if value is None else str(value)


def outcome(path, config=CONFIG):
    """The events, and why the other rows are unusable."""
    events = []
    with open_logs(config, {"conversion": [path]}) as logs:
        chunks = read_logs(logs, lambda batch: events.extend(batch.frame.select(ROLES).rows()))
        reasons = [each.reason for _, chunk in chunks for each in chunk.rejections]
    return sorted(events), sorted(reasons)


def twin_outcome(folder, role, values, config=CONFIG):
    columns = plain_columns(role) | {role: list(map(spelled, values))}
    csv.writer(text := io.StringIO()).writerows([columns, *zip(*columns.values(), strict=True)])
    (path := folder / "twin.csv").write_text(text.getvalue(), encoding="utf-8")
    return outcome(path, config)
