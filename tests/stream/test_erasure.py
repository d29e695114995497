"""An erasure from a running stream on a real broker, whose topics forget within seconds."""

import json
import time

from scripts.support.lab import wait_for
from stream_attr.stream.records.packets import Events, read_routed
from tests.stream.conftest import attributed, convert, event

# Neither repeats a run of letters, so compression leaves the first of each in a file as it is.
ANN, BOB = "ann-7QxZ41kWmP", "bob-3HdV95tRyL"


def in_folder(lab):
    files = [path for path in (lab.folder / "state").rglob("*") if path.is_file()]
    return {user for user in (ANN, BOB) for path in files if user.encode() in path.read_bytes()}


def in_topic(lab, topic):
    """Looks in aborted records and inside packets too."""
    records, unpacked = lab.read(topic, committed=False), ""
    if topic in (".routed", ".history"):
        packets = (read_routed(each.value) for each in records if b'"recount"' not in each.value[:40])
        unpacked = "".join(each.frame().write_csv() for each in packets if isinstance(each, Events))
    data = unpacked.encode() + b"".join((each.key or b"") + (each.value or b"") for each in records)
    return {user for user in (ANN, BOB) if user.encode() in data}


def test_more_users_than_one_request_holds_are_erased_from_a_running_stream(live):
    live.configure({"kafka": {"partitions": 1}, "privacy": {"bound": 2}})
    # As version 0.2 created it.
    live.create_topic(f"{live.name}.attributed", {"retention.ms": "604800000"})
    worker = live.start().wait_ready()
    live.alter_topic(f"{live.name}.history", {"segment.ms": "2000"})
    live.alter_topic(f"{live.name}.dead-letter", {"retention.ms": "-1"})
    convert(live, "a1", ANN)
    convert(live, "b1", BOB)
    wait_for(lambda: len(attributed(live)) == 2 and in_folder(live) == {ANN, BOB}, "both triples")
    assert in_topic(live, ".history") == {ANN, BOB}

    (ids := live.folder / "ids.txt").write_text("\n".join([*(f"user-{n}" for n in range(24_999)), ANN]))
    receipt = " ".join(live.run("erase", "--users", ids).split())
    assert "Erased 25,000 users" in receipt and "The shards have dropped their budgets" in receipt
    assert ".attributed for up to 8 days" in receipt and "for ever, until you set its retention.ms" in receipt
    assert live.topic_settings(f"{live.name}.attributed")["segment.ms"] == "86400000"
    live.send(live.conversions, [event("late", ANN, -60), event("unusable", ANN, timestamp="soon")])
    for name, user in (("a2", ANN), ("b2", BOB), ("b3", BOB)):
        convert(live, name, user)
    sent_at = time.time()
    wait_for(lambda: in_topic(live, ".history") == {BOB} and not in_topic(live, ".routed"), "the rewrite")
    wait_for(lambda: time.time() > sent_at + 4 and "b2" in attributed(live), "the later conversions")
    assert worker.stop() == 0 and sorted(attributed(live)) == ["a1", "b1", "b2"]
    assert in_folder(live) == {BOB} and ANN not in worker.log + receipt
    assert not any(in_topic(live, topic) for topic in (".state", ".sums", ".checkpoints", ".dead-letter"))
    erasures = json.loads(live.run("status", "--json"))["stream"]["erasures"]
    assert erasures == {"requests": 2, "shards_waiting": 0, "last_rewrite_due": None}
