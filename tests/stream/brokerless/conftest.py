from contextlib import closing

import pytest

from tests.stream.brokerless.driver import Driver


@pytest.fixture
def stream(tmp_path, capsys, monkeypatch):
    with closing(Driver(tmp_path, capsys, monkeypatch)) as driver:
        yield driver
