"""Over several nights, x is the one user who differs, and the others' figures must not show it."""

import gzip
import json
import resource
import shutil
import subprocess
import sys
from random import Random

import pytest

import stream_attr
from stream_attr.nightly import job
from tests.nightly.conftest import HOUR, START, Nightly, at, day

COUNT, REVENUE = {"name": "count"}, {"name": "revenue", "metric": "value", "value_cap": 5000}
OTHERS = [f"u{number}" for number in range(50)]
with_and_without_x = pytest.mark.parametrize("x", [True, False])


def set_up(nightly):
    nightly.configure(privacy={"unit": "user", "bound": 9}, attribution={"accept_late": "3d"}, query=[COUNT])
    nightly.add("impressions", "ads", *(f",{at(0, 1)},{user},shop,news," for user in ("x", "y", *OTHERS)))
    return nightly


@pytest.fixture
def shop(nightly):
    return set_up(nightly)


def buy(shop, file, users, value="5", status="", number=0):
    return shop.add("conversions", file, *(f',{at(number, 2)},{user},shop,"{value}",{status}' for user in users))


def night(shop, until, *flags, status=0):
    shop.add("impressions", f"filler{until}", f",{at(until - 1, 1)},nobody,shop,news,")
    return shop.advance(until, "--exact", *flags, status=status).err


def quiet_night(shop, until):
    return night(shop, until, "--allow-empty")


@pytest.mark.parametrize("answer", ["--resume", "--allow-empty"])
def test_a_stop_for_no_usable_row_sticks(shop, answer):
    assert "stays stopped" in night(shop, 1, status=1)
    buy(shop, "late", OTHERS)
    assert "one kind of event had no usable row" in night(shop, 2, status=1) and not shop.released()
    assert "needs --resume" in night(shop, 2, "--dry-run") and "--resume" in shop.run("recover").out
    night(shop, 2, "--max-rejected", "5%", status=1)
    night(shop, 2, answer)
    assert shop.daily() == {0: 50}
    buy(shop, "next", ["y"], number=2)
    assert "found no stop" in night(shop, 3, "--resume")


@pytest.mark.parametrize("answer", [["--resume"], ["--max-rejected", "2%"]])
def test_a_stop_for_unusable_rows_sticks_when_more_rows_dilute_them(shop, answer):
    buy(shop, "a", OTHERS)
    buy(shop, "a", ["x"], "twelve")
    night(shop, 1, status=1)
    buy(shop, "b", OTHERS * 4, "6")
    assert "too many rows were unusable" in night(shop, 2, "--allow-empty", status=1)
    night(shop, 2, *answer)
    assert shop.daily() == {0: 250}


def test_a_stop_for_an_unreadable_log_outlives_that_log(shop):
    shop.configure(query=[COUNT, REVENUE])
    rolling = buy(shop, "rolling", ["x"], "1,234")
    night(shop, 1, status=1)
    rolling.unlink()
    buy(shop, "rolling", OTHERS)
    logs = {kind: shop.folder / kind for kind in ("impressions", "conversions")}
    with pytest.raises(stream_attr.StateError, match="could not use its logs"):
        stream_attr.advance(shop.config, **logs, until=day(1), exact=True)
    assert stream_attr.advance(shop.config, **logs, until=day(1), exact=True, resume=True).summary.attributed == 50


@pytest.mark.parametrize("lost", ["state", "ledger"])
def test_neither_another_plan_nor_a_loss_clears_a_stop(shop, lost):
    night(shop, 1, status=1)
    buy(shop, "a", OTHERS, status="paid")
    shutil.rmtree(shop.state) if lost == "state" else (shop.folder / "ledger.db").unlink()
    shop.configure(query=[COUNT, {"name": "paid", "where": {"conversion.category": "paid"}}])
    assert "stays stopped" in night(shop, 1, status=1)


def test_mending_a_misspelled_field_answers_its_stop(shop):
    buy(shop, "a", OTHERS, status="paid")
    for field, status in (("categroy", 1), ("category", 0)):
        shop.configure(query=[{"name": "count", "where": {f"conversion.{field}": "paid"}}])
        night(shop, 1, status=status)
    assert shop.daily() == {0: 50}


@with_and_without_x
def test_a_stray_row_in_last_nights_file_does_not_pass_for_tonights_export(shop, monkeypatch, x):
    buy(shop, "a", ["y"])
    buy(shop, "a", ["x"] * x, number=1)
    for until in (1, 2):
        monkeypatch.setattr(job, "_now", lambda until=until: START + (24 * until + 3) * HOUR)
        assert ("no file of them is new" in night(shop, until, status=until - 1)) == (until == 2)
        shutil.rmtree(shop.state)
        shop.run("recover", "--yes")


def test_a_touched_file_does_not_pass_for_tonights_export(shop, monkeypatch):
    buy(shop, "a", ["y"])
    old = buy(shop, "a", ["x"], number=1)
    for until in (1, 2):
        monkeypatch.setattr(job, "_now", lambda until=until: START + (24 * until + 3) * HOUR)
        night(shop, until, status=until - 1)
        old.touch()


def test_catching_up_commits_as_it_goes_and_delivers_all(shop, monkeypatch):
    monkeypatch.setattr(job, "_CELLS_IN_A_RELEASE", 2)
    monkeypatch.setattr(job, "_CELLS_IN_A_COMMIT", 4)
    for number in range(11):
        buy(shop, "a", ["y", f"u{number}"], number=number)
    assert "Conversions that fell due: 21 attributed" in shop.advance(11, "--dry-run").err
    night(shop, 11)
    assert [row["value"] for row in shop.rows] == [2] * 9 + [1, 2] and shop.rows == shop.released()
    shutil.rmtree(shop.state)
    assert "Rebuild the state" in shop.run("recover").out


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("folder_is_empty", [False, True])
def test_a_stop_for_no_new_file_heals_unless_it_is_held(shop, hold, folder_is_empty):
    shop.configure(stream={"hold_missing_export": hold})
    assert ("heals unattended" in " ".join(shop.run("check").out.split())) != hold
    buy(shop, "a", ["y"])
    night(shop, 1)
    for path in shop.folder.glob("conversions/*") if folder_is_empty else ():
        path.unlink()
    assert ("stays stopped" in night(shop, 2, status=1)) == hold
    buy(shop, "b", OTHERS, number=1)
    night(shop, 3, status=int(hold))
    assert shop.daily() == ({0: 1} if hold else {0: 1, 1: 50})


@with_and_without_x
@pytest.mark.parametrize("unit", ["user", "conversion"])
@pytest.mark.parametrize("query", [REVENUE, {"name": "free", "where": {"conversion.value": "0"}}])
def test_amounts_that_a_new_query_settles_do_not_count_again(shop, query, unit, x):
    shop.configure(privacy={"unit": unit})
    buy(shop, "a", OTHERS, "1,234")
    buy(shop, "a", ["y"], "12.50")
    night(shop, 1)
    shop.configure(query=[COUNT, query])
    buy(shop, "a", ["x"], number=1) if x else None
    quiet_night(shop, 2)
    assert shop.daily() == {0: 51} | ({1: 1} if x else {})


def test_amounts_that_wait_for_their_night_are_settled_by_a_new_query(shop):
    buy(shop, "a", OTHERS, "1,234", number=1)
    buy(shop, "a", ["y"], "12.50")
    night(shop, 1)
    shop.configure(query=[COUNT, REVENUE])
    night(shop, 2)
    assert shop.daily() == {0: 1, 1: 50} and shop.daily("revenue") == {1: 50 * 1234}


@with_and_without_x
def test_rows_that_a_new_field_tells_apart_do_not_count_again(shop, x):
    buy(shop, "a", OTHERS, status="open")
    night(shop, 1)
    shop.configure(query=[COUNT, {"name": "paid", "where": {"conversion.category": "paid"}}])
    quiet_night(shop, 2)
    buy(shop, "b", OTHERS, status="paid")
    buy(shop, "a", ["x"], number=2) if x else None
    quiet_night(shop, 3)
    assert shop.daily() == {0: 50} | ({2: 1} if x else {})


@pytest.mark.parametrize("seed", range(4))
def test_touching_every_file_every_night_changes_nothing(tmp_path, capsys, seed):
    plans = [[], [REVENUE], [{"name": "paid", "where": {"conversion.category": "paid"}}]]
    results = []
    for touching in (False, True):
        (tmp_path / str(touching)).mkdir()
        shop, random = set_up(Nightly(tmp_path / str(touching), capsys)), Random(seed)
        shop.configure(privacy={"bound": 999, "epoch": "1d"}, attribution={"accept_late": "9d"})
        for until in range(1, 8):
            shop.configure(query=[COUNT, *random.choice(plans)])
            file = random.choice("abcd")
            buy(shop, file, ["y"], "12.50")
            for _ in range(25):
                value, status = random.choice(["1,234", "2,500", "0", "7.50"]), random.choice(["open", "paid"])
                buy(shop, file, [random.choice(OTHERS[:3])], value, status, random.randrange(3))
            for path in shop.folder.glob("*/*.csv") if touching else ():
                path.touch()
            quiet_night(shop, until)
        results.append(shop.released())
    assert results[0] == results[1] and sum(row["value"] for row in results[0] if row["query"] == "count") > 40


def test_only_the_operator_can_call_a_run_a_simulation(shop, monkeypatch):
    monkeypatch.setattr(job, "_now", lambda: START + HOUR)
    buy(shop, "a", ["x"])
    assert "--simulate" in shop.advance(1, status=1).err and not shop.released()
    shop.advance(1, "--simulate")
    assert shop.released()


def test_a_row_that_was_still_being_written_is_pointed_out(shop):
    path = shop.write("conversions/a.csv", f"timestamp,user_id,advertiser_id,value\n{at(0, 2)},y,shop,12")
    shop.write("conversions/b.csv.gz", gzip.compress(path.read_bytes()))
    shop.write("conversions/c.json", json.dumps({"timestamp": at(0, 2), "user_id": "x", "advertiser_id": "shop"}))
    assert f"The last row of {path} has no line end" in night(shop, 1)
    path.write_text(f"{path.read_text()}50\n{at(1, 2)},y,shop,\n")
    shop.configure(query=[COUNT, REVENUE])
    (shop.folder / "conversions/b.csv.gz").unlink()
    said = night(shop, 2)
    assert "1 conversions have CHANGED" in said and "no line end" not in said
    assert "conversions have an empty value" in said


def test_a_second_purchase_at_the_same_time_is_no_changed_row(shop):
    buy(shop, "a", ["y"])
    night(shop, 1)
    buy(shop, "a", ["y"], "7")
    assert "CHANGED" not in night(shop, 2) and shop.daily() == {0: 1, 1: 1}


def test_replay_counts_copies_across_files_as_nights_do(shop):
    buy(shop, "a", ["y", "y", "x"])
    buy(shop, "b", ["y", "u1"])
    night(shop, 1)
    shop.configure(release={"end": day(1)})
    assert "1 duplicate" in shop.run("replay", *shop.logs, "--exact", "--out", shop.out).err
    assert [row["value"] for row in shop.rows] == [4] and shop.daily() == {0: 4}


@pytest.mark.parametrize("joint", [False, True])
def test_a_filter_or_an_advertiser_that_gets_nothing_is_named(shop, joint):
    brands = {"name": "brands", "by": ["advertiser_id"], "keys": {"advertiser_id": ["b120"]}}
    paid, spelled = ({"name": name, "where": {"conversion.category": name}} for name in ("paid", "Paid"))
    shop.configure(release={"joint": joint}, query=[COUNT, brands, paid, spelled])
    buy(shop, "a", OTHERS, status="paid")
    shop.add("impressions", "b", f",{at(0, 1)},y,b120,news,")
    shop.add("conversions", "b", f",{at(0, 2)},y,b121,1,", f",{at(0, 2)},y,B120,1,")
    said = shop.advance(1, "--dry-run").err
    assert "Query 'Paid' counts nothing" in said and "Query 'paid'" not in said
    assert "The keys of 'brands' lack the advertiser 'B120', 'b121', 'shop'" in said
    assert said.count("Did you mean 'b120'?") == 1
    assert "'b121', which has no impression; ids must match exactly.\n" in said


def test_a_write_past_the_file_size_limit_names_its_file(shop):
    buy(shop, "a", [f"{number:0200}" for number in range(2000)])
    line = ["advance", "-c", shop.config, *shop.logs, "--until", day(1), "--out", shop.out]
    ran = subprocess.run(
        [sys.executable, "-m", "stream_attr", *line],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
        capture_output=True,
        text=True,
        check=False,
    )
    assert f"File too large: {shop.state}/conversions-" in ran.stderr
    shop.advance(1)


def move(shop, old, new):
    (shop.folder / new).parent.mkdir(exist_ok=True)
    (shop.folder / "conversions" / old).rename(shop.folder / new)


def rotated(shop):
    """As logrotate does: the log grows, is renamed and compressed, and a new one takes its name."""
    buy(shop, "a", ["u1"])
    shop.write("conversions/a.1.csv.gz", gzip.compress((shop.folder / "conversions/a.csv").read_bytes()))
    (shop.folder / "conversions/a.csv").unlink()
    buy(shop, "a", OTHERS[2:], number=1)


@pytest.mark.parametrize(
    "change",
    [
        lambda shop: move(shop, "a.csv", "conversions/b.csv"),
        rotated,
        lambda shop: move(shop, "a.csv", "conversions/old/a.csv"),
    ],
)
def test_a_rebuild_finds_logs_by_what_they_hold(shop, change):
    buy(shop, "a", ["y", "x"])
    night(shop, 1)
    change(shop)
    buy(shop, "c", ["y"], number=1)
    night(shop, 2)
    before = shop.daily()
    shutil.rmtree(shop.state)
    assert "Rebuild the state" in shop.run("recover", "--yes").out
    quiet_night(shop, 3)
    assert shop.daily() == before


def test_days_are_given_up_for_a_missing_log_only_on_request_and_loudly(shop):
    shop.configure(privacy={"epoch": "3d"})
    buy(shop, "a", OTHERS)
    shop.advance(1)
    move(shop, "a.csv", "archive/2026.csv")
    shutil.rmtree(shop.state)
    ran = shop.run("recover", "--yes", status=1)
    assert "conversions/a.csv" in ran.out and "--withhold" in ran.err
    assert "Rebuild the state" in shop.run("recover", "--logs", shop.folder / "archive").out
    shop.run("recover", "--withhold")
    said = shop.run("recover").out
    assert f"WITHHELD until {day(3)}" in said and "Nothing is damaged" not in said
    for until, status in ((2, 3), (2, 3), (3, 3), (4, 0)):
        said = shop.advance(until, "--allow-empty", status=status).err
        assert (f"WITHHELD until {day(3)}" in said) == bool(status) and "no window" not in said


@pytest.mark.parametrize(
    "damage", [lambda text: text.partition("\n")[0] + "\n", lambda text: text.replace("o1,", "o2,")]
)
def test_a_rebuild_notices_a_change_to_an_earlier_epochs_log(shop, damage):
    shop.configure(privacy={"epoch": "1d"})
    padding = [f"pad{number},{at(0, 1)},{'p' * 99},shop,1," for number in range(700)]
    old = shop.add("conversions", "a", *padding, f"o1,{at(0, 2)},y,shop,5,")
    night(shop, 1)
    buy(shop, "b", ["x"], number=1)
    night(shop, 2)
    old.write_text(damage(old.read_text()))
    shutil.rmtree(shop.state)
    said = shop.run("recover").out
    assert "cannot be rebuilt" in said and "may be incomplete" in " ".join(said.split())


def test_before_the_first_night_there_is_nothing_to_recover(shop):
    assert "nothing to recover" in shop.run("recover").out
