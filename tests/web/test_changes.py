"""Writes that are never made. test_server.py writes, on real Kafka."""

import socket
import threading
from queue import Queue

import pytest

from streams.web import changes
from tests.web.client import WRITE_TOKEN, Client, about
from tests.web.stage import Stage


@pytest.fixture(scope="module")
def stage():
    with Stage("[actions.hook]\ntype = 'webhook'\n[experiments.x]", write=WRITE_TOKEN) as made:
        yield made


@pytest.fixture
def client(stage):
    return Client(stage.url, WRITE_TOKEN)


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


def test_a_write_whose_caller_gave_up_while_it_was_queued_is_not_made(stage, monkeypatch):
    submitted, queued, kafka_is_back = [], Queue(), threading.Event()
    monkeypatch.setattr(changes, "submit", lambda *arguments, **_: submitted.append(arguments))
    stage.site.writer.submit(kafka_is_back.wait, 60)
    enqueue = stage.site.writer.submit
    monkeypatch.setattr(stage.site.writer, "submit", lambda work: queued.put(future := enqueue(work)) or future)
    with socket.create_connection(("127.0.0.1", stage.port)) as caller:
        head = f"POST {about('x')}/restart HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {WRITE_TOKEN}\r\n\r\n"
        caller.sendall(head.encode())
        write = queued.get(timeout=60)
        caller.shutdown(socket.SHUT_WR)
        assert caller.recv(1) == b""  # the server has seen it go
    kafka_is_back.set()
    assert (str(write.exception(60)), submitted) == ("the caller has gone", [])
