"""A short seeded pass of scripts/fuzz."""

import re
import subprocess
import sys
from random import Random

import pytest

from scripts.fuzz import binary_target
from scripts.fuzz.checks import using_compiled_code
from scripts.support.install import ROOT
from stream_attr.config.file_format import FileFormat
from stream_attr.errors import InputError
from stream_attr.events.formats.delimited import blocks
from stream_attr.events.formats.delimited.rows import RowGrammar, open_styles


def test_the_compiled_readers_stay_in_bounds_and_agree_with_the_plain_ones(monkeypatch):
    # Unoptimised code compiles much sooner.
    monkeypatch.setenv("NUMBA_OPT", "0")
    command = [sys.executable, "-m", "scripts.fuzz", "csv", "json", "--cases", "500"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert len(re.findall(r"\d,\d{3} rows read fast", done.stdout)) == 2


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("row", "escape"), [(b'x\ry,1,"one\ntwo"\n', None), (b'x,1,"one\\\\\ntwo"\n', "\\")])
def test_both_readers_refuse_a_row_of_several_lines_with_a_doubtful_break(row, escape, compiled):
    styles = open_styles(FileFormat(line_end="lf", escape=escape))
    layout = RowGrammar(b",", styles, ("a", "b", "c"), frozenset({0, 2}), (0, 2))
    block = row + b"u,2,three\n" * 10
    with using_compiled_code(compiled), pytest.raises(InputError, match="lines which look like rows"):
        blocks.frame(layout, block, 1, final=True)


def test_damaged_avro_and_protobuf_give_faults():
    """Their loops always check bounds, so they need no process of their own."""
    tallies = [binary_target.check(Random(seed)) for seed in range(100)]
    assert 0 < sum(each["rows read fast"] for each in tallies) < sum(each["rows"] for each in tallies)
