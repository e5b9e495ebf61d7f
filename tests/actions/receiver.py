import json
import threading
import time
from contextlib import contextmanager
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Request(NamedTuple):
    method: str
    path: str
    headers: Message
    body: bytes
    at: float
    status: int | None = None


class Reply(NamedTuple):
    status: int
    headers: dict = {}  # noqa: RUF012
    body: object = b""
    """Bytes, or else what is to be sent as JSON."""


@contextmanager
def serving(handle, port=0):
    """A server on loopback, whose `handle` gives a `Reply` to each `Request`. Yields its URL and the requests."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = Request(self.command, self.path, self.headers, body, time.monotonic())
            reply = Reply(*handle(request))
            requests.append(request._replace(status=reply.status))
            content = reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
            self.send_response(reply.status)
            for name, value in (reply.headers | {"Content-Length": str(len(content))}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = do_PATCH = do_CONNECT = answer

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


@contextmanager
def receiver(answer):
    """`answer` takes the path and the requests to it so far, and gives a status, headers and perhaps a body."""

    def handle(request):
        return answer(request.path, [each for each in requests if each.path == request.path])

    with serving(handle) as (url, requests):
        yield url, requests
