import json
import os
import shutil
import urllib.error
import urllib.request
from urllib.parse import quote

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from streams.dev.broker import free_port
from streams.experiments.view import StatusView
from streams.model.time import MINUTE
from streams.web.verdicts import verdict
from tests.driver import Driver, event, micros
from tests.rig import Rig, traffic, wait_for

SCRIPT, ODD, TOKEN = "<script>alert(1)</script>", 'a/b {"c"} é', "dashboard-token"
BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def fetch(url, body=None, token=TOKEN):
    request = urllib.request.Request(url, body, {"Authorization": f"Bearer {token}"} if token else {})
    try:
        with urllib.request.urlopen(request, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    """Two workers. Only one serves, and it must answer for the other's experiments too."""
    with Rig(broker, tmp_path_factory.mktemp("site")) as rig:
        (rig.folder / "token").write_text(TOKEN)
        rig.configure(
            f"[http]\ntoken_file = 'token'\n[experiments.'{SCRIPT}']\n[experiments.'{ODD}']\n[experiments.held]\n"
        )
        rig.create_topic()
        events = traffic({SCRIPT: 3, ODD: 1, "shadow": 3} | {f"quiet-{n}": 1 for n in range(8)}, 200)
        events += [
            each for each in traffic({"held": 1}, 600) if each["arm"] != "control" or each["time"] < 1_700_000_020_000
        ]
        rig.produce(events)
        port = free_port()
        rig.serving, rig.url = rig.worker("state", "--http", f"127.0.0.1:{port}"), f"http://127.0.0.1:{port}"
        rig.wait_for_log(rig.worker(), "Watching")
        rig.wait_for_counts(events)

        def informed():
            code, body = fetch(f"{rig.url}/v1/experiments")
            return (
                code == 200
                and {each["experiment"]: each["comparisons"][0]["counts"] for each in json.loads(body)} == rig.counts()
            )

        wait_for(lambda: informed() and fetch(f"{rig.url}/readyz")[0] == 200, "the server")
        yield rig


@pytest.mark.parametrize(
    ("name", "expected"),
    [(SCRIPT, "stop"), (ODD, "continue"), ("shadow", "continue"), ("held", "hold"), ("?", "unknown")],
)
def test_verdicts_rollbacks_and_gates(site, name, expected):
    url = f"{site.url}/v1/experiments/{quote(name, safe='')}"
    assert fetch(f"{url}/verdict") == (200, f'{{"verdict":"{expected}"}}')
    assert fetch(f"{url}/rollback", b"{}")[0] == (200 if expected == "stop" else 409)
    assert fetch(f"{url}/gate", b"{}")[0] == (200 if expected == "continue" else 409)
    assert fetch(url)[0] == (404 if expected == "unknown" else 200)


def test_the_token_guards_all_but_the_probes_and_flagger_may_send_it_in_its_body(site):
    gate = f"{site.url}/v1/experiments/shadow/gate"
    assert {fetch(site.url + path, token="wrong")[0] for path in ("/", "/metrics", "/v1/experiments")} == {401}
    assert fetch(f"{site.url}/healthz", token=None)[0] == 200
    assert fetch(gate, b"[", token=None)[0] == 401
    assert fetch(gate, json.dumps({"metadata": {"token": TOKEN}}).encode(), token=None)[0] == 200
    assert fetch(f"{gate}?token={TOKEN}", b"", token=None)[0] == 200
    assert TOKEN not in site.logs[site.serving].read_text()


def test_a_worker_listens_on_the_address_given_and_no_other(site):
    for process in site.logs:
        listening = [each.laddr for each in psutil.Process(process.pid).net_connections() if each.status == "LISTEN"]
        assert [f"http://{ip}:{port}" for ip, port in listening] == ([site.url] if process is site.serving else [])


def test_metrics_parse_and_name_only_declared_experiments(site):
    families = {
        family.name: family.samples for family in text_string_to_metric_families(fetch(f"{site.url}/metrics")[1])
    }
    assert {sample.labels["experiment"] for sample in families["armwatch_log_e"]} == {SCRIPT, ODD, "held"}
    assert {sample.labels["state"]: sample.value for sample in families["armwatch_experiments"]}["held"] == 1
    assert families["armwatch_events"][0].value == sum(sum(counts.values()) for counts in site.counts().values())
    assert len(families["armwatch_lag_seconds"]) == 8


def test_silence_from_the_workers_is_stale_and_never_a_stop():
    driver, view = Driver("[experiments.x]").settle(event("control", 0)), StatusView()
    driver.cut(600)
    for kind in "status", "heartbeats":
        view.update(kind, [(b"x", json.dumps(driver.messages[kind][-1]).encode())])
    now = micros(driver.now)
    assert verdict(view.status("x", now + 2 * MINUTE), current=True) == "continue"
    assert verdict(view.status("x", now + 3 * MINUTE), current=True) == "stale"


def test_the_dashboard_in_chromium(site):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None:
        assert not os.environ.get("CI"), ".ci/run installs it"
        pytest.skip("the dashboard's test needs Chromium on the PATH")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=BROWSER_FLAGS, chromium_sandbox=os.geteuid() != 0
        )
        page, trouble, requested = browser.new_page(), [], []
        page.on("dialog", trouble.append)
        page.on("pageerror", trouble.append)
        page.on("request", lambda request: requested.append(request.url))
        page.goto(site.url)
        page.fill("#token", TOKEN)
        page.click("#login button")

        expect(page.locator("nav .name")).to_have_count(12)
        names = page.locator("nav .name").all_text_contents()
        assert (set(names[:2]), names[2]) == ({SCRIPT, "shadow"}, "held")
        page.fill("#search", "alert")
        expect(page.locator("nav .name")).to_have_text([SCRIPT])
        page.click("nav a")
        expect(page.locator("h2")).to_have_text(SCRIPT)
        expect(page.locator(".banner.stopped")).to_contain_text(f"of '{SCRIPT}' had")
        expect(page.locator("svg line.stop")).to_have_count(3)
        wait_for(lambda: page.locator("polygon.control").get_attribute("points").count(" ") > 200, "the history")

        page.fill("#search", "held")
        page.click("nav a")
        expect(page.locator(".banner.held")).to_contain_text("control went silent")
        page.route("**/v1/**", lambda route: route.abort())
        expect(page.locator("#trouble")).to_contain_text("Stale")
        assert (trouble, [url for url in requested if not url.startswith(site.url)]) == ([], [])
