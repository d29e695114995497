"""Blocking calls to the cluster: topics, offsets and trimming."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial, wraps
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar

from aiokafka.errors import KafkaError as AsyncKafkaError
from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import ConfigResource

from stream_attr.config.kafka import KafkaSettings
from stream_attr.errors import BrokerUnreachableError, StreamError
from stream_attr.stream.kafka.connection import client_options
from stream_attr.stream.kafka.creation import SAFE_REPLICAS, negotiate, refusal
from stream_attr.stream.kafka.offsets import Offsets
from stream_attr.stream.kafka.topics import UNCLEAN_ELECTIONS, Partition, Spec

log = logging.getLogger(__name__)
Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")
_TIMEOUT_SECONDS = 8
_SPREAD_SECONDS = 4
_RETRIES = 3


class TopicInfo(NamedTuple):
    # Changes when a topic is deleted and created again. It is empty where the broker gives none, as Redpanda may.
    id: str
    partitions: int
    replicas: int = 1


def _topic_info(topic: Mapping[str, Any]) -> TopicInfo:
    known = str(topic.get("topic_id") or "")
    replicas = min((len(each["replica_nodes"]) for each in topic["partitions"]), default=0)
    return TopicInfo(known if known.strip("0-") else "", len(topic["partitions"]), replicas)


def _denied(error: Exception) -> bool:
    return "Authorization" in f"{type(error).__name__} {error}"


def _patiently(ask: Callable[[], Answer], complete: Callable[[Answer], bool]) -> Answer:
    """Any broker may answer, and news of a topic takes a moment to reach them all."""
    deadline = time.monotonic() + _SPREAD_SECONDS
    while not complete(answer := ask()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return answer


def _retried(call: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """kafka-python fails a call whose connection breaks. A call that ran out of time instead is not made again."""

    @wraps(call)
    def retrying(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        for _ in range(_RETRIES):
            try:
                return call(*arguments, **options)
            except BrokerUnreachableError:
                if time.monotonic() > deadline:
                    raise
            time.sleep(0.2)
        return call(*arguments, **options)

    return retrying


@contextmanager
def _explaining(settings: KafkaSettings) -> Iterator[None]:
    try:
        yield
    except (errors.KafkaError, AsyncKafkaError, OSError) as error:
        cause, servers = type(error).__name__, ", ".join(settings.bootstrap_servers)
        if "Authentication" in cause or "SaslMechanism" in cause:
            raise StreamError(
                f"Kafka at {servers} refused the credentials ({cause}). Check kafka.sasl_mechanism, "
                "kafka.sasl_username and STREAM_ATTR_KAFKA__SASL_PASSWORD, or the token."
            ) from None
        if _denied(error):
            raise StreamError(f"Kafka at {servers} denied access ({cause}). Grant the ACLs in docs/kafka.md.") from None
        secure = "" if settings.security_protocol == "PLAINTEXT" else ", the certificates and the credentials"
        raise BrokerUnreachableError(
            f"Cannot reach Kafka at {servers} ({cause}). Check that the broker is running, and check "
            f"kafka.bootstrap_servers, kafka.security_protocol{secure}."
        ) from None


class Admin:
    @_retried
    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._lock = threading.RLock()
        timeouts = {"request_timeout_ms": _TIMEOUT_SECONDS * 1000, "bootstrap_timeout_ms": _TIMEOUT_SECONDS * 1000}
        options = client_options(settings, blocking=True)
        with _explaining(settings):
            self._client = KafkaAdminClient(**options, **timeouts, reconnect_backoff_max_ms=1000)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._client.close()

    @contextmanager
    def _calling(self) -> Iterator[None]:
        with self._lock, _explaining(self._settings):
            yield

    @_retried
    def describe(self, topics: Iterable[str]) -> dict[str, TopicInfo]:
        """The topics that exist."""
        with self._calling():
            found = {}
            for topic in self._client.describe_topics(list(topics)):
                if not topic["error_code"]:
                    found[topic["name"]] = _topic_info(topic)
                elif topic["error_code"] != errors.UnknownTopicOrPartitionError.errno:
                    raise errors.for_code(topic["error_code"])
            return found

    def describe_expected(self, topics: Collection[str]) -> dict[str, TopicInfo]:
        return _patiently(lambda: self.describe(topics), lambda found: len(found) == len(topics))

    @_retried
    def create_missing(self, specs: Mapping[str, Spec]) -> dict[str, TopicInfo]:
        existing = self.describe(specs)
        if existing.keys() == specs.keys():
            return existing
        with self._calling():
            brokers = self._count_brokers()
            wanted = {
                name: negotiate(name, spec, self._settings, brokers, partial(self._validate, name))
                for name, spec in specs.items()
                if name not in existing
            }
            for topic in self._client.create_topics(wanted, raise_errors=False)["topics"]:
                if topic["error_code"] not in (0, errors.TopicAlreadyExistsError.errno):
                    raise refusal(topic["name"], topic)
            self._client.wait_for_topics(list(wanted))
        if missing := specs.keys() - (found := self.describe_expected(specs)).keys():
            raise BrokerUnreachableError(f"The new topic {min(missing)} has not reached every broker. Try again.")
        return found

    def _count_brokers(self) -> int:
        return len(self._client.describe_cluster()["brokers"])

    def _validate(self, name: str, request: dict[str, Any]) -> dict[str, Any]:
        (answer,) = self._client.create_topics({name: request}, validate_only=True, raise_errors=False)["topics"]
        # Another worker has just created it.
        return {"error_code": 0} if answer["error_code"] == errors.TopicAlreadyExistsError.errno else dict(answer)

    @_retried
    def settings_of(self, topics: Iterable[str]) -> dict[str, dict[str, str]]:
        """A topic whose settings we may not read has none."""
        with self._calling():
            resources = [ConfigResource("TOPIC", name) for name in topics]
            found = self._client.describe_configs(resources, config_filter="all").get("topic", {})
        return {each.name: {key: it["value"] for key, it in found.get(each.name, {}).items()} for each in resources}

    def try_to_set(self, topic: str, settings: dict[str, str]) -> bool:
        """False if the broker refuses, as it does without the right AlterConfigs. Other settings stay as they are."""
        with suppress(StreamError, BrokerUnreachableError), self._calling():
            resources = [ConfigResource("TOPIC", topic, settings)]
            answer = self._client.alter_configs(resources, raise_on_unknown=False, incremental=True)
            return bool(answer["topic"][topic] == "OK")
        return False

    @_retried
    def check_settings(self, specs: Mapping[str, Spec]) -> None:
        """Refuses topics that could lose state in normal running, and warns of those with too few replicas."""
        required = {name: spec.required for name, spec in specs.items() if spec.required}
        found = _patiently(lambda: self.settings_of(required), lambda answer: all(answer.values()))
        for name, wanted in required.items():
            for key, value in (
                wanted | ({UNCLEAN_ELECTIONS: "false"} if UNCLEAN_ELECTIONS in found[name] else {})
            ).items():
                if key not in found[name]:
                    raise StreamError(f"Cannot read the settings of the topic {name}. Grant DescribeConfigs on it.")
                if (actual := found[name][key]) != value:
                    raise StreamError(
                        f"The topic {name} has {key} = {actual}, with which state could be lost. Set it to {value}."
                    )
        with self._calling():
            safe = min(self._count_brokers(), SAFE_REPLICAS)
        for name, info in self.describe(required).items():
            in_sync = int(found[name].get("min.insync.replicas", 2))
            if info.replicas < safe or (safe == SAFE_REPLICAS and in_sync < 2):
                log.warning(
                    "The topic %s has a replication factor of %d and min.insync.replicas = %d, so the loss of one "
                    "broker can destroy the stream's state. Give the stream's topics %d replicas, with %d in sync.",
                    *(name, info.replicas, in_sync, safe, safe - 1),
                )
                break

    def compaction_lags(self, topics: Iterable[str]) -> dict[str, int]:
        """For each topic that is compacted, the milliseconds for which a record is safe from that."""
        return {
            name: int(found.get("min.compaction.lag.ms") or 0)
            for name, found in self.settings_of(topics).items()
            if "compact" in found.get("cleanup.policy", "")
        }

    def check_inputs(self, topics: Iterable[str], *, new_stream: bool) -> None:
        """Compaction removes a record once a later one has its key, and a reader cannot tell."""
        for name, lag in self.compaction_lags(topics).items():
            if not lag:
                problem = (
                    f"The input topic {name} is compacted, so events can vanish unnoticed before they are read. Set "
                    "its cleanup.policy to delete, or its min.compaction.lag.ms to more than the longest outage."
                )
                if new_stream:
                    raise StreamError(problem)
                log.warning("%s", problem)

    @_retried
    def high_water(self, partition: Partition) -> int:
        """Each call connects anew, so tasks ask their Broker instead."""
        return self._ask(lambda offsets: offsets.ends([partition]))[partition]

    def offsets_from(self, partitions: Collection[Partition], instant: int) -> dict[Partition, int]:
        """For each partition, an offset below which Kafka dates every record before `instant`."""
        return self._ask(lambda offsets: offsets.from_time(partitions, instant))

    def _ask(self, question: Callable[[Offsets], Awaitable[Answer]]) -> Answer:
        async def ask() -> Answer:
            async with Offsets.connect(self._settings) as offsets:
                return await question(offsets)

        # The caller's thread may be running an event loop already.
        with _explaining(self._settings), ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, ask()).result()

    @_retried
    def group_size(self, group: str) -> int:
        with self._calling():
            return len(self._client.describe_groups([group])[group]["members"])

    def trim(self, before: Mapping[Partition, int]) -> None:
        with self._calling():
            try:
                self._client.delete_records({TopicPartition(*each): offset for each, offset in before.items()})
            except (
                errors.PolicyViolationError,
                errors.UnsupportedVersionError,
                errors.IncompatibleBrokerVersion,
            ) as error:
                raise StreamError(
                    f"Kafka refuses to delete records ({type(error).__name__}), so raw events stay there. Check "
                    "the topics' cleanup.policy, and that the service allows DeleteRecords."
                ) from None


def partitions_of(topics: Mapping[str, TopicInfo]) -> list[Partition]:
    return [Partition(name, number) for name, info in topics.items() for number in range(info.partitions)]
