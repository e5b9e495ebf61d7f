import re
import shlex
import subprocess
import sys

import click
import pytest
import yaml

from streams.actions.base import build_actions
from streams.cli import armwatch
from streams.config.file import parse_config
from tests.shared import ROOT


def assert_parses(arguments):
    command = armwatch
    while isinstance(command, click.Group):
        command, arguments = command.commands[arguments[0]], arguments[1:]
    command.make_context("armwatch", list(arguments))


def test_compose_publishes_ports_on_loopback_only_and_runs_real_commands():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    assert {port.split(":")[0] for service in services.values() for port in service.get("ports", ())} == {"127.0.0.1"}
    for name in "worker-1", "worker-2", "act":
        assert_parses(services[name]["command"])


def test_the_kubernetes_example_has_a_valid_config_and_real_commands():
    config, *deployments, _ = yaml.safe_load_all((ROOT / "examples/kubernetes/armwatch.yaml").read_text())
    assert build_actions(parse_config(config["data"]["armwatch.toml"]))
    for deployment in deployments:
        assert_parses(deployment["spec"]["template"]["spec"]["containers"][0]["args"])


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_a_page_s_commands_parse_and_its_links_lead_somewhere(page):
    text = page.read_text()
    for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL):
        for line in re.findall(r"^armwatch (.*)", block, re.MULTILINE):
            assert_parses(shlex.split(line, comments=True))
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []


def test_the_readme_s_program_gets_its_decision(rig):
    (program,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    ours = {"127.0.0.1:9092": rig.broker, "adverse-events": rig.topic, "armwatch.": f"{rig.name}."}
    for name, own in ours.items():
        program = program.replace(name, own)
    rig.create_topic()
    rig.wait_for_log(rig.worker(), "Watching")
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120).stdout
    assert printed.startswith("Arm 'treatment' of 'new-cart' had")
