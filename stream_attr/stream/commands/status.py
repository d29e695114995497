"""Where a stream stands, from its checkpoints. No worker needs to be running."""

import time
from typing import Any

from stream_attr.config.model import Config
from stream_attr.core.calendar import FOREVER, NEVER, SECOND, duration_text, iso
from stream_attr.stream.commands.opening import Stream, with_stream
from stream_attr.stream.kafka.admin import partitions_of
from stream_attr.stream.kafka.topics import Partition
from stream_attr.stream.plan_checks import is_recorded
from stream_attr.stream.records.checkpoints import Position, ReleaserCheckpoint

# A quiet shard commits its watermark only twice a minute, and a takeover can add a minute.
_NOTABLE_DELAY = 120 * SECOND


def stream_status(config: Config) -> dict[str, Any] | None:
    """None if no worker has ever run under this name."""
    return with_stream(config, _read)


async def _read(stream: Stream) -> dict[str, Any]:
    await stream.glance()
    broker, timeline = stream.broker, stream.timeline
    releaser = broker.checkpoints.get(Partition(broker.topics.sums, 0), ReleaserCheckpoint) or ReleaserCheckpoint()
    start, end = timeline.period.windows.edge(releaser.windows), timeline.period.window_end(releaser.windows)
    due = end + stream.config.stream.allowed_lateness
    upcoming = {"window_start": iso(start), "window_end": iso(end), "due": iso(due)}
    running = start < timeline.period.end
    return {
        "private": not stream.manifest.exact,
        "tasks": await _tasks(stream),
        "windows_released": releaser.windows,
        "next_release": upcoming if running else None,
        "behind": _behind(stream, due) if running else {},
        "late_events": _late_events(stream),
        "erasures": _erasures(stream),
        "plans_since": [iso(plan.since) for plan in timeline.plans],
        "configuration_applied": is_recorded(stream.config, stream.manifest, stream.plans, stream.coming_plan),
    }


def _shard_positions(stream: Stream) -> dict[str, Position]:
    routed = stream.broker.topics.routed
    return {str(Partition(routed, n)): Position(shard.next, shard.watermark) for n, shard in stream.shards.items()}


def _erasures(stream: Stream) -> dict[str, Any]:
    due = [each for shard in stream.shards.values() for each in shard.rewrites_due]
    return {
        "requests": len(stream.plans.erasures),
        "shards_waiting": len(stream.erasing_shards),
        "last_rewrite_due": iso(min(max(due), FOREVER)) if due else None,
    }


def _behind(stream: Stream, release_due: int) -> dict[str, int]:
    """The stages that are well behind this machine's clock, each with its delay in seconds.

    A stage that has no watermark yet cannot be judged, but its first release will come to be overdue.
    """
    now, delays = int(time.time() * SECOND), {}
    for stage, positions in (("route", stream.positions), ("attribute", _shard_positions(stream))):
        if watermarks := [each.watermark for each in positions.values() if each.watermark > NEVER]:
            delays[stage] = now - stream.config.stream.allowed_lateness - min(watermarks)
    delays["release"] = now - release_due
    return {stage: delay // SECOND for stage, delay in delays.items() if delay > _NOTABLE_DELAY}


async def _tasks(stream: Stream) -> list[dict[str, Any]]:
    broker, topics, positions = stream.broker, stream.broker.topics, stream.positions | _shard_positions(stream)
    ends = await broker.high_waters(partitions_of(broker.admin.describe([*topics.inputs, topics.routed])))
    tasks = []
    for source, end in sorted(ends.items()):
        following, watermark = positions.get(str(source), (0, NEVER))
        stage = "attribute" if source.topic == topics.routed else "route"
        progress = {"lag": end - following, "watermark": iso(watermark) if watermark > NEVER else None}
        tasks.append({"stage": stage, **source._asdict(), **progress})
    return tasks


def _late_events(stream: Stream) -> dict[str, Any]:
    routers, accepted = stream.routers, stream.timeline.at(stream.decided_at).config.policy.accept_late
    last = max((each.late_lost_at for each in routers), default=NEVER)
    return {
        "lost": sum(each.late_lost for each in routers),
        "last_lost_at": iso(last) if last > NEVER else None,
        "counted": sum(each.late_counted for each in routers),
        "accept_late": duration_text(accepted) if accepted else None,
    }
