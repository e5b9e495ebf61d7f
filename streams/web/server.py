"""Serves the routes from threads of their own, so that a busy worker still answers and a failure here ends nothing."""

import asyncio
import logging
import re
import socket
import threading
from collections.abc import Callable

from aiohttp import web

from streams.config.file import Config
from streams.errors import InputError
from streams.experiments.following import Follower
from streams.experiments.view import KINDS, StatusView
from streams.kafka.cluster import Cluster
from streams.web.routes import Routes

log = logging.getLogger(__name__)


class HttpServer:
    """Takes its address and reads its tokens at once, so that a mistake shows before anything has started."""

    def __init__(self, address: str, cluster: Cluster, config: Config) -> None:
        self._token = config.http.token.reveal() if config.http.token else None
        self._listener = listen(address)
        self._cluster = cluster

    def start(self, working: Callable[[], bool]) -> None:
        """`working` says whether the workers behind this address have their shards."""
        serve(self._listener, self._cluster, self._token, working, lambda error: log.error("HTTP failed: %s", error))


def listen(address: str) -> socket.socket:
    """On that address and no other. With no host, that is loopback."""
    match = re.fullmatch(r"(?:(?:\[(.+)\]|([^:]*)):)?([0-9]{1,5})", address)
    if not match or int(match[3]) > 65535:
        raise InputError(f"--http {address}: write it as HOST:PORT")
    try:
        family = socket.AF_INET6 if match[1] else socket.AF_INET
        return socket.create_server((match[1] or match[2] or "127.0.0.1", int(match[3])), family=family)
    except OSError as error:
        raise InputError(f"--http {address}: cannot listen there: {error.strerror}") from None


def serve(
    listener: socket.socket,
    cluster: Cluster,
    token: str | None,
    working: Callable[[], bool],
    fail: Callable[[BaseException], None],
) -> None:
    view, follower = StatusView(), Follower(cluster, KINDS)
    routes = Routes(cluster, view, lambda: follower.caught_up, working, token)

    def follow() -> None:
        while True:
            follower.feed(view, 0.25)

    async def answer() -> None:
        runner = web.AppRunner(routes.application(), access_log=None)  # a URL may hold the token
        await runner.setup()
        await web.SockSite(runner, listener).start()
        await asyncio.Event().wait()

    def or_fail(work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:
            fail(error)

    for work in follow, lambda: asyncio.run(answer()):
        threading.Thread(target=or_fail, args=(work,), daemon=True).start()
    host, port = listener.getsockname()[:2]
    log.info("The dashboard is at http://%s:%d/", f"[{host}]" if ":" in host else host, port)
