"""How far back a partition reaches, once retention has trimmed it."""

import time
from contextlib import closing

from confluent_kafka import KafkaError, TopicPartition

from streams import wallclock
from streams.kafka.cluster import TIMEOUT_S, Cluster


def first_stamps(cluster: Cluster, topic: str, lows: dict[int, int]) -> dict[int, int]:
    """The timestamp of the record at each partition's low offset. Those that do not answer in time are left out."""
    stamps: dict[int, int] = {}
    deadline = time.monotonic() + 2 * TIMEOUT_S
    with closing(cluster.consumer({"isolation.level": "read_uncommitted"})) as consumer:
        consumer.assign([TopicPartition(topic, index, low) for index, low in lows.items()])
        while len(stamps) < len(lows) and time.monotonic() < deadline:
            message = consumer.poll(0.1)
            if message is None or ((error := message.error()) and error.code() != KafkaError._PARTITION_EOF):
                continue
            index = message.partition() or 0
            # A partition that is trimmed to nothing may have lost records of any age.
            stamps.setdefault(index, int(wallclock.now()) if error else message.timestamp()[1] * 1000)
            consumer.pause([TopicPartition(topic, index)])
    return stamps
