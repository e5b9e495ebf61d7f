"""The gamma mixture of Poisson likelihood ratios, M(n, Λ), in a form that keeps its digits.

Written from its definition, log M is a difference of terms near n log n, and is off by 0.007 at 1e12 events.
Stirling's formula cancels those terms on paper:

    log M(n, Λ) = floor(n) + deviance(n, Λ)

The floor is log M(n, n), the least value over Λ. The deviance is k·h(u), with k = φ + n, u = (Λ - n)/k and
h(u) = u - log(1 + u). Nothing here checks its arguments.
"""

import math
from functools import lru_cache

import numpy as np

from monitor._arguments import Floats, Real

_STIRLING_SERIES_FROM = 30.0
_LOG_SERIES_BELOW = 1e-3
_NEWTON_STEPS = 4  # from the starts in `_log_stretch`, enough for every digit


def floor(n: Real, phi: Real) -> Floats:
    """log M(n, n), which is never above 0."""
    of_phi = _remainder_of_number(phi) if isinstance(phi, float) else _stirling_remainder(phi)
    return np.asarray(_stirling_remainder(phi + n) - of_phi - 0.5 * np.log1p(n / phi))


def deviance(n: Real, level: Real, phi: Real) -> Floats:
    """log M(n, level) - log M(n, n)."""
    k = phi + n
    return np.asarray(k * log_gap((level - n) / k, (phi + level) / k))


def log_gap(u: Real, one_plus_u: Real) -> Floats:
    """h(u) = u - log(1 + u). The caller gives 1 + u too, because near u = -1 the sum would lose it."""
    u = np.asarray(u)
    gap = np.asarray(u - np.log1p(np.maximum(u, -0.5)))
    if (is_low := u <= -0.5).any():
        gap[is_low] = u[is_low] - np.log(np.asarray(one_plus_u)[is_low])
    if (is_small := np.abs(u) < _LOG_SERIES_BELOW).any():
        x = u[is_small]
        gap[is_small] = x * x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6))))
    return gap


def lowest_level(n: Real, slack: Real, phi: Real) -> Floats:
    """The least Λ ≥ 0 whose deviance is at most `slack`."""
    k = phi + n
    t = _log_stretch(slack / k, upward=False)
    return np.asarray(np.maximum(np.where(t > -1, n + k * np.expm1(t), k * np.exp(t) - phi), 0.0))


def highest_level(n: Real, slack: Real, phi: Real) -> Floats:
    """The greatest Λ whose deviance is at most `slack`."""
    return np.asarray(n + headroom(n, slack, phi))


def headroom(n: Real, slack: Real, phi: Real) -> Floats:
    """`highest_level` less n, without the rounding of that subtraction."""
    k = phi + n
    return np.asarray(k * np.expm1(_log_stretch(slack / k, upward=True)))


def _log_stretch(c: Real, *, upward: bool) -> Floats:
    """The root t = log(1 + u) of exp(t) - 1 - t = c, above or below 0.

    These are the real branches of Lambert's W, but SciPy's lower branch collapses near the branch point (from about
    2e9 events) and its argument underflows far from it.
    """
    p = np.sqrt(2 * c) * (1 if upward else -1)
    series = p * (1 - p * (1 / 6 - p * (1 / 36 - p / 270)))
    t = np.where(c < 1.5, series, np.log1p(c + np.log1p(c)) if upward else -1 - c)
    exact = np.abs(p) < _LOG_SERIES_BELOW
    for _ in range(_NEWTON_STEPS):
        slope = np.expm1(t)
        t = t - (slope - t - c) / np.where(exact, np.inf, slope)
    return t


def _stirling_remainder(k: Real) -> Floats:
    """lnΓ(k) - [(k - ½) log k - k + ½ log 2π]."""
    k = np.asarray(k, dtype=np.float64)
    square = 1 / (k * k)
    remainder = np.asarray((1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / k)
    small = k < _STIRLING_SERIES_FROM
    if small.any():
        x = np.unique(k[small])
        log_gamma = np.fromiter(map(math.lgamma, x.tolist()), np.float64)  # SciPy's takes 0.2 s to import
        exact = log_gamma - (x - 0.5) * np.log(x) + x - 0.5 * np.log(2 * np.pi)
        remainder[small] = exact[x.searchsorted(k[small])]
    return remainder


_remainder_of_number = lru_cache(maxsize=64)(_stirling_remainder)
