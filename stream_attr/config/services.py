"""The [ledger], [kafka] and [stream] tables."""

import re
from pathlib import Path

from stream_attr.config.model import KafkaSettings, LedgerSettings, StreamSettings
from stream_attr.config.table import Table
from stream_attr.core.calendar import SECOND
from stream_attr.errors import ConfigError

LEDGER_KEYS = ("url", "account", "max_epsilon", "password", "ssl_ca_location", "allow_unsafe_redis")
KAFKA_KEYS = tuple(KafkaSettings.__dataclass_fields__)
STREAM_KEYS = tuple(StreamSettings.__dataclass_fields__)
SQLITE = "sqlite:///"
OWN_TOPICS = ("routed", "history", "state", "sums", "checkpoints", "attributed", "reports", "dead-letter")
_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:]+\]|[A-Za-z0-9._-]+)(?::([0-9]{1,5}))?")


def read_ledger(root: Table, folder: Path) -> LedgerSettings:
    table = root.table("ledger", LEDGER_KEYS)
    url = table.values.get("url", SQLITE + "ledger.db")
    # No message repeats the URL: it may hold a password.
    if not isinstance(url, str) or "\0" in url or not url.startswith((SQLITE, "redis://", "rediss://")):
        raise ConfigError("ledger.url must start with sqlite:///, redis:// or rediss:// (Redis over TLS).")
    if url.startswith(SQLITE):
        if url.removeprefix(SQLITE) in ("", ":memory:"):
            raise ConfigError(
                "ledger.url must name a file, such as sqlite:///ledger.db: a ledger has to outlast the run."
            )
        url = SQLITE + str(folder / url.removeprefix(SQLITE))
    return LedgerSettings(
        url=str(url),
        account=table.text("account", "default"),
        max_epsilon=table.number("max_epsilon", 0, 1e15) if "max_epsilon" in table else None,
        password=table.secret("password"),
        ssl_ca_location=table.optional_path("ssl_ca_location"),
        allow_unsafe_redis=table.flag("allow_unsafe_redis"),
    )


def read_kafka(root: Table, name: str) -> KafkaSettings:
    table = root.table("kafka", KAFKA_KEYS)
    listed = table.texts("bootstrap_servers") if "bootstrap_servers" in table else ("127.0.0.1:9092",)
    addresses = [_address(server.strip(), 9092) for entry in listed for server in entry.split(",")]
    if not addresses or None in addresses:
        raise ConfigError('kafka.bootstrap_servers must be host:port pairs, such as "127.0.0.1:9092", with no scheme.')

    def topic(key: str, default: str) -> str:
        topic = table.text(key, default)
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic) or topic in [f"{name}.{own}" for own in OWN_TOPICS]:
            raise table.wrong(key, "a topic name (letters, digits, '.', '_', '-') that is not one of the stream's own")
        return topic

    def replicas(key: str) -> int | None:
        return table.whole(key, 1, 100) if key in table else None

    protocols = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
    return KafkaSettings(
        bootstrap_servers=tuple(f"{host}:{port}" for host, port in filter(None, addresses)),
        impressions_topic=topic("impressions_topic", "impressions"),
        conversions_topic=topic("conversions_topic", "conversions"),
        partitions=table.whole("partitions", 1, 1024, default=4),
        replication_factor=replicas("replication_factor"),
        min_insync_replicas=replicas("min_insync_replicas"),
        raw_retention=table.duration("raw_retention", "7d"),
        security_protocol=table.choice("security_protocol", protocols, "PLAINTEXT"),
        sasl_mechanism=table.choice("sasl_mechanism", ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"), "PLAIN"),
        sasl_username=table.optional_text("sasl_username"),
        sasl_password=table.secret("sasl_password"),
        ssl_ca_location=table.optional_path("ssl_ca_location"),
        ssl_certificate_location=table.optional_path("ssl_certificate_location"),
        ssl_key_location=table.optional_path("ssl_key_location"),
        ssl_key_password=table.secret("ssl_key_password"),
    )


def read_stream(root: Table) -> StreamSettings:
    table = root.table("stream", STREAM_KEYS)
    http = _address(table.text("http", "127.0.0.1:9464"), 9464)
    if http is None:
        raise table.wrong("http", 'host:port, such as "127.0.0.1:9464"')
    session_timeout = table.duration("session_timeout", "10s")
    if not SECOND <= session_timeout <= 1800 * SECOND:
        raise table.wrong("session_timeout", "from 1s to 30m")
    return StreamSettings(
        allowed_lateness=table.duration("allowed_lateness", "1m", zero=True),
        max_ahead=table.duration("max_ahead", "1d"),
        session_timeout=session_timeout,
        state_dir=table.path("state_dir", "state"),
        http=(http[0].strip("[]"), http[1]),
    )


def _address(text: str, default_port: int) -> tuple[str, int] | None:
    match = _ADDRESS.fullmatch(text)
    return (match[1], int(match[2] or default_port)) if match and int(match[2] or 0) < 65_536 else None
