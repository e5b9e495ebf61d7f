"""An earlier release's worker was killed with events waiting. Today's goes on, and ends where that release did."""

from collections import Counter

import pytest

from tests.releases import story
from tests.releases.deployment import NAMES, carrying_on
from tests.releases.recorded import LATEST, differences, recorded


def counts_by_arm(status):
    comparisons = status["comparisons"]
    counts = Counter()
    for each in comparisons:
        counts[each["arm"]] += each["counts"]["treatment"]
    counts["control"] = sum({each["metric"]: each["counts"].get("control", 0) for each in comparisons}.values())
    return +counts


def assert_true_to_the_story(published, release):
    statuses, counts = published["status"], story.true_counts(release)
    assert {name: counts_by_arm(status) for name, status in statuses.items()} == counts
    enrolments = {name: each["enrolment"]["units"] for name, each in statuses.items() if each.get("enrolment")}
    assert enrolments == story.true_enrolments(release)
    runs = {name: status["run"] for name, status in statuses.items()}
    assert runs == {name: 2 if name.startswith("restarted") else 1 for name in counts}
    assert [each["experiment"] for each in published["decisions"]] == sorted(name for name in counts if "stop" in name)
    assert [each["experiment"] for each in published["webhooks"]] == [story.named("stops-while-waiting", release)]


def but_for_onset_stops(found):
    """Control falls silent as the story's late harm begins, so today's stop waits for a few of its events."""
    if isinstance(found, dict) and found.get("onset"):
        since = found["onset"]
        assert since["counts"]["control"] <= 5 and bool(since["expected_treatment"]) == bool(since["counts"]["control"])
        return {key: found[key] for key in ("id", "experiment", "run", "arm", "since", "settings")}
    if isinstance(found, dict):
        return {key: but_for_onset_stops(value) for key, value in found.items()}
    return list(map(but_for_onset_stops, found)) if isinstance(found, list) else found


def assert_same(old, new):
    assert list(differences(but_for_onset_stops(old), but_for_onset_stops(new))) == []


@pytest.mark.slow
@pytest.mark.parametrize("release", story.up_to(LATEST))
def test_todays_worker_goes_on_from_an_earlier_disk_and_from_kafka_alone(tmp_path, release):
    expected = recorded("continued", release)
    with carrying_on(release, tmp_path) as continued:
        for name, deployment in continued.items():
            deployment.wait_until_done()
            published = deployment.published()
            assert_true_to_the_story(published, release)
            assert (deployment.rig.folder / "flags.json").read_text() == story.flags(release, is_stopped=True)
            assert "rebuilt" not in deployment.rig.logs[deployment.worker].read_text()
            assert_same(expected["published"][name], published)

        if release == LATEST:
            assert_same(expected["printed"], continued[NAMES[0]].printed())
            assert_same(expected["served"], continued[NAMES[0]].served())

        for deployment in continued.values():
            deployment.send_echoes()
        for deployment in continued.values():
            deployment.wait_until_done()
            assert_true_to_the_story(deployment.published(), release)
    databases = list(tmp_path.glob("with-disk/state/**/*.db"))
    assert len(databases) == 2, "it made folders of its own beside the earlier release's"
