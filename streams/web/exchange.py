"""Reading requests and writing replies, the same way on every route."""

from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec
from aiohttp import web

from streams.errors import InputError
from streams.model import codec
from streams.model.validation import read_table

Body = TypeVar("Body", bound=msgspec.Struct)

JSON = "application/json"
NAME_IN_QUERY = "-"
"""In a path, it says that the name is in `?name=`. Clients resolve `.` and `..`, and some proxies refuse a slash."""


class Error(msgspec.Struct):
    error: str


def reply(document: object, status: int = 200, headers: Mapping[str, str] | None = None) -> web.Response:
    return web.Response(body=codec.encode(document), status=status, content_type=JSON, headers=headers)


def experiment_of(request: web.Request) -> str:
    name = request.match_info.get("name", NAME_IN_QUERY)
    return request.query.get("name", name) if name == NAME_IN_QUERY else name


def is_set(request: web.Request, switch: str) -> bool:
    return request.query.get(switch, "false").lower() not in ("false", "0")


def limit_of(request: web.Request, most: int) -> int:
    text = request.query.get("limit", str(most))
    if not (text.isdecimal() and len(text) < 10 and 0 < int(text) <= most):
        raise InputError(f"limit: it must be a whole number from 1 to {most}")
    return int(text)


def link_to_next(request: web.Request, after: str) -> dict[str, str]:
    """It is relative, so that it holds behind a proxy."""
    query = request.rel_url.update_query(after=after).raw_query_string
    return {"Link": f'<?{query}>; rel="next"'}


async def read_object(request: web.Request) -> dict[str, Any]:
    try:
        document = msgspec.json.decode(await request.read())
    except codec.UNDECODABLE as error:
        raise InputError(f"body: it is not JSON: {error}") from None
    if not isinstance(document, dict):
        raise InputError("body: it must be a JSON object")
    return document


async def read_body(request: web.Request, shape: type[Body]) -> Body:
    """No body is an empty one. Flagger cannot choose its body, but only the `metadata` in it."""
    fields = await read_object(request) if request.body_exists else {}
    if isinstance(fields.get("metadata"), dict) and "phase" in fields:
        fields = {key: value for key, value in fields["metadata"].items() if key != "token"}
    return read_table(fields, shape, "body")
