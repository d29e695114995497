"""The long pass: streams of every kind of policy, exact and private, on a broker and a Redis of their own."""

import argparse
import logging
import tempfile
from collections import Counter
from pathlib import Path

from scripts.chaos.trial import run_trial
from scripts.support.servers import Kafka, Redis, free_port

parser = argparse.ArgumentParser("python -m scripts.chaos", description=__doc__)
parser.add_argument("--streams", type=int, default=6)
parser.add_argument("--faults", type=int, default=42, help="for each stream")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
logging.disable()

with tempfile.TemporaryDirectory(prefix="stream-attr-chaos-") as scratch:
    kafka, redis = Kafka(Path(scratch, "kafka"), free_port()), Redis(Path(scratch, "redis"), free_port())
    total = Counter[str]()
    try:
        kafka.start()
        redis.start()
        for seed in range(arguments.seed, arguments.seed + arguments.streams):
            exact = seed % 2 == 1
            tally = run_trial(kafka, redis, Path(scratch, str(seed)), seed, arguments.faults, exact=exact)
            print(
                f"Seed {seed}, {'exact' if exact else 'private'}: {tally['triples']:,} triples agree with replay.",
                flush=True,
            )
            total += tally
    finally:
        kafka.stop()
        redis.stop()
for name, count in sorted(total.items()):
    print(f"{count:>10,}  {name}")
print(f"{arguments.streams * arguments.faults} faults, and no lost event, doubled event or second draw.")
