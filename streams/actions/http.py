"""One HTTP request. No error names more of the URL than its host, because the rest may be a secret."""

import math
import socket
import time
import urllib.error
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from urllib.parse import SplitResult, urlsplit

from streams.actions.base import ActionFailed
from streams.errors import InputError

_TIMEOUT_S = 15
_MOST_BYTES = 1 << 20
_LONGEST_RETRY_AFTER_S = 3600


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: object) -> None:
        """A redirect would carry the credentials elsewhere, and turn a POST into a GET."""


def check_url(url: str, key: str) -> SplitResult:
    with suppress(ValueError):
        parts = urlsplit(url)
        plain = url.isascii() and url.isprintable() and " " not in url and not parts.username
        if plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return parts
    raise InputError(f"{key}: must be an http or https URL, with no user name or password in it")


def request(
    method: str, url: str, headers: Mapping[str, str], body: bytes | None = None, hints: Mapping[int, str] = {}
) -> bytes:
    """The body of a 2xx answer. `hints` say what other statuses mean."""
    host = urlsplit(url).netloc
    try:
        prepared = urllib.request.Request(url, body, {"User-Agent": "armwatch", **headers}, method=method)
        with urllib.request.build_opener(_NoRedirects).open(prepared, timeout=_TIMEOUT_S) as response:
            answer: bytes = response.read(_MOST_BYTES)
            return answer
    except urllib.error.HTTPError as error:
        with error:
            hint = f": {hints[error.code]}" if error.code in hints else ""
            wait_s = _seconds(error.headers.get("Retry-After", ""))
        raise ActionFailed(
            f"{host} answered {error.code}{hint}", retry_after_s=wait_s, final=error.code == 410
        ) from None
    except OSError as error:
        raise ActionFailed(f"cannot reach {host}: {getattr(error, 'reason', error)}") from None
    except (HTTPException, ValueError) as error:  # their messages quote headers
        raise ActionFailed(f"the request to {host} failed ({type(error).__name__})") from None


def connect(parts: SplitResult) -> str:
    """For a receiver to which any request would be a delivery."""
    try:
        port = parts.port or (443 if parts.scheme == "https" else 80)
        socket.create_connection((parts.hostname, port), _TIMEOUT_S).close()
    except OSError as error:
        raise ActionFailed(f"cannot reach {parts.netloc}: {error}") from None
    return f"{parts.netloc} accepts connections; nothing was sent"


def _seconds(retry_after: str) -> float:
    try:
        wait_s = float(retry_after)
    except ValueError:
        try:
            wait_s = parsedate_to_datetime(retry_after).timestamp() - time.time()
        except ValueError:
            return 0
    return min(max(wait_s, 0), _LONGEST_RETRY_AFTER_S) if math.isfinite(wait_s) else 0
