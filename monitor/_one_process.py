"""What the count of one Poisson process says about its expected count Λ."""

import numpy as np
from numpy.typing import ArrayLike

from monitor._arguments import Interval, Real, log_threshold, non_negative, plain, plain_interval, positive
from monitor._mixture import deviance, floor, highest_level, lowest_level


def log_mixture(n: ArrayLike, level: ArrayLike, phi: ArrayLike = 10) -> Real:
    """log M(n, Λ): the evidence, after `n` events, against an expected count of `level`.

    `phi` > 0 is the precision of the mixture: a larger one favours small departures.

    >>> round(log_mixture(40, 20), 3)
    4.73
    """
    count, level, phi = non_negative("n", n), non_negative("level", level), positive("phi", phi)
    return plain(floor(count, phi) + deviance(count, level, phi))


def interval(n: ArrayLike, alpha: ArrayLike = 0.05, phi: ArrayLike = 10) -> Interval:
    """The confidence process for Λ: with chance 1 - `alpha`, it holds the expected count at every time.

    Λ grows, so never intersect the intervals of different times.

    >>> [round(end, 1) for end in interval(40)]
    [22.9, 62.1]
    """
    count, phi = non_negative("n", n), positive("phi", phi)
    slack = log_threshold(alpha) - floor(count, phi)
    return plain_interval(lowest_level(count, slack, phi), highest_level(count, slack, phi))


def rate_interval(n: ArrayLike, elapsed: ArrayLike, alpha: ArrayLike = 0.05, phi: ArrayLike = 10) -> Interval:
    """The confidence process for the average rate Λ/t, in events per unit of `elapsed`.

    >>> [round(end, 2) for end in rate_interval(40, elapsed=10)]
    [2.29, 6.21]
    """
    low, high = interval(n, alpha, phi)
    elapsed = positive("elapsed", elapsed)
    return plain_interval(np.divide(low, elapsed), np.divide(high, elapsed))


def baseline_log_e(n: ArrayLike, ceiling: ArrayLike, phi: ArrayLike = 10) -> Real:
    """The evidence that the expected count is above `ceiling`: the least log M(n, Λ) over Λ ≤ ceiling."""
    return log_mixture(n, np.minimum(non_negative("n", n), non_negative("ceiling", ceiling)), phi)
