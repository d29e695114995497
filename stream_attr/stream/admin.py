"""Blocking calls to the cluster: topics, offsets and trimming."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, Self

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import ConfigResource, OffsetSpec

from stream_attr.config.model import KafkaSettings
from stream_attr.errors import BrokerUnreachableError, StreamError
from stream_attr.stream.connection import client_options
from stream_attr.stream.topics import Partition, Spec

_TIMEOUT_SECONDS = 8


class TopicInfo(NamedTuple):
    # Changes when a topic is deleted and created again.
    id: str
    partitions: int


@contextmanager
def _explaining(settings: KafkaSettings) -> Iterator[None]:
    try:
        yield
    except (errors.KafkaError, OSError) as error:
        cause, servers = type(error).__name__, ", ".join(settings.bootstrap_servers)
        if "Authentication" in cause or "SaslMechanism" in cause:
            raise StreamError(
                f"Kafka at {servers} refused the credentials ({cause}). Check kafka.sasl_mechanism, "
                "kafka.sasl_username and STREAM_ATTR_KAFKA__SASL_PASSWORD."
            ) from None
        if "Authorization" in cause:
            raise StreamError(
                f"Kafka at {servers} denied access ({cause}). Grant the ACLs in docs/operations.md."
            ) from None
        secure = "" if settings.security_protocol == "PLAINTEXT" else ", the certificates and the credentials"
        raise BrokerUnreachableError(
            f"Cannot reach Kafka at {servers} ({cause}). Check that the broker is running, and check "
            f"kafka.bootstrap_servers, kafka.security_protocol{secure}."
        ) from None


class Admin:
    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._lock = threading.RLock()
        timeouts = {"request_timeout_ms": _TIMEOUT_SECONDS * 1000, "bootstrap_timeout_ms": _TIMEOUT_SECONDS * 1000}
        options = client_options(settings)
        with _explaining(settings):
            self._client = KafkaAdminClient(**options, **timeouts, reconnect_backoff_max_ms=1000)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    @contextmanager
    def _calling(self) -> Iterator[None]:
        with self._lock, _explaining(self._settings):
            yield

    def describe(self, topics: Iterable[str]) -> dict[str, TopicInfo]:
        """The topics that exist."""
        with self._calling():
            found = {}
            for topic in self._client.describe_topics(list(topics)):
                if not topic["error_code"]:
                    found[topic["name"]] = TopicInfo(str(topic["topic_id"]), len(topic["partitions"]))
                elif topic["error_code"] != errors.UnknownTopicOrPartitionError.errno:
                    raise errors.for_code(topic["error_code"])
            return found

    def create_missing(self, specs: Mapping[str, Spec]) -> dict[str, TopicInfo]:
        existing = self.describe(specs)
        replicas = self._settings.min_insync_replicas
        wanted = {
            name: {
                "num_partitions": spec.partitions,
                "replication_factor": self._settings.replication_factor or -1,
                "configs": spec.preferred
                | spec.required
                | ({"min.insync.replicas": str(replicas)} if replicas else {}),
            }
            for name, spec in specs.items()
            if name not in existing
        }
        if not wanted:
            return existing
        with self._calling():
            for topic in self._client.create_topics(wanted, raise_errors=False)["topics"]:
                if topic["error_code"] not in (0, errors.TopicAlreadyExistsError.errno):
                    raise StreamError(
                        f"Cannot create the topic {topic['name']}: {topic['error_message']} "
                        "Check kafka.replication_factor, kafka.partitions and the ACLs, or create it yourself."
                    )
            self._client.wait_for_topics(list(wanted))
        return self.describe(specs)

    def check_settings(self, specs: Mapping[str, Spec]) -> None:
        resources = [
            ConfigResource("TOPIC", name, list(spec.required)) for name, spec in specs.items() if spec.required
        ]
        with self._calling():
            found = self._client.describe_configs(resources, config_filter="all").get("topic", {})
        for name, spec in specs.items():
            for key, value in spec.required.items():
                if (actual := found.get(name, {}).get(key, {}).get("value", "unreadable")) != value:
                    raise StreamError(
                        f"The topic {name} has {key} = {actual}, with which state could be lost. Set it to {value}."
                    )

    def offsets(self, partitions: Iterable[Partition], *, first: bool = False) -> dict[Partition, int]:
        """The high-water marks, or the first offsets still held."""
        specs = {TopicPartition(*each): OffsetSpec.EARLIEST if first else OffsetSpec.LATEST for each in partitions}
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        with self._calling():
            while True:
                try:
                    found = self._client.list_partition_offsets(specs) if specs else {}
                    return {Partition(*each): answer.offset for each, answer in found.items()}
                except errors.KafkaError as error:
                    # A new partition is in the metadata a moment before its leader serves it.
                    if time.monotonic() > deadline or "Authorization" in type(error).__name__:
                        raise
                    time.sleep(0.05)

    def trim(self, before: Mapping[Partition, int]) -> None:
        with self._calling():
            self._client.delete_records({TopicPartition(*each): offset for each, offset in before.items()})


def partitions_of(topics: Mapping[str, TopicInfo]) -> list[Partition]:
    return [Partition(name, number) for name, info in topics.items() for number in range(info.partitions)]
