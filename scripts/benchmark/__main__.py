"""Runs stream-attr and its peers side by side, checks that they agree, and reports time, CPU and peak memory."""

import argparse
import compileall
import logging
import tempfile
from pathlib import Path

from scripts.benchmark import accuracy, audiences, backlog, files, joint, limits, live, nightly, registry, shapes, years
from scripts.support.install import ROOT
from scripts.support.servers import Kafka, Redis, free_port

ON_FILES = {
    "replay": files.replay,
    "shapes": files.shapes,
    "policies": files.policies,
    "scale": files.scale,
    "hot": files.hot_user,
    "nights": nightly.nights,
    "years": years.years,
    "reach": audiences.replay,
    "reach-nights": audiences.nights,
}
ON_TOPICS = [
    "worker",
    "wide-worker",
    "nested-worker",
    "reach-worker",
    "registry",
    "wide-topics",
    "two-workers",
    "state",
    "latency",
    "release",
    "steady",
]
ON_EXPORTS = {"exports": shapes.exports, "mappings": shapes.mappings}
ON_NOISE = {
    "accuracy": accuracy.accuracy,
    "joint": joint.joint_plans,
    "adjust": limits.adjustment,
    "tune-from-reports": limits.tuning,
}
PARTS = [*ON_FILES, *ON_EXPORTS, *ON_TOPICS, *ON_NOISE]

parser = argparse.ArgumentParser("python -m scripts.benchmark", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
parser.add_argument(
    "--dir", type=Path, default=ROOT / ".tools" / "benchmark", help="keeps the generated logs, about 28 GB"
)
parser.add_argument("--events", type=int, default=10_000_000, help="for replay; exports get 30% and a worker 20%")
parser.add_argument("--only", nargs="+", default=(), metavar="NAME", help="of the shapes of exports, or of mappings")
parser.add_argument("--repeats", type=int, default=3)
arguments = parser.parse_args()
parts, work = arguments.parts or PARTS, arguments.dir.resolve()
if unknown := set(parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()!r}")
logging.disable()
# As an installed package has, whatever PYTHONDONTWRITEBYTECODE says.
compileall.compile_dir(ROOT / "stream_attr", quiet=1)
work.mkdir(parents=True, exist_ok=True)

for name, benchmark in ON_FILES.items():
    if name in parts:
        benchmark(work, arguments.events, arguments.repeats)
for name, benchmark in ON_EXPORTS.items():
    if name in parts:
        benchmark(work, arguments.events * 3 // 10, arguments.repeats, arguments.only)
if set(parts) & set(ON_TOPICS):
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        kafka, redis = Kafka(Path(scratch, "kafka"), free_port()), Redis(Path(scratch, "redis"), free_port())
        stage, events = (kafka, redis, Path(scratch)), arguments.events // 5
        try:
            kafka.start()
            redis.start()
            if {"worker", "wide-topics", "two-workers", "state", "latency"} & set(parts):
                # A cold broker would slow whoever came first.
                backlog.worker(*stage, work, events // 10, "records")
                rate = backlog.worker(*stage, work, events, "records")
            if "wide-worker" in parts:
                backlog.worker(*stage, work, events, "wide")
            if "nested-worker" in parts:
                backlog.worker(*stage, work, events, "nested")
            if "reach-worker" in parts:
                audiences.worker(*stage, work, events)
            if "registry" in parts:
                registry.formats(*stage, work, events)
            if "wide-topics" in parts:
                live.trickle(*stage, partitions=4)
                live.trickle(*stage, partitions=48)
                backlog.spread(*stage, work, events, rate, partitions=48, workers=1)
            if "two-workers" in parts:
                live.trickle(*stage, partitions=48, workers=2)
                backlog.spread(*stage, work, events, rate, partitions=4, workers=2)
            if "latency" in parts:
                live.latency(*stage, rate / 2)
            if "release" in parts:
                live.release(*stage)
            if "steady" in parts:
                live.steady_state(*stage)
            if "state" in parts:
                backlog.more_state(*stage, work, events, rate)
        finally:
            kafka.stop()
            redis.stop()
for name, study in ON_NOISE.items():
    if name in parts:
        study()
