from collections import Counter

import pytest

import armwatch as api
from streams.offline import segments
from tests.offline.worlds import crashes, ramp, write_csv
from tests.rig import armwatch


def totals(found):
    return sum((Counter(segment.counts) for segment in found), Counter())


def test_with_harm_on_one_platform_of_three_that_platform_is_first():
    rows = crashes(600, harm=(1, 4, 1))
    result = api.analyze(rows, by="platform")
    true = Counter(row["arm"] for row in rows if row["platform"] == "ios")
    first = result.segments[0]
    assert (first.value, first.counts, first.expected_treatment) == ("ios", true, pytest.approx(true["control"]))
    assert totals(result.segments) == result.status[0].comparisons[0].counts


def test_segments_change_no_decision_and_follow_the_declared_split():
    rows = crashes(600, harm=40)
    arms = {"control": 1, "treatment": 9}
    result = api.analyze(rows, by="platform", arms=arms)
    assert result.decisions == api.analyze(rows, arms=arms).decisions != []
    assert [each.expected_treatment for each in result.segments] == pytest.approx(
        [9 * each.counts["control"] for each in result.segments]
    )


def test_values_that_differ_only_in_spelling_or_are_absent_stay_apart():
    versions = ["1.1", "1.10", "Beta", "beta", None]
    rows = [row | {"version": versions[number % 5]} for number, row in enumerate(crashes(100))]
    found = api.analyze(rows, by="version").segments
    assert {each.value: sum(each.counts.values()) for each in found} == dict.fromkeys(versions, 20)


def test_each_declared_metric_has_segments_of_its_own_and_others_have_none():
    metrics = "crash", "Call", "login"
    rows = [row | {"metric": metrics[number % 3]} for number, row in enumerate(crashes(300))]
    result = api.analyze(rows, by="platform", metrics=["crash", "call"])
    assert {each.metric for each in result.segments} == {"crash", "call"}
    for comparison in result.status[0].comparisons:
        assert totals(each for each in result.segments if each.metric == comparison.metric) == comparison.counts


def test_among_hundreds_of_values_a_rare_harmed_one_is_first_and_no_event_is_lost(monkeypatch):
    monkeypatch.setattr(segments, "_MOST_TALLIED", 500)
    rows = []
    for model in range(700):
        size = 20 if model < 120 else 1
        rows += [{"arm": arm, "model": f"m{model}"} for arm in ("control", "treatment") for _ in range(size)]
    rows += [{"arm": "treatment", "model": "rare"}] * 12
    rows = [row | named for row, named in zip(crashes(len(rows)), rows, strict=True)]
    result = api.analyze(rows, by="model")
    assert (result.segments[0].value, len(result.segments)) == ("rare", segments.MOST_VALUES + 1)
    assert totals(result.segments) == result.status[0].comparisons[0].counts


def test_joined_events_are_split_in_every_experiment_that_has_their_unit():
    events, exposures = ramp({"a": 1, "b": (1, 1, 8)})
    result = api.analyze(events, exposures, by="platform")
    assert (result.segments[0].experiment, result.segments[0].value) == ("b", "web")
    assert Counter(each.experiment for each in result.segments) == {"a": 3, "b": 3}


def test_joined_events_may_have_more_values_than_a_run_has_metrics():
    events, exposures = ramp({"exp": 1}, percents=[50])
    events = list({row["unit"]: row for row in reversed(events)}.values())
    result = api.analyze(events, exposures, by="unit")
    assert len(result.segments) == segments.MOST_VALUES + 1 < len(events)
    assert totals(result.segments) == result.status[0].comparisons[0].counts


def test_against_a_baseline_segments_have_counts_and_no_expectation():
    rows = [row for row in crashes(60) if row["arm"] == "treatment"]
    found = api.analyze(rows, by="platform", baseline="1/s", arms={"treatment": 1}, start="2026-03-14").segments
    assert ({each.expected_treatment for each in found}, totals(found)) == ({None}, {"treatment": len(rows)})


def test_a_field_that_no_event_has_is_an_error():
    with pytest.raises(api.InputError, match="plattform"):
        api.analyze(crashes(20), by="plattform")


def test_the_terminal_gets_a_table_for_each_field_and_a_word_of_caution(tmp_path):
    path = write_csv(tmp_path / "events.csv", crashes(120, harm=(1, 1, 6)))
    printed = armwatch("analyze", path, "--by", "platform", "--by", "unit").stdout
    assert printed.index("web") < min(printed.index("ios"), printed.index("android"))
    assert "110 more" in printed
    assert "decide nothing" in printed
