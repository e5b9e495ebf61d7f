"""Many bracketed roots at once."""

from collections.abc import Callable

import numpy as np

from monitor._arguments import Floats

_MOST_STEPS = 200
_TOLERANCE = 1e-8  # Newton's method squares the error, so the step after one this small is below rounding


def rising_root(
    function: Callable[..., tuple[Floats, Floats]], start: Floats, low: Floats, high: Floats, *arguments: Floats
) -> Floats:
    """Where `function(x, *arguments)`, which gives a value and a slope, rises through 0 between `low` and `high`.

    All arrays are flat and of one length. Newton's method, with bisection wherever a step leaves the bracket.
    SciPy's `elementwise.find_root` takes no slope, and needs several times as long.
    """
    roots = np.clip(start, low, high)
    unsolved, x = np.arange(len(roots)), roots
    for _ in range(_MOST_STEPS):
        with np.errstate(divide="ignore", invalid="ignore"):
            value, slope = function(x, *arguments)
            newton = x - value / slope
        low, high = np.where(value < 0, x, low), np.where(value < 0, high, x)
        inside = (newton >= low) & (newton <= high)
        settled = np.where(inside, np.abs(value) <= _TOLERANCE, high - low <= 1e-15 * high) | (newton == x)
        x = np.where(inside, newton, (low + high) / 2)
        roots[unsolved] = x
        if settled.all():
            break
        if settled.any():
            going = np.flatnonzero(~settled)
            unsolved, x, low, high = unsolved[going], x[going], low[going], high[going]
            arguments = tuple(argument[going] for argument in arguments)
    return roots
