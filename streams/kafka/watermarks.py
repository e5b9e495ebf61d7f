"""Asks the broker, never a cache, which partitions a topic has and how far each reaches."""

from collections.abc import Iterable
from typing import NamedTuple

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, ListOffsetsResultInfo, OffsetSpec

from streams import wallclock
from streams.engine.log import Watermarks
from streams.errors import Failure
from streams.kafka.cluster import TIMEOUT_S, explain


class Unreadable(Failure):
    def __init__(self, names: list[str], cause: str) -> None:
        super().__init__(f"cannot read {', '.join(names[:5])}: {cause}")
        self.names = names


class Shape(NamedTuple):
    topic_id: str
    partitions: int


def describe(admin: AdminClient, topics: Iterable[str]) -> dict[str, Shape]:
    """Topics that do not exist are left out."""
    shapes = {}
    for topic, future in admin.describe_topics(TopicCollection(list(topics)), request_timeout=TIMEOUT_S).items():
        try:
            found = future.result()
            shapes[topic] = Shape(str(found.topic_id), len(found.partitions))
        except KafkaException as error:
            if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise Unreadable([topic], explain(error)) from None
    return shapes


def high_watermark(admin: AdminClient, topic: str, partition: int) -> int:
    return _list_offsets(admin, [(topic, partition)], OffsetSpec.latest())[topic, partition].offset


class Surveyor:
    def __init__(self, admin: AdminClient, topics: list[str]) -> None:
        self._admin, self._topics = admin, topics
        # A shard looks at the low end only the first time that it hears of a partition.
        self._low_ends: dict[str, tuple[Shape, list[int], int | None]] = {}

    def survey(self) -> dict[str, Watermarks]:
        """Every partition of every topic, or `Unreadable`."""
        shapes = describe(self._admin, self._topics)
        if missing := [topic for topic in self._topics if topic not in shapes]:
            raise Unreadable(missing, "there is no such topic")
        for topic, shape in shapes.items():
            if topic not in self._low_ends or self._low_ends[topic][0] != shape:
                self._low_ends[topic] = shape, *self._low_end(topic, shape)
        partitions = [(topic, index) for topic, shape in shapes.items() for index in range(shape.partitions)]
        highs = _list_offsets(self._admin, partitions, OffsetSpec.latest())
        return {
            topic: Watermarks(shape.topic_id, lows, [highs[topic, index].offset for index in range(len(lows))], since)
            for topic, (shape, lows, since) in self._low_ends.items()
        }

    def _low_end(self, topic: str, shape: Shape) -> tuple[list[int], int | None]:
        partitions = [(topic, index) for index in range(shape.partitions)]
        lows = _list_offsets(self._admin, partitions, OffsetSpec.earliest())
        trimmed = [partition for partition in partitions if lows[partition].offset > 0]
        firsts = _list_offsets(self._admin, trimmed, OffsetSpec.for_timestamp(0)).values() if trimmed else ()
        # A partition that is trimmed to nothing may have lost records of any age.
        stamps = [first.timestamp * 1000 if first.offset >= 0 else wallclock.now() for first in firsts]
        return [lows[partition].offset for partition in partitions], max(stamps, default=None)


def _list_offsets(
    admin: AdminClient, partitions: list[tuple[str, int]], which: OffsetSpec
) -> dict[tuple[str, int], ListOffsetsResultInfo]:
    # The high watermark, not the last stable offset: an open transaction must not look like a quiet partition.
    futures = admin.list_offsets(
        {TopicPartition(*partition): which for partition in partitions},
        isolation_level=IsolationLevel.READ_UNCOMMITTED,
        request_timeout=TIMEOUT_S,
    )
    found, unreadable, cause = {}, [], ""
    for partition, future in futures.items():
        try:
            found[partition.topic, partition.partition] = future.result()
        except KafkaException as error:
            unreadable.append(f"{partition.topic}/{partition.partition}")
            cause = explain(error)
    if unreadable:
        raise Unreadable(unreadable, cause)
    return found
