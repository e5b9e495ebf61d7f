from pathlib import Path

import pytest

from streams.config.http import read_http
from streams.errors import InputError
from streams.web.access import Access, Tokens
from streams.web.dashboard.routes import ROUTES as DASHBOARD_ROUTES
from streams.web.routes import ROUTES
from tests.web.client import READ_TOKEN, WRITE_TOKEN, Client, about
from tests.web.stage import Stage

WRITES = [route for route in ROUTES if route.access is Access.WRITE]


def statuses(client, routes, query=""):
    return {client.request(each.method, each.path.format(name="x") + query, b"[").status for each in routes}


@pytest.fixture(scope="module")
def stage():
    with Stage("[experiments.x]", READ_TOKEN, WRITE_TOKEN) as made:
        yield made


@pytest.mark.parametrize("token", [None, "wrong", READ_TOKEN[:-1], "é"])
def test_with_no_good_token_only_the_probes_and_the_page_s_files_answer(stage, token):
    client, probes = Client(stage.url, token), ("/healthz", "/readyz")
    assert statuses(client, [each for each in (*ROUTES, *DASHBOARD_ROUTES) if each.path not in probes]) == {401}
    assert {client.get(path).status for path in (*probes, "/static/app.js")} == {200}
    page = client.get("/")
    assert (page.status, page.headers["WWW-Authenticate"], page.data[:9]) == (401, "Bearer", b"<!doctype")


def test_only_the_write_token_gets_a_write_as_far_as_its_body_and_never_from_a_url(stage):
    assert len(WRITES) == 5
    assert statuses(Client(stage.url, READ_TOKEN), WRITES) == {403}
    assert statuses(Client(stage.url), WRITES, f"?token={WRITE_TOKEN}") == {401}
    assert statuses(Client(stage.url, WRITE_TOKEN), WRITES) == {400}
    assert Client(stage.url, WRITE_TOKEN).get(about("x")).status == 200


def test_the_read_token_may_be_in_the_url_or_in_flagger_s_body(stage):
    anyone, gate = Client(stage.url), f"{about('x')}/gate"
    assert anyone.post(f"{gate}?token={READ_TOKEN}").status == 200
    assert anyone.post(gate, {"name": "x", "metadata": {"token": READ_TOKEN}}).status == 200
    assert anyone.post(gate, {"metadata": [READ_TOKEN]}).status == 401


@pytest.mark.parametrize(("write", "expected"), [(None, 403), (WRITE_TOKEN, 401)])
def test_a_server_that_anyone_may_read_is_not_one_that_anyone_may_change(write, expected):
    with Stage("[experiments.x]", write=write) as stage:
        assert statuses(Client(stage.url, "any"), WRITES) == {expected}
        assert stage.client.get(about("x")).status == 200


def test_one_token_for_both_is_refused_and_none_is_ever_printed(monkeypatch):
    monkeypatch.setenv("ONE", " secret\n")
    monkeypatch.setenv("OTHER", "secret")
    with pytest.raises(InputError, match="every reader could change"):
        Tokens.of(read_http({"token_env": "ONE", "write_token_env": "OTHER"}, Path()))
    assert "secret" not in repr(Tokens.of(read_http({"token_env": "ONE"}, Path())))


@pytest.mark.parametrize("url", ["armwatch.example.com", "javascript:alert(1)", "https://", "https://a.example/#x"])
def test_a_public_url_that_would_make_broken_links_is_refused(url):
    with pytest.raises(InputError, match=r"http\.public_url"):
        read_http({"public_url": url}, Path())


@pytest.mark.parametrize("path", ["/", "/v1/experiments", "/static/app.js", "/nowhere", about("unknown")])
def test_every_answer_has_the_strict_policy(stage, path):
    policy = stage.client.get(path).headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'self';")
    assert "unsafe" not in policy


def test_no_file_outside_the_page_s_folder_is_served(stage):
    assert {stage.client.get(f"/static/{path}").status for path in ("..%2Fsite.py", "%2E%2E/site.py", "")} <= {403, 404}
