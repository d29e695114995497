import time

import pytest

from scripts.support.lab import Lab, iso
from tests.helpers import SETTINGS


@pytest.fixture
def lab(kafka, redis, tmp_path):
    with Lab(
        kafka.address, redis.url, tmp_path / "lab", {key: SETTINGS[key] for key in ("privacy", "release", "query")}
    ) as lab:
        yield lab


@pytest.fixture
def live(lab):
    """A stream with windows of one second, from now on."""
    lab.configure({"release": {"window": "1s", "start": iso(time.time()), "end": None}})
    return lab


def event(name, user="ann", seconds=0.0, **others):
    """Dated so many seconds from now."""
    fields = {"id": name, "timestamp": int((time.time() + seconds) * 1000), "user_id": user, "advertiser_id": "shop"}
    return fields | {"publisher_id": "news"} | others


def convert(lab, name, user="ann"):
    """Sends an impression and its conversion, dated ahead so that a slow machine does not make them late."""
    lab.send(lab.impressions, [event(f"i-{name}", user, 1)])
    lab.send(lab.conversions, [event(name, user, 1.1)])


def attributed(lab):
    return [triple["conversion_id"] for triple in lab.read_json(".attributed")]
