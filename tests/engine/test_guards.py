import runpy
from itertools import pairwise

import numpy as np
import pytest

from streams.engine.evidence.counted import Counted, Stretch
from streams.engine.evidence.guards.silence import SilenceState, SilentControl
from tests.driver import Driver, event
from tests.shared import shared_file

DECLARED = '[experiments.x]\ncount = "events"\n'


def steady(arm, start, end, per_second=10):
    return [event(arm, time) for time in np.arange(start, end, 1 / per_second).tolist()]


def doubted_after_each(times, arms, batch_edges):
    state, found = SilenceState(), []
    for start, end in pairwise(batch_edges):
        ticks, zeros = np.arange(start, end), np.zeros(end - start, int)
        guard = SilentControl(state, Counted(ticks, times[ticks], times[ticks], zeros, arms[ticks], zeros), {0: 1.0})
        found += (1e6 - guard.worst_case(Stretch(0, 0.0, 1e6, 1.0), ticks).treatment).tolist()
    return found


def stalling_traffic(rng):
    times, arms = np.sort(rng.integers(0, 3000, 900)) * 1000, rng.integers(0, 2, 900)
    delays = np.zeros(900)
    for start in rng.integers(0, 3_000_000, 3):
        stalled = (arms == 0) & (times > start) & (times < start + 300_000)
        delays[stalled] = rng.choice([200_000, 400_000, 10**9])
    order = np.argsort(times + delays, kind="stable")
    return times[order], arms[order]


@pytest.mark.parametrize("seed", range(20))
def test_doubt_is_the_reference_s(seed):
    times, arms = stalling_traffic(np.random.default_rng(seed))
    doubt, expected = runpy.run_path(shared_file("reference/doubt.py"))["Doubt"](), []
    for time, arm in zip(times.tolist(), arms.tolist(), strict=True):
        doubt.add(time, control=not arm)
        expected.append(doubt.total)
    assert doubted_after_each(times, arms, [0, 900]) == expected


@pytest.mark.parametrize("seed", range(20))
def test_doubt_does_not_depend_on_batches(seed):
    rng = np.random.default_rng(seed)
    times, arms = stalling_traffic(rng)
    whole = doubted_after_each(times, arms, [0, 900])
    assert max(whole) > 0
    assert doubted_after_each(times, arms, range(901)) == whole
    assert doubted_after_each(times, arms, sorted({0, 900, *rng.integers(0, 900, 30).tolist()})) == whole


def test_a_silent_control_holds_the_stop_until_its_events_turn_up():
    driver = Driver(DECLARED).settle(*steady("control", 0, 10), *steady("treatment", 0, 40))
    (comparison,) = driver.status["comparisons"]
    assert (driver.status["state"], driver.counts, driver.decisions) == ("held", (100, 400), [])
    assert "control went silent" in driver.status["reason"]
    assert comparison["log_e"] > 10 and comparison["p_value"] > 0.05
    driver.settle(*steady("control", 10, 40))
    assert (driver.status["state"], driver.decisions) == ("watching", [])


def test_a_silence_is_still_doubted_in_its_own_phase_after_a_ramp():
    ramp = 'settle = "0s"\nramp = [{ from = 1800000040, arms = { control = 1, treatment = 1 } }]\n'
    driver = Driver(DECLARED + ramp + "arms = { control = 10, treatment = 1 }")
    driver.now = 60
    before = [*steady("control", 0, 10, 20), *steady("treatment", 0, 40, 2)]
    driver.settle(*before, *steady("control", 40, 50), *steady("treatment", 40, 50))
    assert (driver.status["state"], driver.decisions) == ("held", [])


@pytest.mark.parametrize(("harm", "state"), [(1, "held"), (10, "stopped")])
def test_a_wrong_split_withholds_a_stop_but_cannot_hide_great_harm(harm, state):
    arms = ["control", "treatment", "treatment"]
    exposures = [event(arms[unit % 3], unit / 10_000, unit=unit, kind="exposure") for unit in range(3000)]
    driver = Driver(DECLARED).settle(*exposures, *steady("control", 1, 21), *steady("treatment", 1, 21, 20 * harm))
    assert (driver.status["state"], len(driver.decisions)) == (state, state == "stopped")
    assert "split mismatch: exposures (control 1000, treatment 2000)" in driver.status["warnings"][0]
