"""Runs that last long: harm that begins late, and populations in which nearly everyone has had an event."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from benchmarks.false_stops.stops import batches
from benchmarks.false_stops.traffic import Scenario, Traffic, hashes, one_a_second, records
from benchmarks.false_stops.trials import run_all

MILLION_EVENTS = Scenario("a million events", lambda rng, harm: one_a_second(rng, (1_000_000, harm)))

_USERS = 2000
_PERIOD_S = 100
_PERIODS = 12


def delays(rule: str, harm: float, healthy: int, harmed: int, runs: int, *, guard: bool = False) -> list[float]:
    """Events from the start of the harm to the stop: infinite if `harmed` are too few. False stops are left out."""
    scenario = Scenario("late harm", lambda rng, harm: one_a_second(rng, (healthy, 1), (harmed, harm)))
    found: list[float] = []
    for batch in batches(scenario, harm, runs, seed=0):
        stops = run_all(scenario, batch, {"rule": rule, "silence_guard": guard}).stops
        found += [sum(stop.counts.values()) - healthy for stop in stops.values()]
        found += [np.inf] * (len(batch) - len(stops))
    return [delay for delay in found if delay > 0]


def renewed(scenario: Scenario) -> Scenario:
    return replace(scenario, settings={"renew": f"{_PERIOD_S}s"})


def _fixed_population(rng: Generator, harm: float, *, harmed_from: int, spread: float) -> Traffic:
    """The median user has an event in every other period, so nearly all have had one by the eighth."""
    arm = rng.integers(0, 2, _USERS)
    rate = 0.5 * rng.lognormal(0, spread, _USERS)
    unit = hashes(rng, _USERS)
    parts = []
    for period in range(_PERIODS):
        factor = harm**arm if period >= harmed_from else 1
        user = np.arange(_USERS).repeat(rng.poisson(rate * factor))
        parts.append(records(rng, (period + rng.random(len(user))) * _PERIOD_S, arm[user], unit=unit[user]))
    return np.concatenate(parts)


LATE_IN_SATURATION = Scenario("from the ninth period", partial(_fixed_population, harmed_from=8, spread=0.5))
EVEN_USERS = Scenario("from the start", partial(_fixed_population, harmed_from=0, spread=0.5))
UNEQUAL_USERS = Scenario(
    "from the start, with very unequal users", partial(_fixed_population, harmed_from=0, spread=1.5)
)
