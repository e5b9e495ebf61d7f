"""How often an arm is cleared at a tolerance of 0.25, when it should be and when it should not."""

from functools import partial

from numpy.random import Generator

from benchmarks.false_stops import exposed
from benchmarks.false_stops.population import Population, steps
from benchmarks.false_stops.stops import batches
from benchmarks.false_stops.traffic import TREATMENT, Scenario, Traffic, one_a_second, weights
from benchmarks.false_stops.trials import run_all

TOLERANCE = 0.25


def cleared(scenario: Scenario, runs: int, seed: int = 0) -> tuple[int, int]:
    """How many runs are cleared in any of about a hundred statuses, and how many in the last."""
    ever = at_the_end = 0
    for batch in batches(scenario, scenario.harm, runs, seed):
        # With a margin, no stop comes to hide a clearing that would have been wrong.
        outcomes = run_all(scenario, batch, {"tolerance": TOLERANCE, "margin": 10}, every_status=True)
        for statuses in outcomes.statuses.values():
            ever += any(status.cleared for status in statuses)
            at_the_end += statuses[-1].cleared
    return ever, at_the_end


def _plain(rng: Generator, harm: float, share: float = 0.5) -> Traffic:
    return one_a_second(rng, (4000, harm), share=share)


def _treatment_dies(rng: Generator, harm: float, after: int, share: float = 0.5) -> Traffic:
    events = _plain(rng, harm, share)
    treatment = events["arm"] == TREATMENT
    return events[~treatment | (treatment.cumsum() <= after)]


_AT_TOLERANCE = 1 + TOLERANCE
_BY_EXPOSURES = exposed.SETTINGS | {"exposures_survive_crashes": True}

HARMLESS = Scenario("equal arms", _plain, harm=1)
AT_THE_TOLERANCE = [
    Scenario("×1.25", _plain, harm=_AT_TOLERANCE),
    Scenario("×1.25 at 95/5", partial(_plain, share=0.05), weights(95, 5), harm=_AT_TOLERANCE),
    Scenario(
        "×1.25 in a ramp, by exposures",
        Population(steps(0.05, 0.25, 0.5), users=None, crash_chance=0.05, sessions=15_000),
        _BY_EXPOSURES,
        harm=_AT_TOLERANCE,
    ),
]
DEAD_FEEDS = [
    Scenario("×1.25; its feed was never alive", partial(_treatment_dies, after=0), harm=_AT_TOLERANCE),
    Scenario("×1.25; its feed dies after 15 events", partial(_treatment_dies, after=15), harm=_AT_TOLERANCE),
    Scenario("×1.25; its feed dies after 300 events", partial(_treatment_dies, after=300), harm=_AT_TOLERANCE),
]
DEAD_ONCE_CLEARED = Scenario(
    "equal arms; its feed dies after 1,500 events", partial(_treatment_dies, after=1500), harm=1
)
DEAD_AND_SMALL = Scenario(
    "×1.25 at 95/5; its feed dies after 50 events",
    partial(_treatment_dies, after=50, share=0.05),
    weights(95, 5),
    harm=_AT_TOLERANCE,
)
