"""Small versions of `benchmarks.worlds`, and α where it is tightest. Seeds are fixed."""

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.worlds import clocks, delays, rates
from benchmarks.worlds.driving import drive, reports_of, sparse_cuts
from benchmarks.worlds.records import START_S, hashes, make_records
from benchmarks.worlds.trial import Trial
from benchmarks.worlds.world import World

pytestmark = pytest.mark.slow

ALPHA = 0.05


def most_by_chance(runs):
    """Of a part of the runs that is too small to be held to α itself."""
    return binom.ppf(0.999, runs, ALPHA)


@pytest.mark.parametrize(("split", "seeds"), [("exposures", 300), ("declared", 300)])
def test_worlds_keep_every_rate_and_no_trait_alone_causes_false_stops(split, seeds):
    found = rates.judge(World.draw(seed, split) for seed in range(seeds))
    for rate in found[:5]:
        assert len(rate.worlds) >= 50, rate.rule.name
    too_high = {
        rate.rule.name: [world.seed for world in rate.failures]
        for rate in found
        if rate.most is not None and len(rate.failures) > binom.ppf(0.9, len(rate.worlds), rate.most)
    }
    assert not too_high, f"see why with: python -m benchmarks.worlds --split {split} --seed SEED"
    by_rule = {rate.rule: rate for rate in found}
    suspects = by_rule[rates.FALSE_STOPS].suspects()
    assert not [trait for trait, stops, worlds in suspects if stops > most_by_chance(worlds)]
    assert by_rule[rates.NOT_CLEARED].value < 0.7, "to clear nothing would pass the other rules"


BIASED = {
    "control logs later": {"logs_later": "control", "ramp": (5, 25, 50)},
    "the treatment logs later": {"logs_later": "treatment", "hours": 2, "users": "all new", "crash_chance": 0.1},
    "crashes enrol units again": {
        "logged": "sampled",
        "relaunch": True,
        "ramp": (0, 50),
        "crash_chance": 0.1,
        "in_both_arms": "an incident",
    },
    "the treatment's flush comes after a backlog": {
        "crashes_sent": "by the treatment's flush",
        "crashes_lag_s": 20,
        "dated": "to the second",
        "hours": 2,
        "crash_chance": 0.3,
    },
}


@pytest.mark.parametrize("traits", BIASED.values(), ids=BIASED)
def test_a_slight_bias_stops_no_large_harmless_world_and_hides_no_gross_harm(traits):
    harmless = [Trial(World(seed, crowd=20, **traits)).state for seed in range(8)]
    assert harmless.count("stopped") <= 2
    assert Trial(World(crowd=20, harm=("all", 5), **traits)).state == "stopped"


MISLEADING_PACES = {
    "crashes count in bunches": {"users": "all new", "crash_chance": 0.3},
    "the day dawns": {"nights": True, "users": "all new", "crash_chance": 0.1},
    "an incident begins": {"in_both_arms": "an incident", "fails_at": 0.5},
    "a ramp moves users": {"ramp": (1, 5, 25, 50), "crash_chance": 0.1},
    "the day dawns on a declared split": {"nights": True, "split": "declared"},
    "and under the paper's rule": {"nights": True, "split": "declared", "rule": "poisson"},
}


@pytest.mark.parametrize("traits", MISLEADING_PACES.values(), ids=MISLEADING_PACES)
def test_control_s_dead_feed_stops_nothing_when_its_past_pace_misleads(traits):
    dying, runs = {"failure": "control's crashes die", "fails_at": 0.25}, 100
    states = [Trial(World(seed, **dying | traits)).state for seed in range(runs)]
    assert states.count("stopped") <= ALPHA * runs and states.count("held") >= 0.9 * runs


def test_no_wrong_clock_and_no_flush_stops_a_harmless_arm():
    runs, columns = 12, ["poisson", "conditional", "onset"]
    stops = {str(fault): clocks.stopped(fault, runs, columns, seed=seed) for seed, fault in enumerate(clocks.FAULTS)}
    assert not {fault: counts for fault, counts in stops.items() if max(counts) > most_by_chance(runs)}
    assert np.sum(list(stops.values()), axis=0).max() <= ALPHA * runs * len(stops)


@pytest.mark.parametrize("fault", [clocks.FAULTS[0], clocks.FAULTS[3], clocks.FAULTS[-6], clocks.FAULTS[-1]], ids=str)
def test_nor_does_one_under_exposures_and_harm_is_still_stopped(fault):
    assert clocks.stopped(fault, 12, ["exposures"]) <= [most_by_chance(12)]
    assert clocks.stopped(fault, 3, ["onset", "exposures"], harm=3) == [3, 3]


@pytest.mark.parametrize("share", [0.5, 0.1, 0.9])
def test_control_s_dead_feed_stops_nothing_however_long_the_shares_have_varied(share):
    """Each doubt is taken at one event's share and given back at another's, and that must not add up to evidence."""
    runs, users, rng = 20, 40_000, np.random.default_rng(0)
    flag, times = np.arange(runs).repeat(users), rng.uniform(0, 10_000, runs * users)
    arms = rng.random(len(flag)) < share
    exposures = make_records(times, flag=flag, is_exposure=True, arm=arms, unit=hashes(rng, len(flag)))
    crashes = exposures[(rng.random(len(flag)) < 0.25) & (arms | (times < 9000))]
    crashes["is_exposure"] = False
    crashes["time"] = crashes["arrival"] = crashes["time"] + rng.uniform(0, 60, len(crashes))
    outcomes = drive(np.concatenate([exposures, crashes]), {"assignment": "exposures"}, sparse_cuts(10_000, 20))
    assert len(outcomes.stops) <= most_by_chance(runs)
    assert {each.state for each in outcomes.statuses.values()} <= {"held", "stopped"}


def steady(runs, rates_by_arm, metrics=1):
    """Events of distinct units over 1,000 s. Each arm expects its rate of them in each metric."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.array(rates_by_arm)[:, None], (runs, len(rates_by_arm), metrics))
    flag, arm, metric = np.unravel_index(np.arange(counts.size).repeat(counts.ravel()), counts.shape)
    times, fields = rng.uniform(0, 1000, len(flag)), {"os": rng.integers(0, 4, len(flag))}
    return make_records(times, flag=flag, arm=arm, metric=metric, unit=hashes(rng, len(flag)), **fields)


EVEN = {"arms": {"control": 1, "treatment": 1}}
AT_THE_EDGE = {
    "the paper's rule": (EVEN, [150, 150]),
    "conditional": (EVEN | {"rule": "conditional"}, [150, 150]),
    "onset": (EVEN | {"rule": "onset"}, [150, 150]),
    "95/5": ({"arms": {"control": 95, "treatment": 5}, "rule": "conditional"}, [380, 20]),
    "a margin": (EVEN | {"rule": "conditional", "margin": 0.2}, [150, 180]),
    "segments": (EVEN | {"rule": "conditional", "segments": ["os"]}, [150, 150]),
    "renewal": (EVEN | {"rule": "conditional", "renew": "250s"}, [150, 150]),
    "three arms by two metrics": (
        {"arms": {"control": 1, "treatment": 1, "other": 1}, "metrics": ["crash", "call"], "rule": "conditional"},
        [60, 60, 60],
    ),
    "a baseline": ({"arms": {"control": 1, "treatment": 1}, "baseline": "9/min", "start": START_S}, [150, 150]),
}


@pytest.mark.parametrize(("table", "expected"), AT_THE_EDGE.values(), ids=AT_THE_EDGE)
def test_at_the_edge_of_harm_alpha_holds_and_beyond_it_runs_are_stopped(table, expected):
    def stopped(runs, harm):
        events = steady(runs, [expected[0], expected[1] * harm, *expected[2:]], len(table.get("metrics", [None])))
        return len(drive(events, table, np.array([500, 1000]), ("control", "treatment", "other")).stops) / runs

    assert stopped(600, harm=1) <= ALPHA
    assert stopped(40, harm=3) >= 0.9


def test_an_arm_at_the_tolerance_is_ever_cleared_in_at_most_alpha_of_runs_and_an_equal_one_is_cleared():
    def ever_cleared(runs, harm):
        # With a margin, no stop comes to hide a clearing that would have been wrong.
        table, events = EVEN | {"tolerance": 0.5, "margin": 10}, steady(runs, [300, 300 * harm])
        commits = reports_of(events, table, np.linspace(50, 1000, 20), each_cut=True)
        statuses = [report.status for _, reports in commits for report in reports.statuses]
        return len({status.experiment for status in statuses if status.cleared}) / runs

    assert ever_cleared(400, harm=1.5) <= ALPHA
    assert ever_cleared(40, harm=1) >= 0.8


@pytest.mark.parametrize("rule", ["poisson", "conditional"])
def test_on_clean_data_the_guards_move_at_most_two_stops_in_a_hundred(rule):
    guarded, bare = (delays.events(delays.DOUBLED, judge, 500) for judge in (delays.stop(rule=rule), delays.bare(rule)))
    assert np.mean(guarded == bare) >= 0.98


def test_on_clean_data_the_guards_delay_onset_by_at_most_a_quarter():
    guarded, bare = (delays.events(delays.DOUBLED, judge, 500) for judge in (delays.stop(), delays.bare("onset")))
    assert np.median(bare) == pytest.approx(73, rel=0.1)
    assert np.median(guarded) <= 1.25 * np.median(bare)


def test_onset_catches_tripled_harm_after_20_000_healthy_events_ten_times_sooner_than_the_papers_rule():
    paper, onset = (delays.events(delays.LATE, delays.stop(rule=rule), 20) for rule in ("poisson", "onset"))
    assert np.median(paper) >= 10 * np.median(onset)


def test_a_new_crash_is_named_within_25_harmed_users():
    assert np.median(delays.harmed_users(delays.NEW_CRASH, delays.naming, 30)) <= 25


def test_a_tripled_os_is_stopped_within_80_harmed_users():
    assert np.median(delays.harmed_users(delays.TRIPLED_OS, delays.stop(**delays.FIELDS), 60)) <= 80


def test_fields_slow_the_stop_of_even_harm_by_at_most_a_fifth():
    with_fields, without = (delays.events(delays.DOUBLED, delays.stop(**each), 300) for each in (delays.FIELDS, {}))
    assert np.median(with_fields) <= 1.2 * np.median(without)
