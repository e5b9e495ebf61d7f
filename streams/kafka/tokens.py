"""Bearer tokens for SASL OAUTHBEARER. All clients of a process share one, and no error or log quotes it."""

import logging
import ssl
import threading
import time
from pathlib import Path
from urllib.parse import quote_plus, urlsplit

import msgspec
import urllib3

from streams.config.kafka import ClientCredentials
from streams.config.secrets import Secret
from streams.errors import Failure, InputError

log = logging.getLogger(__name__)

_TIMEOUT_S = 5.0
_AGAIN_S = 5.0  # a file is read again this often, and a renewal that failed is tried again this soon


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = 300


class Tokens:
    """Making one gets the first token, or says why it cannot."""

    def __init__(self, source: Secret | ClientCredentials, ca_file: Path | None) -> None:
        self._source = source
        self._ca_file = ca_file
        self._lock = threading.Lock()
        self._token = ""
        self._renew_at = 0.0
        self._renew()

    def current(self) -> str:
        """A renewal that fails leaves the last token, which may be good for a while yet."""
        with self._lock:
            if time.monotonic() >= self._renew_at:
                try:
                    self._renew()
                except (Failure, InputError) as error:
                    log.warning("The token for Kafka was not renewed: %s", error)
                    self._renew_at = time.monotonic() + _AGAIN_S
            return self._token

    def lease(self) -> tuple[str, float]:
        """The token, and the Unix time by which to ask again."""
        return self.current(), time.time() + _AGAIN_S

    def _renew(self) -> None:
        if isinstance(self._source, Secret):
            token, good_for_s = self._source.reveal().strip(), _AGAIN_S
        else:
            grant = self._request(self._source)
            token, good_for_s = grant.access_token, grant.expires_in / 2
        self._token = token
        self._renew_at = time.monotonic() + good_for_s

    def _request(self, client: ClientCredentials) -> _Grant:
        where = f"the token service at {urlsplit(client.token_url).netloc}"
        login = f"{quote_plus(client.client_id)}:{quote_plus(client.client_secret.reveal())}"
        form = {"grant_type": "client_credentials"} | ({"scope": client.scope} if client.scope else {})
        context = ssl.create_default_context()
        if self._ca_file:
            context.load_verify_locations(self._ca_file)
        try:
            with urllib3.PoolManager(ssl_context=context, retries=False, timeout=_TIMEOUT_S) as pool:
                headers = urllib3.make_headers(basic_auth=login, user_agent="armwatch")
                answer = pool.request("POST", client.token_url, fields=form, headers=headers, encode_multipart=False)
        except urllib3.exceptions.HTTPError as error:
            raise Failure(f"cannot reach {where}: {error.__cause__ or type(error).__name__}") from None
        if answer.status != 200:
            hint = "kafka.client_id, the client secret and the scope" if answer.status in (400, 401, 403) else "its URL"
            raise Failure(f"{where} answered {answer.status}: check {hint}")
        try:
            return msgspec.json.decode(answer.data, type=_Grant, strict=False)
        except msgspec.DecodeError:
            raise Failure(f"{where} did not answer with an access_token: check kafka.token_url") from None
