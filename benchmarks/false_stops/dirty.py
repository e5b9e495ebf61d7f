"""Pipelines that are wrong in the ordinary ways: names, ids, clocks, a feed that dies, and a split that is stale."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from benchmarks.false_stops.population import SPAN_S, Population, steps
from benchmarks.false_stops.traffic import (
    CONTROL,
    START_S,
    TREATMENT,
    Scenario,
    Traffic,
    hashes,
    one_a_second,
    two_arms,
    weights,
)

_OTHER_SPELLING = 2
_HOUR_S = 3600
_RAMP = weights(99, 1) | {"ramp": [{"from": START_S + _HOUR_S, **weights(50, 50)}]}


def _misnamed(rng: Generator, harm: float, part: float) -> Traffic:
    events = two_arms(rng, harm)
    events["arm"][(events["arm"] == CONTROL) & (rng.random(len(events)) < part)] = _OTHER_SPELLING
    return events


def _ids_by_arm(rng: Generator, harm: float) -> Traffic:
    """Each arm's deployment numbers its events from 1."""
    events = np.sort(two_arms(rng, harm), order="time")
    events["unit"] = 0
    numbers = hashes(rng, len(events))
    for arm in CONTROL, TREATMENT:
        own = events["arm"] == arm
        events["id"][own] = numbers[: own.sum()]
    return events


def _ids_by_device(rng: Generator, harm: float) -> Traffic:
    events = two_arms(rng, harm)
    events["id"] = rng.choice(hashes(rng, 5), len(events))
    return events


def _wrong_clocks(rng: Generator, harm: float, part: float, error_s: Callable[[Generator, int], object]) -> Traffic:
    before = two_arms(rng, harm, 0.01, rate=0.5, end=_HOUR_S)
    events = np.concatenate([before, two_arms(rng, harm, rate=0.5, start=_HOUR_S, end=2 * _HOUR_S)])
    wrong = rng.random(len(events)) < part
    events["time"][wrong] += error_s(rng, wrong.sum())
    return events


def _control_dies(rng: Generator, harm: float, after: int) -> Traffic:
    events = one_a_second(rng, (4 * after + 600, harm))
    control = events["arm"] == CONTROL
    return events[~control | (control.cumsum() <= after)]


def _control_dies_after_one_ahead(rng: Generator, harm: float) -> Traffic:
    events = _control_dies(rng, harm, after=100)
    events["time"][np.flatnonzero(events["arm"] == CONTROL)[50]] += 365 * 24 * _HOUR_S
    return events


def _control_dies_on_a_coarse_clock(rng: Generator, harm: float) -> Traffic:
    events = _control_dies(rng, harm, after=600)
    events["time"] = events["arrival"] = np.ceil(events["time"] / 20) * 20
    return events


_IN_1970 = partial(_wrong_clocks, part=0.02, error_s=lambda rng, count: -START_S)
_SLOW = partial(_wrong_clocks, part=0.05, error_s=lambda rng, count: rng.uniform(-_HOUR_S, 0, count))
_FAST = partial(_wrong_clocks, part=0.05, error_s=lambda rng, count: rng.uniform(0, _HOUR_S, count))
_STEP_DOWN = {"ramp": [{"from": START_S + SPAN_S // 2, **weights(90, 10)}]}

SCENARIOS = [
    Scenario("control is spelt ` Control`", partial(_misnamed, part=1), spellings=(" Control",)),
    Scenario("30% of control's events name an unknown arm", partial(_misnamed, part=0.3), spellings=("ctrl",)),
    Scenario("control's events name no arm", partial(_misnamed, part=1), spellings=(None,)),
    Scenario("each arm numbers its events from 1", _ids_by_arm),
    Scenario("each device numbers its events from 1", _ids_by_device),
    Scenario("a backlog of a ramp, where 2% of clocks say 1970", _IN_1970, _RAMP, backlog=True),
    Scenario("the same, where 5% are up to an hour slow", _SLOW, _RAMP, backlog=True),
    Scenario("a live ramp, where 5% are up to an hour fast", _FAST, _RAMP),
    Scenario(
        "50/50 becomes 20/80 undeclared, among returning users",
        Population(steps(0.5, 0.8), sessions=15_000, users=1000, newcomers=0, crashes_name="arm"),
    ),
    Scenario(
        "a declared step down to 10% moves no returning user",
        Population(steps(0.5, 0.1), sessions=15_000, users=2000, sticky=True, crashes_name="arm"),
        _STEP_DOWN,
    ),
    Scenario("control dies after 100 events, one dated a year ahead", _control_dies_after_one_ahead),
]

BEYOND_THE_GUARDS = [
    Scenario("control dies after 15 events", partial(_control_dies, after=15)),
    Scenario("control dies after 30 events", partial(_control_dies, after=30)),
    Scenario("control dies after 600, with 20 events to a timestamp", _control_dies_on_a_coarse_clock),
]
"""These may exceed α: the first under the onset rule, and the others because control's silence shows too late."""
