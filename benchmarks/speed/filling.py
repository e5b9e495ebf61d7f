"""Puts backlogs on the broker, once: lz4, on 8 partitions."""

import multiprocessing
import sys
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic

from benchmarks.speed.workload import Backlog, Chunk
from streams.config.kafka import Connection
from streams.kafka.cluster import Cluster
from streams.kafka.watermarks import WatermarkReader, describe


def connect(broker: str, name: str = "bench") -> Cluster:
    return Cluster(Connection(broker), name)


def create_topic(cluster: Cluster, topic: str) -> None:
    cluster.admin.create_topics([NewTopic(topic, 8, config={"retention.ms": "-1"})])[topic].result()


def delete_topics(cluster: Cluster, topics: list[str]) -> None:
    for future in cluster.admin.delete_topics(topics).values():
        future.result()


def send(producer: Producer, topic: str, chunk: Chunk) -> None:
    produce = producer.produce
    for key, value in zip(chunk.keys, chunk.values, strict=True):
        produce(topic, value, key)
    producer.poll(0)


def fill(broker: str, backlogs: Iterable[Backlog]) -> None:
    """Those that are not there already, two at a time."""
    cluster = connect(broker)
    missing = [each for each in dict.fromkeys(backlogs) if not _is_whole(cluster, each)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for backlog in pool.map(partial(_fill_one, broker), sorted(missing, key=lambda each: -each.records)):
            print(f"Filled {backlog.topic}", file=sys.stderr)


def _topics(backlog: Backlog) -> list[str]:
    return [topic for topic in (backlog.topic, backlog.joined_topic) if topic]


def _is_whole(cluster: Cluster, backlog: Backlog) -> bool:
    """Deletes what an interrupted fill has left."""
    found = list(describe(cluster, _topics(backlog)))
    if not found:
        return False
    if sum(sum(marks.highs) for marks in WatermarkReader(cluster, found).read().values()) == backlog.records:
        return True
    delete_topics(cluster, found)
    return False


def _fill_one(broker: str, backlog: Backlog) -> Backlog:
    cluster = connect(broker)
    for topic in _topics(backlog):
        create_topic(cluster, topic)
    settings = {"linger.ms": 100, "queue.buffering.max.messages": 0, "delivery.report.only.error": True}
    producer = cluster.producer(settings)
    for chunk in backlog.chunks():
        send(producer, _topics(backlog)[chunk.is_joined], chunk)
        if len(producer) > 300_000:
            producer.flush()
    producer.flush()
    assert _is_whole(cluster, backlog), f"{backlog.topic} lost records"
    return backlog
