"""Asks the broker, never a cache, which partitions a topic has and how far each reaches.

Offsets come from a consumer, because librdkafka's `AdminClient.list_offsets` aborts the process if the broker goes
away during the call (its issue 4605).
"""

import threading
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection, TopicPartition

from streams import wallclock
from streams.engine.log import Watermarks
from streams.errors import Failure
from streams.kafka.cluster import TIMEOUT_S, Cluster, explain
from streams.model.records import Source

_LATEST, _EARLIEST = -1, -2  # in place of a timestamp, in Kafka's protocol
_LEADER_PATIENCE_S = 5
_one_probe_at_a_time = threading.Lock()


class Unreadable(Failure):
    def __init__(self, names: list[str], cause: str) -> None:
        super().__init__(f"cannot read {', '.join(names[:5])}: {cause}")
        self.names = names


class Shape(NamedTuple):
    topic_id: str
    partitions: int
    leaderless: list[int]


def describe(cluster: Cluster, topics: Iterable[str]) -> dict[str, Shape]:
    """Topics that do not exist are left out."""
    shapes, admin = {}, cluster.admin  # held, or a renewal in another thread would leave these futures unresolved
    for topic, future in admin.describe_topics(TopicCollection([*topics]), request_timeout=TIMEOUT_S).items():
        try:
            found = future.result()
        except KafkaException as error:
            if error.args[0].code() == KafkaError._TIMED_OUT:
                cluster.renew_clients()
            if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise Unreadable([topic], explain(error)) from None
        else:
            leaderless = [partition.id for partition in found.partitions if partition.leader is None]
            shapes[topic] = Shape(str(found.topic_id), len(found.partitions), leaderless)
    return shapes


def high_watermark(cluster: Cluster, topic: str, partition: int) -> int:
    return _offsets(cluster, [(topic, partition)], _LATEST)[topic, partition]


class WatermarkReader:
    def __init__(self, cluster: Cluster, topics: list[str]) -> None:
        self._cluster, self._topics = cluster, topics
        # A shard looks at the low end only the first time that it hears of a partition.
        self._low_ends: dict[str, tuple[Shape, list[int], int | None]] = {}

    def read(self) -> dict[str, Watermarks]:
        """Every partition of every topic, or `Unreadable`."""
        shapes = describe(self._cluster, self._topics)
        if missing := [topic for topic in self._topics if topic not in shapes]:
            raise Unreadable(missing, "there is no such topic")
        if offline := [f"{topic}/{index}" for topic, shape in shapes.items() for index in shape.leaderless]:
            raise Unreadable(offline, "it has no leader")
        for topic, shape in shapes.items():
            if topic not in self._low_ends or self._low_ends[topic][0] != shape:
                self._low_ends[topic] = shape, *self._low_end(topic, shape)
        sources = [(topic, index) for topic, shape in shapes.items() for index in range(shape.partitions)]
        highs = _offsets(self._cluster, sources, _LATEST)
        return {
            topic: Watermarks(shape.topic_id, lows, [highs[topic, index] for index in range(len(lows))], since)
            for topic, (shape, lows, since) in self._low_ends.items()
        }

    def _low_end(self, topic: str, shape: Shape) -> tuple[list[int], int | None]:
        with _one_probe_at_a_time, suppress(KafkaException):
            self._cluster.probe.list_topics(topic, TIMEOUT_S)  # its cache may not know the new partitions
        sources = [(topic, index) for index in range(shape.partitions)]
        lows = _offsets(self._cluster, sources, _EARLIEST)
        trimmed = {index: lows[topic, index] for _, index in sources if lows[topic, index] > 0}
        return [lows[source] for source in sources], self._latest_first_stamp(topic, trimmed) if trimmed else None

    def _latest_first_stamp(self, topic: str, lows: dict[int, int]) -> int:
        stamps: dict[int | None, int] = {}
        deadline = time.monotonic() + 2 * TIMEOUT_S
        with closing(self._cluster.consumer({"isolation.level": "read_uncommitted"})) as consumer:
            consumer.assign([TopicPartition(topic, index, low) for index, low in lows.items()])
            while len(stamps) < len(lows):
                if time.monotonic() > deadline:
                    raise Unreadable([f"{topic}/{index}" for index in lows if index not in stamps], "no answer")
                message = consumer.poll(0.1)
                if message is None or ((error := message.error()) and error.code() != KafkaError._PARTITION_EOF):
                    continue
                # A partition that is trimmed to nothing may have lost records of any age.
                stamps.setdefault(message.partition(), int(wallclock.now()) if error else message.timestamp()[1] * 1000)
                consumer.pause([TopicPartition(topic, message.partition() or 0)])
        return max(stamps.values())


def _offsets(cluster: Cluster, sources: list[Source], which: int) -> dict[Source, int]:
    """A partition that is new, or is changing its leader, refuses for a moment."""
    deadline = time.monotonic() + _LEADER_PATIENCE_S
    while True:
        try:
            return _ask(cluster, sources, which)
        except Unreadable:
            if time.monotonic() > deadline:
                cluster.renew_clients()
                raise
            time.sleep(0.1)


def _ask(cluster: Cluster, sources: list[Source], which: int) -> dict[Source, int]:
    try:
        with _one_probe_at_a_time:
            cluster.probe.poll(0)  # or its log messages would pile up
            found = cluster.probe.offsets_for_times([TopicPartition(*source, which) for source in sources], TIMEOUT_S)
    except KafkaException as error:
        raise Unreadable(sorted({topic for topic, _ in sources}), explain(error)) from None
    offsets = {(each.topic, each.partition): each.offset for each in found if not each.error and each.offset >= 0}
    if unreadable := [f"{topic}/{index}" for topic, index in sources if (topic, index) not in offsets]:
        raise Unreadable(unreadable, "its leader did not answer")
    return offsets
