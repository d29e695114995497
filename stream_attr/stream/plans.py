"""A stream's plans, and how its tasks come to agree on a change.

1. `apply` writes a proposal to the `checkpoints` topic. It names its parent and a deadline a few seconds ahead.
2. The counting router decides. It adopts the first proposal that follows the current plan, unless its watermark is
   past that proposal's deadline. The decision is committed with its checkpoint and its notices to the shards.
3. Other routers wait for the decision before they route anything more. Shards and the releaser learn of it from
   their sources, in order with everything else.

No shard passes the counting router's watermark, so each knows of a change before it attributes or forgets anything
that the change concerns. Records name a plan by its id, and the topic keeps every plan for good.
"""

from dataclasses import replace

from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline
from stream_attr.core.calendar import FOREVER, SECOND
from stream_attr.errors import ConfigError, StreamError
from stream_attr.stream.kafka.erasure_log import ErasureLog
from stream_attr.stream.kafka.queue import Record
from stream_attr.stream.kafka.tail import Tail
from stream_attr.stream.records.erasures import ERASURE_KEY
from stream_attr.stream.records.plans import FIRST_PLAN, PLAN_KEY, Proposal, new_id

# A router's clock can run this far past its last commit, and so past a proposal that it cannot see yet.
LEAST_NOTICE = 2 * SECOND
_LARGEST_PROPOSAL = 7 << 20


class Plans:
    def __init__(self, config: Config, tail: Tail) -> None:
        """`config` supplies the settings that are no part of a plan."""
        self._config, self.tail = config, tail
        # In the order of the topic.
        self._proposals: dict[str, Proposal] = {}
        self._timelines: dict[str, Timeline] = {}
        self.erasures = ErasureLog()

    async def refresh(self) -> None:
        """Reads every proposal and every erasure that was written before the call."""
        await self.tail.read(PLAN_KEY, self._take)

    def _take(self, record: Record) -> None:
        if (record.key or b"").startswith(ERASURE_KEY):
            self.erasures.take(record)
            return
        proposal = Proposal.decode(record.value or b"")
        if proposal.parent is None:
            self._proposals.setdefault(FIRST_PLAN, proposal)
        elif record.timestamp * 1000 + LEAST_NOTICE <= proposal.deadline:
            self._proposals[proposal.id] = proposal

    @property
    def recorded(self) -> list[str]:
        """Every plan that was proposed in time, adopted or not. None is, until the first has been recorded."""
        return list(self._proposals)

    def successor(self, plan: str, watermark: int) -> str | None:
        """What the counting router adopts next, if it has this plan and this watermark."""
        following = (each for each in self._proposals.values() if each.parent == plan and each.deadline >= watermark)
        return next((each.id for each in following), None)

    def last_successor(self, plan: str, watermark: int) -> str:
        while following := self.successor(plan, watermark):
            plan = following
        return plan

    def lineage(self, plan: str) -> list[str]:
        """From the first plan to this one."""
        line = [plan]
        while (parent := self._proposals[line[-1]].parent) is not None:
            line.append(parent)
        return line[::-1]

    def timeline(self, plan: str) -> Timeline:
        for each in () if plan in self._timelines else self.lineage(plan):
            if each not in self._timelines:
                proposal = self._proposals[each]
                kept = () if proposal.parent is None else self._timelines[proposal.parent].plans[: proposal.kept]
                rest = Timeline.decode(proposal.rest, self._config)
                self._timelines[each] = replace(rest, plans=(*kept, *rest.plans))
        return self._timelines[plan]

    async def adopted(self, plan: str) -> Timeline:
        """The timeline of a plan that a record has named."""
        if plan not in self._proposals:
            await self.refresh()
        if plan not in self._proposals:
            raise StreamError(f"{self.tail.partition} has lost the plan {plan}. Run `stream-attr recover`.")
        return self.timeline(plan)

    async def propose(self, timeline: Timeline, parent: str | None = None, deadline: int = FOREVER) -> str:
        """Without a parent, this is the plan that the stream started with. Of several such, the first holds."""
        before = () if parent is None else self.timeline(parent).plans
        kept = sum(old is new for old, new in zip(before, timeline.plans, strict=False))
        proposal = Proposal(
            new_id(parent), parent, deadline, kept, replace(timeline, plans=timeline.plans[kept:]).encode()
        )
        if len(record := proposal.encode()) > _LARGEST_PROPOSAL:
            raise ConfigError(
                f"The queries and their keys take {len(record) >> 20} MiB when compressed, and a stream can store "
                f"{_LARGEST_PROPOSAL >> 20} MiB. Use fewer or shorter keys."
            )
        await self.tail.append(proposal.key, record)
        await self.refresh()
        return proposal.id
