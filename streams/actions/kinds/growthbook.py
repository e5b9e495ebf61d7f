"""Turns a GrowthBook feature off in one environment, so that everyone gets the fallback in the caller's code."""

from typing import Any
from urllib.parse import quote

import msgspec

from streams.actions import http
from streams.actions.base import ActionFailed
from streams.actions.switch import FlagState, Switch
from streams.actions.variants import Shares, Variant, match_arms, shares_of
from streams.model.settings import Settings

_HINTS = {
    401: "it must be a secret API key, not an SDK client key",
    404: "`flag` must be the feature's key, which is not the experiment's",
}


class _Environment(msgspec.Struct):
    enabled: bool


class _Feature(msgspec.Struct, rename="camel"):
    environments: dict[str, _Environment]
    date_updated: str | None = None
    default_value: Any = None
    prerequisites: Any = None
    rules: list[dict[str, Any]] = []


class _FeatureAnswer(msgspec.Struct):
    feature: _Feature


class _Variation(msgspec.Struct, rename="camel"):
    variation_id: str
    key: str = ""
    name: str = ""
    weight: float = 0


class _Phase(msgspec.Struct, rename="camel"):
    traffic_split: list[_Variation] = []


class _Experiment(msgspec.Struct):
    variations: list[_Variation]
    phases: list[_Phase]


class _ExperimentAnswer(msgspec.Struct):
    experiment: _Experiment


class Action(Switch, kw_only=True):
    url: str = "https://api.growthbook.io"

    def read(self, flag: str) -> FlagState:
        feature = self._fetch(flag)
        rules = [feature.default_value, feature.prerequisites, feature.rules]
        return FlagState(feature.environments[self.environment].enabled, rules, feature.date_updated)

    def turn(self, flag: str, on: bool, why: str) -> None:
        toggle = {"environments": {self.environment: on}, "reason": why}
        self._call("POST", f"v2/features/{quote(flag, safe='')}/toggle", msgspec.json.encode(toggle))

    def try_token(self) -> None:
        self._call("GET", "v2/features?limit=1")

    def shares(self, settings: Settings) -> Shares | None:
        feature = self._fetch(settings.flag or "")
        linked = [rule["experimentId"] for rule in feature.rules if "experimentId" in rule and self._applies(rule)]
        if not feature.environments[self.environment].enabled or len(linked) != 1:
            return None
        answer = self._call("GET", f"v1/experiments/{quote(linked[0], safe='')}")
        experiment = http.read_answer(answer, _ExperimentAnswer, "GrowthBook").experiment
        if not experiment.phases:
            return None
        variants = [Variant(each.variation_id, [each.key, each.name]) for each in experiment.variations]
        weights = [(each.variation_id, each.weight) for each in experiment.phases[-1].traffic_split]
        return shares_of(weights, match_arms(settings, variants, self.arm_names, {}), settings)

    def _applies(self, rule: dict[str, Any]) -> bool:
        here = rule.get("allEnvironments") or self.environment in rule.get("environments", ())
        return bool(here and rule.get("enabled", True))

    def _fetch(self, flag: str) -> _Feature:
        answer = self._call("GET", f"v2/features/{quote(flag, safe='')}")
        feature = http.read_answer(answer, _FeatureAnswer, "GrowthBook").feature
        if self.environment not in feature.environments:
            raise ActionFailed(f"{flag} has no environment {self.environment!r}", final=True)
        return feature

    def _call(self, method: str, path: str, body: bytes | None = None) -> bytes:
        url = f"{self.url.rstrip('/').removesuffix('/api')}/api/{path}"
        token = self.token()
        return http.request(method, url, {"Authorization": f"Bearer {token}"}, body, hints=_HINTS, secrets=[token])
