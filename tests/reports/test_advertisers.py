"""--where and --split-by: each advertiser gets its own rows and nothing else."""

import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_attr.reports.folder import REPORT_FILES
from stream_attr.reports.folder_names import folder_names, with_digest
from tests.reports.logs import ADVERTISERS, BY_ADVERTISER, files_in, nearly_exact, write_logs


def first_names(values):
    return folder_names(values, REPORT_FILES, (), dict.fromkeys(values, 0))


@pytest.fixture
def platform(project):
    write_logs(project, days=20)
    campaigns = {"impression.campaign": ["campaign0", "campaign1"]}
    project.configure(
        query=[
            {"name": "orders", "where": campaigns, **BY_ADVERTISER},
            {"name": "revenue", "metric": "value", "value_cap": 50, "where": campaigns, **BY_ADVERTISER},
            {
                "name": "globex_extra",
                "by": ["impression.advertiser_id"],
                "keys": {"impression.advertiser_id": ["globex"]},
            },
            {"name": "everyone"},
        ]
    )
    project.replay()
    return project


@pytest.mark.parametrize("flags", [[], ["--sum-over", "week", "--ratios"], ["--sum-over", "keys"]])
def test_a_folder_is_what_its_advertiser_would_get_alone(platform, flags):
    split = platform.folder / "split"
    said = platform.run("reports", "--split-by", "advertiser_id", "--out", split, *flags).err
    names = first_names(ADVERTISERS)
    assert sorted(path.name for path in split.iterdir()) == sorted(names.values())
    assert f"'../x' is in {names['../x']}" in said and not (platform.folder / "x").exists()
    for advertiser, name in names.items():
        alone = platform.folder / "alone"
        platform.run("reports", "--where", f"advertiser_id={advertiser}", "--out", alone, *flags)
        assert files_in(split / name) == files_in(alone)
        assert len(files_in(alone)) == 3 + ("--ratios" in flags)
    acme = "".join(files_in(split / "acme").values())
    assert [word for word in ("globex", "../x", "everyone", "campaign1") if word in acme] == []
    assert "globex_extra" in files_in(split / "globex")["reports.csv"]


@pytest.mark.parametrize("by", [["advertiser_id", "impression.campaign"], ["impression.campaign", "advertiser_id"]])
@pytest.mark.parametrize("others", ["globex,c,98765\n", "globex,a,98765\nglobex,b,5\n"])
def test_the_rest_of_an_advertisers_campaigns_has_a_cap_of_its_own(project, by, others):
    write_logs(project, days=1)
    project.write("keys.csv", f"advertiser_id,campaign,value_cap\nacme,a,20\nacme,b,30\n{others}")
    revenue = {"name": "revenue", "metric": "value", "by": by, "keys_from": "keys.csv"}
    project.configure(privacy={"bound": 1, "epsilon": 1}, release={"joint": True}, query=[revenue])
    project.replay()
    rows = project.run("reports", "--where", "advertiser_id=acme").rows
    assert {row["key"]["impression.campaign"]: row["noise_scale"] for row in rows} == pytest.approx(
        {"a": 20, "b": 30, None: 30}
    )


def test_where_keeps_only_the_rows_with_that_key(platform):
    def picked(*conditions):
        return platform.run("reports", *(part for each in conditions for part in ("--where", each))).rows

    def with_key(*values):
        return [row for row in platform.rows if set(row["key"].values()) & set(values)]

    assert picked("advertiser_id=globex") == with_key("globex") != []
    assert picked("advertiser_id=acme", "conversion.advertiser_id=CON") == with_key("acme", "CON")
    assert picked("advertiser_id=acm") == picked("advertiser_id=") == []
    assert "Did you mean 'advertiser_id'?" in platform.run("reports", "--where", "advertiser=acme", status=1).err
    assert "needs --out" in platform.run("reports", "--split-by", "advertiser_id", status=1).err


def test_a_folder_that_holds_everyones_report_is_pointed_out(project):
    nearly_exact(project, days=1)
    said = project.run("reports", "--split-by", "advertiser_id", "--out", project.out).err
    assert "may show everyone's figures" in said
    (row, _) = map(json.loads, files_in(project.out / "globex")["reports.jsonl"].splitlines())
    assert (row["key"], round(row["value"])) == ({"advertiser_id": "globex"}, 6)


def release_day(project, day, **query):
    project.configure(
        release={"start": f"2026-01-0{day}", "end": f"2026-01-0{day + 1}"}, query=[{"name": "q", **query}]
    )
    project.replay()


def with_advertisers(*names):
    return {"by": ["advertiser_id"], "keys": {"advertiser_id": list(names)}}


def split(project, *flags, name="split"):
    """What was said, and the advertiser and the last day in each folder."""
    said = project.run("reports", "--split-by", "advertiser_id", "--out", project.folder / name, *flags).err
    last = {
        each.name: json.loads((each / "reports.jsonl").read_text().splitlines()[-1])
        for each in (project.folder / name).iterdir()
    }
    return said, {name: (row["key"]["advertiser_id"], int(row["window_start"][8:10])) for name, row in last.items()}


def test_a_folder_keeps_its_name_when_an_id_comes_or_goes_that_differs_only_in_case(project):
    release_day(project, 1, **with_advertisers("acme"))
    assert split(project)[1] == {"acme": ("acme", 1)}
    release_day(project, 2, **with_advertisers("ACME", "acme"))
    both = {"acme": ("acme", 2), with_digest("ACME"): ("ACME", 2)}
    assert split(project)[1] == split(project, "--since", "2026-01-02", name="new")[1] == both
    release_day(project, 3, **with_advertisers("ACME"))
    assert split(project, "--since", "2026-01-03", name="newer")[1] == {with_digest("ACME"): ("ACME", 3)}
    assert "still hold an earlier run's reports: acme." in split(project, "--since", "2026-01-03")[0]


@pytest.mark.parametrize("had_its_own", [True, False])
def test_the_folders_of_version_0_2_keep_their_names_and_none_stays_stale(project, had_its_own):
    """That version gave both ids a digest as soon as both had rows."""
    release_day(project, 1, **with_advertisers("acme"))
    split(project)
    folder = project.folder / "split"
    for value in ("acme", "Acme"):
        shutil.copytree(folder / "acme", folder / with_digest(value))
    if not had_its_own:
        shutil.rmtree(folder / "acme")
    release_day(project, 2, **with_advertisers("acme", "Acme"))
    said, found = split(project)
    assert found == {"acme" if had_its_own else with_digest("acme"): ("acme", 2), with_digest("Acme"): ("Acme", 2)}
    assert ("had two folders" in said) == had_its_own


def test_the_warning_about_crossed_keys_follows_the_released_plans(project):
    write_logs(project, days=2)
    by, keys = ["advertiser_id", "impression.campaign"], {"advertiser_id": ["acme", "globex"]}
    project.write("pairs.csv", "advertiser_id,campaign\nacme,a\nglobex,b\n")
    crossed = {"keys": keys | {by[1]: ["a", "b"]}}
    release_day(project, 1, by=by, **crossed)
    release_day(project, 2, by=by, keys_from="pairs.csv")
    warning = "pairs every advertiser with every listed impression.campaign in the rows for 2026-01-01, so"
    assert warning in split(project)[0]
    assert warning in project.run("reports", "--where", "advertiser_id=acme", "--sum-over", "week").err
    project.configure(query=[{"name": "q", "by": by, **crossed}])
    assert "pairs every" not in split(project, "--since", "2026-01-02")[0]


def test_no_other_brand_is_proposed(project):
    own = [{"name": name, "where": {"advertiser_id": name}} for name in ("acme", "b120")]
    project.configure(query=[*own, {"name": "brand120", **with_advertisers("b120")}])
    project.replay()
    for name in ("b12", "acne", "brand121"):
        assert "Did you mean" not in project.run("reports", "--query", name, status=1).err
    assert "Did you mean 'b120'?" in project.run("reports", "--query", "B120", status=1).err
    assert "Did you mean" not in project.run("reports", "--where", "advertiser_id=b12").err
    assert "Did you mean 'b120'?" in project.run("reports", "--where", "advertiser_id=B120 ").err


def test_safe_names_are_kept_and_no_other():
    safe = ["acme", "Café Müller", "adv-17", "A&B (UK)", "東京", "42", "console"]
    unsafe = ["", ".", "..", "../x", "a/b", "a\\b", "CON", "nul.txt", "com1", "-rf", ".git", "x.", "x ", "a:b", "a\n"]
    unsafe += ["x" * 300, "Twin", "twin", "reports.csv", "a\u202eb", "a~b"]
    names = first_names([*safe, *unsafe])
    assert [value for value, name in names.items() if name == value] == safe


@given(st.sets(st.text("aAß./\\ ~\0é", max_size=4)))
def test_no_two_values_share_a_folder_even_where_case_is_ignored(values):
    names = first_names(values).values()
    assert len({name.casefold() for name in names}) == len(values)
    assert not [name for name in names if set(name) & set("/\\\0") or not name.strip(".")]
