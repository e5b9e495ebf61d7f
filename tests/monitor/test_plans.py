"""Plans against tests that are really run, and `SequentialTest` against the plain rules."""

import math

import numpy as np
import pytest

import monitor
from tests.reference import onset as reference

MEDIANS = {
    ("poisson", 1): [9116, 1359, 351, 107, 21, 9],
    ("poisson", 10): [6602, 924, 247, 88, 27, 19],
    ("conditional", 10): [2949, 540, 169, 62, 15, 8],
}


@pytest.mark.parametrize(("rule", "phi"), MEDIANS)
def test_planned_medians_are_the_exact_ones(rule, phi):
    planned = [monitor.events_to_stop(harm, [0.5], rule=rule, phi=phi)[0] for harm in (1.1, 1.25, 1.5, 2, 5, 20)]
    assert planned == pytest.approx(MEDIANS[rule, phi], rel=0.01)


@pytest.mark.parametrize("rule", ["poisson", "conditional"])
def test_the_sequential_test_stops_when_the_plan_says(rule):
    rng, lengths = np.random.default_rng(0), []
    for _ in range(400):
        test = monitor.SequentialTest(rule=rule)
        while not test.stopped:
            test.add("treatment" if rng.random() < 5 / 6 else "control")
        lengths.append(test.n_control + test.n_treatment)
    assert np.median(lengths) == pytest.approx(MEDIANS[rule, 10][4], rel=0.1)
    assert test.p_value <= 0.05


def test_a_harm_below_the_conditional_rule_s_reach_is_never_caught():
    assert monitor.events_to_stop(1.01, rule="conditional") == [None, None]


@pytest.mark.parametrize(
    ("harm", "healthy", "medians"), [(2, 0, [88, 62, 75]), (2, 1000, [432, 334, 156]), (3, 20_000, [1350, 1010, 104])]
)
def test_plans_for_late_harm_match_simulations_of_the_plain_rules(harm, healthy, medians):
    rules = ["poisson", "conditional", "onset"]
    planned = [monitor.events_to_stop(harm, [0.5], rule=rule, healthy_events=healthy)[0] for rule in rules]
    assert planned == pytest.approx(medians, rel=0.07)


@pytest.mark.parametrize(("tolerance", "ratio"), [(1, 1), (9, 0.2)])
def test_an_equal_arm_is_cleared_when_the_plan_says_and_never_before_ten_events(tolerance, ratio):
    rng, share, lengths = np.random.default_rng(0), ratio / (1 + ratio), []
    for _ in range(150):
        clearing, events, treatment, log_e = reference.Clearing(tolerance), 0, 0, 0
        while log_e < math.log(20) or treatment < 10:
            treated = int(rng.random() < share)
            log_e = clearing.add(1 - treated, treated, share)
            events += 1
            treatment += treated
        lengths.append(events)
    assert monitor.events_to_clear(tolerance, [0.5], ratio=ratio) == pytest.approx([np.median(lengths)], rel=0.12)


def test_the_sequential_onset_test_follows_the_plain_rule_and_says_when_the_harm_began():
    rng = np.random.default_rng(0)
    test, plain = monitor.SequentialTest(ratio=0.25, margin=0.1, rule="onset"), reference.Onset(margin=0.1)
    while not test.stopped:
        assert test.onset is None
        treated = int(rng.random() < (0.2 if plain.events < 1000 else 0.6))
        test.add("treatment" if treated else "control")
        assert test.log_e == pytest.approx(plain.add(1 - treated, treated, 0.2), abs=1e-9)
    assert 1000 < plain.events < 1100
    assert test.onset.events_before == pytest.approx(1000, abs=20)
    assert sum(test.onset) == plain.events
    assert test.onset.n_treatment > test.onset.n_control
