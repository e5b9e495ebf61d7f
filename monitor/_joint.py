"""The joint confidence set of two processes, {M(a, Λ_A)·M(b, Λ_B) ≤ 1/α}, and what follows from it.

Taking out both floors, the set is {deviance_A + deviance_B ≤ slack}. Nothing here checks its arguments.
"""

import numpy as np

from monitor._arguments import Floats, Real
from monitor._mixture import deviance, floor, headroom, log_gap, lowest_level
from monitor._roots import rising_root


def slack(a: Real, b: Real, threshold: Real, phi: Real) -> Floats:
    return threshold - floor(a, phi) - floor(b, phi)


def log_e(a: Real, b: Real, ratio: Real, phi: Real) -> Floats:
    """The least log M·M on the line Λ_B = ratio·Λ_A."""
    return floor(a, phi) + floor(b, phi) + _deviance_on_line(a, b, ratio, phi)


def log_e_of_harm(a: Real, b: Real, ratio: Real, phi: float) -> Floats:
    """The least log M·M on the half-plane Λ_B ≤ ratio·Λ_A. Those that are arrays have one shape."""
    # This is the engine's inner loop, often on short arrays, so both arms go through each step together.
    counts = np.array([a, b], dtype=np.float64)
    by_arm = floor(counts, phi)
    least = np.asarray(by_arm[0] + by_arm[1])
    is_worse = counts[1] > ratio * counts[0]
    if is_worse.any():  # otherwise the counts themselves lie in the half-plane
        counts = np.array([counts[0][is_worse], counts[1][is_worse]])
        ratio = np.asarray(ratio)[is_worse] if np.ndim(ratio) else ratio
        level = _nearest_level(counts[0], counts[1], ratio, phi)
        by_arm = deviance(counts, np.array([level, ratio * level]), phi)
        least[is_worse] += by_arm[0] + by_arm[1]
    return least


def greatest_difference(up: Floats, down: Floats, weight: Floats, slack: Floats, phi: Floats) -> Floats:
    """The greatest Λ_up - weight·Λ_down in the set, with Λ_down ≥ 0. Arrays are flat and of one length."""
    k_up, k_down = phi + up, phi + down
    # Where the set meets the axis Λ_down = 0, the best point may be that corner and not a tangent.
    left_at_axis = slack - deviance(down, 0.0, phi)
    rise = headroom(up, np.maximum(left_at_axis, 0.0), phi)
    cornered = (left_at_axis > 0) & (weight * rise / (k_up + rise) >= down / phi)

    start = np.sqrt(2 * slack / (k_up + weight * weight * k_down))
    most = headroom(up, slack, phi) / k_up
    u = rising_root(_tangent_miss, start, np.zeros_like(most), most, k_up, k_down, weight, slack)
    z = weight * u / (1 + u)
    at_tangent = (up - weight * down) + k_up * u + weight * k_down * z / (1 + z)
    return np.where(cornered, up + rise, at_tangent)


def least_quotient(top: Floats, bottom: Floats, slack: Floats, phi: Floats) -> Floats:
    """The least Λ_top / Λ_bottom in the set. Arrays are flat and of one length."""
    quotient = np.zeros_like(top)
    least_top = lowest_level(top, slack, phi)
    some = np.flatnonzero(least_top > 0)
    top, bottom, slack, phi = top[some], bottom[some], slack[some], phi[some]
    most_bottom = bottom + headroom(bottom, slack, phi)
    spread = np.sqrt(2 * slack * ((phi + top) / top**2 + (phi + bottom) / (bottom + 0.5) ** 2))
    start = top / (bottom + 0.5) * np.exp(-spread)
    low, high = least_top[some] / most_bottom, top / most_bottom
    quotient[some] = rising_root(_line_miss, start, low, high, top, bottom, slack, phi)
    return quotient


def _nearest_level(a: Real, b: Real, ratio: Real, phi: Real) -> Floats:
    """The Λ at which M(a, Λ)·M(b, ratio·Λ) is least: a quadratic's root, in whichever form does not cancel."""
    square = ratio * (1 + ratio)
    linear = phi * (1 + ratio * ratio) - ratio * (a + b)
    constant = phi * (a + ratio * b)
    total = np.abs(linear) + np.sqrt(linear * linear + 4 * square * constant)
    return np.asarray(np.where(linear < 0, total / (2 * square), 2 * constant / total))


def _deviance_on_line(a: Real, b: Real, ratio: Real, phi: Real) -> Floats:
    level = _nearest_level(a, b, ratio, phi)
    return np.asarray(deviance(a, level, phi) + deviance(b, ratio * level, phi))


# Both misses compare square roots of deviances, which are nearly straight, so that Newton's method needs few steps.


def _tangent_miss(u: Floats, k_up: Floats, k_down: Floats, weight: Floats, slack: Floats) -> tuple[Floats, Floats]:
    """Along the tangent points, φ + Λ_up = k_up·(1 + u) and φ + Λ_down = k_down/(1 + z)."""
    mu = u / (1 + u)
    z = weight * mu
    root = np.sqrt((k_up * log_gap(u, 1 + u) + k_down * log_gap(-z / (1 + z), 1 / (1 + z))) / slack)
    slope = k_up * mu + k_down * weight * z / ((1 + z) * (1 + u)) ** 2
    return root - 1, slope / (2 * root * slack)


def _line_miss(quotient: Floats, top: Floats, bottom: Floats, slack: Floats, phi: Floats) -> tuple[Floats, Floats]:
    level = _nearest_level(bottom, top, quotient, phi)
    top_level = quotient * level
    root = np.sqrt((deviance(bottom, level, phi) + deviance(top, top_level, phi)) / slack)
    return 1 - root, level * (top - top_level) / (phi + top_level) / (2 * root * slack)
