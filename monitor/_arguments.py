"""Checks on the public functions' arguments, and the types that they share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Real = float | Floats
"""A number where the arguments were numbers, and an array where any was an array."""


class Interval(NamedTuple):
    """A range of values. An unbounded end is `math.inf`."""

    low: Real
    high: Real


def non_negative(name: str, value: ArrayLike) -> Floats:
    return _checked(name, value, "finite and at least 0", lambda x: (x >= 0) & (x < np.inf))


def positive(name: str, value: ArrayLike) -> Floats:
    return _checked(name, value, "finite and above 0", lambda x: (x > 0) & (x < np.inf))


def log_threshold(alpha: ArrayLike) -> Floats:
    """log(1/α): the evidence at which a hypothesis is rejected."""
    return -np.log(_checked("alpha", alpha, "between 0 and 1", lambda x: (x > 0) & (x < 1)))


def plain(values: Floats) -> Real:
    return float(values) if np.ndim(values) == 0 else values


def plain_interval(low: Floats, high: Floats) -> Interval:
    return Interval(plain(low), plain(high))


def _checked(name: str, value: ArrayLike, demand: str, holds: Callable[[Floats], Any]) -> Floats:
    given = np.asarray(value)
    try:
        if given.dtype.kind not in "iufO" or value is None:
            raise TypeError
        numbers = given.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}") from None
    good = holds(numbers)
    if not good.all():
        raise ValueError(f"{name} must be {demand}, not {numbers[~good].flat[0]:g}")
    return numbers
