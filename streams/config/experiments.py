"""A run's settings, from the config's tables and back into the same words for messages."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import msgspec

from monitor import rules
from streams.errors import InputError
from streams.model import limits
from streams.model import time as times
from streams.model.settings import Baseline, Settings, Step
from streams.model.time import DAY
from streams.model.validation import at_key, choice, read_table, suggest


class _Table(msgspec.Struct):
    alpha: float | None = None
    phi: float | None = None
    rule: str | None = None
    control: str | int | bool | None = None
    arms: dict[str, float] | None = None
    metrics: list[str] | None = None
    margin: float | None = None
    count: str | None = None
    lateness: str | None = None
    settle: str | None = None
    estimates: str | None = None
    shadow: bool | None = None
    start: Any = None
    until: Any = None
    ramp: list[dict[str, Any]] | None = None
    baseline: str | None = None
    actions: list[str] | None = None
    flag: str | None = None


class _StepTable(msgspec.Struct):
    start: Any = msgspec.field(name="from")
    arms: dict[str, float]


def read_settings(own: Mapping[str, Any], path: str, defaults: Mapping[str, Any]) -> Settings:
    """`defaults` has been through here already, so that its own faults are reported under its own name."""
    read_table(own, _Table, path)
    table = read_table({**defaults, **own}, _Table, path)
    fields = {}
    for key, read in _READERS.items():
        if (value := getattr(table, key)) is not None:
            with at_key(f"{path}.{key}"):
                fields[key] = read(value)
    if table.baseline is not None:
        _check_baseline(table, own, path)
        fields |= {"control": None, "rule": "poisson"}
    with at_key(f"{path}.arms"):
        split = table.arms if table.arms is not None else {"control": 1.0, "treatment": 1.0}
        arms = _order_arms(split, fields.get("control", "control"))
        settings = Settings(**fields, arms=arms, weights=read_weights(split, arms))
        if len(settings.comparisons) > limits.COMPARISONS:
            raise ValueError(f"treatment arms times metrics may be at most {limits.COMPARISONS}")
    for index, raw in enumerate(table.ramp or ()):
        step = read_table(raw, _StepTable, f"{path}.ramp[{index}]")
        with at_key(f"{path}.ramp[{index}]"):
            settings = with_step(settings, _time(step.start), step.arms)
    if settings.start is not None and settings.until is not None and settings.until <= settings.start:
        raise InputError(f"{path}.until: must be after start")
    return settings


def with_step(settings: Settings, start: int, split: Mapping[str, float]) -> Settings:
    if settings.baseline:
        raise ValueError("a baseline is a ceiling for fixed traffic, so it cannot have a ramp")
    if settings.ramp and start <= settings.ramp[-1].start:
        raise ValueError(f"must be after the step before it, at {times.format_time(settings.ramp[-1].start)}")
    if len(settings.ramp) == limits.RAMP_STEPS:
        raise ValueError(f"a run may have at most {limits.RAMP_STEPS} ramp steps")
    return msgspec.structs.replace(settings, ramp=(*settings.ramp, Step(start, read_weights(split, settings.arms))))


def read_weights(split: Mapping[str, float], arms: Sequence[str]) -> tuple[float, ...]:
    for arm, weight in split.items():
        if arm not in arms:
            raise ValueError(f"there is no arm {arm!r}{suggest(arm, arms)}")
        if not (weight == 0 or 1e-6 <= weight <= 1e9):
            raise ValueError(f"the weight of {arm!r} must be 0, or between 1e-6 and 1e9")
    if missing := [arm for arm in arms if arm not in split]:
        raise ValueError(f"give a weight for every arm; {missing[0]!r} has none")
    if not any(split.values()):
        raise ValueError("at least one weight must be above 0")
    return tuple(float(split[arm]) for arm in arms)


def check_name(name: str) -> str:
    if not 0 < len(name.encode(errors="replace")) <= limits.NAME_BYTES:
        raise ValueError(f"a name must have 1 to {limits.NAME_BYTES} bytes")
    return name


@lru_cache(maxsize=1024)
def describe_settings(settings: Settings) -> dict[str, Any]:
    """Shared between callers: do not change it."""

    def split(weights: tuple[float, ...]) -> dict[str, float]:
        return {arm: int(each) if each.is_integer() else each for arm, each in zip(settings.arms, weights, strict=True)}

    words = msgspec.structs.asdict(settings)
    return {key: value for key, value in words.items() if key != "weights"} | {
        "arms": split(settings.weights),
        "metrics": list(settings.metrics),
        "actions": list(settings.actions),
        "lateness": times.format_duration(settings.lateness),
        "settle": times.format_duration(settings.settle),
        "start": times.format_time(settings.start),
        "until": times.format_time(settings.until),
        "ramp": [{"from": times.format_time(step.start), "arms": split(step.weights)} for step in settings.ramp],
        "baseline": settings.baseline and times.format_rate(settings.baseline.events, settings.baseline.period),
    }


def read_described(words: Mapping[str, Any]) -> Settings:
    """The inverse of `describe_settings`."""
    return read_settings({key: value for key, value in words.items() if value is not None}, "settings", {})


def _check_baseline(table: _Table, own: Mapping[str, Any], path: str) -> None:
    if table.start is None:
        raise InputError(f"{path}.start: a baseline needs one, because its ceiling grows with the time since then")
    if "control" in own or own.get("rule", "poisson") != "poisson":
        raise InputError(f"{path}.baseline: there is no control to compare with, so leave out `control` and `rule`")


def _order_arms(split: Mapping[str, float], control: str | None) -> tuple[str, ...]:
    arms = [check_name(arm) for arm in split]
    if len(arms) > limits.ARMS:
        raise ValueError(f"there may be at most {limits.ARMS}")
    if control is None:
        return tuple(arms)
    if control not in arms:
        raise ValueError(f"the control arm, {control!r}, is not among them; set `control`{suggest(control, arms)}")
    if len(arms) < 2:
        raise ValueError("there must be a treatment beside the control, or else a `baseline`")
    return (control, *(arm for arm in arms if arm != control))


def _number(value: float, low: float, high: float, demand: str) -> float:
    if not low <= value <= high:
        raise ValueError(f"must be {demand}, not {value:g}")
    return value


def _names(names: list[str], most: int) -> tuple[str, ...]:
    if len(set(names)) < len(names) or len(names) > most:
        raise ValueError(f"must be at most {most} different names")
    return tuple(map(check_name, names))


def _duration(text: str) -> int:
    duration = times.parse_duration(text)
    if duration > DAY:
        raise ValueError("may be at most 1d")
    return duration


def _time(value: object) -> int:
    try:
        return times.parse_time(value)
    except ValueError as error:
        raise ValueError(f"the time {error}; write it like 2026-03-01T00:00:00Z") from None


_READERS: dict[str, Callable[[Any], Any]] = {
    "alpha": partial(_number, low=1e-100, high=math.nextafter(1, 0), demand="above 0 and below 1"),
    "phi": partial(_number, low=1e-6, high=1e9, demand="between 1e-6 and 1e9"),
    "margin": partial(_number, low=0, high=1000, demand="between 0 and 1000"),
    "rule": partial(choice, choices=rules.NAMES),
    "count": partial(choice, choices=("units", "events")),
    "estimates": partial(choice, choices=("sampled", "all")),
    "control": lambda arm: arm if isinstance(arm, str) else str(arm).lower(),
    "metrics": partial(_names, most=limits.METRICS),
    "actions": partial(_names, most=20),
    "lateness": _duration,
    "settle": _duration,
    "start": _time,
    "until": _time,
    "baseline": lambda text: Baseline(*times.parse_rate(text)),
    "shadow": bool,
    "flag": check_name,
}
