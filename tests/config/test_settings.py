import json

import pytest

from stream_attr import ConfigError, load_config
from stream_attr.core.calendar import DAY
from tests.helpers import config_of


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"privacy": {"epsilom": 1}}, "Unknown setting 'privacy.epsilom'. Did you mean 'epsilon'?"),
        ({"privcy": {}}, "Did you mean 'privacy'?"),
        ({"attribution": {"rule": "last-touch"}}, "Did you mean 'last_touch'?"),
        *(
            ({"privacy": {"epsilon": bad}}, "privacy.epsilon must be a number")
            for bad in (0, -1, float("nan"), float("inf"), True, "1")
        ),
        *(({"privacy": {"bound": bad}}, "privacy.bound must be a whole number") for bad in (0, 1.5, 10**10)),
        ({"privacy": {"delta": 1}}, "privacy.delta must be"),
        ({"release": {"window": "0s"}}, "release.window must be a duration"),
        ({"release": {"timezone": "Europe/Berln"}}, "Did you mean 'Europe/Berlin'?"),
        ({"release": {"end": "2025-01-01"}}, "later than release.start"),
        ({"name": "my shop"}, "names Kafka topics"),
        ({"query": [{"name": "a"}, {"name": "a"}]}, "Two queries"),
        ({"query": [{"name": "a", "metric": "value"}]}, "value_cap is missing"),
        ({"query": [{"name": "a", "by": ["country"]}]}, "impression.<field>"),
        (
            {"query": [{"name": "a", "by": ["publisher_id"], "keys": {"publisher": ["x"]}}]},
            "Did you mean 'publisher_id'?",
        ),
        ({"attribution": {"rule": "positional", "weights": {"2": [0.5, 0.6]}}}, "add up to 1"),
        ({"input": {"time_format": "%H:%M"}}, "a pattern with a year"),
        ({"input": {"impressions": {"columns": {"user": "uid"}}}}, "Did you mean 'user_id'?"),
        ({"kafka": {"sasl_password": "hunter2"}}, "set STREAM_ATTR_KAFKA__SASL_PASSWORD"),
        ({"ledger": {"url": "sqlite:///:memory:"}}, "outlast the run"),
    ],
)
def test_a_bad_setting_is_named_with_its_remedy(changes, message):
    with pytest.raises(ConfigError) as error:
        config_of(**changes)
    assert message in str(error.value) and "hunter2" not in str(error.value)


def test_too_many_cells_are_refused_before_any_is_made(project):
    fields = [f"impression.f{n}" for n in range(6)]
    project.configure(query=[{"name": "a", "by": fields, "keys": {field: list(range(100)) for field in fields}}])
    assert "1,000,000,000,000 cells" in project.run("check", status=1).err
    project.configure(query=[{"name": "a"}], release={"window": "1ms"})
    assert "259,200,000 cells" in project.replay(status=1).err


def test_a_key_listed_twice_is_one_cell():
    (query,) = config_of(
        query=[{"name": "a", "by": ["impression.x"], "keys": {"impression": {"x": [7, "7", " 7"]}}}]
    ).queries
    assert query.keys == {"impression.x": ("7",)}


def test_the_environment_overrides_the_file(project):
    environment = {
        "STREAM_ATTR_NAME": "007",
        "STREAM_ATTR_PRIVACY__BOUND": "5",
        "STREAM_ATTR_ATTRIBUTION__LOOKBACK": '{ click = "7d" }',
        "STREAM_ATTR_QUERY__0__SHARE": "3",
        "STREAM_ATTR_INPUT__IMPRESSIONS__COLUMNS__USER_ID": "uid",
        "STREAM_ATTR_STREAM__STATE_DIR": "/var/state",
        "STREAM_ATTR_KAFKA__SASL_PASSWORD": " 12345 ",
        "STREAM_ATTR_PORT": "tcp://set.by.kubernetes",
    }
    config = load_config(project.config, environment=environment)
    assert (config.name, config.policy.bound, config.policy.lookbacks, config.queries[0].share) == (
        "007",
        5,
        {"click": 7 * DAY},
        3,
    )
    assert (str(config.stream.state_dir), config.kafka.sasl_password) == ("/var/state", " 12345 ")
    assert config.inputs["impression"].columns == {"user_id": ("uid",)}
    assert "12345" not in repr(config)
    with pytest.raises(ConfigError, match="Did you mean 'epsilon'"):
        load_config(project.config, environment={"STREAM_ATTR_PRIVACY__EPSILOM": "1"})


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
def test_a_configuration_as_windows_saves_it(project, encoding, line_end):
    expected = load_config(project.config)
    project.write("shop.toml", project.config.read_text().replace("\n", line_end).encode(encoding))
    assert load_config(project.config) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'name = "caf\xe9"', "line 1, is not in the UTF-8"),
        ("name = “a”", "typographic"),
        ("a = " + "[" * 9999, "nests"),
        ("a." * 9999 + "a = 1", "nests"),
    ],
    ids=range(4),
)
def test_a_file_that_is_not_toml(project, content, message):
    project.write("shop.toml", content)
    assert message in project.run("check", status=1).err


def test_check_states_the_guarantee(project):
    value = {"name": "value", "metric": "value", "value_cap": 100, "share": 3}
    project.configure(privacy={"unit": "impression", "epoch": "2d"}, query=[{"name": "count"}, value])
    summary = json.loads(project.run("check", "--json").out)
    assert summary["c0"] == 2
    assert [(q["name"], q["epsilon"], round(q["noise_scale"], 3)) for q in summary["queries"]] == [
        ("count", 0.25, 16),
        ("value", 0.75, 533.333),
    ]
    words = " ".join(project.run("check").out.split())
    assert "protect one impression" in words and "k epochs costs k times ε" in words and "±47.93" in words


def test_a_refused_configuration_runs_only_as_exact(project):
    project.configure(privacy={"unit": "user_publisher"})
    for ran in (project.run("check", "--json", status=1), project.replay(status=1), project.run("worker", status=1)):
        assert not ran.out and 'privacy.enforcement = "pre"' in ran.err
    assert project.totals() == {(1, "video"): 1, (2, "news"): 1}
    assert {row["private"] for row in project.rows} == {False}
    assert not (project.folder / "ledger.db").exists()
