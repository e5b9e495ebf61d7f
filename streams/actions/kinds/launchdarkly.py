"""Turns targeting off in one LaunchDarkly environment, so that everyone gets the flag's off variation."""

from typing import Any
from urllib.parse import quote, urlencode

import msgspec

from streams.actions import http
from streams.actions.base import ActionFailed, Done, Stop
from streams.actions.switch import FlagState, Switch
from streams.actions.variants import Shares, Variant, as_name, match_arms, shares_of
from streams.model.messages import Decision
from streams.model.settings import Settings

_HINTS = {
    401: "it must be an API access token, not an SDK key",
    404: "there is no such project, flag or environment",
    405: "the environment requires approval; give the token a role that may bypass it",
}


class _Variation(msgspec.Struct):
    value: Any = None
    name: str | None = None


class _Environment(msgspec.Struct, rename="camel"):
    on: bool
    version: int | None = None
    off_variation: int | None = None
    fallthrough: dict[str, Any] | None = None
    rules: list[dict[str, Any]] | None = None
    targets: Any = None
    context_targets: Any = None
    prerequisites: Any = None


class _Flag(msgspec.Struct):
    environments: dict[str, _Environment]
    variations: list[_Variation] = []


class Action(Switch, kw_only=True):
    url: str = "https://app.launchdarkly.com"
    project: str = "default"
    variants: dict[str, str] = msgspec.field(default_factory=dict)

    def read(self, flag: str) -> FlagState:
        environment, variants = self._fetch(flag)
        rules = msgspec.structs.replace(environment, on=True, version=None)
        revision = None if environment.version is None else str(environment.version)
        return FlagState(environment.on, msgspec.to_builtins([rules, variants]), revision)

    def turn(self, flag: str, on: bool, why: str) -> None:
        instruction = {"kind": "turnFlagOn" if on else "turnFlagOff"}
        patch = {"environmentKey": self.environment, "instructions": [instruction], "comment": why}
        # A change that someone has scheduled must not keep a harmful flag on.
        self._call("PATCH", f"/{quote(flag, safe='')}" + ("" if on else "?ignoreConflicts=true"), patch)

    def try_token(self) -> None:
        self._call("GET", "?" + urlencode({"env": self.environment, "limit": 1}))

    def describe(self, settings: Settings) -> str:
        flag = settings.flag or ""
        environment, variants = self._fetch(flag)
        arm = self._arm_when_off(settings, environment, variants)
        if arm not in (None, settings.control):
            raise ActionFailed(f"the off variation of {flag} is {arm}, so that arm cannot be turned off", final=True)
        return f"{flag} is {'on' if environment.on else 'off'}, and when off serves {_when_off(environment, variants)}"

    def on_stop(self, stop: Stop) -> Done:
        environment, variants = self._fetch(stop.flag)
        arm = stop.decision.arm
        if self._arm_when_off(stop.decision.settings, environment, variants) == arm:
            cause = f"the off variation of {stop.flag} is {arm} itself, so turning it off would give everyone that"
            raise ActionFailed(f"{cause}; change the flag by hand", final=True)
        done = super().on_stop(stop)
        return Done(f"{done.detail}, and serves {_when_off(environment, variants)}", done.receipt)

    def is_served(self, flag: str, decision: Decision) -> bool:
        environment, variants = self._fetch(flag)
        return environment.on or self._arm_when_off(decision.settings, environment, variants) == decision.arm

    def shares(self, settings: Settings) -> Shares | None:
        environment, variants = self._fetch(settings.flag or "")
        rules = [*(environment.rules or ()), environment.fallthrough or {}]
        rollouts = [rule["rollout"]["variations"] for rule in rules if rule.get("rollout") and not rule.get("disabled")]
        if not environment.on or len(rollouts) != 1:
            return None
        weights = [(f"#{each['variation']}", each["weight"]) for each in rollouts[0] if not each.get("_untracked")]
        return shares_of(weights, match_arms(settings, variants, self.arm_names, self.variants), settings)

    def _arm_when_off(self, settings: Settings, environment: _Environment, variants: list[Variant]) -> str | None:
        matched = match_arms(settings, variants, self.arm_names, self.variants)
        return next((arm for arm, key in matched.items() if key == f"#{environment.off_variation}"), None)

    def _fetch(self, flag: str) -> tuple[_Environment, list[Variant]]:
        answer = self._call("GET", f"/{quote(flag, safe='')}?{urlencode({'env': self.environment})}")
        found = http.read_answer(answer, _Flag, "LaunchDarkly")
        if self.environment not in found.environments:
            raise ActionFailed(f"{flag} has no environment {self.environment!r}", final=True)
        return found.environments[self.environment], _variants(found.variations)

    def _call(self, method: str, tail: str, patch: object = None) -> bytes:
        url = f"{self.url.rstrip('/').removesuffix('/api/v2')}/api/v2/flags/{quote(self.project, safe='')}{tail}"
        token = self.token()
        headers = {"Authorization": token, "LD-API-Version": "20240415"}
        body = None
        if patch:
            headers["Content-Type"] = "application/json; domain-model=launchdarkly.semanticpatch"
            body = msgspec.json.encode(patch)
        return http.request(method, url, headers, body, hints=_HINTS, secrets=[token])


def _variants(variations: list[_Variation]) -> list[Variant]:
    """Events call a variation by its value, its name or its index. A value that is a number outranks an index."""
    by_index = not any(type(each.value) in (int, float) or str(each.value).isdecimal() for each in variations)
    variants = []
    for index, each in enumerate(variations):
        names = [as_name(each.value), each.name, str(index) if by_index else None]
        variants.append(Variant(f"#{index}", [name for name in names if name is not None]))
    return variants


def _when_off(environment: _Environment, variants: list[Variant]) -> str:
    values = (each.other_names[0][:100] for each in variants if each.key == f"#{environment.off_variation}")
    return next(values, "the fallback in the caller's code")
