"""The topics that armwatch needs. It creates those that are missing, and verifies the others."""

import logging
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ConfigResource, ResourceType

from streams.config.file import DEFAULT_TOPIC, Config
from streams.errors import Failure, InputError
from streams.kafka.cluster import TIMEOUT_S, Cluster, explain
from streams.kafka.creation import TopicPlan, create_missing
from streams.kafka.limits import excess
from streams.kafka.watermarks import Shape, describe

log = logging.getLogger(__name__)

DEFAULT_SHARDS = 8
TOMBSTONE_LIFE_S = 24 * 3600
DAY_MS = 24 * 3600 * 1000
RECORD_BYTES = 1_000_000
"""What each of armwatch's own topics must accept. Kafka's default is a little more."""
# A topic's own settings override the cluster's defaults, which may be meant for records that matter less.
_SAFE = {"max.message.bytes": "1048588", "unclean.leader.election.enable": "false"}
# Kafka never compacts the open segment, and readers of these topics start at the beginning.
_LATEST_ONLY = {"cleanup.policy": "compact", "segment.bytes": str(8 << 20), "segment.ms": str(3600 * 1000)}


def plan_topics(name: str, shards: int) -> list[TopicPlan]:
    def kept(days: int) -> dict[str, str]:
        return {"cleanup.policy": "delete", "retention.ms": str(days * DAY_MS if days > 0 else -1)}

    changelog = _LATEST_ONLY | {"segment.bytes": str(128 << 20), "delete.retention.ms": str(TOMBSTONE_LIFE_S * 1000)}
    plans = [
        TopicPlan(f"{name}.shards", shards, kept(3) | {"retention.bytes": "-1"}, exact=True),
        TopicPlan(f"{name}.changelog", shards, changelog, exact=True),
        TopicPlan(f"{name}.experiments", 1, {"cleanup.policy": "compact"}, exact=True),
        TopicPlan(f"{name}.decisions", 1, kept(-1) | {"retention.bytes": "-1"}),
        TopicPlan(f"{name}.status", 1, _LATEST_ONLY),
        TopicPlan(f"{name}.heartbeats", 1, _LATEST_ONLY | {"segment.bytes": str(1 << 20)}),
        TopicPlan(f"{name}.estimates", shards, kept(7), exact=True),
        TopicPlan(f"{name}.rejects", 1, kept(7)),
        TopicPlan(f"{name}.actions", 1, {"cleanup.policy": "compact"}, exact=True),
    ]
    return [plan._replace(settings=plan.settings | _SAFE) for plan in plans]


def own_topics(name: str) -> list[str]:
    return [plan.name for plan in plan_topics(name, DEFAULT_SHARDS)]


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
    _verify(cluster, plans, create_missing(cluster, plans))  # a policy may have refused some of their settings
    return shards


def ensure_event_topics(cluster: Cluster, topics: list[str]) -> None:
    """Only the default is created: a missing topic of another name is more likely a slip."""
    if own := [topic for topic in topics if topic in own_topics(cluster.name)]:
        raise InputError(f"{own[0]} is one of armwatch's own topics, so it cannot be a source of events")
    if DEFAULT_TOPIC in topics:
        create_missing(cluster, [TopicPlan(DEFAULT_TOPIC, DEFAULT_SHARDS, {})])
    require(cluster, topics)


def inspect_topics(cluster: Cluster, config: Config) -> tuple[list[str], list[str]]:
    """The event topics that exist, and what would keep a worker from starting. Changes nothing."""
    plans = plan_topics(cluster.name, shard_count(cluster, config))
    own = [plan.name for plan in plans]
    shapes = describe(cluster, [*own, *config.event_topics])
    problems = []
    if too_many := excess([shapes[topic].partitions for topic in config.event_topics if topic in shapes]):
        problems.append(too_many)
    creatable = [*own, DEFAULT_TOPIC] if cluster.connection.create_topics else []
    if missing := [topic for topic in [*config.event_topics, *own] if topic not in [*shapes, *creatable]]:
        problems.append(f"these topics are missing: {', '.join(missing)}")
    try:
        _verify(cluster, plans, shapes)
    except Failure as error:
        problems.append(str(error))
    return [topic for topic in config.event_topics if topic in shapes], problems


def require(cluster: Cluster, topics: list[str]) -> None:
    """That these event topics exist, and are within the limits."""
    found = describe(cluster, topics)
    if missing := [topic for topic in topics if topic not in found]:
        raise InputError(f"there is no topic {', '.join(missing)}: check the name, or create it")
    if too_many := excess([shape.partitions for shape in found.values()]):
        raise InputError(too_many)


class TopicSettings(NamedTuple):
    found: dict[str, dict[str, str]]
    errors: dict[str, KafkaError]


def topic_settings(cluster: Cluster, topics: list[str]) -> TopicSettings:
    settings = TopicSettings({}, {})
    if not topics:
        return settings
    admin = cluster.admin
    resources = [ConfigResource(ResourceType.TOPIC, topic) for topic in topics]
    for resource, future in admin.describe_configs(resources, request_timeout=TIMEOUT_S).items():
        try:
            settings.found[resource.name] = {key: each.value for key, each in future.result().items() if each.value}
        except KafkaException as error:
            settings.errors[resource.name] = error.args[0]
    return settings


def _verify(cluster: Cluster, plans: list[TopicPlan], shapes: dict[str, Shape]) -> None:
    plans = [plan for plan in plans if plan.name in shapes]
    found, errors = topic_settings(cluster, [plan.name for plan in plans])
    for plan in plans:
        if plan.exact and shapes[plan.name].partitions != plan.partitions:
            why = _NO_RESHARDING if plan.name.endswith(".changelog") else ""
            raise Failure(f"{plan.name} has {shapes[plan.name].partitions} partitions, not {plan.partitions}. {why}")
        if plan.name in found:
            verify_settings(plan, found[plan.name])
        elif errors[plan.name].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:  # or another worker is creating it
            raise Failure(f"cannot read the settings of {plan.name}: {explain(errors[plan.name])}")


def verify_settings(plan: TopicPlan, actual: dict[str, str]) -> None:
    """A setting that the service does not report is taken on trust, and -1 is for ever."""
    wanted = plan.settings
    actual = wanted | actual
    if actual["cleanup.policy"] != wanted["cleanup.policy"]:
        raise Failure(
            f"{plan.name} has cleanup.policy={actual['cleanup.policy']}; set it to {wanted['cleanup.policy']}"
        )
    if "delete.retention.ms" in wanted and 0 <= int(actual["delete.retention.ms"]) < int(wanted["delete.retention.ms"]):
        raise Failure(f"{plan.name} needs a delete.retention.ms of at least {wanted['delete.retention.ms']}")
    if int(actual["max.message.bytes"]) < RECORD_BYTES:
        raise Failure(
            f"{plan.name} has max.message.bytes={actual['max.message.bytes']}, and armwatch writes records of up to "
            f"{RECORD_BYTES}; set it to {wanted['max.message.bytes']} on each of armwatch's own topics"
        )
    if wanted.get("retention.ms") == "-1" and actual["retention.ms"] != "-1":
        log.warning("%s should keep its records for ever: set retention.ms=-1", plan.name)
