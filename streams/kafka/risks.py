"""What about a cluster puts the guarantees at risk, although workers will run on it."""

from collections.abc import Iterator
from typing import NamedTuple

from streams.config.file import Config
from streams.kafka.cluster import Cluster
from streams.kafka.topics import DAY_MS, RECORD_BYTES, own_topics, topic_settings
from streams.kafka.watermarks import Shape, describe

_SMALL_RETENTION_BYTES = 1 << 30

_MESSAGES = {
    "replication": "fewer than 3 replicas, so the loss of a broker can lose records or stop decisions; add replicas",
    "in_sync_replicas": "min.insync.replicas is 1, so an acknowledged record may be on one broker alone; set it to 2",
    "no_spare_replica": (
        "min.insync.replicas is not below the number of replicas, so decisions stop whenever a broker does; "
        "add a replica"
    ),
    "out_of_sync": (
        "some replicas are not in sync now, and with fewer than min.insync.replicas decisions wait; "
        "bring their brokers back"
    ),
    "unclean_election": (
        "unclean.leader.election.enable is true, so a change of leader can lose acknowledged records; set it to false"
    ),
    "retention": (
        "retention.ms is under a day or retention.bytes is under 1 GiB, so records may expire while workers are down, "
        "which holds every run; raise them"
    ),
    "decisions_expire": "decisions expire, and `act` and `history` then forget them; set both retentions to -1",
    "message_size": f"max.message.bytes is under {RECORD_BYTES}, so workers will not start; raise it",
    "compacted_events": (
        "it is compacted, so events that share a key can vanish unread, and more of one arm than of another; "
        "set cleanup.policy to delete, unless every event has a key of its own"
    ),
    "unknown_settings": "its settings cannot be read, so they were not checked; allow DescribeConfigs on it",
}


class Risk(NamedTuple):
    code: str
    topics: list[str]
    message: str
    """The topics, the cause and the cure."""


def find_risks(cluster: Cluster, config: Config) -> list[Risk]:
    """Of the event topics and armwatch's own, as far as they exist. Changes nothing."""
    shapes = describe(cluster, [*config.event_topics, *own_topics(cluster.name)])
    settings = topic_settings(cluster, list(shapes)).found
    topics_by_code: dict[str, list[str]] = {code: [] for code in _MESSAGES}
    for topic, shape in shapes.items():
        kind = "events" if topic in config.event_topics else topic.rpartition(".")[2]
        for code in _risks_of(kind, shape, settings.get(topic)):
            topics_by_code[code].append(topic)
    return [
        Risk(code, topics, f"{_listed(topics)}: {_MESSAGES[code]}") for code, topics in topics_by_code.items() if topics
    ]


def replicas_out_of_sync(cluster: Cluster) -> str | None:
    """The likely reason, if Kafka answers but takes no writes."""
    for topic, shape in describe(cluster, own_topics(cluster.name)).items():
        if shape.in_sync < shape.replicas:
            return f"a partition of {topic} has only {shape.in_sync} of its {shape.replicas} replicas in sync"
    return None


def _risks_of(kind: str, shape: Shape, settings: dict[str, str] | None) -> Iterator[str]:
    if shape.replicas < 3:
        yield "replication"
    if shape.in_sync < shape.replicas:
        yield "out_of_sync"
    if settings is None:
        yield "unknown_settings"
        return
    # Other services than Apache Kafka leave out the settings that they do not have.
    least_in_sync = int(settings.get("min.insync.replicas", 0))
    if shape.replicas > 1 and least_in_sync == 1:
        yield "in_sync_replicas"
    elif least_in_sync >= shape.replicas > 1:
        yield "no_spare_replica"
    if settings.get("unclean.leader.election.enable") == "true":
        yield "unclean_election"
    if kind != "events" and int(settings.get("max.message.bytes", RECORD_BYTES)) < RECORD_BYTES:
        yield "message_size"
    yield from _retention_risks(kind, settings)


def _retention_risks(kind: str, settings: dict[str, str]) -> Iterator[str]:
    policy = settings.get("cleanup.policy", "delete")
    kept_ms = int(settings.get("retention.ms", -1))
    kept_bytes = int(settings.get("retention.bytes", -1))
    if kind == "events" and "compact" in policy:
        yield "compacted_events"
    if "delete" not in policy:
        return
    if kind == "decisions" and max(kept_ms, kept_bytes) >= 0:
        yield "decisions_expire"
    if kind in ("events", "shards") and (0 <= kept_ms < DAY_MS or 0 <= kept_bytes < _SMALL_RETENTION_BYTES):
        yield "retention"


def _listed(topics: list[str]) -> str:
    return ", ".join(topics[:3]) + (f" and {len(topics) - 3} more" if len(topics) > 3 else "")
