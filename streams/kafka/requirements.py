"""What an administrator must provide: topics, their settings, and rights."""

from typing import Any

from streams.config.file import DEFAULT_TOPIC, Config
from streams.kafka.topics import DEFAULT_SHARDS, plan_topics


def requirements(config: Config) -> dict[str, Any]:
    plans = plan_topics(config.name, config.shards or DEFAULT_SHARDS)
    create = ["Create"] if config.kafka.create_topics else []

    def right(resource: str, name: str, operations: list[str], pattern: str = "literal") -> dict[str, Any]:
        return {"resource": resource, "name": name, "pattern": pattern, "operations": operations}

    return {
        "event_topics": config.event_topics,
        "topics": [{"name": plan.name, "partitions": plan.partitions, "settings": plan.settings} for plan in plans],
        "acls": [
            *(
                right("topic", topic, ["Describe", "Read", *(create if topic == DEFAULT_TOPIC else [])])
                for topic in config.event_topics
            ),
            right("topic", f"{config.name}.", ["Describe", "DescribeConfigs", "Read", "Write", *create], "prefixed"),
            right("group", config.name, ["Describe", "Read"]),
            right("group", f"{config.name}.act", ["Describe", "Read"]),
            right("transactional_id", f"{config.name}.", ["Describe", "Write"], "prefixed"),
        ],
        "notes": [
            "Give every topic 3 replicas and min.insync.replicas=2, where the cluster has the brokers.",
            "The segment settings are only tuning: leave them out where they are refused.",
            "With DescribeConfigs on the event topics, `armwatch check` also inspects their settings.",
            "Every topic must accept records of 1 MB, which is Kafka's default.",
            "`armwatch send` also needs Write on the event topic.",
        ],
    }
