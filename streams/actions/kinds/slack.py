"""Posts the reason to a Slack incoming webhook."""

import html
from pathlib import Path

import orjson

from streams.actions import http
from streams.actions.base import BaseAction, Stop
from streams.model.settings import Settings
from streams.model.text import printable


class Action(BaseAction, kw_only=True):
    url_env: str | None = None
    url_file: str | None = None

    def place(self, name: str, folder: Path) -> None:
        super().place(name, folder)
        self.secret("url")

    def check_secrets(self) -> None:
        self._url()

    def check(self, experiments: list[Settings]) -> str:
        return http.connect(http.check_url(self._url(), self.key))

    def perform(self, stop: Stop) -> str:
        capped = " No flag was turned off, because the cap on stops per hour is reached." if stop.capped else ""
        text = printable(f"armwatch found harm. {stop.decision['reason']}{capped}")
        # Escaped and unformatted, so that a name can neither mention a channel nor pose as a link.
        message = {"text": html.escape(text, quote=False), "mrkdwn": False, "unfurl_links": False}
        http.request("POST", self._url(), {"Content-Type": "application/json"}, orjson.dumps(message))
        return "posted"

    def _url(self) -> str:
        url = self.secret("url").reveal()
        http.check_url(url, f"{self.key}.url")
        return url
