"""A worker of release 1 was killed with events waiting. Today's goes on, and ends just where release 1 itself did."""

from collections import Counter

import pytest

from tests.release1.deployment import FLAGS_OFF, NAMES, TRUE_COUNTS, carrying_on
from tests.release1.recorded import differences, recorded


def counts_by_arm(status):
    comparisons = status["comparisons"]
    counts = Counter()
    for each in comparisons:
        counts[each["arm"]] += each["counts"]["treatment"]
    counts["control"] = sum({each["metric"]: each["counts"].get("control", 0) for each in comparisons}.values())
    return +counts


@pytest.mark.slow
def test_todays_worker_goes_on_from_release_1s_disk_and_from_kafka_alone(tmp_path):
    expected = recorded("continued")
    with carrying_on(tmp_path) as continued:
        for name, deployment in continued.items():
            deployment.wait_until_done()
            published = deployment.published()
            statuses = published["status"]
            assert {each: counts_by_arm(status) for each, status in statuses.items()} == TRUE_COUNTS
            assert {each: status["run"] for each, status in statuses.items() if status["run"] > 1} == {"restarted": 2}
            stopped = [each["experiment"] for each in published["decisions"]]
            assert stopped == ["stopped-before", "stops-after", "stops-while-waiting"]
            assert [each["experiment"] for each in published["webhooks"]] == ["stops-while-waiting"]
            assert (deployment.rig.folder / "flags.json").read_text() == FLAGS_OFF
            assert "rebuilt" not in deployment.rig.logs[deployment.worker].read_text()
            assert list(differences(expected["published"][name], published)) == []

        with_disk = continued[NAMES[0]]
        assert list(differences(expected["printed"], with_disk.printed())) == []
        assert list(differences(expected["served"], with_disk.served())) == []
        with_disk.worker.terminate()
        with_disk.worker.wait(30)
    databases = list(tmp_path.glob("with-disk/state/**/*.db"))
    assert len(databases) == 2, "it made folders of its own beside release 1's"
