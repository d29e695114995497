import time

from scripts.support.lab import iso
from stream_attr.cli.main import main
from tests.ledger.test_damage import flip


def test_a_flipped_record_stops_the_workers_and_rows_come_back_from_the_topic(live, capsys):
    worker = live.start().wait_ready()
    live.reports_through(iso(time.time() + 1))
    # A release that is under way would write a flipped charge anew, but it never writes this record.
    flip(live, "streams", after=b'"id": "')
    assert "damaged record" in worker.last_words()
    flip(live, f"rows:{live.name}", "0")
    assert main(["recover", "-c", str(live.config), "--yes"]) == 0
    words = " ".join(capsys.readouterr().out.split())
    assert f"'0' in 'rows:{live.name}' from a good copy" in words and "no good copy" not in words
    assert live.run("reports")
    live.start().wait_ready()
    live.reports_through(iso(time.time() + 1))
