from concurrent.futures import ThreadPoolExecutor

import pytest

from streams.config.file import Config, parse_config
from streams.errors import Failure, InputError
from streams.experiments import life_cycle
from streams.experiments.catalog import declare, read_definitions
from streams.kafka.topics import ensure_event_topics, ensure_own_topics


def test_the_number_of_shards_is_kept_and_a_change_is_refused_with_the_way_to_make_it(rig):
    assert ensure_own_topics(rig.cluster, Config(shards=3)) == ensure_own_topics(rig.cluster, Config()) == 3
    with pytest.raises(InputError, match="under a new --name"):
        ensure_own_topics(rig.cluster, Config(shards=4))


@pytest.mark.parametrize(
    ("kind", "partitions", "policy", "cause"),
    [("status", 1, "delete", "set it to compact"), ("changelog", 2, "compact", "has 2 partitions, not 8")],
)
def test_an_existing_topic_that_is_wrong_is_refused(rig, kind, partitions, policy, cause):
    rig.create_topic(rig.cluster.topic(kind), partitions, cleanup_policy=policy)
    with pytest.raises(Failure, match=cause):
        ensure_own_topics(rig.cluster, Config())


def test_only_the_default_event_topic_is_created(rig):
    ensure_event_topics(rig.cluster, ["adverse-events"])
    assert rig.watermarks("adverse-events")
    with pytest.raises(InputError, match="there is no topic"):
        ensure_event_topics(rig.cluster, [rig.topic])


def test_writers_that_race_do_not_undo_each_other(rig):
    ensure_own_topics(rig.cluster, Config())
    wanted = parse_config("[experiments.x]").experiments
    declare(rig.cluster, life_cycle.Catalog({}, {}), lambda catalog: life_cycle.apply(catalog, wanted, [], 0))
    stale = life_cycle.Catalog(read_definitions(rig.cluster), {})
    with ThreadPoolExecutor(3) as pool:
        list(
            pool.map(
                lambda at: declare(rig.cluster, stale, lambda catalog: [life_cycle.restart(catalog, "x", at, at)]),
                [1, 2, 3],
            )
        )
    assert read_definitions(rig.cluster)["x"].run == 4
