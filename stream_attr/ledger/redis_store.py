"""The store that workers on several machines share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.exceptions import AskError, ClusterCrossSlotError, ClusterDownError
from redis.retry import Retry

from stream_attr.config.ledger import LedgerSettings
from stream_attr.errors import ConfigError, LedgerError, LedgerUnreachableError
from stream_attr.ledger.store import META, VERSION, Write

_PREFIX = "stream-attr:"
_DURABLE = {"appendonly": "yes", "appendfsync": "always", "no-appendfsync-on-rewrite": "no"}
_OVERRIDE = "or accept the risk with ledger.allow_unsafe_redis = true"
_CLUSTER_ERRORS = (ClusterCrossSlotError, ClusterDownError, AskError)


class RedisStore:
    def __init__(self, settings: LedgerSettings) -> None:
        self._trusted = settings.allow_unsafe_redis
        # A run that writes must not decide from what a lagging replica holds. Reports may be read from one.
        self._needs_primary = False
        options: dict[str, Any] = {"password": settings.password} if settings.password else {}
        if settings.ssl_ca_location:
            if not settings.url.startswith("rediss://"):
                raise ConfigError(
                    "ledger.ssl_ca_location is set, but ledger.url does not use TLS. Start it with rediss://."
                )
            options["ssl_ca_certs"] = str(settings.ssl_ca_location)
        try:
            parts = urlsplit(settings.url)
            if not parts.hostname or not (parts.path.strip("/") or "0").isdecimal():
                raise ValueError
            self.label = f"{parts.scheme}://{parts.hostname}:{parts.port or 6379}{parts.path}"
            # Callers decide about retries, since only they know whether a write may be repeated.
            self._redis: Any = redis.Redis.from_url(
                settings.url,
                socket_connect_timeout=5,
                socket_timeout=20,
                retry=Retry(NoBackoff(), 0),
                protocol=2,
                **options,
            )
            self._redis.connection_pool.make_connection()
        except (ValueError, TypeError):
            raise ConfigError("ledger.url is not a Redis URL. Write it as redis://host:6379/0.") from None

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (redis.AuthenticationError, redis.exceptions.NoPermissionError):
            raise LedgerError(
                f"Redis at {self.label} refused the credentials. Check STREAM_ATTR_LEDGER__PASSWORD and the user's ACL."
            ) from None
        except _CLUSTER_ERRORS:
            raise self._wrong_mode("cluster") from None
        except redis.ReadOnlyError:
            raise self._demoted() from None
        except (redis.RedisError, OSError) as error:
            if "in cluster mode" in str(error):
                raise self._wrong_mode("cluster") from None
            self._reconnect()
            # Redis answers MISCONF while it cannot write to its disk.
            if isinstance(error, redis.exceptions.OutOfMemoryError) or "MISCONF" in str(error):
                lacking = "disk space" if "MISCONF" in str(error) else "memory (maxmemory)"
                raise LedgerUnreachableError(
                    f"Redis at {self.label} refuses to write, for lack of {lacking}. Keep the ledger as it is. Give "
                    "Redis more, and run this again."
                ) from None
            raise LedgerUnreachableError(
                f"Cannot use Redis at {self.label}: {str(error).rstrip('.')[:200]}. "
                "Check that it is running, and check ledger.url and its TLS settings."
            ) from None

    def _reconnect(self) -> None:
        """After a failover, only a new connection to the same address reaches the new primary."""
        self._redis.connection_pool.disconnect(inuse_connections=False)

    def _demoted(self) -> LedgerUnreachableError:
        self._reconnect()
        return LedgerUnreachableError(
            f"Redis at {self.label} is a read-only replica. That passes when a failover ends; "
            "otherwise point ledger.url at the primary."
        )

    def _wrong_mode(self, mode: str) -> LedgerError:
        return LedgerError(
            f"{self.label} is a Redis {mode.title()}, which the ledger does not support: it stores a release and its "
            "charge in one transaction over several keys. Point ledger.url at a primary with cluster mode off."
        )

    def _ask(self, *command: str) -> Any:
        with self._reporting():
            if not self._needs_primary:
                return self._redis.execute_command(*command)
            # Unlike ROLE and INFO, HELLO needs no ACL. A server before Redis 6 refuses it, and is taken on trust.
            both = self._redis.pipeline(transaction=False).execute_command("HELLO", "2").execute_command(*command)
            greeting, answer = both.execute(raise_on_error=False)
            server = dict(zip(greeting[::2], greeting[1::2], strict=True)) if isinstance(greeting, list) else {}
            if server.get(b"mode") in (b"cluster", b"sentinel"):
                raise self._wrong_mode(server[b"mode"].decode())
            if server.get(b"role") == b"replica":
                raise self._demoted()
            if isinstance(answer, Exception):
                raise answer
            return answer

    def get(self, collection: str, keys: Sequence[str]) -> list[bytes | None]:
        return list(self._ask("HMGET", _PREFIX + collection, *keys)) if keys else []

    def items(self, collection: str) -> dict[str, bytes]:
        found = self._ask("HGETALL", _PREFIX + collection)
        return {key.decode(errors="replace"): value for key, value in found.items()}

    def commit(self, version: bytes | None, writes: Sequence[Write]) -> bool:
        # A restart may have changed the server's settings.
        self.check_durable()
        with self._reporting(), self._redis.pipeline() as transaction:
            try:
                transaction.watch(_PREFIX + META)
                if transaction.hget(_PREFIX + META, VERSION) != version:
                    return False
                transaction.multi()
                for collection, key, value in writes:
                    transaction.hset(_PREFIX + collection, key, value)
                transaction.execute()
            except redis.WatchError:
                return False
            return True

    def check_durable(self) -> None:
        self._needs_primary = True
        self._ask("PING")
        if self._trusted:
            return
        with self._reporting():
            try:
                found = {name: self._redis.config_get(name).get(name, "") for name in (*_DURABLE, "maxmemory-policy")}
            except redis.ResponseError:
                raise LedgerError(
                    f"Redis at {self.label} does not allow CONFIG GET, so it is not known to keep acknowledged writes. "
                    f"Allow that command, {_OVERRIDE}."
                ) from None
        needed = [f"{name} {value}" for name, value in _DURABLE.items() if found[name] != value]
        if found["maxmemory-policy"].startswith("allkeys"):
            needed.append("maxmemory-policy noeviction")
        if needed:
            raise LedgerError(
                f"Redis at {self.label} could lose an acknowledged write, and with it a privacy charge. "
                f"Configure it with {', '.join(needed)}, {_OVERRIDE}."
            )

    def close(self) -> None:
        self._redis.close()
