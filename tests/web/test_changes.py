"""Bodies that are refused before anything is written. test_server.py writes, on real Kafka."""

import pytest

from tests.web.client import WRITE_TOKEN, Client, about
from tests.web.stage import Stage


@pytest.fixture(scope="module")
def client():
    with Stage("[actions.hook]\ntype = 'webhook'\n[experiments.x]", write=WRITE_TOKEN) as stage:
        yield Client(stage.url, WRITE_TOKEN)


@pytest.mark.parametrize(
    ("route", "body", "named"),
    [
        ("", {"alpha": 5}, "alpha"),
        ("", {"alpah": 0.1}, "did you mean 'alpha'"),
        ("", {"arms": {"control": "half", "treatment": 1}}, "arms"),
        ("", {"lateness": "soon"}, "lateness"),
        ("", {"actions": ["hok"]}, "actions"),
        ("", {"ramp": [{"arms": {}}]}, "ramp[0]"),
        ("", b"", "body"),
        ("", b"alpha = 0.1", "not JSON"),
        ("", [], "JSON object"),
        ("", b'{"note": "\xff"}', "not JSON"),
        ("/ramp", {}, "arms"),
        ("/ramp", {"control": 1, "treatment": 1}, "control"),
        ("/ramp", {"arms": {"control": 1, "treatment": 1}, "at": "noon"}, "at"),
        ("/resume", None, "reason"),
        ("/resume", {"reason": " "}, "reason"),
        ("/resume", {"reason": "mended", "restore": "yes"}, "restore"),
        ("/end", {"reason": 5}, "reason"),
        ("/restart", b"[" * 100_000, "body"),
    ],
)
def test_a_bad_body_gets_400_and_the_field_is_named(client, route, body, named):
    response = client.request("POST" if route else "PUT", about("x") + route, body)
    assert response.status == 400
    assert named in response.json()["error"]


def test_a_name_or_a_body_past_its_limit_is_refused(client):
    assert client.request("PUT", about("x" * 201), {}).status == 400
    assert client.request("PUT", about("x"), {"note": "x" * 1_100_000}).status == 413
