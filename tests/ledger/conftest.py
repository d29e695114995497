import pytest

from tests.nightly.conftest import Nightly


@pytest.fixture(params=["sqlite", "redis"])
def ledger_settings(request):
    return {"url": request.getfixturevalue("redis").url} if request.param == "redis" else {}


@pytest.fixture
def stored(project, ledger_settings):
    project.configure(ledger=ledger_settings)
    return project


@pytest.fixture
def nightly(tmp_path, capsys, ledger_settings):
    job = Nightly(tmp_path, capsys)
    job.configure(ledger=ledger_settings)
    return job
