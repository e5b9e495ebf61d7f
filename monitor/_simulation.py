"""Draws from an inhomogeneous Poisson process."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from monitor._arguments import Floats, non_negative


def simulate(
    rate: Callable[[Floats], ArrayLike], duration: float, max_rate: float, rng: np.random.Generator | int | None = None
) -> Floats:
    """The sorted times of the events in [0, duration), by thinning a process of the constant rate `max_rate`.

    `rate` takes an array of times, and must stay between 0 and `max_rate`. `rng` is a generator or a seed.

    >>> times = simulate(lambda t: 5 + np.sin(t), duration=100, max_rate=6, rng=1)
    >>> 400 < len(times) < 600
    True
    """
    generator = np.random.default_rng(rng)
    expected = non_negative("duration", duration) * non_negative("max_rate", max_rate)
    times = np.sort(generator.uniform(0, duration, generator.poisson(expected)))
    rates = non_negative("rate", rate(times))
    if (rates > max_rate).any():
        raise ValueError(f"rate reaches {rates.max():g}, which is above max_rate, {max_rate:g}")
    return times[generator.uniform(0, max_rate, len(times)) < rates]
