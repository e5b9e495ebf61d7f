"""One HTTP request. No error names more of the URL than its host, because the rest may be a secret."""

import socket
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import SplitResult, unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import msgspec
import urllib3
from urllib3.exceptions import HTTPError, InvalidHeader, ProxyError

from streams.actions.base import ActionFailed
from streams.errors import InputError
from streams.model import codec
from streams.model.text import printable

Shape = TypeVar("Shape")

_TIMEOUT_S = 15
_MOST_BYTES = 16 << 20
_LONGEST_WAIT_S = 3600
_REASON_LETTERS = 300

_CURABLE = {407, 408, 409, 425, 429}
REFUSALS = frozenset(range(400, 500)) - _CURABLE
"""The statuses that the same request would get again."""


class _Refusal(msgspec.Struct):
    message: str = ""
    errors: list[Any] = []


def check_url(url: str, key: str) -> SplitResult:
    with suppress(ValueError):
        parts = urlsplit(url)
        plain = url.isascii() and url.isprintable() and " " not in url and "@" not in parts.netloc
        if plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return parts
    raise InputError(f"{key}: must be an http or https URL, with no user name or password in it")


def request(
    method: str,
    url: str,
    headers: Mapping[str, str],
    body: bytes | None = None,
    *,
    hints: Mapping[int, str] = {},
    final: frozenset[int] = REFUSALS,
    secrets: Iterable[str] = (),
) -> bytes:
    """The body of a 2xx answer. `hints` say what other statuses mean, and `secrets` are cut from any reason."""
    parts = urlsplit(url)
    headers = {"User-Agent": "armwatch", "Content-Type": "application/json", **headers}
    try:
        with _pool(parts) as pool:
            # A redirect would carry the credentials elsewhere. Retrying is the scheduler's job.
            response = pool.request(
                method, url, body=body, headers=headers, redirect=False, retries=False, preload_content=False
            )
            with response:
                answer = response.read(_MOST_BYTES)
    except (HTTPError, OSError, ValueError) as error:
        raise ActionFailed(f"cannot reach {parts.netloc}: {_cause(error)}") from None
    if 200 <= response.status < 300:
        return answer
    words = [f"{parts.netloc} answered {response.status}", _reason(answer, secrets)]
    hint = f" ({hints[response.status]})" if response.status in hints else ""
    message = ": ".join(filter(None, words)) + hint
    raise ActionFailed(message, retry_after_s=_wait_s(response), final=response.status in final)


def read_answer(answer: bytes, shape: type[Shape], service: str) -> Shape:
    try:
        return codec.decode(answer, shape)
    except codec.UNDECODABLE:
        raise ActionFailed(f"the answer is not {service}'s: check the url") from None


def connect(parts: SplitResult) -> str:
    """For a receiver to which any request would be a delivery."""
    proxy = _proxy_for(parts)
    peer = proxy or parts
    name = f"the proxy for {parts.netloc}" if proxy else parts.netloc
    try:
        port = peer.port or (443 if peer.scheme == "https" else 80)
        socket.create_connection((peer.hostname, port), _TIMEOUT_S).close()
    except (OSError, ValueError) as error:
        raise ActionFailed(f"cannot reach {name}: {_cause(error)}") from None
    return f"{name} accepts connections; nothing was sent"


def secrets_in(url: str) -> list[str]:
    """The pieces of a URL that could be a token, which an error page may well repeat."""
    parts = urlsplit(url)
    pieces = [*parts.path.split("/"), *(pair.partition("=")[2] for pair in parts.query.split("&"))]
    return [form for piece in pieces if len(piece) >= 6 for form in (piece, unquote(piece))]


def _proxy_for(parts: SplitResult) -> SplitResult | None:
    proxy = getproxies().get(parts.scheme)
    if not proxy or proxy_bypass(parts.netloc):
        return None
    return urlsplit(proxy if "://" in proxy else f"http://{proxy}")


def _pool(parts: SplitResult) -> urllib3.PoolManager:
    proxy = _proxy_for(parts)
    if proxy is None:
        return urllib3.PoolManager(timeout=_TIMEOUT_S)
    login, _, address = proxy.netloc.rpartition("@")
    headers = urllib3.make_headers(proxy_basic_auth=unquote(login) or None)
    return urllib3.ProxyManager(f"{proxy.scheme}://{address}", proxy_headers=headers, timeout=_TIMEOUT_S)


def _cause(error: BaseException) -> str:
    """In the system's words, because urllib3's own messages quote URLs and headers."""
    if isinstance(error, ProxyError):
        return f"through the proxy: {_cause(error.original_error)}"
    if isinstance(error, OSError):
        return printable(error.strerror or str(error))[:_REASON_LETTERS]
    inner = error.__cause__ or error.__context__
    return _cause(inner) if inner else type(error).__name__


def _reason(answer: bytes, secrets: Iterable[str]) -> str:
    text = answer.decode(errors="replace").strip()
    if text.startswith("<"):  # a web page
        return ""
    with suppress(*codec.UNDECODABLE):
        refusal = codec.decode(answer, _Refusal)
        text = "; ".join(str(each) for each in (refusal.message, *refusal.errors) if each) or text
    for secret in filter(None, secrets):
        text = text.replace(secret, "…")
    return printable(" ".join(text[:_REASON_LETTERS].split()))


def _wait_s(response: urllib3.BaseHTTPResponse) -> float:
    wait_s = 0.0
    with suppress(InvalidHeader, ValueError, OverflowError):
        wait_s = urllib3.Retry().get_retry_after(response) or 0
        if response.status == 429 and not wait_s:  # LaunchDarkly gives a time in milliseconds instead
            wait_s = int(response.headers.get("X-Ratelimit-Reset", 0)) / 1000 - time.time()
    return min(max(wait_s, 0), _LONGEST_WAIT_S)
