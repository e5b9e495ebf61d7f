"""Turns the flag off in one Unleash environment, for all arms."""

from typing import Any
from urllib.parse import quote, urlencode

import msgspec

from streams.actions import http
from streams.actions.switch import FlagState, Switch
from streams.actions.variants import Shares, Variant, match_arms, shares_of
from streams.model.settings import Settings

_HINTS = {
    401: "the token is not known",
    403: "the token may not do this; an SDK token cannot",
    404: "there is no such project, flag or environment",
}


class _Variant(msgspec.Struct):
    name: str
    weight: float


class _Strategy(msgspec.Struct):
    name: str = ""
    disabled: bool | None = None
    parameters: dict[str, Any] | None = None
    constraints: Any = None
    segments: Any = None
    variants: list[_Variant] | None = None


class _Environment(msgspec.Struct):
    enabled: bool
    strategies: Any = None


class _Event(msgspec.Struct):
    id: int


class _Events(msgspec.Struct):
    events: list[_Event]


class Action(Switch, kw_only=True):
    project: str = "default"

    def read(self, flag: str) -> FlagState:
        environment = http.read_answer(self._call("GET", self._path(flag)), _Environment, "Unleash")
        return FlagState(environment.enabled, environment.strategies or [])

    def turn(self, flag: str, on: bool, why: str) -> None:
        self._call("POST", f"{self._path(flag)}/{'on' if on else 'off'}")

    def try_token(self) -> None:
        self._call("GET", f"projects/{quote(self.project, safe='')}/features")

    def revision(self, flag: str, state: FlagState) -> str | None:
        """Unleash keeps no version of a flag, but it logs each change."""
        query = urlencode({"feature": f"IS:{flag}", "environment": f"IS:{self.environment}", "limit": 1})
        newest = http.read_answer(self._call("GET", f"search/events?{query}"), _Events, "Unleash").events
        return str(newest[0].id) if newest else None

    def shares(self, settings: Settings) -> Shares | None:
        state = self.read(settings.flag or "")
        strategies = http.read_answer(msgspec.json.encode(state.rules), list[_Strategy], "Unleash")
        strategies = [each for each in strategies if not each.disabled]
        if not state.on or len(strategies) != 1:
            return None
        weights = _weights(strategies[0])
        variants = [Variant(name) for name in weights]
        return shares_of(weights.items(), match_arms(settings, variants, self.arm_names, {}), settings)

    def _path(self, flag: str) -> str:
        parts = "projects", self.project, "features", flag, "environments", self.environment
        return "/".join(quote(part, safe="") for part in parts)

    def _call(self, method: str, path: str) -> bytes:
        url = f"{self.url.rstrip('/').removesuffix('/api')}/api/admin/{path}"
        token = self.token()
        return http.request(method, url, {"Authorization": token}, hints=_HINTS, secrets=token.split()[-1:])


def _weights(strategy: _Strategy) -> dict[str, float]:
    """By what an SDK answers. Nothing, if that depends on who the users are."""
    variants = {each.name: each.weight / 1000 for each in strategy.variants or ()}
    percent = str((strategy.parameters or {}).get("rollout"))
    if strategy.name != "flexibleRollout" or not percent.isdecimal():
        return variants
    enabled = int(percent) / 100
    inside = {name: enabled * share for name, share in variants.items()}
    if strategy.constraints or strategy.segments:
        return inside
    return inside | {"disabled": 1 - enabled} if inside else {"true": enabled, "false": 1 - enabled}
