"""A real Kafka broker, a persistent Redis and PostgreSQL on loopback."""

import base64
import os
import pwd
import random
import signal
import socket
import stat
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from scripts.support import install

HOST = "127.0.0.1"
# Starts in half the processor time, at the cost of throughput.
SMALL_JVM = ("-Xmx400m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData")
_QUICK_SETTINGS = {
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": (
        "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,RELAYED:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL"
    ),
    "inter.broker.listener.name": "PLAINTEXT",
    "offsets.topic.num.partitions": 2,
    "transaction.state.log.num.partitions": 2,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "log.cleaner.backoff.ms": 1000,
    "log.cleaner.dedupe.buffer.size": 16 << 20,
    # A restarted broker need not wait long for its own earlier life to time out.
    "broker.session.timeout.ms": 4000,
    "broker.heartbeat.interval.ms": 500,
}
_PORTS = random.SystemRandom()
_given_ports: set[int] = set()


def free_port() -> int:
    """Below the range that Linux gives to outgoing connections, one of which could take it while its server is down."""
    while True:
        port = _PORTS.randrange(10_000, 32_000)
        with suppress(OSError), socket.create_server((HOST, port)):
            if port not in _given_ports:
                _given_ports.add(port)
                return port


class Server:
    """A process that outlives its starter, and is known by the file that holds its id."""

    def __init__(self, folder: Path, port: int) -> None:
        self.folder, self.port = folder.resolve(), port
        self.folder.mkdir(parents=True, exist_ok=True)
        self._process: subprocess.Popen[bytes] | None = None

    def command(self) -> list[str]:
        raise NotImplementedError

    def ready(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def pid(self) -> int | None:
        if self._process:
            return self._process.pid if self._process.poll() is None else None
        with suppress(FileNotFoundError, ValueError):
            pid, started = (self.folder / "pid").read_text().split(" ", 1)
            # After a reboot the id may belong to a stranger.
            return int(pid) if _start_time(int(pid)) == started else None
        return None

    def start(self) -> None:
        if not self.pid():
            self.launch()
            self.wait_ready()

    def launch(self) -> None:
        try:
            socket.create_server((HOST, self.port)).close()
        except OSError:
            sys.exit(f"Port {self.port} is in use. Stop what holds it, or choose another port.")
        command = self.command()
        with (self.folder / "log").open("wb") as log:
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        (self.folder / "pid").write_text(f"{self._process.pid} {_start_time(self._process.pid)}")

    def wait_ready(self) -> None:
        deadline = time.monotonic() + 240
        while not self.ready():
            if not self.pid() or time.monotonic() > deadline:
                self.stop(signal.SIGKILL)
                sys.exit(f"{type(self).__name__} did not start:\n{(self.folder / 'log').read_text()[-3000:]}")
            time.sleep(0.05)

    def stop(self, how: int = signal.SIGTERM) -> None:
        deadline = time.monotonic() + 30
        if pid := self.pid():
            os.kill(pid, how)
        while pid := self.pid():
            if time.monotonic() > deadline:
                os.kill(pid, signal.SIGKILL)
            time.sleep(0.05)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        pid = self.pid()
        assert pid
        os.kill(pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(pid, signal.SIGCONT)


def _start_time(pid: int) -> str | None:
    listing = subprocess.run(
        [install.require("ps", "procps"), "-o", "stat=,lstart=", "-p", str(pid)],
        capture_output=True,
        text=True,
        check=False,
    )
    state, _, started = listing.stdout.strip().partition(" ")
    return started.strip() if state and not state.startswith("Z") else None


class KafkaNode(Server):
    """One JVM of a Kafka cluster: a broker, a controller or both."""

    def __init__(
        self,
        folder: Path,
        port: int,
        settings: Mapping[str, object],
        cluster_id: str,
        *,
        scram: Sequence[str] = (),
        jvm: Sequence[str] = ("-Xmx1g",),
        plugins: Sequence[Path] = (),
    ) -> None:
        super().__init__(folder, port)
        self.settings = {**_QUICK_SETTINGS, "log.dirs": self.folder / "data", **settings}
        self._cluster_id, self._scram, self._jvm, self._plugins = cluster_id, scram, jvm, plugins

    def command(self) -> list[str]:
        properties = self.folder / "server.properties"
        properties.write_text("".join(f"{key}={value}\n" for key, value in self.settings.items()))
        classpath = os.pathsep.join([install.kafka_classpath(), *map(str, self._plugins)])
        java = [install.java(), "-Djava.net.preferIPv4Stack=true", "-cp", classpath]
        if not (self.folder / "data" / "meta.properties").exists():
            self._format(java, properties)
        quiet = [
            "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
            "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
        ]
        return [*java, *self._jvm, *quiet, "kafka.Kafka", str(properties)]

    def _format(self, java: Sequence[str], properties: Path) -> None:
        if self.settings["process.roles"] == "broker":
            # Kafka's tool writes no more than this for a plain broker, and takes seconds to start.
            (self.folder / "data").mkdir(exist_ok=True)
            identity = f"version=1\ncluster.id={self._cluster_id}\nnode.id={self.settings['node.id']}\n"
            (self.folder / "data" / "meta.properties").write_text(identity)
            return
        tool = [*java, *SMALL_JVM, "kafka.tools.StorageTool", "format", "-t", self._cluster_id, "-c", str(properties)]
        users = [f"--add-scram={user}" for user in self._scram]
        formatted = subprocess.run([*tool, *users], capture_output=True, text=True, check=False)
        if formatted.returncode:
            sys.exit(f"Kafka could not format its storage:\n{formatted.stdout}{formatted.stderr}")

    def ready(self) -> bool:
        return b"Kafka Server started" in (self.folder / "log").read_bytes()


def new_cluster_id() -> str:
    # The first byte keeps it from starting with a dash, which would read as a flag.
    return base64.urlsafe_b64encode(b"\0" + uuid.uuid4().bytes[1:]).decode().rstrip("=")


class Kafka(KafkaNode):
    """A lone broker that is its own controller."""

    def __init__(
        self,
        folder: Path,
        port: int,
        settings: Mapping[str, str] | None = None,
        scram: Sequence[str] = (),
        **options: Any,
    ) -> None:
        self.address, controller = f"{HOST}:{port}", f"{HOST}:{free_port()}"
        listeners = ",".join(filter(None, [f"PLAINTEXT://{self.address}", (settings or {}).get("listeners")]))
        alone = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            **(settings or {}),
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
        }
        super().__init__(folder, port, alone, new_cluster_id(), scram=scram, **options)


class Redis(Server):
    def __init__(self, folder: Path, port: int, options: Sequence[str] = ()) -> None:
        super().__init__(folder, port)
        self.url = f"redis://{HOST}:{port}/0"
        self._options = options

    def command(self) -> list[str]:
        durable = ["--appendonly", "yes", "--appendfsync", "always", "--save", ""]
        place = ["--bind", HOST, "--port", str(self.port), "--dir", str(self.folder)]
        return [install.require("redis-server", "redis-server"), *place, *durable, *self._options]

    def ready(self) -> bool:
        return b"Ready to accept connections" in (self.folder / "log").read_bytes()


class Postgresql(Server):
    """It asks for a password, as a real one would."""

    def __init__(self, folder: Path, port: int, options: Sequence[str] = ()) -> None:
        super().__init__(folder, port)
        self.url = f"postgresql://reports@{HOST}:{port}/postgres"
        self._options = options

    @property
    def password(self) -> str:
        return (self.folder / "own" / "password").read_text()

    def _own_folder(self) -> tuple[Path, list[str]]:
        """The server's folder, and what to put before its commands. PostgreSQL refuses to run as root."""
        own, is_root = self.folder / "own", os.geteuid() == 0
        if not own.exists():
            own.unlink(missing_ok=True)
            if is_root and not all(each.stat().st_mode & stat.S_IXOTH for each in own.parents):
                own.symlink_to(tempfile.mkdtemp(prefix="stream-attr-postgresql-", dir="/var/tmp"))
            else:
                own.mkdir(0o700)
            (own / "password").write_text(uuid.uuid4().hex)
        if not is_root:
            return own, []
        nobody = pwd.getpwnam("nobody")
        for path in (own, own / "password"):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
        identity = [f"--reuid={nobody.pw_uid}", f"--regid={nobody.pw_gid}", "--clear-groups"]
        return own.resolve(), [install.require("setpriv", "util-linux"), *identity]

    def command(self) -> list[str]:
        programs, (own, as_user) = install.postgresql(), self._own_folder()
        data = own / "data"
        if not (data / "PG_VERSION").exists():
            account = ["-U", "reports", "-A", "scram-sha-256", f"--pwfile={own / 'password'}"]
            initdb = [*as_user, programs / "initdb", "-D", data, "-E", "UTF8", "--locale=C", "--no-sync", *account]
            made = subprocess.run(initdb, capture_output=True, text=True, check=False)
            if made.returncode:
                sys.exit(f"PostgreSQL could not make its data folder:\n{made.stdout}{made.stderr}")
        place = ["-D", str(data), "-h", HOST, "-p", str(self.port), "-k", ""]
        return [*as_user, str(programs / "postgres"), *place, *self._options]

    def ready(self) -> bool:
        return b"ready to accept connections" in (self.folder / "log").read_bytes()

    def stop(self, how: int = signal.SIGTERM) -> None:
        """SIGTERM would wait for every client, and SIGKILL would leave the server's children and shared memory."""
        super().stop(signal.SIGQUIT if how == signal.SIGKILL else signal.SIGINT)
