import json

import pytest
from msgspec.structs import replace

from streams.config.file import parse_config
from streams.errors import InputError
from streams.experiments import life_cycle
from streams.experiments.catalog import catalog_of
from streams.experiments.life_cycle import Refused, UnknownExperiment
from streams.experiments.remarks import doubts
from streams.model.definitions import encode_definition, split_at
from streams.model.problems import problem
from tests.experiments.topics import T0, Topics, at, settings_of

THREE = '[experiments.x]\narms = { control = 1, b = 1, c = 1 }\nactions = ["flags"]\n'
THREE_WITH_A_STEP = THREE + f"ramp = [{{ from = {T0 + 100}, arms = {{ control = 1, b = 2, c = 2 }} }}]\n"
CAUTIOUS = "[experiments.x]\narms = { control = 99, treatment = 1 }\n"
EVEN = {"control": 1, "treatment": 1}


def weights(topics, *seconds):
    return [tuple(split_at(topics.in_force(), at(second)).values()) for second in seconds]


def with_c_moved(config=THREE_WITH_A_STEP):
    topics = Topics(config)
    topics.seconds = 10
    topics.change(life_cycle.move_to_control, topics.stop(arm="c"))
    topics.seconds = 20
    return topics


def stored_by_release_1(steps, filed_steps=0, restarted_at=None):
    settings = {"alpha": 0.05, "phi": 10.0, "rule": "poisson", "control": "control", "arms": ["control", "b", "c"]}
    settings |= {"weights": [1.0, 1.0, 1.0], "metrics": [], "margin": 0.0, "count": "units", "lateness": 2_000_000}
    settings |= {"settle": 30_000_000, "start": None, "baseline": None, "until": None, "estimates": "sampled"}
    settings |= {"shadow": False, "actions": ["flags"], "flag": "x"}
    settings["ramp"] = [{"start": at(second), "weights": each} for second, each in steps.items()]
    definition = {"experiment": "x", "run": 1, "settings": settings, "written_at": at(10), "ended": False}
    definition |= {"restarted_at": restarted_at, "filed_steps": filed_steps}
    topics = Topics()
    topics.write("experiments", json.dumps({"version": 1, "definition": definition}).encode())
    topics.seconds = 20
    return topics


def moved_by_release_1():
    return stored_by_release_1({10: [2.0, 1.0, 0.0], 100: [3.0, 2.0, 0.0]})


@pytest.mark.parametrize("moved", [with_c_moved, moved_by_release_1])
class TestAfterActHasMovedAnArmToControl:
    def test_control_has_its_traffic_in_the_steps_to_come_too(self, moved):
        assert weights(moved(), 5, 15, 105) == [(1, 1, 1), (2, 1, 0), (3, 2, 0)]

    @pytest.mark.parametrize("seconds", [20, 200])
    def test_the_unchanged_file_changes_nothing(self, moved, seconds):
        topics = moved()
        topics.seconds = seconds
        assert topics.apply(THREE_WITH_A_STEP) == "unchanged"
        assert not life_cycle.differences(catalog_of(topics.view), parse_config(THREE_WITH_A_STEP).experiments)

    def test_an_update_keeps_the_move(self, moved):
        topics = moved()
        assert topics.apply(THREE_WITH_A_STEP + 'note = "ask payments"') == "updated"
        assert weights(topics, 5, 15, 105) == [(1, 1, 1), (2, 1, 0), (3, 2, 0)]

    def test_the_next_run_has_the_declared_weights_and_says_so(self, moved):
        topics = moved()
        said = topics.change(life_cycle.restart, "x", topics.now)
        assert weights(topics, 25) == [(1, 1, 1)]
        assert weights(topics, 105)[0][2] > 0
        assert "`act` had given control the users of c" in said

    def test_a_person_who_gives_the_arm_traffic_again_is_believed(self, moved):
        topics = moved()
        topics.change(life_cycle.ramp, "x", {"control": 2, "b": 2, "c": 1}, at(30))
        assert weights(topics, 25, 35) == [(2, 1, 0), (2, 2, 1)]


def test_an_arm_that_is_served_again_has_its_traffic_back():
    topics = with_c_moved()
    topics.change(life_cycle.move_back, *topics.view.decisions.values())
    assert weights(topics, 15, 25, 105) == [(2, 1, 0), (1, 1, 1), (1, 2, 2)]


def test_a_repeated_move_and_the_stop_of_the_last_arm_change_nothing():
    topics = with_c_moved()
    assert not topics.change(life_cycle.move_to_control, *topics.view.decisions.values())
    assert not topics.change(life_cycle.move_to_control, topics.stop(arm="b"))


@pytest.mark.parametrize(
    "steps",
    [
        {10: [1.0, 1.0, 0.0]},
        {10: [2.0, 1.0, 0.0], 15: [1.0, 1.0, 1.0]},
        {5: [4.0, 1.0, 1.0], 10: [5.0, 1.0, 0.0], 15: [1.0, 1.0, 0.0], 18: [1.0, 1.0, 3.0], 50: [1.0, 2.0, 0.0]},
    ],
)
def test_a_ramp_stored_by_release_1_stays_in_force_step_for_step(steps):
    topics = stored_by_release_1(steps)
    assert {step.start: list(step.split.values()) for step in topics.in_force().ramp} == {
        at(second): each for second, each in steps.items()
    }
    assert topics.apply(THREE) == "unchanged"


def test_a_step_that_a_person_gave_release_1_outlives_a_restart():
    topics = stored_by_release_1({10: [1.0, 1.0, 0.0]})
    topics.change(life_cycle.restart, "x", topics.now)
    assert weights(topics, 25) == [(1, 1, 0)]


def test_a_restart_from_the_file_names_the_split_in_force_and_the_step_that_it_dropped():
    topics = Topics(CAUTIOUS)
    topics.change(life_cycle.ramp, "x", EVEN, at(5))
    topics.seconds = 60
    said = topics.apply(CAUTIOUS, restart=["x"])
    assert "the split in force is control 99%, treatment 1%" in said
    assert "dropped the ramp's step control 50%, treatment 50% from 2027-01-15 08:00:05 UTC" in said


def test_a_step_typed_too_late_blocks_no_earlier_one_and_can_be_cancelled():
    topics = Topics(CAUTIOUS)
    topics.change(life_cycle.ramp, "x", {"control": 1, "treatment": 9}, at(10**7))
    topics.change(life_cycle.ramp, "x", EVEN, at(5))
    topics.seconds = 60
    assert "--cancel" in topics.change(life_cycle.restart, "x", topics.now)
    with pytest.raises(Refused, match="no step to cancel"):
        topics.change(life_cycle.cancel_steps, "x", at(5))
    assert "dropped the ramp's step control 10%, treatment 90%" in topics.change(life_cycle.cancel_steps, "x", None)
    assert weights(topics, 10**8) == [(1, 1)]
    assert topics.change(life_cycle.cancel_steps, "x", None) == topics.apply(CAUTIOUS) == "unchanged"


def test_a_file_keeps_the_steps_of_commands_and_says_when_it_drops_its_own():
    topics = Topics(THREE_WITH_A_STEP)
    topics.change(life_cycle.ramp, "x", {"control": 8, "b": 1, "c": 1}, at(50))
    assert "dropped the ramp's step control 20%, b 40%, c 40%" in topics.apply(THREE)
    assert weights(topics, 55, 105) == [(8, 1, 1), (8, 1, 1)]


def test_a_file_cannot_drop_a_step_that_has_passed():
    topics = Topics(THREE_WITH_A_STEP)
    topics.seconds = 200
    with pytest.raises(Refused, match="--restart x"):
        topics.apply(THREE)


def test_resume_needs_a_stop_and_begins_on_the_weights_given_with_nothing_to_settle():
    topics = Topics(CAUTIOUS)
    topics.report()
    with pytest.raises(Refused, match="no stop to resume from"):
        topics.change(life_cycle.resume, "x", {}, False)
    topics.stop()
    topics.seconds = 60
    topics.change(life_cycle.resume, "x", EVEN, True)
    resumed = topics.view.definitions["x"]
    assert (resumed.run, resumed.restores) == (2, 1)
    assert (resumed.in_force.split, resumed.in_force.ramp, resumed.in_force.start) == (EVEN, (), at(60))
    with pytest.raises(Refused, match="run 2 has no stop"):
        topics.change(life_cycle.resume, "x", {}, True)

    topics.seconds = 90
    assert topics.apply(CAUTIOUS) == "unchanged"
    topics.change(life_cycle.restart, "x", topics.now)
    assert (weights(topics, 95), topics.view.definitions["x"].restores) == ([(1, 1)], None)


def test_a_slip_in_a_name_or_a_weight_is_named():
    topics = Topics(CAUTIOUS)
    with pytest.raises(UnknownExperiment, match="did you mean 'x'"):
        topics.change(life_cycle.end, "X")
    with pytest.raises(InputError, match="did you mean 'treatment'"):
        topics.change(life_cycle.ramp, "x", {"control": 1, "treatmnt": 1}, at(5))


@pytest.mark.parametrize("flaw", ["an unknown rule", "fewer arms"])
def test_applying_the_file_again_mends_a_stored_definition_that_cannot_be_used(flaw):
    topics = Topics(THREE)
    good = topics.view.definitions["x"]
    if flaw == "fewer arms":
        bad = encode_definition(replace(good, settings=settings_of("arms = { control = 1, b = 1 }")))
    else:
        bad = encode_definition(good).replace(b'"poisson"', b'"bayes"')
    topics.write("experiments", bad)
    topics.report(state="held", settings=good.in_force, problems=[problem("bad_definition", flaw=flaw)])
    with pytest.raises(Refused, match="alpha"):
        topics.apply(THREE + "alpha = 0.1")
    assert topics.apply(THREE) == "updated"
    assert (topics.in_force(), topics.view.definitions["x"].run) == (good.in_force, 1)
    assert topics.apply(THREE) == "unchanged"


def test_an_experiment_whose_only_definition_cannot_be_read_gets_a_run_of_its_own():
    topics = Topics()
    topics.write("experiments", b'{"version": 2, "definition": {"experiment": "x"}}')
    topics.report(state="held", declared=True)
    assert (topics.apply("[experiments.x]"), topics.view.definitions["x"].run) == ("created", 2)


def test_leaving_shadow_after_a_stop_says_that_it_will_act():
    topics = Topics(CAUTIOUS + "shadow = true")
    topics.stop()
    assert "stops it for real" in topics.apply(CAUTIOUS)


@pytest.mark.parametrize(
    ("table", "oldest_event", "doubt"),
    [
        ("margin = 10", None, "for 10%, write 0.1"),
        ("tolerance = 25", None, "for 25%, write 0.25"),
        (f"until = {T0 - 1}", None, "is in the past"),
        ('actions = ["flags"]', None, "however old"),
        ('actions = ["flags"]', at(-(10**7)), "back to 2026-09-21"),
        ('actions = ["flags"]', at(-60), None),
        ('actions = ["flags"]\nshadow = true', None, None),
        (f'actions = ["flags"]\nstart = {T0}\nmargin = 0.1\ntolerance = 1', None, None),
    ],
)
def test_settings_that_are_seldom_meant_get_a_warning(table, oldest_event, doubt):
    found = doubts(settings_of(table), at(0), oldest_event)
    assert [doubt in each for each in found] == ([True] if doubt else [])
