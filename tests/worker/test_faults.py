"""After each fault the counts are true, and each stop is on the topic once, at the event that `analyze` names."""

import shutil
import signal

import pytest

from streams.dev.broker import LocalBroker, free_port
from streams.kafka.writing import Interrupted, Transactions
from streams.model.time import parse_time
from tests.rig import Rig, traffic, wait_for
from tests.worker.faults import CLOCK_AHEAD, Flow, corrupt, die_or_sleep_at, kill, pause_for, replace


@pytest.fixture
def flow(rig):
    with Flow(rig) as made:
        yield made


def test_kill_9_with_and_without_the_state_directory_while_harm_begins_under_the_onset_rule(rig, flow):
    def late_stops(decisions):
        return [(each["time"], each["onset"]) for each in decisions if each["experiment"] == "late-harm"]

    for lose_disk in False, True:
        worker = rig.worker()
        flow.wait_for_progress()
        kill(worker)
        if lose_disk:
            shutil.rmtree(rig.folder / "state")
    flow.late_harm = 3  # its stop then rests on bets that were placed before both kills
    rig.worker()
    wait_for(lambda: late_stops(rig.read("decisions")), "the late harm to be stopped")
    analysis = flow.finish()
    ((time, onset),) = late_stops(rig.read("decisions"))
    ((expected_time, expected_onset),) = late_stops(analysis["decisions"])
    assert (time, onset["counts"]) == (expected_time, expected_onset["counts"])
    assert parse_time(onset["time"]) == pytest.approx(parse_time(expected_onset["time"]), abs=1000)


def test_kill_9_at_each_step_of_a_commit_that_holds_a_decision(rig, flow):
    for step in "inside the transaction", "after the transaction", "after RocksDB":
        assert rig.worker(before=die_or_sleep_at(step, commits=2)).wait(120) == -signal.SIGKILL, step
    rig.worker()
    flow.finish()


def test_sigterm_and_then_a_stale_a_corrupt_and_a_foreign_state_directory(rig, flow, broker, tmp_path_factory):
    def run_and_stop():
        worker = rig.worker()
        flow.wait_for_progress()
        worker.terminate()
        assert worker.wait(10) == 0
        return rig.logs[worker].read_text()

    state, earlier = rig.folder / "state", rig.folder / "earlier"
    run_and_stop()
    shutil.copytree(state, earlier)
    run_and_stop()
    replace(state, earlier)
    assert "rebuilt" not in run_and_stop()
    assert corrupt(state) > 8
    assert "orruption" in run_and_stop()
    with Rig(broker, tmp_path_factory.mktemp("other")) as other:
        other.create_topic()
        events, worker = traffic({f"harmless-{index}": 1 for index in range(12)}, 50), other.worker()
        other.produce(events)
        other.wait_for_counts(events)
        worker.terminate()
        worker.wait(10)
        replace(state / rig.name, other.folder / "state" / other.name)
    rig.wait_for_log(rig.worker(), "belongs to another cluster")
    flow.finish()


def test_a_second_worker_whose_clock_is_an_hour_ahead_joins_leaves_and_is_killed(rig, flow):
    first = rig.worker()
    flow.wait_for_progress()
    for leave in "terminate", "kill":
        second = rig.worker(before=CLOCK_AHEAD)
        rig.wait_for_log(second, "Watching")
        flow.wait_for_progress()
        getattr(second, leave)()
        second.wait(10)
        flow.wait_for_progress()
    flow.finish()
    assert first.poll() is None


@pytest.mark.parametrize("step", ["before the transaction", "inside the transaction"])
def test_a_worker_paused_in_a_commit_past_its_group_timeout_is_fenced_and_rejoins(rig, flow, step):
    zombie = rig.worker("zombie", before=die_or_sleep_at(step, commits=2, how="SIGSTOP"))
    rig.wait_for_log(zombie, "interrupted")
    successor = rig.worker()
    flow.wait_for_progress()
    zombie.send_signal(signal.SIGCONT)
    rig.wait_for_log(zombie, "Watching", count=2)
    flow.wait_for_progress()
    flow.finish()
    assert zombie.poll() is successor.poll() is None


def test_an_owner_that_is_fenced_opens_its_shards_again(rig, flow):
    worker = rig.worker()
    flow.wait_for_progress()
    intruders = [Transactions(rig.cluster, f"shard-{shard}") for shard in range(8)]
    rig.wait_for_log(worker, "will be opened again")
    flow.finish()
    with pytest.raises(Interrupted):
        for intruder in intruders:
            with intruder.transaction() as produce:
                produce(rig.cluster.topic("decisions"), b"{}")


def test_a_worker_rides_out_a_broker_that_is_killed_and_then_paused_for_40_s(tmp_path):
    with LocalBroker(tmp_path / "kafka", free_port()) as broker, Rig(broker.address, tmp_path) as rig:
        # An outage can fall between a step's two arms, and the producer needs a while to send the second.
        flow = rig.enter_context(Flow(rig, 'kafka.grace = "5s"'))
        worker = rig.worker()
        flow.wait_for_progress()
        kill(broker.process)
        broker.stop()
        broker.start()
        flow.wait_for_progress()
        pause_for(broker.process, 40)
        flow.wait_for_progress()
        flow.finish()
        assert worker.poll() is None


def test_a_worker_that_makes_no_progress_says_so_and_exits(rig):
    rig.create_topic()
    stuck = """
import threading
from streams.worker import commit
from streams.worker import watchdog
def hang(*_):
    watchdog.PATIENCE_S = 2
    threading.Event().wait()
commit.Committer.commit = hang
"""
    worker = rig.worker(before=stuck)
    assert worker.wait(120) == 1
    assert "no progress for 2 s in shard" in rig.logs[worker].read_text()


def test_an_unexpected_exception_ends_the_worker_and_skips_nothing(rig):
    rig.create_topic()
    events = traffic({"x": 3}, 200)
    rig.produce(events)
    broken = rig.worker(before="from streams.ingest.reader import Reader\nReader.find = lambda *_: 1 / 0")
    assert broken.wait(120) == 1
    rig.worker()
    rig.assert_exact(events)
