"""Runs with `assignment = "exposures"`: crashes name only a user, and no split is declared."""

import numpy as np
from numpy.random import Generator

from benchmarks.false_stops.population import Population, steps
from benchmarks.false_stops.traffic import CONTROL, Floats, Scenario, Traffic

SETTINGS: dict[str, object] = {"assignment": "exposures", "arms": ["control", "treatment"]}
_RAMP = steps(0.01, 0.05, 0.25, 0.5)
_INCIDENT = steps(1, 1, 1, 1, 1, 1, 5, 1, 1, 1)


def _wave(progress: Floats) -> Floats:
    return 1 + 0.8 * np.sin(6 * np.pi * progress)


def _late_control(rng: Generator, harm: float) -> Traffic:
    traffic = Population(users=None)(rng, harm)
    traffic["arrival"][(traffic["arm"] == CONTROL) & (rng.random(len(traffic)) < 0.5)] += 30
    return traffic


def _coarse_clock(rng: Generator, harm: float) -> Traffic:
    """An exporter writes each minute's records together, one arm after the other, all with one time."""
    traffic = Population(_RAMP)(rng, harm)
    traffic["time"] = np.ceil(traffic["time"] / 60) * 60
    traffic["arrival"] = traffic["time"] + np.where(traffic["exposure"], traffic["arm"], 2) * 0.1
    return traffic


_POPULATIONS = {
    "50/50": Population(),
    "95/5": Population(steps(0.05)),
    "1, 5, 25, 50% ramp, with an incident in both arms": Population(_RAMP, incident=_INCIDENT),
    "the ramp, sticky, with first launches 5 times as risky": Population(_RAMP, sticky=True, first_session_risk=5),
    "the ramp, with exposures logged only on change": Population(_RAMP, repeats_logged_after=np.inf),
    "the ramp, with repeats suppressed for 15% of the run": Population(_RAMP, repeats_logged_after=0.15),
    "50% down to 5%, with delayed events": Population(steps(0.5, 0.05), crash_delay=0.05),
    "a bandit, whose share follows the crash rate": Population(lambda at: _wave(at) / 2, users=None, incident=_wave),
    "half of control's exposures arrive 30 s late": _late_control,
    "3% of users flip arms, and a bot makes 20% of exposures": Population(flipping=0.03, bot=0.2),
    "the ramp, where most users crash": Population(_RAMP, sessions=10_000, users=2000, crash_chance=0.4),
    "the ramp, with 3,000 exposures to a timestamp": _coarse_clock,
}

SCENARIOS = [
    *(Scenario(name, traffic, SETTINGS) for name, traffic in _POPULATIONS.items()),
    Scenario(
        "three arms; one is stopped, and its users go to control",
        Population(steps(1 / 3), third_arm_share=steps(1 / 3, 0, 0, 0)),
        SETTINGS | {"arms": ["control", "treatment", "broken"]},
        harmful_arm="broken",
    ),
]
