"""Health, readiness and metrics. Nothing here holds an event, a budget or a sum."""

import logging
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable
from contextlib import asynccontextmanager
from typing import Any

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from stream_attr.errors import ConfigError

log = logging.getLogger(__name__)
# Every wait in a task has a shorter limit, so a task that gives no beat for this long is stuck or keeps failing.
_STUCK_SECONDS = 300


class Monitor:
    def __init__(self) -> None:
        self._warned: set[str] = set()
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        own: dict[str, Any] = {"namespace": "stream_attr", "registry": self._registry}
        where = ("stage", "topic", "partition")
        self.lag = Gauge("lag_records", "Offsets not yet processed.", where, **own)
        self.watermark_age = Gauge("watermark_age_seconds", "The broker's time less the watermark.", where, **own)
        # On the monotonic clock, so that the delay keeps growing while the releaser is stuck or cannot open.
        self.release_due = math.inf
        delay = Gauge("release_delay_seconds", "How long the next release is overdue.", **own)
        delay.set_function(lambda: max(time.monotonic() - self.release_due, 0))
        self.commit_seconds = Histogram("commit_seconds", "Time of one transaction.", ("stage",), **own)
        self.dead_letters = Counter("dead_letters", "Records set aside.", ("reason",), **own)
        self.late_counted = Counter("late_events_counted", "Late events that accept_late let in.", **own)
        self.reopened = Counter("task_reopenings", "Tasks reopened after a failure.", ("stage",), **own)
        self.stalled = Gauge("stalled_seconds", "How long a task has been failing without progress.", **own)
        self.restored = Counter("restored_records", "Records read to rebuild local tables.", **own)
        self.releases = Counter("releases", "Releases published.", **own)
        Gauge("ready", "1 if /ready answers 200.", **own).set_function(lambda: not self.not_ready())
        for reason in ("late", "too_far_ahead", "not_json"):
            self.dead_letters.labels(reason)
        self.waiting_for: Callable[[], list[str]] = lambda: ["starting"]
        self.measure: Callable[[], None] = lambda: None
        self._problems: dict[str, str] = {}
        self._beats: dict[Hashable, float] = {}

    def warn_once(self, subject: str, text: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            log.warning("%s", text)

    def report(self, topic: str, message: str) -> None:
        """Says so once, however often the problem is met."""
        if topic not in self._problems:
            log.warning("%s", message)
        self._problems[topic] = message

    def has_problem(self, topic: str) -> bool:
        return topic in self._problems

    def resolve(self, topic: str, message: str | None = None) -> None:
        if self._problems.pop(topic, None) and message:
            log.info("%s", message)

    def beat(self, source: Hashable) -> None:
        """Notes that a task has made progress, or waits for something that a restart would not mend."""
        self._beats[source] = time.monotonic()

    def forget(self, source: Hashable) -> None:
        self._beats.pop(source, None)

    def not_ready(self) -> list[str]:
        return [*self._problems.values(), *self.waiting_for()]

    def stuck(self) -> list[str]:
        return [
            f"{source} is stuck" for source, beat in self._beats.items() if time.monotonic() - beat > _STUCK_SECONDS
        ]

    def metrics(self) -> bytes:
        self.lag.clear()
        self.watermark_age.clear()
        self.measure()
        return generate_latest(self._registry)

    @asynccontextmanager
    async def serving(self, host: str, port: int) -> AsyncIterator[None]:
        def probe(troubles: Callable[[], list[str]], status: int) -> Callable[[web.Request], Awaitable[web.Response]]:
            async def answer(_: web.Request) -> web.Response:
                found = troubles()
                return web.Response(text="\n".join(found or ["ok"]) + "\n", status=status if found else 200)

            return answer

        async def metrics(_: web.Request) -> web.Response:
            return web.Response(body=self.metrics(), headers={"Content-Type": "text/plain; version=0.0.4"})

        routes = web.Application()
        routes.router.add_get("/healthy", probe(self.stuck, 500))
        routes.router.add_get("/ready", probe(self.not_ready, 503))
        routes.router.add_get("/metrics", metrics)
        runner = web.AppRunner(routes, access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, host, port).start()
            except OSError as error:
                raise ConfigError(
                    f"Cannot listen on {host}:{port}: {error.strerror}. Give each worker its own stream.http; "
                    "port 0 picks a free one."
                ) from None
            log.info("Serving /healthy, /ready and /metrics on http://%s:%d", *runner.addresses[0][:2])
            yield
        finally:
            await runner.cleanup()
