"""Turns the flag off in one Unleash environment, for all arms."""

from pathlib import Path
from typing import ClassVar
from urllib.parse import quote

import msgspec

from streams.actions import http
from streams.actions.base import ActionFailed, BaseAction, Stop
from streams.model.settings import Settings

_HINTS = {
    401: "the token is not known",
    403: "the token may not do this; an SDK token cannot",
    404: "there is no such project, flag or environment",
}


class _Environment(msgspec.Struct):
    enabled: bool


class Action(BaseAction, kw_only=True):
    switches: ClassVar[bool] = True

    url: str
    project: str = "default"
    environment: str = "production"
    token_env: str | None = None
    token_file: str | None = None

    def place(self, name: str, folder: Path) -> None:
        super().place(name, folder)
        http.check_url(self.url, f"{self.key}.url")
        self.secret("token")

    def check_secrets(self) -> None:
        self.secret("token").reveal()

    def check(self, experiments: list[Settings]) -> str:
        if not experiments:
            self._call("GET", "features")
        states = [f"{each.flag} is {'on' if self._is_on(each.flag or '') else 'off'}" for each in experiments]
        return "; ".join(["the token can read the project", *states])

    def perform(self, stop: Stop) -> str:
        self._call("POST", "features", stop.flag, "environments", self.environment, "off")
        if self._is_on(stop.flag):
            raise ActionFailed(f"Unleash accepted the request, but {stop.flag} is still on")
        return f"{stop.flag} is off in {self.environment}"

    def _is_on(self, flag: str) -> bool:
        try:
            answer = self._call("GET", "features", flag, "environments", self.environment)
            return msgspec.json.decode(answer, type=_Environment).enabled
        except msgspec.DecodeError:
            raise ActionFailed("the answer is not Unleash's: check the url") from None
        except ActionFailed as error:
            raise ActionFailed(f"reading {flag}: {error}", retry_after_s=error.retry_after_s) from None

    def _call(self, method: str, *path: str) -> bytes:
        tail = "/".join(quote(part, safe="") for part in (self.project, *path))
        url = f"{self.url.rstrip('/').removesuffix('/api')}/api/admin/projects/{tail}"
        headers = {"Authorization": self.secret("token").reveal(), "Content-Type": "application/json"}
        return http.request(method, url, headers, hints=_HINTS)
