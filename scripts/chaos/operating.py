"""What an operator does to a live stream: changes of plan, erasures, and recoveries after something was destroyed."""

import re
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import redis as redis_client

from scripts.chaos.faults import PATIENCE_SECONDS, RIGGED, Faults
from scripts.chaos.rigged_worker import RECOVERY_STEPS
from scripts.support.install import ROOT
from scripts.support.lab import Lab, clean_environment, iso, wait_for

OPTIONAL_QUERY = {"name": "by_advertiser", "by": ["advertiser_id"], "keys": {"advertiser_id": ["a", "b"]}}
_TOPICS = {
    "budgets": ["state"],
    "history": ["history"],
    "events on their way": ["routed"],
    "sums": ["sums"],
    "all state": ["routed", "history", "state", "sums"],
}


class Operator:
    """Adds its faults to the catalogue, and notes what the comparison with replay must allow for."""

    def __init__(self, lab: Lab, faults: Faults, redis_url: str) -> None:
        self._lab, self._faults, self._redis_url = lab, faults, redis_url
        # The start of each plan's first window, and whether it has the optional query.
        self.plans: list[tuple[str, bool]] = [("", False)]
        self.ledger_lost = False
        # The stretches of time for which the checkpoints were lost, so that nothing says what had been written.
        self.unaccounted: list[tuple[str, str]] = []
        faults.catalogue |= {
            "plan applied": self._apply,
            "plan applied, and a worker killed": partial(self._apply, then=faults.catalogue["kill -9"]),
            "plan applied while all workers are down": partial(faults.while_down, self._apply),
            "erasure of strangers": self._erase,
            "erasure of strangers, and a worker killed": partial(self._erase, then=faults.catalogue["kill -9"]),
            **{f"recovery of {what}": partial(self._lose_topics, topics) for what, topics in _TOPICS.items()},
            **{
                f"recovery killed when {step}": partial(self._lose_topics, _TOPICS["all state"], step)
                for step in RECOVERY_STEPS
            },
            "recovery of the checkpoints": self._lose_checkpoints,
            "recovery from a foreign record": self._write_foreign_record,
            "recovery of an empty ledger": partial(self._lose_ledger, emptied=True),
            "recovery of an old ledger": partial(self._lose_ledger, emptied=False),
        }

    def _apply(self, then: Callable[[], None] = lambda: None) -> None:
        # A worker that is starting would refuse a file whose plan is not recorded yet.
        self._faults.settle()
        wanted, queries = not self.plans[-1][1], self._lab.settings["query"]
        others = [each for each in queries if each != OPTIONAL_QUERY]
        # The optional query comes first, which renumbers the others.
        changes = {"query": [OPTIONAL_QUERY] * wanted + others, "privacy": {"epsilon": 10_000 * (1 + wanted)}}
        self._lab.configure(changes)
        (since,) = re.findall(r"holds from the window that starts at (\S+Z)", self._lab.run("apply"))
        self.plans.append((since, wanted))
        then()

    def _erase(self, then: Callable[[], None] = lambda: None) -> None:
        """Every shard builds its tables again and rewrites its history, which must change no figure."""
        self._faults.settle()
        self._lab.alter_topic(f"{self._lab.name}.history", {"segment.ms": "1000"})
        (ids := self._lab.folder / "erased.txt").write_text("\n".join(f"stranger {time.time()} {n}" for n in range(50)))
        self._lab.run("erase", "--users", ids)
        then()

    def _lose_topics(self, topics: list[str], die_at: str | None = None) -> None:
        self._faults.settle()
        self._lab.delete_topics(*(f".{each}" for each in topics))
        said = self._recover(die_at)
        assert "No report to come is withheld or incomplete" in said, said

    def _lose_checkpoints(self) -> None:
        self._faults.settle()
        # The ledger gets its copy of a plan only with the first window under it.
        self._faults.wait_for_a_release(max(self.plans[-1][0], iso(time.time())))
        since = self._lab.released_through()
        self._lab.delete_topics(".checkpoints")
        self._recover()
        self.unaccounted.append((since, iso(time.time() + 1)))

    def _write_foreign_record(self) -> None:
        self._faults.settle()
        self._lab.send(f"{self._lab.name}.routed", [b"a stranger's"])
        said = self._recover()
        assert "No report to come is withheld or incomplete" in said, said

    def _lose_ledger(self, *, emptied: bool) -> None:
        self._faults.settle()
        with closing(redis_client.Redis.from_url(self._redis_url)) as client:
            script = "local copy = {} for _, key in ipairs(redis.call('KEYS', '*')) do "
            script += "table.insert(copy, {key, redis.call('DUMP', key)}) end return copy"
            copy: Any = [] if emptied else client.eval(script, 0)
            for _ in range(2):
                self._faults.wait_for_a_release()
            swap = client.pipeline().flushall()
            for key, value in copy:
                swap.restore(key, 0, value)
            swap.execute()
        self.ledger_lost = True
        self._recover()

    def _recover(self, die_at: str | None = None) -> str:
        """A worker must notice the damage by itself, and name the remedy."""
        running = self._faults.running
        wait_for(lambda: not all(each.alive for each in running), "a worker to notice the damage", PATIENCE_SECONDS)
        for worker in running:
            assert worker.stop(signal.SIGKILL) == -signal.SIGKILL or "`stream-attr recover`" in worker.log, worker.log
        running.clear()
        if die_at:
            line = [*RIGGED, "recover", "-c", str(self._lab.config), "--yes"]
            environment = clean_environment({"DIE_AT": die_at})
            done = subprocess.run(line, capture_output=True, text=True, env=environment, cwd=ROOT, check=False)
            assert done.returncode == -signal.SIGKILL, done.stdout + done.stderr
        said = " ".join(self._lab.run("recover", "--yes").split())
        with (self._lab.folder / "recoveries.log").open("a") as log:
            print(iso(time.time()), said, file=log)
        assert "The stream is recovered" in said, said
        self._lab.compact_eagerly()
        self._faults.start()
        return said
