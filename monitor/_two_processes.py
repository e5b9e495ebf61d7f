"""What the counts of a control and a treatment say about the difference between them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from monitor import _joint
from monitor._arguments import Floats, Interval, Real, log_threshold, non_negative, plain, plain_interval, positive
from monitor._mixture import deviance, highest_level, lowest_level

_BLOCK = 8192  # temporaries of this length stay in the processor's cache


@dataclass(frozen=True)
class Comparison:
    """The intervals are projections of one joint set, so they hold together and at every time."""

    log_e: Real
    """The two-sided evidence against equal rates per unit of traffic."""
    p_value: Real
    """min(1, 1/E). It stays valid however often it is looked at."""
    control: Interval
    """For control's expected count, Λ_A."""
    treatment: Interval
    """For the treatment's expected count, Λ_B."""
    difference: Interval
    """For Λ_B - ratio·Λ_A: the events that the treatment added."""
    rate_ratio: Interval
    """For Λ_B / (ratio·Λ_A). Unbounded above while control has few events."""


def compare(
    n_control: ArrayLike, n_treatment: ArrayLike, alpha: ArrayLike = 0.05, phi: ArrayLike = 10, ratio: ArrayLike = 1.0
) -> Comparison:
    """Compare two counts. `ratio` is the treatment's traffic divided by control's.

    >>> result = compare(40, 100)
    >>> round(result.log_e, 2), [round(end, 2) for end in result.rate_ratio]
    (9.51, [1.35, 5.13])
    """
    arguments = np.broadcast_arrays(
        non_negative("n_control", n_control),
        non_negative("n_treatment", n_treatment),
        log_threshold(alpha),
        positive("phi", phi),
        positive("ratio", ratio),
    )
    flat = [argument.ravel() for argument in arguments]
    figures = np.empty((9, flat[0].size))
    for start in range(0, flat[0].size, _BLOCK):
        figures[:, start : start + _BLOCK] = _figures(*(argument[start : start + _BLOCK] for argument in flat))
    log_e, *ends = figures.reshape(9, *arguments[0].shape)
    intervals = (plain_interval(low, high) for low, high in zip(ends[::2], ends[1::2], strict=True))
    return Comparison(plain(log_e), plain(np.exp(-np.maximum(log_e, 0))), *intervals)


def _figures(a: Floats, b: Floats, threshold: Floats, phi: Floats, ratio: Floats) -> list[Floats]:
    slack = _joint.slack(a, b, threshold, phi)
    with np.errstate(divide="ignore"):
        greatest_quotient = 1 / _joint.least_quotient(a, b, slack, phi)
    return [
        _joint.log_e(a, b, ratio, phi),
        lowest_level(a, slack, phi),
        highest_level(a, slack, phi),
        lowest_level(b, slack, phi),
        highest_level(b, slack, phi),
        -ratio * _joint.greatest_difference(a, b, 1 / ratio, slack, phi),
        _joint.greatest_difference(b, a, ratio, slack, phi),
        _joint.least_quotient(b, a, slack, phi) / ratio,
        greatest_quotient / ratio,
    ]


def joint_boundary(
    n_control: float, n_treatment: float, alpha: float = 0.05, phi: float = 10, points: int = 200
) -> tuple[Floats, Floats]:
    """A closed curve (Λ_A, Λ_B) around the joint set, with `points` on its upper side and as many on its lower."""
    a, b = non_negative("n_control", n_control), non_negative("n_treatment", n_treatment)
    precision = positive("phi", phi)
    slack = _joint.slack(a, b, log_threshold(alpha), precision)
    low, high = lowest_level(a, slack, precision), highest_level(a, slack, precision)
    # Cosine spacing puts more points where the curve turns.
    across = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, points))) / 2
    left = np.maximum(slack - deviance(a, across, precision), 0.0)
    upper, lower = highest_level(b, left, precision), lowest_level(b, left, precision)
    return np.concatenate([across, across[::-1], across[:1]]), np.concatenate([upper, lower[::-1], upper[:1]])


def difference_and_sum(control: ArrayLike, treatment: ArrayLike) -> tuple[Real, Real]:
    """The paper's transform T(x, y) = (y - x, y + x), under which the difference is the set's shadow on an axis."""
    x, y = non_negative("control", control), non_negative("treatment", treatment)
    return plain(y - x), plain(y + x)
