"""Well-formed events that name their arm, in traffic that would make the bare test stop a harmless change."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

import monitor
from benchmarks.false_stops.traffic import (
    CONTROL,
    START_S,
    TREATMENT,
    Floats,
    Scenario,
    Traffic,
    hashes,
    records,
    steady,
    two_arms,
    weights,
)

_DAY_S = 86_400


def _cycle(rng: Generator, peak: float, swing: float, arm: int) -> Traffic:
    def rate(t: Floats) -> Floats:
        return peak * (1 + swing * np.sin(2 * np.pi * t / _DAY_S)) / (1 + swing)

    return records(rng, monitor.simulate(rate, 3 * _DAY_S, peak * 1.001, rng), arm)


def _daily(rng: Generator, harm: float) -> Traffic:
    return np.concatenate([_cycle(rng, 0.015, 0.9, CONTROL), _cycle(rng, 0.015 * harm, 0.9, TREATMENT)])


def _out_of_step(rng: Generator, harm: float) -> Traffic:
    events = two_arms(rng, harm)
    events["arrival"] += (events["arm"] * 0.5 - events["time"]) % 1
    return events


def _twice(rng: Generator, harm: float) -> Traffic:
    events = two_arms(rng, harm)
    events["unit"] = 0
    again = events.copy()
    again["arrival"] += rng.uniform(0, 0.05, len(events))
    return np.concatenate([events, again])


def _repeating(rng: Generator, harm: float, sizes: Callable[[int], NDArray[np.int64]]) -> Traffic:
    first = two_arms(rng, harm, rate=50)
    events = first.repeat(sizes(len(first)))
    events["id"] = hashes(rng, len(events))
    events["time"] = events["arrival"] = events["time"] + rng.uniform(0, 0.02, len(events))
    return events


def _bursts(rng: Generator, harm: float) -> Traffic:
    return _repeating(rng, harm, lambda units: rng.geometric(1 / 3, units))


def _crash_loops(rng: Generator, harm: float) -> Traffic:
    return _repeating(rng, harm, lambda units: np.where(rng.random(units) < 0.01, 50, 1))


def _early_ramp(rng: Generator, harm: float) -> Traffic:
    spans = [(0.01, 0, 110), (0.1, 110, 230), (0.5, 230, 360)]
    return np.concatenate([two_arms(rng, harm, share, 15, start, end) for share, start, end in spans])


def _many(rng: Generator, harm: float) -> Traffic:
    rates = {(arm, metric): 12.0 for arm in range(4) for metric in range(3)} | {(TREATMENT, 0): 12 * harm}
    return np.concatenate([steady(rng, rate, arm, metric=metric) for (arm, metric), rate in rates.items()])


def _wrong_split(rng: Generator, harm: float) -> Traffic:
    exposures = two_arms(rng, 1, 0.55, rate=500)
    exposures["exposure"] = True
    return np.concatenate([exposures, two_arms(rng, harm, 0.55)])


def _control_from_10_s(events: Traffic, end: float) -> NDArray[np.bool_]:
    return (events["arm"] == CONTROL) & (events["time"] > 10) & (events["time"] < end)


def _harm_from_20_s(rng: Generator, harm: float) -> Traffic:
    return np.concatenate([two_arms(rng, 1, end=20), two_arms(rng, harm, start=20)])


def _control_stalls(rng: Generator, harm: float) -> Traffic:
    events = _harm_from_20_s(rng, harm)
    events["arrival"][_control_from_10_s(events, 20)] = 20
    return events


def _control_loses(rng: Generator, harm: float) -> Traffic:
    events = _harm_from_20_s(rng, harm)
    return events[~_control_from_10_s(events, 20)]


def _control_dies(rng: Generator, harm: float) -> Traffic:
    events = two_arms(rng, harm)
    return events[~_control_from_10_s(events, np.inf)]


_STEPS = [{"from": START_S + 120, **weights(90, 10)}, {"from": START_S + 240, **weights(50, 50)}]
_MANY = {"arms": {"control": 1, "a": 1, "b": 1, "c": 1}, "metrics": ["crash", "hang", "call"]}
_CEILING = {"arms": {"stable": 1, "canary": 1}, "baseline": "1/min", "start": START_S}

SCENARIOS = [
    Scenario("equal arms, daily cycle", _daily),
    Scenario("arms flush out of step", _out_of_step),
    Scenario("every event delivered twice", _twice),
    Scenario("bursts of mean 3", _bursts),
    Scenario("1% are 50-event crash loops", _crash_loops),
    Scenario("95/5 split", lambda rng, harm: two_arms(rng, harm, 0.05), weights(95, 5)),
    Scenario("20/80 split", lambda rng, harm: two_arms(rng, harm, 0.8), weights(20, 80)),
    Scenario("1%, 10%, 50% ramp, flipped 10 s early", _early_ramp, weights(99, 1) | {"ramp": _STEPS}),
    Scenario("four arms by three metrics", _many, _MANY),
    Scenario("harm exactly at a 20% margin", lambda rng, harm: two_arms(rng, 1.2 * harm), {"margin": 0.2}),
    Scenario("45/55 declared as 50/50, with exposures", _wrong_split),
    Scenario("control stalls for 10 s, then ×3", _control_stalls, harm=3),
    Scenario("control loses 10 s, then ×3", _control_loses, harm=3),
    Scenario("control dies after 500 events", _control_dies),
    Scenario("a baseline that is a true ceiling", lambda rng, harm: _cycle(rng, harm / 60, 0.2, TREATMENT), _CEILING),
]
