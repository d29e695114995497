"""A ledger of format 2, with one replay and a cap, and the way to that format from the first.

It must open whole in every later release, so never regenerate it.
"""

import json
import shutil
from pathlib import Path

import pytest

from tests.formats.test_nightly_version_1 import KEPT as NIGHTLY
from tests.formats.test_nightly_version_1 import advance, stored_rows
from tests.ledger.test_damage import flip, said, unchecked

KEPT = Path(__file__).parent / "v3" / "ledger"


@pytest.fixture
def first_format(project):
    shutil.copytree(NIGHTLY, project.folder, dirs_exist_ok=True)
    shutil.unpack_archive(NIGHTLY / "state.zip", project.folder / "state")
    project.config = project.folder / "nightly.toml"
    return project


def test_its_rows_charge_and_twins_are_read(project):
    shutil.copytree(KEPT, project.folder, dirs_exist_ok=True)
    project.config = project.folder / "replay.toml"
    assert "Nothing is damaged" in said(project)
    flip(project, "charges:default", after=b'"epsilon": "')
    assert "is mended" in said(project, "--yes")
    assert "to ε = 2" in project.replay("--new-release", status=1).err
    rows = [json.loads(line) for line in (KEPT / "reports.jsonl").read_text(encoding="utf-8").splitlines()]
    assert project.run("reports", "--format", "jsonl").rows == rows


def test_the_first_commit_gives_older_records_twins_and_shuts_older_programs_out(first_format):
    before = (first_format.folder / "ledger.sqlite").read_bytes()
    assert "Nothing is damaged" in said(first_format)
    assert (first_format.folder / "ledger.sqlite").read_bytes() == before
    advance(first_format, "2026-01-04")
    assert unchecked(first_format).get("meta", ["ledger"]) == [b'{"format": 2}']
    shutil.rmtree(first_format.folder / "state")
    flip(first_format, "releases:kept-nightly", "0", after=b'"end": 1')
    first_format.run("reports", status=1)
    assert "is mended" in said(first_format, "--yes")


def test_damage_from_before_the_twins_is_mended_from_the_state(first_format):
    flip(first_format, "charges:default", after=b'"epsilon": "')
    flip(first_format, "releases:kept-nightly", "0", after=b'"start')
    flip(first_format, "releases:kept-nightly", "1", after=b'"checksum": "')
    flip(first_format, "rows:kept-nightly", "1")
    assert "damaged record" in advance(first_format, "2026-01-04", status=1).err
    assert "no good copy" not in said(first_format, "--yes")
    assert first_format.run("reports", "--format", "jsonl").rows == stored_rows()
    assert "ε = 1e+06" in advance(first_format, "2026-01-04").err
