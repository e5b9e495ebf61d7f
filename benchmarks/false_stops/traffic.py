"""Simulated records, and the scenarios that make them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

START_S = 1_800_000_000
CONTROL, TREATMENT = 0, 1
JOINED = -1
"""In place of an arm, for an event that names only its unit."""

RECORD = np.dtype(
    [
        ("time", float),  # as the record says, in seconds after START_S
        ("arrival", float),  # when it reaches Kafka, which is also its timestamp there
        ("arm", int),  # an index into the scenario's spellings
        ("metric", int),
        ("exposure", bool),
        ("id", "u8"),
        ("unit", "u8"),
    ]
)
Traffic = NDArray[np.void]
"""One run's records, in any order."""


@dataclass(frozen=True)
class Scenario:
    name: str
    traffic: Callable[[Generator, float], Traffic]
    """Makes one run, given the treatment's true rate ratio."""
    settings: dict[str, object] = field(default_factory=dict)
    harm: float = 2.0
    """The rate ratio of its harmful twin."""
    spellings: tuple[str | None, ...] = ()
    """What records may call their arm, after the run's own arms."""
    backlog: bool = False
    """Whether it is all read at once, as by `replay` or after an outage."""
    harmful_arm: str | None = None
    """An arm that is always harmful, so that its stop is not counted."""


def weights(control: float, treatment: float) -> dict[str, object]:
    return {"arms": {"control": control, "treatment": treatment}}


def hashes(rng: Generator, count: int) -> NDArray[np.uint64]:
    return rng.integers(1, 2**64, count, np.uint64)


def records(rng: Generator, times: Floats, arm: ArrayLike, **fields: ArrayLike) -> Traffic:
    """Events that arrive at once, each with an id and a unit of its own, unless `fields` say otherwise."""
    made = np.zeros(len(times), RECORD)
    made["time"] = made["arrival"] = times
    made["arm"] = arm
    made["id"] = hashes(rng, len(times))
    made["unit"] = hashes(rng, len(times))
    for name, value in fields.items():
        made[name] = value
    return made


def steady(rng: Generator, rate: float, arm: int, start: float = 0, end: float = 40, **fields: ArrayLike) -> Traffic:
    return records(rng, rng.uniform(start, end, rng.poisson(rate * (end - start))), arm, **fields)


def two_arms(
    rng: Generator, harm: float, share: float = 0.5, rate: float = 100, start: float = 0, end: float = 40
) -> Traffic:
    """`rate` events a second if there is no harm, and `share` of the traffic in the treatment."""
    control = steady(rng, rate * (1 - share), CONTROL, start, end)
    return np.concatenate([control, steady(rng, rate * share * harm, TREATMENT, start, end)])


def one_a_second(rng: Generator, *stretches: tuple[int, float], share: float = 0.5) -> Traffic:
    """So many events at one rate ratio, then so many at the next. They are in order, and event n comes at about n s."""
    odds = np.concatenate([np.full(events, harm * share / (1 - share)) for events, harm in stretches])
    times = rng.exponential(1, len(odds)).cumsum()
    return records(rng, times, rng.random(len(odds)) < odds / (1 + odds))
