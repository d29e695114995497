"""A stream's topics and the settings that they need."""

from typing import NamedTuple

from stream_attr.config.model import Config
from stream_attr.core.columns import Kind

MAX_RECORD_BYTES = 8 << 20
MAX_DEAD_LETTER_BYTES = 64 << 20
# Some services refuse to set this, and Redpanda, which never elects a replica that is behind, does not have it.
UNCLEAN_ELECTIONS = "unclean.leader.election.enable"


class Partition(NamedTuple):
    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic}:{self.partition}"

    @classmethod
    def parse(cls, name: str) -> "Partition":
        topic, _, number = name.rpartition(":")
        return cls(topic, int(number))


class Spec(NamedTuple):
    partitions: int
    # The stream is only exact with these, so an existing topic must have them too.
    required: dict[str, str]
    # A new topic gets these as far as the broker allows.
    preferred: dict[str, str]
    # A new topic gets these or is not created, but the operator may change them later.
    initial: dict[str, str]


class Topics:
    def __init__(self, config: Config) -> None:
        self._kafka = config.kafka
        self.routed, self.history, self.state, self.sums, self.checkpoints = self.internal = [
            f"{config.name}.{suffix}" for suffix in ("routed", "history", "state", "sums", "checkpoints")
        ]
        self.attributed, self.reports, self.dead_letter = self.outputs = [
            f"{config.name}.{suffix}" for suffix in ("attributed", "reports", "dead-letter")
        ]
        self.inputs: dict[str, list[Kind]] = {self._kafka.impressions_topic: ["impression"]}
        self.inputs.setdefault(self._kafka.conversions_topic, []).append("conversion")
        # This router also counts the input partitions, and tells the shards which to wait for.
        self.counter = Partition(self._kafka.impressions_topic, 0)

    def input_specs(self) -> dict[str, Spec]:
        return {topic: Spec(self._kafka.partitions, {}, {}, {}) for topic in self.inputs}

    def own_specs(self, shards: int | None = None) -> dict[str, Spec]:
        shards = shards or self._kafka.partitions
        stamped = {"message.timestamp.type": "LogAppendTime"}
        common = stamped | {UNCLEAN_ELECTIONS: "false", "max.message.bytes": str(MAX_RECORD_BYTES)}
        # Trimming and compaction free whole segments only, so segments are kept small.
        rolling = common | {"segment.bytes": str(64 << 20), "segment.ms": "600000"}
        endless = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
        compacted = {"cleanup.policy": "compact"}
        raw = {"retention.ms": str(self._kafka.raw_retention // 1000)}
        # Retention frees a segment only once its newest record has expired.
        daily = {"segment.ms": "86400000"}
        # Without this, a deleted budget would stay until half the topic had been overwritten.
        cleaned = {"delete.retention.ms": "3600000", "max.compaction.lag.ms": "86400000"}
        busy = {"segment.bytes": str(1 << 20), "delete.retention.ms": "600000", "min.cleanable.dirty.ratio": "0.1"}
        return {
            self.routed: Spec(shards, endless, rolling, {}),
            self.history: Spec(shards, endless, rolling | daily, {}),
            self.state: Spec(shards, compacted, rolling | cleaned, {}),
            self.sums: Spec(1, endless, rolling, {}),
            self.checkpoints: Spec(1, compacted | stamped, rolling | busy, {}),
            self.attributed: Spec(shards, {}, common | daily, raw),
            self.reports: Spec(1, {}, common, {}),
            self.dead_letter: Spec(1, {}, common | daily | {"max.message.bytes": str(MAX_DEAD_LETTER_BYTES)}, raw),
        }
