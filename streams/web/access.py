"""Who may do what. There is a token to read, if one is configured, and another to write."""

import hmac
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Self

import msgspec
from aiohttp import web

from streams.config.http import Http
from streams.errors import InputError
from streams.model import codec


class Access(IntEnum):
    """Each includes those before it."""

    OPEN = 0
    READ = 1
    WRITE = 2


class _HookCall(msgspec.Struct):
    """What Flagger posts. It sets no header, so its token is in here."""

    metadata: dict[str, Any]


@dataclass(frozen=True)
class Tokens:
    read: str | None = field(default=None, repr=False)
    write: str | None = field(default=None, repr=False)

    @classmethod
    def of(cls, http: Http) -> Self:
        # A header cannot carry outer spaces, so a token that was saved with them could never be given.
        read, write = (secret.reveal().strip() if secret else None for secret in (http.token, http.write_token))
        for key, token in ("token", read), ("write_token", write):
            if token == "":
                raise InputError(f"http.{key}: it is only spaces")
        if write is not None and write == read:
            raise InputError("http.write_token: it is the same as http.token, so every reader could change experiments")
        return cls(read, write)

    async def shown_in(self, request: web.Request) -> Access:
        """Proxies log URLs, so the write token does not count in one."""
        scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
        offers = [credentials.strip()] if scheme.lower() == "bearer" else []
        if request.method == "POST":
            with suppress(*codec.UNDECODABLE):
                offers.append(str(codec.decode(await request.read(), _HookCall).metadata.get("token", "")))
        if _is_among(self.write, offers):
            return Access.WRITE
        return Access.READ if _is_among(self.read, [*offers, request.query.get("token", "")]) else Access.OPEN

    async def require(self, needed: Access, request: web.Request) -> None:
        if needed is Access.OPEN or (needed is Access.READ and self.read is None):
            return
        if needed is Access.WRITE and self.write is None:
            raise web.HTTPForbidden(text="nothing can be changed over HTTP until http.write_token_env is set")
        shown = await self.shown_in(request)
        if shown is Access.OPEN:
            which = "the write token" if needed is Access.WRITE else "a token"
            raise web.HTTPUnauthorized(text=f"{which} is needed", headers={"WWW-Authenticate": "Bearer"})
        if shown < needed:
            raise web.HTTPForbidden(text="that token only reads, and the write token is needed")


def _is_among(token: str | None, offers: list[str]) -> bool:
    if token is None:
        return False
    wanted = token.encode(errors="surrogateescape")
    return any(hmac.compare_digest(offer.encode(errors="surrogateescape"), wanted) for offer in offers)
