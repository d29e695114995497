"""A stream's erasures, and how its tasks come to follow them.

1. `erase` writes a request to the `checkpoints` topic, and then a copy to the ledger. Its users' events are ignored if
   they are dated before the end of an epoch, which lies after the request's deadline and after every stored event.
2. Routers read that topic after they note the ends of their inputs. They drop those events, and stamp each packet and
   watermark with the number of requests that they know. So a shard hears of a request before that epoch ends for it.
3. A shard that holds some of the users drops their budgets in one commit, and builds its tables again without their
   events. `tables/erasing.py` has that, and the later rewriting of the history topic.

A shard's checkpoint counts the requests that it has followed, and it does not run unless the topic has them all. So a
user whose budget is gone is ignored by every later owner of the shard.
"""

from collections.abc import Iterator

from stream_attr.core.calendar import FOREVER, NEVER
from stream_attr.ledger.erasures import NO_ERASURES, Erasures, keep_records, stored_records
from stream_attr.ledger.ledger import Ledger
from stream_attr.stream.kafka.queue import Record
from stream_attr.stream.records.erasures import Request
from stream_attr.stream.records.packets import Events

LOST_ERASURE = "The checkpoints have lost an erasure, so the broker has lost commits."


class ErasureLog:
    """The requests that have been read from the topic, in its order."""

    def __init__(self) -> None:
        self._requests: dict[str, Request] = {}
        self._last_for: dict[int, int] = {}
        self._everyone = NO_ERASURES

    def __len__(self) -> int:
        return len(self._requests)

    def __contains__(self, request: Request) -> bool:
        return request.id in self._requests

    def take(self, record: Record) -> None:
        request = Request.decode(record.value or b"")
        if record.timestamp * 1000 <= request.deadline:
            self.add(request)

    def add(self, request: Request) -> None:
        if request not in self:
            self._requests[request.id] = request
            self._last_for |= dict.fromkeys(request.shards, len(self))

    def last_for(self, shard: int) -> int:
        """The number of the last request that concerns the shard, counting from 1, or 0 if none does."""
        return self._last_for.get(shard, 0)

    @property
    def everyone(self) -> Erasures:
        if self._everyone.requests != len(self):
            self._everyone = self.first(len(self))
        return self._everyone

    def first(self, count: int, oldest: int = NEVER, *, by_tag: bool = False) -> Erasures:
        """The users of the first requests, without those who are no longer ignored at `oldest`."""
        return Erasures.of([each.record for each in list(self._requests.values())[:count]], oldest, by_tag=by_tag)

    def followed_by(self, shard: int, count: int) -> Erasures:
        """For the events of a shard that has followed so many requests."""
        return self.everyone if count >= self.last_for(shard) else self.first(count)

    def only_in(self, ledger: Ledger) -> list[Request]:
        stored = stored_records(ledger)
        return [Request(name, FOREVER, record) for name, record in stored.items() if name not in self._requests]

    def copy_to(self, ledger: Ledger) -> None:
        keep_records(ledger, {name: each.record for name, each in list(self._requests.items())})


def without(erasures: Erasures, packet: Events) -> Iterator[Events]:
    """The packet without the ignored events, unless none is left."""
    events = packet.frame()
    ignored = erasures.ignored(events)
    if not ignored.all():
        yield packet.holding(events.filter(~ignored)) if ignored.any() else packet
