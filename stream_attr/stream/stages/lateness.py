"""Tells the operator what a router has set aside, and above all that events are being lost as late."""

import logging
import time

from stream_attr.core.calendar import SECOND
from stream_attr.stream.monitor import Monitor
from stream_attr.stream.stages.intake import IntakeTally

log = logging.getLogger(__name__)
_QUIET_SECONDS = 60


class LossLog:
    """Warns at the first loss, and then at most once a minute, of all that was lost meanwhile."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._lost = self._worst = 0
        self._quiet_until = 0.0

    def note(self, tally: IntakeTally) -> None:
        """Call it after every commit."""
        for reason, count in tally.dead.items():
            self._monitor.dead_letters.labels(reason).inc(count)
        self._monitor.late_counted.inc(tally.late_counted)
        self._lost, self._worst = self._lost + tally.dead["late"], max(self._worst, tally.worst_lateness)
        if self._lost and time.monotonic() >= self._quiet_until:
            log.warning(
                "Lost %s as late, up to %s s behind the watermark. They are in the dead-letter topic and in no "
                "report. To count such events, raise attribution.accept_late and run `stream-attr apply`, or raise "
                "stream.allowed_lateness.",
                f"{self._lost:,} event{'s' * (self._lost > 1)}",
                f"{-(-self._worst // SECOND):,}",
            )
            self._lost, self._worst, self._quiet_until = 0, 0, time.monotonic() + _QUIET_SECONDS
