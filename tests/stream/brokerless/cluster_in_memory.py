"""A Kafka cluster in memory, and stand-ins for the four clients through which the stream reaches one.

It has what the stream's logic rests on: offsets, transactions with markers, fencing, the last stable offset and
trimming. It has one broker and no compaction, groups or network; the tests with a real broker cover those.
"""

import asyncio
import time
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import count
from types import SimpleNamespace

from aiokafka.errors import ProducerFenced

from stream_attr.stream.kafka.admin import TopicInfo
from stream_attr.stream.kafka.topics import Partition


@dataclass
class Transaction:
    state: str = "open"
    partitions: set = field(default_factory=set)


@dataclass
class Record:
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: list
    transaction: Transaction | None


class Log:
    """One partition. A transaction's marker takes an offset, and is None here."""

    def __init__(self):
        self.entries, self.first, self.open = [], 0, {}

    def append(self, key, value, headers=(), transaction=None):
        record = Record(len(self.entries), int(time.time() * 1000), key, value, list(headers), transaction)
        self.entries.append(record)
        if transaction:
            self.open.setdefault(id(transaction), record.offset)
        return record

    def end(self, committed=False):
        return min(self.open.values()) if committed and self.open else len(self.entries)

    def read(self, start=0, committed=True):
        records = filter(None, self.entries[max(start, self.first) : self.end(committed)])
        return [
            each for each in records if not (committed and each.transaction and each.transaction.state == "aborted")
        ]


class Cluster:
    def __init__(self):
        self.topics, self.logs, self.producers, self._ids = {}, {}, {}, count(1)
        # Called with the transactional id and "before" or "after" around each commit. A test makes it raise.
        self.on_commit = lambda name, when: None

    def create(self, topic, partitions):
        self.topics[topic] = TopicInfo(
            self.topics[topic].id if topic in self.topics else str(next(self._ids)), partitions
        )
        for number in range(partitions):
            self.logs.setdefault(Partition(topic, number), Log())

    def delete(self, topic):
        for number in range(self.topics.pop(topic).partitions):
            del self.logs[topic, number]

    def read(self, topic, committed=True):
        return [each for (name, _), log in self.logs.items() if name == topic for each in log.read(0, committed)]

    def end_transaction(self, transaction, state):
        transaction.state = state
        for log in transaction.partitions:
            log.entries.append(None)
            del log.open[id(transaction)]


class Batch(list):
    record_count = list.__len__

    def append(self, *, timestamp, key, value, headers):
        super().append((key, value, headers))
        return True


class Client:
    cluster = SimpleNamespace(leader_for_partition=lambda _: 1, brokers=lambda: [1])

    async def close(self):
        pass


class Producer:
    """In place of AIOKafkaProducer."""

    def __init__(self, cluster, transactional_id=None, **_):
        self._cluster, self._name, self._transaction = cluster, transactional_id, None
        self.client = self._sender = Client()

    async def start(self):
        if self._name:
            earlier, self._cluster.producers[self._name] = self._cluster.producers.get(self._name), self
            if earlier and earlier._transaction:
                self._cluster.end_transaction(earlier._transaction, "aborted")

    async def _reach_broker(self):
        # Other tasks get a turn, as they would during a request.
        await asyncio.sleep(0.001)
        if self._name and self._cluster.producers[self._name] is not self:
            raise ProducerFenced

    async def begin_transaction(self):
        await self._reach_broker()
        self._transaction = Transaction()

    def create_batch(self):
        return Batch()

    async def send_batch(self, batch, topic, *, partition):
        await self._reach_broker()
        log = self._cluster.logs[topic, partition]
        if self._transaction:
            self._transaction.partitions.add(log)
        first, *_ = [log.append(*record, self._transaction) for record in batch]
        receipt = SimpleNamespace(
            offset=first.offset, timestamp=first.timestamp, timestamp_type=1, topic_partition=(topic, partition)
        )
        return asyncio.sleep(0, receipt)

    async def send_and_wait(self, topic, value, key, partition):
        return await (await self.send_batch([(key, value, ())], topic, partition=partition))

    async def send_offsets_to_transaction(self, offsets, group):
        await self._reach_broker()

    async def commit_transaction(self):
        await self._reach_broker()
        self._cluster.on_commit(self._name, "before")
        self._cluster.end_transaction(self._transaction, "committed")
        self._transaction = None
        self._cluster.on_commit(self._name, "after")


class Consumer:
    """In place of an AIOKafkaConsumer outside the group, which reads one partition."""

    def __init__(self, cluster, isolation_level, **_):
        self._cluster, self._committed, self._client = cluster, isolation_level == "read_committed", Client()

    async def start(self):
        pass

    stop = start

    def assign(self, targets):
        (self._target,) = targets

    def seek(self, target, offset):
        self._position = offset

    async def position(self, target):
        return self._position

    def last_stable_offset(self, target):
        return self._cluster.logs[target].end(committed=True)

    async def end_offsets(self, targets):
        return {each: self._cluster.logs[each].end(self._committed) for each in targets}

    async def getmany(self, timeout_ms):
        log = self._cluster.logs[self._target]
        if self._position >= log.end(self._committed):
            return await asyncio.sleep(timeout_ms / 1000, {})
        records, self._position = log.read(self._position, self._committed), log.end(self._committed)
        return {self._target: records}


class Offsets:
    """In place of `kafka.offsets.Offsets`."""

    def __init__(self, cluster):
        self._cluster = cluster

    @asynccontextmanager
    async def connect(self, settings):
        yield self

    async def ends(self, partitions):
        return {each: self._cluster.logs[each].end() for each in partitions}

    async def starts(self, partitions):
        return {each: self._cluster.logs[each].first for each in partitions}

    async def partition_counts(self, topics, witnesses):
        return {name: self._cluster.topics[name].partitions for name in topics}


class Admin:
    """In place of `kafka.admin.Admin`. Every topic has the settings that the stream asks for."""

    def __init__(self, cluster, settings):
        self._cluster = cluster

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def describe(self, topics):
        return {name: self._cluster.topics[name] for name in topics if name in self._cluster.topics}

    describe_expected = describe

    def create_missing(self, specs):
        for name in specs.keys() - self._cluster.topics.keys():
            self._cluster.create(name, specs[name].partitions)
        return self.describe(specs)

    def check_settings(self, *_, **__):
        pass

    check_inputs = check_settings

    def settings_of(self, topics):
        return {name: {"segment.ms": "20000"} for name in topics}

    def compaction_lags(self, topics):
        return {}

    def group_size(self, group):
        return 0

    def high_water(self, partition):
        return self._cluster.logs[partition].end()

    def offsets_from(self, partitions, instant):
        logs = {each: self._cluster.logs[each] for each in partitions}
        return {
            each: next((it.offset for it in log.read() if it.timestamp * 1000 >= instant), log.end())
            for each, log in logs.items()
        }

    def trim(self, before):
        for partition, offset in before.items():
            self._cluster.logs[partition].first = max(self._cluster.logs[partition].first, offset)
