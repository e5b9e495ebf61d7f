from contextlib import closing

import pytest

import armwatch
from streams.model import codec
from tests.offline.worlds import crashes


def test_a_group_gets_each_committed_stop_that_acts_until_it_has_handled_it(rig):
    (stop,) = armwatch.analyze(crashes(100, harm=5)).decisions
    topic = rig.cluster.topic("decisions")
    rig.create_topic(topic, partitions=1)

    def record(experiment, shadow=False):
        return codec.encode(codec.to_plain(stop) | {"experiment": experiment, "shadow": shadow})

    aborting = rig.cluster.producer({"transactional.id": rig.name})
    aborting.init_transactions()
    aborting.begin_transaction()
    rig.produce([record("aborted")], topic, aborting)
    aborting.abort_transaction()
    rig.produce([record("first"), record("shadow", shadow=True), b"stray", record("second")], topic)

    def follow(group):
        return armwatch.decisions(rig.broker, group, name=rig.name, timeout_s=0)

    group = f"{rig.name}-mine"
    with closing(follow(group)) as stops:
        assert [next(stops).experiment, next(stops).counts] == ["first", stop.counts]
    assert [each.experiment for each in follow(group)] == ["second"]
    assert [each.experiment for each in follow(None)] == ["first", "second"]


def test_the_workers_own_group_is_refused_at_once():
    with pytest.raises(armwatch.InputError, match="workers' own"):
        armwatch.decisions("127.0.0.1:9092", "armwatch", name="armwatch")
