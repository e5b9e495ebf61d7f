"""Quick versions of `python -m benchmarks.false_stops`."""

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.false_stops import draw, stopped
from benchmarks.scenarios import SCENARIOS, TRAFFIC, Scenario
from monitor import rules

RUNS = 100


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.name)
def test_false_stops_stay_within_alpha_and_the_harmful_twin_is_caught(scenario):
    harmless, harmful = draw(scenario, 1, RUNS, seed=1), draw(scenario, scenario.harm, 20, seed=2)
    for rule in rules.NAMES[:2]:
        assert stopped(scenario, rule, harmless) <= binom.ppf(0.99, RUNS, 0.05)
        assert stopped(scenario, rule, harmful) >= 19


@pytest.mark.parametrize(
    ("rule", "harm", "median"),
    [("poisson", 1.5, 247), ("poisson", 2, 88), ("conditional", 1.5, 169), ("conditional", 2, 62)],
)
def test_the_engine_stops_after_the_expected_number_of_events(rule, harm, median):
    rng = np.random.default_rng(0)
    runs = np.zeros((1000, int(median * 1.1)), TRAFFIC)
    runs["time"], runs["arm"] = np.arange(runs.shape[1]) / 100, rng.random(runs.shape) < harm / (1 + harm)
    plain = Scenario("plain", None)
    assert stopped(plain, rule, list(runs[:, : int(median * 0.9)])) < 500 < stopped(plain, rule, list(runs))
