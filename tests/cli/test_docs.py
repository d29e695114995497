"""The commands and examples of the README and the docs, and the files in deploy."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from prometheus_client import generate_latest

from scripts.support.install import BROKER_VERSION, ROOT
from scripts.support.lab import clean_environment, wait_for
from stream_attr import ConfigError, load_config
from stream_attr.stream.monitor import Monitor
from tests.cli.test_promises import SETTINGS
from tests.helpers import config_of

DEPLOY = ROOT / "deploy"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_readmes_commands_and_the_python_example(tmp_path, kafka):
    (tmp_path / "scripts").symlink_to(ROOT / "scripts")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    places = {"STREAM_ATTR_KAFKA__BOOTSTRAP_SERVERS": kafka.address, "STREAM_ATTR_STREAM__HTTP": "127.0.0.1:0"}
    shell = {"shell": True, "cwd": tmp_path, "env": clean_environment({"PATH": path, **places}), "text": True}
    commands = [line.split("  #")[0].strip() for block in blocks("README.md", "sh") for line in block.splitlines()]
    # These are what is running this test.
    commands = [line for line in commands if not line.startswith(("scripts/test", "scripts/services", "source", "pip"))]
    workers = []
    try:
        for command in commands:
            if command.endswith("&"):
                workers.append(subprocess.Popen(f"exec env {command[:-1]}", **shell))
            elif command.startswith("export"):
                shell["env"].update([command.removeprefix("export ").split("=")])
            else:
                wait_for(
                    lambda line=command: (
                        subprocess.run(line, stdout=subprocess.PIPE, check=True, **shell).stdout
                        or "reports" not in line
                    ),
                    command,
                )
    finally:
        for worker in workers:
            worker.terminate()
        assert [worker.wait(60) for worker in workers] == [0]
    (example,) = blocks("docs/python.md", "python")
    assert (
        "False 2.0"
        in subprocess.run(
            [sys.executable, "-c", example], cwd=tmp_path, capture_output=True, text=True, check=True
        ).stdout
    )


def test_the_mapping_example_loads():
    example, *others = blocks("docs/events.md", "toml") + blocks("docs/topics.md", "toml")
    assert len({repr(config_of(**tomllib.loads(each))) for each in others} - {repr(config_of())}) == len(others) > 3
    assert config_of(**tomllib.loads(example)).inputs["impression"].columns["user_id"] == ("ip", "device")


def test_every_setting_is_documented_and_every_link_leads_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    text = "".join(page.read_text() for page in pages)
    assert [name for names in SETTINGS for name in names if f"`{name}`" not in text] == []
    for page in pages:
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, file, anchor)


def deployed_environment(name):
    if name == "compose.yaml":
        return yaml.safe_load((DEPLOY / name).read_text())["services"]["worker"]["environment"]
    workers = next(yaml.safe_load_all((DEPLOY / name).read_text()))
    return {
        each["name"]: each.get("value", "secret")
        for each in workers["spec"]["template"]["spec"]["containers"][0]["env"]
    }


@pytest.mark.parametrize("name", ["compose.yaml", "kubernetes.yaml"])
def test_the_deployments_settings_give_a_guarantee(name):
    environment = deployed_environment(name)
    assert environment.pop("STREAM_ATTR_RELEASE__START")
    with pytest.raises(ConfigError, match=r"release\.start"):
        load_config(DEPLOY / "stream.toml", environment=environment)
    config = load_config(DEPLOY / "stream.toml", environment=environment | {"STREAM_ATTR_RELEASE__START": "2027-01-05"})
    assert bool(config.kafka.ssl_ca_location) == config.kafka.security_protocol.endswith("SSL")
    assert bool(config.ledger.ssl_ca_location) == config.ledger.url.startswith("rediss")
    assert config.calibrations() and config.ledger.url.startswith("redis") and config.stream.http == ("0.0.0.0", 9464)


def test_compose_runs_the_broker_that_the_tests_do():
    image = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["kafka"]["image"]
    assert image == f"apache/kafka:{BROKER_VERSION}"


def test_the_alerts_use_metrics_that_exist():
    exported = generate_latest(Monitor()._registry).decode()
    (group,) = yaml.safe_load((DEPLOY / "alerts.yaml").read_text())["groups"]
    used = {
        name.removesuffix("_bucket") for rule in group["rules"] for name in re.findall(r"stream_attr_\w+", rule["expr"])
    }
    assert len(used) > 5 and [name for name in used if f"# TYPE {name} " not in exported] == []
