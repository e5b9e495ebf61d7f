"""Posts to a Slack incoming webhook."""

import html
from pathlib import Path

from streams.actions import http
from streams.actions.base import BaseAction, Done, Notice, Stop
from streams.model import codec
from streams.model.settings import Settings
from streams.model.text import printable

_MOST_LETTERS = 4000
_HINTS = dict.fromkeys([403, 404, 410], "the hook is revoked, or may not post to its channel")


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

    def on_stop(self, stop: Stop) -> Done:
        return Done(self._post(stop.text or stop.decision.reason, stop.link))

    def on_notice(self, notice: Notice) -> str:
        return self._post(notice.text, notice.link)

    def _post(self, text: str, link: str | None) -> str:
        lines = [printable(line) for line in text[:_MOST_LETTERS].split("\n")]
        # Escaped and unformatted, so that a name can neither mention a channel nor pose as a link.
        escaped = html.escape("\n".join([*lines, link] if link else lines), quote=False)
        message = {"text": escaped, "mrkdwn": False, "unfurl_links": False}
        url = self._url()
        http.request("POST", url, {}, codec.encode(message), hints=_HINTS, secrets=http.secrets_in(url))
        return "posted"

    def _url(self) -> str:
        url = self.secret("url").reveal().strip()
        http.check_url(url, f"{self.key}.url")
        return url
