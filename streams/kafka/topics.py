"""The topics that armwatch needs. It creates those that are missing, and verifies the others."""

import logging
import time
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ConfigResource, NewTopic, ResourceType

from streams.config.file import DEFAULT_TOPIC, Config
from streams.errors import Failure, InputError
from streams.kafka.cluster import TIMEOUT_S, Cluster, explain
from streams.kafka.watermarks import Shape, Unreadable, describe, high_watermark

log = logging.getLogger(__name__)

DEFAULT_SHARDS = 8
TOMBSTONE_LIFE_S = 24 * 3600
_DAY_MS = 24 * 3600 * 1000
# Kafka never compacts the open segment, and readers of these topics start at the beginning.
_LATEST_ONLY = {"cleanup.policy": "compact", "segment.bytes": str(8 << 20), "segment.ms": str(3600 * 1000)}


class TopicPlan(NamedTuple):
    name: str
    partitions: int
    settings: dict[str, str]
    exact: bool = False
    """Whether any other number of partitions is wrong."""


def plan_topics(name: str, shards: int) -> list[TopicPlan]:
    def kept(days: int) -> dict[str, str]:
        return {"cleanup.policy": "delete", "retention.ms": str(days * _DAY_MS if days > 0 else -1)}

    changelog = _LATEST_ONLY | {"segment.bytes": str(128 << 20), "delete.retention.ms": str(TOMBSTONE_LIFE_S * 1000)}
    return [
        TopicPlan(f"{name}.shards", shards, kept(3), exact=True),
        TopicPlan(f"{name}.changelog", shards, changelog, exact=True),
        TopicPlan(f"{name}.experiments", 1, {"cleanup.policy": "compact"}, exact=True),
        TopicPlan(f"{name}.decisions", 1, kept(-1) | {"retention.bytes": "-1"}),
        TopicPlan(f"{name}.status", 1, _LATEST_ONLY),
        TopicPlan(f"{name}.heartbeats", 1, _LATEST_ONLY | {"segment.bytes": str(1 << 20)}),
        TopicPlan(f"{name}.estimates", shards, kept(7), exact=True),
        TopicPlan(f"{name}.rejects", 1, kept(7)),
        TopicPlan(f"{name}.actions", 1, {"cleanup.policy": "compact"}, exact=True),
    ]


def shard_count(cluster: Cluster, config: Config) -> int:
    """The shards topic settles it, once that exists."""
    topic = cluster.topic("shards")
    shape = describe(cluster, [topic]).get(topic)
    if shape and config.shards not in (None, shape.partitions):
        raise InputError(f"shards is {config.shards}, but {topic} has {shape.partitions} partitions. {_NO_RESHARDING}")
    return shape.partitions if shape else config.shards or DEFAULT_SHARDS


_NO_RESHARDING = (
    "The number of shards cannot change, because each run's state lives in its shard. Start workers under a new "
    "--name with the new number; they read the event topics again from the start."
)


def ensure_own_topics(cluster: Cluster, config: Config) -> int:
    """Gives the number of shards."""
    shards = shard_count(cluster, config)
    plans = plan_topics(cluster.name, shards)
    shapes = describe(cluster, [plan.name for plan in plans])
    _verify(cluster, plans, shapes)
    _create_missing(cluster, plans)
    return shards


def ensure_event_topics(cluster: Cluster, topics: list[str]) -> None:
    """Only the default is created: a missing topic of another name is more likely a slip."""
    if own := [topic for topic in topics if topic in {plan.name for plan in plan_topics(cluster.name, 1)}]:
        raise InputError(f"{own[0]} is one of armwatch's own topics, so it cannot be a source of events")
    if DEFAULT_TOPIC in topics:
        _create_missing(cluster, [TopicPlan(DEFAULT_TOPIC, DEFAULT_SHARDS, {})])
    require(cluster, topics)


def inspect_topics(cluster: Cluster, config: Config) -> tuple[list[str], list[str]]:
    """The event topics that exist, and what would keep a worker from starting. Changes nothing."""
    plans = plan_topics(cluster.name, shard_count(cluster, config))
    own = [plan.name for plan in plans]
    shapes, problems = describe(cluster, [*own, *config.event_topics]), []
    creatable = [*own, DEFAULT_TOPIC] if cluster.connection.create_topics else []
    if missing := [topic for topic in [*config.event_topics, *own] if topic not in [*shapes, *creatable]]:
        problems.append(f"these topics are missing: {', '.join(missing)}")
    try:
        _verify(cluster, plans, shapes)
    except Failure as error:
        problems.append(str(error))
    return [topic for topic in config.event_topics if topic in shapes], problems


def require(cluster: Cluster, topics: list[str]) -> None:
    found = describe(cluster, topics)
    if missing := [topic for topic in topics if topic not in found]:
        raise InputError(f"there is no topic {', '.join(missing)}: check the name, or create it")


def _verify(cluster: Cluster, plans: list[TopicPlan], shapes: dict[str, Shape]) -> None:
    plans = [plan for plan in plans if plan.name in shapes]
    if not plans:
        return
    resources = [ConfigResource(ResourceType.TOPIC, plan.name) for plan in plans]
    futures = cluster.admin.describe_configs(resources, request_timeout=TIMEOUT_S)
    for plan, resource in zip(plans, resources, strict=True):
        if plan.exact and shapes[plan.name].partitions != plan.partitions:
            why = _NO_RESHARDING if plan.name.endswith(".changelog") else ""
            raise Failure(f"{plan.name} has {shapes[plan.name].partitions} partitions, not {plan.partitions}. {why}")
        try:
            actual = {key: entry.value for key, entry in futures[resource].result().items()}
        except KafkaException as error:
            if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:  # another worker is creating it
                continue
            raise Failure(f"cannot read the settings of {plan.name}: {explain(error)}") from None
        _verify_settings(plan, actual)


def _verify_settings(plan: TopicPlan, actual: dict[str, str]) -> None:
    wanted = plan.settings
    if actual["cleanup.policy"] != wanted["cleanup.policy"]:
        raise Failure(
            f"{plan.name} has cleanup.policy={actual['cleanup.policy']}; set it to {wanted['cleanup.policy']}"
        )
    if int(actual.get("delete.retention.ms") or _DAY_MS) < int(wanted.get("delete.retention.ms", 0)):
        raise Failure(f"{plan.name} needs a delete.retention.ms of at least {wanted['delete.retention.ms']}")
    if wanted.get("retention.ms") == "-1" != actual.get("retention.ms"):
        log.warning("%s should keep its records for ever: set retention.ms=-1", plan.name)


def _create_missing(cluster: Cluster, plans: list[TopicPlan]) -> None:
    shapes = describe(cluster, [plan.name for plan in plans])
    missing = [plan for plan in plans if plan.name not in shapes]
    if not missing:
        return
    if not cluster.connection.create_topics:
        names = ", ".join(plan.name for plan in missing)
        raise Failure(f"create_topics is false, and these are missing: {names}. See `armwatch check --requirements`")
    # A replication factor of -1 is the cluster's default.
    topics = [NewTopic(plan.name, plan.partitions, -1, config=plan.settings) for plan in missing]
    for name, future in cluster.admin.create_topics(topics, request_timeout=3 * TIMEOUT_S).items():
        try:
            future.result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise Failure(f"cannot create {name}: {explain(error)}") from None
    _await_leaders(cluster, [plan.name for plan in missing])


def _await_leaders(cluster: Cluster, topics: list[str]) -> None:
    deadline = time.monotonic() + 3 * TIMEOUT_S
    while True:
        try:
            shapes = describe(cluster, topics)
            if len(shapes) == len(topics):
                for topic, shape in shapes.items():
                    high_watermark(cluster, topic, shape.partitions - 1)
                return
        except Unreadable:
            pass
        if time.monotonic() > deadline:
            raise Failure(f"{', '.join(topics)} were created, but did not become ready")
        time.sleep(0.05)
