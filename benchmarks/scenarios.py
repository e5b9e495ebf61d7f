"""Traffic that makes the bare test stop a harmless change. Each scenario takes `harm`, the true rate ratio."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

import monitor

START = 1_800_000_000
TRAFFIC = np.dtype(
    [("time", float), ("delay", float), ("arm", int), ("metric", int), ("exposure", bool), ("id", "u8"), ("unit", "u8")]
)
Traffic = NDArray[np.void]
"""Times are in seconds after `START`. Arm 0 is control, and arm 1 is the one that may be harmed."""


@dataclass(frozen=True)
class Scenario:
    name: str
    traffic: Callable[[Generator, float], Traffic]
    settings: dict[str, object] = field(default_factory=dict)
    harm: float = 2.0


def _at(rng: Generator, times: NDArray[np.float64], arm: int, **fields: object) -> Traffic:
    events = np.zeros(len(times), TRAFFIC)
    events["time"], events["arm"] = times, arm
    events["id"], events["unit"] = rng.integers(1, 2**64, (2, len(times)), np.uint64)
    for name, value in fields.items():
        events[name] = value
    return events


def _steady(rng: Generator, rate: float, arm: int, start: float = 0, end: float = 40, **fields: object) -> Traffic:
    return _at(rng, rng.uniform(start, end, rng.poisson(rate * (end - start))), arm, **fields)


def _split(rng: Generator, harm: float, share: float = 0.5, rate: float = 100, **span: float) -> Traffic:
    return np.concatenate([_steady(rng, rate * (1 - share), 0, **span), _steady(rng, rate * share * harm, 1, **span)])


def _cycle(rng: Generator, peak: float, swing: float, arm: int) -> Traffic:
    def rate(t: NDArray[np.float64]) -> NDArray[np.float64]:
        return peak * (1 + swing * np.sin(2 * np.pi * t / 86_400)) / (1 + swing)

    return _at(rng, monitor.simulate(rate, 3 * 86_400, peak * 1.001, rng), arm)


def _twice(rng: Generator, harm: float) -> Traffic:
    events = _split(rng, harm)
    events["unit"] = 0
    again = events.copy()
    again["delay"] = rng.uniform(0, 0.05, len(events))
    return np.concatenate([events, again])


def _repeating(rng: Generator, harm: float, sizes: Callable[[int], NDArray[np.int64]]) -> Traffic:
    first = _split(rng, harm, rate=50)
    events = first.repeat(sizes(len(first)))
    events["id"] = rng.integers(1, 2**64, len(events), np.uint64)
    events["time"] += rng.uniform(0, 0.02, len(events))
    return events


def _early_ramp(rng: Generator, harm: float) -> Traffic:
    spans = [(0.01, 0, 110), (0.1, 110, 230), (0.5, 230, 360)]
    return np.concatenate([_split(rng, harm, share, 15, start=start, end=end) for share, start, end in spans])


def _many(rng: Generator, harm: float) -> Traffic:
    cells = [(arm, metric) for arm in range(4) for metric in range(3)]
    return np.concatenate(
        [_steady(rng, 12 * (harm if cell == (1, 0) else 1), cell[0], metric=cell[1]) for cell in cells]
    )


def _wrong_split(rng: Generator, harm: float) -> Traffic:
    exposures = _split(rng, 1, 0.55, rate=500)
    exposures["exposure"] = True
    return np.concatenate([exposures, _split(rng, harm, 0.55)])


def _out_of_step(rng: Generator, harm: float) -> Traffic:
    events = _split(rng, harm)
    events["delay"] = (events["arm"] * 0.5 - events["time"]) % 1
    return events


def _control_fails(rng: Generator, harm: float, end: float, *, for_good: bool) -> Traffic:
    """From 10 s to `end`. If control comes back, the harm begins only then."""
    parts = [_split(rng, 1, end=end), _split(rng, harm, start=end)] if end < 40 else [_split(rng, harm)]
    events = np.concatenate(parts)
    affected = (events["arm"] == 0) & (events["time"] > 10) & (events["time"] < end)
    events["delay"][affected] = end - events["time"][affected]
    return events[~affected] if for_good else events


def _arms(control: float, treatment: float) -> dict[str, object]:
    return {"arms": {"control": control, "treatment": treatment}}


_RAMP = _arms(99, 1) | {"ramp": [{"from": START + 120, **_arms(90, 10)}, {"from": START + 240, **_arms(50, 50)}]}
_MANY = {"arms": {"control": 1, "a": 1, "b": 1, "c": 1}, "metrics": ["crash", "hang", "call"]}
_CEILING = {"arms": {"stable": 1, "canary": 1}, "baseline": "1/min", "start": START}

SCENARIOS = [
    Scenario(
        "equal arms, daily cycle", lambda g, h: np.concatenate([_cycle(g, 0.015, 0.9, 0), _cycle(g, 0.015 * h, 0.9, 1)])
    ),
    Scenario("arms flush out of step", _out_of_step),
    Scenario("every event delivered twice", _twice),
    Scenario("bursts of mean 3", lambda g, h: _repeating(g, h, lambda n: g.geometric(1 / 3, n))),
    Scenario("1% are 50-event crash loops", lambda g, h: _repeating(g, h, lambda n: 1 + 49 * (g.random(n) < 0.01))),
    Scenario("95/5 split", lambda g, h: _split(g, h, 0.05), _arms(95, 5)),
    Scenario("20/80 split", lambda g, h: _split(g, h, 0.8), _arms(20, 80)),
    Scenario("1%, 10%, 50% ramp, flipped 10 s early", _early_ramp, _RAMP),
    Scenario("four arms by three metrics", _many, _MANY),
    Scenario("harm exactly at a 20% margin", lambda g, h: _split(g, 1.2 * h), {"margin": 0.2}),
    Scenario("45/55 declared as 50/50, with exposures", _wrong_split),
    Scenario("control stalls for 10 s", lambda g, h: _control_fails(g, h, 20, for_good=False), harm=3),
    Scenario("control loses 10 s", lambda g, h: _control_fails(g, h, 20, for_good=True), harm=3),
    Scenario("control dies", lambda g, h: _control_fails(g, h, 40, for_good=True)),
    Scenario("a baseline that is a true ceiling", lambda g, h: _cycle(g, h / 60, 0.2, 1), _CEILING),
]
