"""Follows some topics from their beginning, for as long as it is polled."""

from collections.abc import Iterator, Sequence

from confluent_kafka import OFFSET_BEGINNING, Message, TopicPartition

from streams.errors import Failure
from streams.kafka.cluster import Cluster
from streams.kafka.reading import sort_out
from streams.kafka.watermarks import describe, high_watermark


class Follower:
    """`kinds` are the last parts of the names of armwatch's own topics."""

    def __init__(self, cluster: Cluster, kinds: Sequence[str]) -> None:
        self._kinds = {cluster.topic(kind): kind for kind in kinds}
        shapes = describe(cluster.admin, self._kinds)
        if missing := self._kinds.keys() - shapes.keys():
            raise Failure(f"there is no topic {min(missing)}: start a worker first")
        sources = [(topic, index) for topic, shape in shapes.items() for index in range(shape.partitions)]
        self._behind = {source: end for source in sources if (end := high_watermark(cluster.admin, *source))}
        self._consumer = cluster.consumer({"fetch.wait.max.ms": 500})
        self._consumer.assign([TopicPartition(*source, OFFSET_BEGINNING) for source in sources])

    @property
    def caught_up(self) -> bool:
        """Whether it has given all that the topics held when it began."""
        return not self._behind

    def poll(self, timeout_s: float) -> Iterator[tuple[str, list[Message]]]:
        messages, reached = sort_out(self._consumer.consume(10_000, timeout_s))
        for (topic, _), own in messages.items():
            yield self._kinds[topic], own
        self._behind = {source: end for source, end in self._behind.items() if reached.get(source, 0) < end}

    def close(self) -> None:
        self._consumer.close()
