"""What a route is. One description both serves it and documents it."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web

from streams.web.access import Access
from streams.web.site import Site


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    handler: Callable[[Site, web.Request], Awaitable[web.StreamResponse]]
    summary: str
    answers: Mapping[int, Any]
    """The type of the body, by status. `str` is plain text. Any other status has an `Error`."""
    access: Access = Access.READ
    body: Any = None
    query: Mapping[str, tuple[type, str]] = field(default_factory=dict)
    """The type and the meaning of each parameter."""
