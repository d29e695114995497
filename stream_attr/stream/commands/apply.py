"""Records a change of plan for a stream. `stream/plans.py` has the protocol."""

import asyncio
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import SECOND
from stream_attr.errors import BudgetError, StreamError
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.terms import Terms
from stream_attr.stepping.changes import Change, plan_change
from stream_attr.stream.commands.opening import Stream, with_stream
from stream_attr.stream.kafka.claims import shut_out_version_1
from stream_attr.stream.manifest import check_fixed
from stream_attr.stream.plan_checks import record_first_plan
from stream_attr.stream.plans import LEAST_NOTICE

_ATTEMPTS = 5
_WORKERS_SECONDS = 4


class Applied(NamedTuple):
    timeline: Timeline
    # None if the stream had the configuration's plan already.
    change: Change | None
    # Whether a running worker has adopted the plan.
    adopted: bool


def apply(config: Config) -> Applied:
    with Ledger(config) as ledger:
        if applied := with_stream(config, partial(_apply, ledger)):
            return applied
    raise StreamError(
        f"No worker has run under the name {config.name!r}, so there is nothing to change. A first "
        "`stream-attr worker` takes the configuration as it is, and so does every `stream-attr advance`."
    )


async def _apply(ledger: Ledger, stream: Stream) -> Applied:
    config, manifest, broker, plans = stream.config, stream.manifest, stream.broker, stream.plans
    check_fixed(config, manifest, manifest.exact)
    ledger.confirm_stream(manifest.id, None)
    await record_first_plan(config, manifest, plans)
    for attempt in range(_ATTEMPTS):
        await stream.read()
        parent, before = stream.coming_plan, stream.timeline
        deadline = max(broker.clock.latest(), stream.decided_at) + LEAST_NOTICE + SECOND * 3**attempt
        if (change := plan_change(before, config, deadline, exact=manifest.exact)) is None:
            return Applied(before, None, stream.adopted_plan == parent)
        change = replace(change, notes=(*change.notes, *_newly_mapped(before, config)))
        if not manifest.exact:
            _check_affordable(ledger, manifest.id, before, change)
        if manifest.version == 1:
            await shut_out_version_1(broker, [broker.topics.counter])
        plan = await plans.propose(change.timeline, parent, deadline)
        # It is lost if it was written too late, or after another `apply` had followed the same parent.
        patience = time.monotonic() + _WORKERS_SECONDS
        while plan in plans.lineage(stream.coming_plan):
            adopted = plan in plans.lineage(stream.adopted_plan)
            if adopted or time.monotonic() > patience:
                return Applied(change.timeline, change, adopted)
            await asyncio.sleep(0.3)
            await stream.read()
    raise StreamError(
        "The change was not recorded: Kafka is slow, or other runs of `apply` keep coming first. Try again."
    )


def _newly_mapped(before: Timeline, config: Config) -> list[str]:
    """Each worker maps its input by its own file, which it read when it started."""
    return [
        f"The field {kind}.{name} depends on [input], which is no part of a plan. Restart any worker that was started "
        "without those lines: it would read the field without them."
        for kind, mapping in config.inputs.items()
        for name in sorted(config.fields(kind) - set(before.columns[kind]))
        if name in mapping.columns or name in mapping.constants or name in mapping.clean
    ]


def _check_affordable(ledger: Ledger, run: str, before: Timeline, change: Change) -> None:
    """A plan that the account cannot pay for would only pause the releases."""
    old, new = before.latest, change.timeline.latest
    if new.total_epsilon > old.total_epsilon or new.delta > old.delta:
        end = new.period.window_end(new.period.windows.number(change.since))
        try:
            ledger.account.charge(run, [Terms.of(new, (), exact=False).charge(new.name, change.since, end)])
        except BudgetError as error:
            raise BudgetError(
                f"The change was not recorded, since its first release would be refused.\n{error}"
            ) from None
