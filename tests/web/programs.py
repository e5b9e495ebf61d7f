"""The outside programs that these tests drive."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest
import yaml
from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from tests.shared import ROOT

_MINUTES_EACH = 20
_BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def program(*names):
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        assert not os.environ.get("CI"), f".ci/run installs {names[0]}"
        pytest.skip(f"it needs {names[0]} on the PATH")
    return path


@contextmanager
def chromium():
    path = program("chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_BROWSER_FLAGS, chromium_sandbox=os.geteuid() != 0)


def assert_alerts(folder, *scrapes):
    """Each is the text of /metrics, and the alerts that must be firing once it has stayed so for 20 minutes."""
    promtool, series = program("promtool"), {}
    for index, (text, _) in enumerate(scrapes):
        subprocess.run([promtool, "check", "metrics"], input=text, text=True, check=True)
        for family in text_string_to_metric_families(text):
            for sample in family.samples:
                labels = ",".join(f"{key}={value!r}" for key, value in sample.labels.items())
                series.setdefault(f"{sample.name}{{{labels}}}", {})[index] = f"{sample.value}+0x{_MINUTES_EACH - 1}"
    absent = f"stale _x{_MINUTES_EACH - 1}"
    test = {
        "interval": "1m",
        "input_series": [
            {"series": name, "values": " ".join(values.get(index, absent) for index in range(len(scrapes)))}
            for name, values in series.items()
        ],
        "promql_expr_test": [
            {
                "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
                "eval_time": f"{(index + 1) * _MINUTES_EACH - 1}m",
                "exp_samples": [{"labels": f'{{alertname="Armwatch{name}"}}', "value": 1} for name in firing],
            }
            for index, (_, firing) in enumerate(scrapes)
        ],
    }
    path = folder / "alerts-test.yaml"
    path.write_text(yaml.safe_dump({"rule_files": [str(ROOT / "examples/alerts.yaml")], "tests": [test]}))
    done = subprocess.run([promtool, "test", "rules", path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
