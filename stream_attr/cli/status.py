"""stream-attr status"""

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from stream_attr.core.calendar import iso
from stream_attr.ledger.accounting import costliest_epoch
from stream_attr.ledger.ledger import Ledger
from stream_attr.loading import load_config
from stream_attr.reports.text import align
from stream_attr.stream.commands.status import stream_status
from stream_attr.stream.kafka.connection import silence_libraries


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    silence_libraries()
    with Ledger(config) as ledger:
        charges = list(ledger.charges().values())
        # A name that replays have used has no stream, and its status needs no broker.
        stream = None if ledger.count() and not ledger.stream() else stream_status(config)
    total = costliest_epoch(charges, min(c.start for c in charges), max(c.end for c in charges)) if charges else None
    limit = None if config.ledger.max_epsilon is None else float(config.ledger.max_epsilon)
    if arguments.json:
        spenders = [
            {
                "name": charge.name,
                "start": iso(charge.start),
                "end": iso(charge.end),
                "epsilon": float(charge.epsilon * times),
            }
            for charge, times in (total.parts if total else ())
        ]
        spent = {"epsilon": float(total.epsilon if total else 0), "delta": float(total.delta if total else 0)}
        budget = {"account": config.ledger.account, **spent, "max_epsilon": limit, "charges": spenders}
        print(json.dumps({"name": config.name, "stream": stream, "budget": budget}))
        return
    print(_describe(config.name, stream) if stream else f"No worker has run under the name {config.name!r}.")
    print(f"Account {config.ledger.account!r} has spent {total.headline() if total else 'nothing'}", end="")
    print("." if limit is None else f", of a budget of {limit:g}.")
    for line in total.lines() if total else ():
        print(f"  {line}")


def _describe(name: str, stream: dict[str, Any]) -> str:
    lines = [("stage", "partition", "watermark", "lag")]
    lines += [
        (t["stage"], f"{t['topic']}:{t['partition']}", t["watermark"] or "none yet", f"{t['lag']:,}")
        for t in stream["tasks"]
    ]
    upcoming = stream["next_release"]
    outlook = (
        "Next release: {window_start} to {window_end}, due at {due}.".format(**upcoming)
        if upcoming
        else "There is no next release: the period is over."
    )
    kind = "private" if stream["private"] else "exact and NOT private"
    progress = f"{align(lines, 3)}Released {stream['windows_released']:,} windows. {outlook}"
    lateness = _lateness(stream["late_events"], is_over=not upcoming)
    erasures = _erasures(stream["erasures"])
    return "\n".join(
        [f"The stream {name!r} is {kind}.", progress, *_delays(stream["behind"]), *lateness, *_plans(stream), *erasures]
    )


def _delays(behind: dict[str, int]) -> Iterator[str]:
    if behind:
        stages = ", ".join(f"{stage} by {seconds:,} s" for stage, seconds in behind.items())
        yield (
            f"BEHIND: {stages}. Unless the workers are catching up on a backlog, check that they run, and what their "
            "/ready says."
        )


def _lateness(late: dict[str, Any], *, is_over: bool) -> Iterator[str]:
    if late["lost"]:
        remedy = (
            f" attribution.accept_late is {late['accept_late'] or 'not set'}; raise it and run `stream-attr apply` "
            "to count such events."
        )
        yield (
            f"Events LOST as late: {late['lost']:,}, the last at {late['last_lost_at']}. They are in the dead-letter "
            f"topic and in no report.{'' if is_over else remedy}"
        )
    if late["counted"]:
        yield f"Late events counted in the first open window: {late['counted']:,}."


def _erasures(erasures: dict[str, Any]) -> Iterator[str]:
    if erasures["shards_waiting"]:
        yield f"Shards that have NOT followed an erasure yet: {erasures['shards_waiting']:,}. They need a worker."
    elif erasures["last_rewrite_due"]:
        yield f"Erased users leave the history topic with the rewrite that is due at {erasures['last_rewrite_due']}."
    elif erasures["requests"]:
        yield "Every erasure has been followed, and the history topic has been rewritten."


def _plans(stream: dict[str, Any]) -> Iterator[str]:
    if len(stream["plans_since"]) > 1:
        yield f"The latest of {len(stream['plans_since']):,} plans holds from {stream['plans_since'][-1]}."
    if not stream["configuration_applied"]:
        yield "This configuration differs from the latest plan. `stream-attr apply` records its changes."
