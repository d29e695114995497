"""The settings, once read and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

from stream_attr.core.calendar import Period
from stream_attr.core.columns import Kind
from stream_attr.core.policy import Policy
from stream_attr.errors import ConfigError
from stream_attr.release.calibration import Calibration, calibrate
from stream_attr.release.query import Query


@dataclass(frozen=True)
class Dialect:
    """How a log spells things. None leaves the question open."""

    timezone: str = "UTC"
    time_format: str | None = None
    date_order: str | None = None
    repeated_hour: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    delimiter: str | None = None


@dataclass(frozen=True)
class InputSettings:
    dialect: Dialect = Dialect()
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    constants: Mapping[str, str] = field(default_factory=dict)
    header: tuple[str, ...] | None = None


@dataclass(frozen=True)
class LedgerSettings:
    url: str = field(repr=False)
    account: str = "default"
    max_epsilon: Fraction | None = None
    password: str | None = field(default=None, repr=False)
    ssl_ca_location: Path | None = None
    allow_unsafe_redis: bool = False


@dataclass(frozen=True)
class KafkaSettings:
    bootstrap_servers: tuple[str, ...]
    impressions_topic: str
    conversions_topic: str
    partitions: int
    replication_factor: int | None
    min_insync_replicas: int | None
    raw_retention: int
    security_protocol: str
    sasl_mechanism: str
    sasl_username: str | None
    sasl_password: str | None = field(repr=False)
    ssl_ca_location: Path | None
    ssl_certificate_location: Path | None
    ssl_key_location: Path | None
    ssl_key_password: str | None = field(repr=False)


@dataclass(frozen=True)
class StreamSettings:
    allowed_lateness: int
    max_ahead: int
    session_timeout: int
    state_dir: Path
    http: tuple[str, int]


@dataclass(frozen=True)
class Config:
    """A checked configuration. Only `name` is public; pass the rest on as it is."""

    name: str
    policy: Policy
    period: Period
    queries: tuple[Query, ...]
    epsilon: Fraction | None
    delta: Fraction
    inputs: Mapping[Kind, InputSettings]
    ledger: LedgerSettings
    kafka: KafkaSettings
    stream: StreamSettings

    @property
    def total_epsilon(self) -> Fraction:
        if self.epsilon is None:
            raise ConfigError("privacy.epsilon is missing. Set it, as in epsilon = 1.0 under [privacy].")
        return self.epsilon

    def calibrations(self) -> list[Calibration]:
        """Refuses a configuration that has no guarantee."""
        return calibrate(self.policy, self.queries, self.total_epsilon, self.delta)

    def fields(self, kind: Kind) -> set[str]:
        """The event fields that these settings refer to."""
        fields = {name for query in self.queries for name in query.fields(kind)}
        return fields | self.policy.impression_fields if kind == "impression" else fields
