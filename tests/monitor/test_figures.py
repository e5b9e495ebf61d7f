"""The figures against references that share no formula with them."""

import doctest
import importlib
import json
import math
import pkgutil

import mpmath as mp
import numpy as np
import pytest

import monitor
from tests.shared import ROOT

mp.mp.dps = 50


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-9)


def exact_log_m(n, level, phi):
    n, level, phi = mp.mpf(n), mp.mpf(level), mp.mpf(phi)
    return phi * mp.log(phi) + mp.loggamma(phi + n) - mp.loggamma(phi) + level - (phi + n) * mp.log(phi + level)


def exact_least_on_line(a, b, phi, slope, intercept=0):
    """The least log M·M on Λ_B = intercept + slope·Λ_A, by ternary search."""
    slope, intercept = mp.mpf(slope), mp.mpf(intercept)

    def height(x):
        return exact_log_m(a, x, phi) + exact_log_m(b, max(0, intercept + slope * x), phi)

    low = max(0, -intercept / slope)
    high = low + a + b / slope + 1
    for _ in range(130):
        third = (high - low) / 3
        low, high = (low, high - third) if height(low + third) < height(high - third) else (low + third, high)
    return float(height(low))


def random_cases(count):
    rng = np.random.default_rng(3)
    for _ in range(count):
        a, ratio = int(10 ** rng.uniform(-0.5, 12)), 10 ** rng.uniform(-2, 2)
        near = max(0, int(ratio * a + rng.normal() * 5 * math.sqrt(ratio * a * (1 + ratio) + 1)))
        b = min(near, 10**12) if rng.random() < 0.6 else int(10 ** rng.uniform(-0.5, 12))
        yield a, b, 10 ** rng.uniform(-8, -0.3), 10 ** rng.uniform(-2, 4), ratio


def test_every_reference_vector_matches():
    rows = [json.loads(line) for line in (ROOT / "tests/reference/vectors.jsonl").read_text().splitlines()]
    assert rows
    for row in rows:
        a, b, alpha, phi = row["n_control"], row["n_treatment"], row["alpha"], row["phi"]
        result = monitor.compare(a, b, alpha, phi, row["ratio"])
        assert monitor.log_mixture(a, b, phi) == close(row["log_m_control_at_treatment"])
        assert list(monitor.interval(a, alpha, phi)) == close(row["single_control"])
        assert list(result.control) == close(row["joint_control"])
        assert list(result.treatment) == close(row["joint_treatment"])
        assert list(result.difference) == close(row["difference"])
        assert result.log_e == close(row["log_e"])


@pytest.mark.parametrize(("a", "b", "alpha", "phi", "ratio"), list(random_cases(25)))
def test_each_bound_is_within_1e_9_of_the_edge_of_the_set(a, b, alpha, phi, ratio):
    result, threshold = monitor.compare(a, b, alpha, phi, ratio), -math.log(alpha)
    assert result.log_e == close(exact_least_on_line(a, b, phi, ratio))

    def straddles(height, end, least_scale=1.0):
        step = 1e-9 * max(abs(end), least_scale)
        return (height(mp.mpf(end) - step) - threshold) * (height(mp.mpf(end) + step) - threshold) < 0

    for end in filter(None, monitor.interval(a, alpha, phi)):
        assert straddles(lambda level: exact_log_m(a, level, phi), end)
    for end in result.difference:
        assert straddles(lambda w: exact_least_on_line(a, b, phi, ratio, w), end)
    for end in (end for end in result.rate_ratio if 0 < end < math.inf):
        assert straddles(lambda x: exact_least_on_line(a, b, phi, ratio * x), end, least_scale=0)


def test_the_difference_respects_that_expected_counts_are_not_negative():
    assert monitor.compare(0, 12, phi=1).difference.high == pytest.approx(25.7178, abs=1e-4)
    assert monitor.compare(0, 0, phi=1).difference.high == pytest.approx(4.7439, abs=1e-4)


def test_the_rate_ratio_is_unbounded_while_control_has_few_events():
    assert monitor.compare(2, 40).rate_ratio.high == math.inf
    assert monitor.compare(0, 0).rate_ratio == (0, math.inf)


def test_intervals_exclude_no_effect_exactly_when_the_p_value_is_below_alpha():
    a, b = np.meshgrid(np.arange(120), np.arange(120))
    result = monitor.compare(a, b, ratio=0.7)
    rejected = result.p_value < 0.05
    assert 0 < rejected.mean() < 1
    assert (rejected == ((result.difference.low > 0) | (result.difference.high < 0))).all()
    assert (rejected == ((result.rate_ratio.low > 1) | (result.rate_ratio.high < 1))).all()


def test_arrays_give_what_numbers_give():
    cases = list(random_cases(200))
    together = monitor.compare(*np.array(cases).T)
    for index, case in enumerate(cases):
        alone = monitor.compare(*case)
        assert type(alone.log_e) is type(alone.difference.low) is float
        assert [end[index] for end in (*together.difference, *together.rate_ratio)] == close(
            [*alone.difference, *alone.rate_ratio]
        )
    assert monitor.compare([], []).control.low.shape == (0,)


def test_the_boundary_lies_on_the_edge_and_its_transform_spans_the_difference():
    control, treatment = monitor.joint_boundary(40, 100, phi=1, points=2000)
    heights = monitor.log_mixture(40, control, 1) + monitor.log_mixture(100, treatment, 1)
    assert heights == close(math.log(20))
    difference, _ = monitor.difference_and_sum(control, treatment)
    assert (difference.min(), difference.max()) == pytest.approx(monitor.compare(40, 100, phi=1).difference, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_control": -1}, "n_control must be finite and at least 0, not -1"),
        ({"n_treatment": [1, math.nan]}, "n_treatment must be finite and at least 0, not nan"),
        ({"alpha": 1}, "alpha must be between 0 and 1, not 1"),
        ({"phi": 0}, "phi must be finite and above 0, not 0"),
        ({"ratio": math.inf}, "ratio must be finite and above 0, not inf"),
        ({"n_control": "3"}, "n_control must be a number"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        monitor.compare(**{"n_control": 1, "n_treatment": 1, **arguments})


def test_the_docstrings_examples_hold():
    modules = [importlib.import_module(f"monitor.{found.name}") for found in pkgutil.iter_modules(monitor.__path__)]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 5
    assert not any(result.failed for result in results)
