"""Which files an argument means, and which file each event came from."""

import os

import polars as pl

from stream_attr.events.reader import open_logs, read_logs
from tests.helpers import CONVERSIONS, config_of


def sources_of(*arguments):
    with open_logs(config_of(), {"conversion": arguments}) as logs:
        return [log.source for log in logs]


def test_a_stamp_changes_when_a_file_is_replaced_by_one_of_the_same_size_and_time(tmp_path):
    path, other = tmp_path / "a.csv", tmp_path / "b.csv"
    path.write_text(CONVERSIONS)
    other.write_text(CONVERSIONS.replace("ann", "amy"))
    (before,) = sources_of(path)
    assert sources_of(tmp_path / "a.*")[0].stamp == before.stamp
    os.utime(other, ns=(0, path.stat().st_mtime_ns))
    other.replace(path)
    (after,) = sources_of(path)
    assert after.stamp != before.stamp and after.address == before.address == str(path.resolve())


def test_a_frame_has_no_stamp():
    (source,) = sources_of(pl.read_csv(CONVERSIONS.encode()))
    assert source.stamp is source.address is None


def test_each_event_names_its_file_among_those_chosen(tmp_path):
    header, row = CONVERSIONS.splitlines()[:2]
    for number in range(9):
        (tmp_path / f"{number}.csv").write_text(f"{header}\n" + f"{row.replace('ann', str(number))}\n" * number)
    with open_logs(config_of(), {"conversion": [tmp_path]}) as logs:
        chosen = logs[1::2]
        chunks = read_logs(chosen, lambda batch: list(zip(batch.frame["user_id"], batch.files, strict=True)))
        found = [pair for _, chunk in chunks for pairs in chunk.batches for pair in pairs]
    assert len(found) == 1 + 3 + 5 + 7
    assert all(chosen[file].source.label.endswith(f"{user}.csv") for user, file in found)
