import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from scripts.support.servers import Kafka, Postgresql, Redis, free_port
from stream_attr.cli.main import main
from tests.helpers import Project

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


# The fixtures that start a server, a browser or Java, and the parameters that ask for one.
SERVICES = {"kafka", "redis", "postgresql", "browser", "firefox", "endpoint", "second", "connect_records"}


def needs_a_service(item):
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    wanted = {*item.fixturenames, *(each for each in parameters if isinstance(each, str))}
    return bool(wanted & SERVICES) or item.path.name in ("test_security.py", "test_services.py", "test_cluster.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in filter(needs_a_service, items):
        item.add_marker("service")
    # The stream's tests mostly wait. Started first, they do so while the others compute.
    items.sort(key=lambda item: item.path.parent.name != "stream")


@pytest.fixture(autouse=True)
def no_outside_settings(monkeypatch):
    for variable in [name for name in os.environ if name.startswith("STREAM_ATTR_")]:
        monkeypatch.delenv(variable)


@pytest.fixture
def project(tmp_path, capsys):
    return Project(tmp_path, capsys)


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """What `stream-attr demo` writes. Copy it before you change it."""
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--out", str(folder)]) == 0
    return folder


def running(server):
    server.start()
    yield server
    server.stop(9)


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    yield from running(Kafka(tmp_path_factory.mktemp("kafka"), free_port(), {"group.max.session.timeout.ms": "600000"}))


@pytest.fixture
def redis(tmp_path_factory):
    yield from running(Redis(tmp_path_factory.mktemp("redis"), free_port()))


@pytest.fixture(scope="session")
def postgresql():
    # The server does not run as root, so it could not reach into pytest's private folder.
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o711)
        yield from running(Postgresql(Path(folder), free_port(), ["-F"]))
