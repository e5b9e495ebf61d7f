"""The paper's guarantees over whole paths, and its limits."""

import math

import numpy as np
import pytest

import monitor
from monitor import theory


def wave(t):
    return 5 + np.sin(2 * np.pi * t)


def integral_of_wave(t):
    return 5 * t + (1 - np.cos(2 * np.pi * t)) / (2 * np.pi)


def covers(interval, truth):
    return bool(np.all((interval.low <= truth) & (truth <= interval.high)))


@pytest.mark.parametrize("phi", [1, 10])
def test_intervals_cover_over_whole_paths(phi):
    rng, alpha, runs, covered = np.random.default_rng(phi), 0.2, 400, []
    for _ in range(runs):
        a, b = monitor.simulate(wave, 40, 6, rng), monitor.simulate(lambda t: 0.6 * wave(t), 40, 6, rng)
        # An interval is at its worst just before a jump and just after it.
        jumps = np.concatenate([a, b])
        times = np.sort(np.concatenate([jumps - 1e-9, jumps + 1e-9, [40]]))
        n_a, n_b, level = a.searchsorted(times), b.searchsorted(times), integral_of_wave(times)
        result = monitor.compare(n_a, n_b, alpha, phi, ratio=0.5)
        together = (
            covers(result.control, level)
            and covers(result.treatment, 0.6 * level)
            and covers(result.difference, 0.1 * level)
            and covers(result.rate_ratio, 1.2)
        )
        alone = covers(monitor.interval(n_a, alpha, phi), level)
        covered.append([together, alone, covers(monitor.rate_interval(n_a, times, alpha, phi), level / times)])
    coverage = np.mean(covered, axis=0)
    assert (coverage >= 1 - alpha).all()
    assert (coverage < 1).all()


def test_evidence_grows_at_the_rates_of_the_theorems():
    rng, t = np.random.default_rng(0), 200_000
    a, b = len(monitor.simulate(lambda t: 0.1 * wave(t), t, 0.6, rng)), len(monitor.simulate(wave, t, 6, rng))
    limit = 0.5 * math.log(1 / 5.5) + 5 * math.log(10 / 5.5)
    assert theory.growth(0.5, 5) == pytest.approx(limit)
    assert monitor.compare(a, b).log_e / t == pytest.approx(limit, rel=0.01)
    assert theory.beta_log_e(a, b) / t == pytest.approx(limit, rel=0.01)
    assert theory.gaussian_log_e(a, b, t) / t == pytest.approx(theory.gaussian_growth(0.5, 5), rel=0.01)
    assert monitor.log_mixture(b, 3 * t) / t == pytest.approx(theory.one_process_growth(5, 3), rel=0.02)


def test_the_gaussian_comparator_grows_more_slowly_at_any_unequal_rates():
    a, b = np.meshgrid(np.linspace(0, 10, 50), np.linspace(0.1, 10.1, 50))
    assert (theory.gaussian_growth(a, b) < theory.growth(a, b)).all()


def test_a_rate_above_its_stated_bound_is_refused():
    with pytest.raises(ValueError, match="above max_rate"):
        monitor.simulate(wave, 10, 5, rng=0)
