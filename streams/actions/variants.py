"""Which of a flag's variants each arm stands for."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from streams.model.names import find
from streams.model.settings import Settings

Shares = dict[str, float]
"""By arm. They add up to 1."""

_SWITCHES = ("off", "on"), ("false", "true")


@dataclass(frozen=True)
class Variant:
    key: str
    other_names: Sequence[str] = ()
    """What else events may call it, such as its value."""


def as_name(value: object) -> str:
    """As flag systems write a value when it has to be text."""
    return value if isinstance(value, str) else json.dumps(value)


def match_arms(
    settings: Settings, variants: Sequence[Variant], arm_names: Mapping[str, Sequence[str]], given: Mapping[str, str]
) -> dict[str, str]:
    """The variant's key, for each arm that has one. `given` outranks an arm's name, and that its `arm_names`."""
    matched = {}
    for arm in settings.arms:
        names = [given[arm]] if arm in given else [arm, *arm_names.get(arm, ())]
        if (key := _variant_called(names, variants)) is not None:
            matched[arm] = key
    if matched or given.keys() & set(settings.arms):
        return matched
    return _as_switch(settings, variants)


def shares_of(weights: Iterable[tuple[str, float]], matched: Mapping[str, str], settings: Settings) -> Shares | None:
    """Among the experiment's own arms: a variant that is none of them, such as a holdout, is left out."""
    if len(matched) < len(settings.arms):
        return None
    weights = list(weights)
    by_arm = {arm: sum(weight for key, weight in weights if key == matched[arm]) for arm in settings.arms}
    total = sum(by_arm.values())
    return {arm: weight / total for arm, weight in by_arm.items()} if total > 0 else None


def _variant_called(names: Sequence[str], variants: Sequence[Variant]) -> str | None:
    for name in names:
        if (index := find(name, [variant.key for variant in variants])) is not None:
            return variants[index].key
        fitting = [variant.key for variant in variants if find(name, variant.other_names) is not None]
        if len(fitting) == 1:
            return fitting[0]
    return None


def _as_switch(settings: Settings, variants: Sequence[Variant]) -> dict[str, str]:
    """With one treatment, a flag that is only on or off is on for the treatment."""
    treatments = [arm for arm in settings.arms if arm != settings.control]
    if len(treatments) != 1 or len(variants) != 2:
        return {}
    for words in _SWITCHES:
        off, on = (_variant_called([word], variants) for word in words)
        if off is not None and on is not None:
            return {arm: off if arm == settings.control else on for arm in settings.arms}
    return {}
