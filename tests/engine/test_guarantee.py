"""Small versions of `python -m benchmarks.false_stops`."""

import pytest
from scipy.stats import binom

from benchmarks.false_stops import declared
from benchmarks.false_stops.stops import stopped

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("scenario", declared.SCENARIOS, ids=lambda scenario: scenario.name)
def test_false_stops_stay_within_alpha_and_the_harmful_twin_is_caught(scenario):
    columns = ["poisson", "conditional"]
    assert max(stopped(scenario, 1, 60, columns=columns).values()) <= binom.ppf(0.999, 60, 0.05)
    assert min(stopped(scenario, scenario.harm, 10, columns=columns).values()) >= 9
