import json
import re
from types import SimpleNamespace
from urllib.parse import quote

import jsonschema
import pytest
from openapi_spec_validator import validate

from streams.experiments import life_cycle
from streams.experiments.view import KINDS
from streams.web import lists, snapshot
from streams.web.access import Access
from streams.web.routes import ROUTES
from streams.web.snapshot import Snapshot
from tests.driver import iso
from tests.web.client import about
from tests.web.stage import Stage, traffic

NAMES = ["<script>alert(1)</script>", 'a/b {"c"} é', "..", "-", "50% off?", "x"]
CONFIG = "".join(f"[experiments.'{name}']\n" for name in NAMES)
HARMFUL = {"control": 20, "treatment": 100}


@pytest.fixture
def stage():
    """Every experiment is stopped, each by earlier events than the one before it. One more has ended."""
    with Stage(f"{CONFIG}[experiments.over]\nbaseline = '1/h'\nstart = '{iso(0)}'") as made:
        for index, name in enumerate(NAMES):
            made.count(*traffic(name, HARMFUL, start=-1000 * (index + 1), end=-1000 * index))
        made.driver.change(lambda catalog, now: life_cycle.end(catalog, "over", now))
        yield made.count()


def pages(client, path, query):
    while query:
        response = client.get(path + query)
        yield response.json()
        link = response.headers.get("Link")
        query = link and re.fullmatch(r'<(\?.*)>; rel="next"', link)[1]


def test_pages_add_up_to_what_a_client_that_knows_of_none_gets(stage, monkeypatch):
    whole = stage.client.json("/v1/experiments?all")
    assert [status["experiment"] for status in whole] == sorted([*NAMES, "over"])
    assert list(pages(stage.client, "/v1/experiments", "?all&limit=3")) == [whole[:3], whole[3:6], whole[6:]]
    monkeypatch.setattr(lists, "LONGEST_PAGE", 2)
    assert stage.client.json("/v1/experiments?all") == whole
    assert stage.client.json("/v1/experiments") == [status for status in whole if status["state"] != "ended"]


def test_decisions_after_an_id_are_those_made_later_even_if_their_events_are_older(stage):
    decisions = stage.client.json("/v1/decisions")
    assert [decision["experiment"] for decision in decisions] == NAMES
    assert stage.client.json(f"/v1/decisions?after={decisions[1]['id']}") == decisions[2:]
    assert stage.client.json(f"/v1/decisions?after={decisions[-1]['id']}") == []
    assert stage.client.json(f"/v1/decisions?after={iso(-2000)}") == decisions[:2]
    assert list(pages(stage.client, "/v1/decisions", "?limit=4")) == [decisions[:4], decisions[4:]]


@pytest.mark.parametrize("query", ["after=nonsense", "limit=0", "limit=-1", "limit=1001", "limit=ten", "limit=²"])
def test_a_bad_parameter_is_named(stage, query):
    response = stage.client.get(f"/v1/decisions?{query}")
    assert (response.status, response.json()["error"].split(":")[0]) == (400, query.split("=")[0])


def test_any_name_can_be_asked_for(stage):
    for name in NAMES:
        assert stage.client.json(f"/v1/experiments/-?name={quote(name, safe='')}")["experiment"] == name
        assert name == ".." or stage.client.json(about(name))["experiment"] == name
    assert {stage.client.get(f"/v1/experiments/%ff{route}").status for route in ("", "/history", "/estimates")} == {404}


def test_the_history_keeps_a_stop_after_its_run_is_resumed(stage):
    stage.driver.change(lambda catalog, now: life_cycle.resume(catalog, "x", {}, False, now))
    runs = stage.count().client.json(f"{about('x')}/history")["runs"]
    assert [(run["run"], len(run["decisions"])) for run in runs] == [(1, 1), (2, 0)]


def test_the_openapi_document_is_valid_and_describes_what_the_routes_answer(stage):
    stage.record("x", "flags", "done", flag="x")
    document = stage.client.json("/v1/openapi.json")
    validate(document)
    for route in (each for each in ROUTES if each.access is not Access.WRITE and each.path != "/metrics"):
        response = stage.client.request(route.method, route.path.format(name="x") + "?all")
        described = document["paths"][route.path][route.method.lower()]["responses"][str(response.status)]
        schema = described["content"]["application/json"]["schema"]
        jsonschema.validate(response.json(), schema | {"components": document["components"]})


def test_stray_records_on_any_topic_change_no_answer(stage):
    paths = ["/v1/experiments?all", "/v1/decisions", f"{about('x')}/history", f"{about('x')}/estimates"]
    paths += ["/v1/dashboard/overview", "/v1/dashboard/report?name=x", "/v1/dashboard/chart?name=x&arm=treatment"]
    before = [stage.client.json(path) for path in paths]
    estimate = json.loads(stage.estimates[-1][1])
    strays = [
        b"hello",
        b"\xff",
        b"[]",
        b"[" * 5000,
        b'{"schema": 1}',
        b'{"version": 2}',
        b'{"experiment": "x", "run": 1}',
    ]
    damages = [
        {"counts": {}},
        {"counts": {"treatment": 10**400}},
        {"intervals": {}},
        {"time": "soon"},
        {"log_e": "high"},
    ]
    strays += [json.dumps(estimate | {"counts": {"treatment": 999}} | damage).encode() for damage in damages]
    for kind in (*KINDS, "estimates"):
        for stray in strays:
            stage.write(kind, b"x", stray)
    stage.forget_estimates()
    assert [stage.client.json(path) for path in paths] == before
    assert stage.client.metrics()["strays_total"][("status",)] == len(strays)


def test_a_snapshot_that_was_slow_to_take_serves_for_longer_but_never_for_long(stage, monkeypatch):
    clock_s = [0.0]
    monkeypatch.setattr(snapshot, "time", SimpleNamespace(monotonic=lambda: clock_s[0]))
    monkeypatch.setattr(snapshot, "_REST_PER_WORK", 8)

    def take_3_s(_):
        clock_s[0] += 3

    quick, slow = Snapshot(stage.view), Snapshot(stage.view)
    assert quick.stands_for(stage.view)
    stage.count(*traffic("new", HARMFUL))
    assert not quick.stands_for(stage.view)
    for _ in range(5):
        slow.derived(take_3_s)
    assert (clock_s, slow.stands_for(stage.view)) == ([3], True)
    clock_s[0] += 10
    assert not slow.stands_for(stage.view)
