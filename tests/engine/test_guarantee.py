"""Small versions of `python -m benchmarks.false_stops`. They catch a guard that has gone, not a point or two of α."""

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.false_stops import clearing, declared, dirty, exposed, late_harm
from benchmarks.false_stops.stops import stopped, unmoved_by_guards
from benchmarks.false_stops.traffic import JOINED
from benchmarks.false_stops.trials import run_all
from tests.reference import evidence, exposures

pytestmark = pytest.mark.slow


def each_of(scenarios):
    return pytest.mark.parametrize("scenario", scenarios, ids=lambda scenario: scenario.name)


def most_by_chance(runs):
    return binom.ppf(0.999, runs, 0.05)


@each_of(declared.SCENARIOS)
def test_well_formed_traffic_keeps_alpha_and_its_harmful_twin_is_caught(scenario):
    assert max(stopped(scenario, 1, runs=20).values()) <= most_by_chance(20)
    assert min(stopped(scenario, scenario.harm, runs=3).values()) == 3


@each_of(dirty.SCENARIOS)
def test_a_dirty_pipeline_keeps_alpha_and_gross_harm_is_still_caught(scenario):
    assert max(stopped(scenario, 1, runs=12, columns=["conditional", "onset"]).values()) <= most_by_chance(12)
    assert stopped(scenario, 5, runs=3, columns=["conditional"])["conditional"] == 3


@each_of(exposed.SCENARIOS)
def test_exposures_keep_alpha_and_gross_harm_is_caught(scenario):
    assert stopped(scenario, 1, runs=6, columns=["onset"])["onset"] <= most_by_chance(6)
    assert stopped(scenario, 5, runs=2, columns=["conditional"])["conditional"] == 2


@each_of([exposed.SCENARIOS[index] for index in (2, 4, 9, 10)])
def test_at_full_size_the_engine_counts_the_references_events_at_its_shares(scenario):
    traffic = np.sort(scenario.traffic(np.random.default_rng(0), 1), order="time")
    records = [
        (time, unit, None if arm == JOINED else arm) for time, unit, arm in traffic[["time", "unit", "arm"]].tolist()
    ]
    a_day_later = 86_400, 0, None  # closes the last cohorts, as the end of an analysis does
    ticks = (evidence.Tick(*tick) for tick in exposures.attribute([*records, a_day_later]))
    *_, expected = evidence.readings(ticks, "conditional", lateness=2)
    (found,) = run_all(scenario, [traffic], {"rule": "conditional"}).statuses[0][-1].comparisons
    assert found.counts == {"control": expected.control, "treatment": expected.treatment}
    assert found.log_e == pytest.approx(expected.log_e, abs=1e-9)


@pytest.mark.parametrize(("rule", "median"), [("poisson", 88), ("conditional", 62), ("onset", 75)])
def test_doubled_harm_is_stopped_after_the_expected_number_of_events(rule, median):
    delays = late_harm.delays(rule, harm=2, healthy=0, harmed=200, runs=500)
    assert np.median(delays) == pytest.approx(median, rel=0.15)


def test_onset_catches_tripled_harm_after_20_000_healthy_events_ten_times_sooner_than_the_papers_rule():
    paper, onset = (
        late_harm.delays(rule, harm=3, healthy=20_000, harmed=2000, runs=20) for rule in ("poisson", "onset")
    )
    assert np.median(paper) >= 10 * np.median(onset)


@pytest.mark.parametrize("rule", ["poisson", "conditional"])
def test_on_clean_data_the_guards_move_at_most_two_stops_in_a_hundred(rule):
    assert unmoved_by_guards(rule, harm=2, runs=300) >= 0.98


def test_harm_in_a_saturated_population_is_caught_only_with_renew():
    scenario = late_harm.LATE_IN_SATURATION
    assert stopped(scenario, 3, runs=5, columns=["poisson"])["poisson"] == 0
    assert min(stopped(late_harm.renewed(scenario), 3, runs=5, columns=["poisson", "onset"]).values()) == 5


def test_renew_does_not_stop_a_harmless_arm_with_very_unequal_users():
    scenario = late_harm.renewed(late_harm.UNEQUAL_USERS)
    assert stopped(scenario, 1, runs=12, columns=["onset"])["onset"] <= most_by_chance(12)


def test_onset_does_not_stop_a_better_treatment_in_a_population_that_saturates():
    assert stopped(late_harm.EVEN_USERS, 0.5, runs=12, columns=["onset"])["onset"] == 0


def test_an_equal_arm_is_cleared():
    assert clearing.cleared(clearing.HARMLESS, runs=10) == (10, 10)


@each_of([*clearing.AT_THE_TOLERANCE, *clearing.DEAD_FEEDS])
def test_an_arm_at_the_tolerance_is_not_cleared_even_if_its_feed_dies(scenario):
    ever, _ = clearing.cleared(scenario, runs=20)
    assert ever <= most_by_chance(20)
