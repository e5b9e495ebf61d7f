"""The routes. None changes anything."""

import asyncio
import hmac
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.resources import files

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from streams import wallclock
from streams.experiments.view import StatusView
from streams.kafka.cluster import Cluster
from streams.output.figures import Json
from streams.web.history import history_of
from streams.web.metrics import exposition
from streams.web.verdicts import verdict

_ASSETS = {"app.js": "text/javascript", "charts.js": "text/javascript", "style.css": "text/css"}
_OPEN = {"/healthz", "/readyz", *(f"/{name}" for name in _ASSETS)}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Routes:
    """`informed` says whether the view has caught up with Kafka, and `working` whether this worker has its shards."""

    def __init__(
        self,
        cluster: Cluster,
        view: StatusView,
        informed: Callable[[], bool],
        working: Callable[[], bool],
        token: str | None,
    ) -> None:
        self._cluster, self._view, self._token = cluster, view, token
        self._informed, self._working = informed, working

    def application(self) -> web.Application:
        app, one = web.Application(middlewares=[self._guard]), "/v1/experiments/{name:[^/]+}"
        app.add_routes(
            [
                web.get("/", partial(_asset, "index.html", "text/html")),
                *(web.get(f"/{name}", partial(_asset, name, kind)) for name, kind in _ASSETS.items()),
                web.get("/v1/experiments", self._all),
                web.get(one, self._one),
                web.get(f"{one}/estimates", self._estimates),
                web.get(f"{one}/verdict", partial(self._verdict, None)),
                web.post(f"{one}/rollback", partial(self._verdict, "stop")),
                web.post(f"{one}/gate", partial(self._verdict, "continue")),
                web.get("/healthz", self._health),
                web.get("/readyz", self._readiness),
                web.get("/metrics", self._metrics),
            ]
        )
        return app

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._token is None or request.path in _OPEN or await _has_token(request, self._token):
            response = await handler(request)
        else:
            # The page holds no data, and is what asks a person for the token.
            response = await handler(request) if request.path == "/" else _json({"error": "a token is needed"})
            response.set_status(401)
            response.headers["WWW-Authenticate"] = "Bearer"
        response.headers.update(_HEADERS)
        return response

    async def _all(self, request: web.Request) -> web.Response:
        self._require_informed()
        statuses = self._view.statuses(wallclock.now()).values()
        return _json([status for status in statuses if "all" in request.query or status["state"] != "ended"])

    async def _one(self, request: web.Request) -> web.Response:
        return _json(self._status(request))

    async def _estimates(self, request: web.Request) -> web.Response:
        status = self._status(request)
        history = history_of(self._cluster, status["experiment"], status["run"], status["shard"])
        return _json(await asyncio.to_thread(history.read_on))

    async def _verdict(self, wanted: str | None, request: web.Request) -> web.Response:
        name, found = request.match_info["name"], "stale"
        if self._informed():
            status = self._view.status(name, wallclock.now())
            found = verdict(status, current=status is not None and self._view.is_current(name, status["run"]))
        return _json({"verdict": found}, 200 if wanted in (None, found) else 409)

    async def _health(self, _: web.Request) -> web.Response:
        return _json({"alive": True})

    async def _readiness(self, _: web.Request) -> web.Response:
        ready = self._informed() and self._working()
        return _json({"ready": ready}, 200 if ready else 503)

    async def _metrics(self, _: web.Request) -> web.Response:
        self._require_informed()
        kind = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=exposition(self._view, wallclock.now()), headers=kind)

    def _status(self, request: web.Request) -> Json:
        self._require_informed()
        status = self._view.status(request.match_info["name"], wallclock.now())
        if status is None:
            raise web.HTTPNotFound(text='{"error": "no such experiment"}', content_type="application/json")
        return status

    def _require_informed(self) -> None:
        if not self._informed():
            raise web.HTTPServiceUnavailable(text='{"error": "still reading Kafka"}', content_type="application/json")


async def _has_token(request: web.Request, token: str) -> bool:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    offers = [given if scheme.lower() == "bearer" else "", request.query.get("token", "")]
    if request.method == "POST":  # Flagger sets no header
        with suppress(ValueError, LookupError, TypeError):
            offers.append(str(orjson.loads(await request.read())["metadata"]["token"]))
    return any(hmac.compare_digest(offer.encode(errors="replace"), token.encode()) for offer in offers)


async def _asset(name: str, kind: str, _: web.Request) -> web.Response:
    return web.Response(text=(files("streams.web") / "static" / name).read_text("utf-8"), content_type=kind)


def _json(document: object, status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(document), status=status, content_type="application/json")
