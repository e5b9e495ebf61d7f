"""Posts the decision, signed as Standard Webhooks says."""

import base64
import hmac
import time
from pathlib import Path

import orjson

from streams.actions import http
from streams.actions.base import BaseAction, Stop
from streams.errors import InputError
from streams.model.settings import Settings


class Action(BaseAction, kw_only=True):
    url: str
    secret_env: str | None = None
    secret_file: str | None = None

    def place(self, name: str, folder: Path) -> None:
        super().place(name, folder)
        http.check_url(self.url, f"{self.key}.url")
        self.secret("secret")

    def check_secrets(self) -> None:
        self._signing_key()

    def check(self, experiments: list[Settings]) -> str:
        return http.connect(http.check_url(self.url, self.key))

    def perform(self, stop: Stop) -> str:
        body = orjson.dumps(stop.decision | ({"capped": True} if stop.capped else {}))
        identity, timestamp = stop.decision["id"], str(int(time.time()))
        signature = hmac.digest(self._signing_key(), f"{identity}.{timestamp}.".encode() + body, "sha256")
        headers = {
            "Content-Type": "application/json",
            "webhook-id": identity,
            "webhook-timestamp": timestamp,
            "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
        }
        http.request("POST", self.url, headers, body)
        return "delivered"

    def _signing_key(self) -> bytes:
        text = self.secret("secret").reveal().removeprefix("whsec_")
        try:
            return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
        except ValueError:
            raise InputError(f"{self.key}: the secret must be whsec_ and then base64 of 24 to 64 bytes") from None
