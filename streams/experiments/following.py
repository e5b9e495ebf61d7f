"""Keeps a view up to date."""

from collections.abc import Sequence

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from streams.errors import Failure
from streams.experiments.view import StatusView
from streams.kafka.cluster import Cluster
from streams.kafka.reading import sort_out
from streams.kafka.stranding import StrandingCheck
from streams.kafka.watermarks import describe, high_watermark
from streams.model.records import Records


class Follower:
    """`kinds` are the last parts of the names of armwatch's own topics."""

    def __init__(self, cluster: Cluster, kinds: Sequence[str]) -> None:
        topics = {cluster.topic(kind) for kind in kinds}
        shapes = describe(cluster, topics)
        if missing := topics - shapes.keys():
            raise Failure(f"there is no topic {min(missing)}: start a worker first")
        sources = [(topic, index) for topic, shape in shapes.items() for index in range(shape.partitions)]
        self._behind = {source: end for source in sources if (end := high_watermark(cluster, *source))}
        self._cluster = cluster
        self._stranding = StrandingCheck(cluster)
        self._positions = dict.fromkeys(sources, OFFSET_BEGINNING)
        self._consumer = self._connect()

    @property
    def caught_up(self) -> bool:
        """Whether it has given all that the topics held when it began."""
        return not self._behind

    def feed(self, view: StatusView, timeout_s: float) -> None:
        messages, reached = sort_out(self._consumer.consume(10_000, timeout_s))
        for source, own in messages.items():
            offsets = [message.offset() or 0 for message in own]
            keys, values = [message.key() for message in own], [message.value() for message in own]
            view.update(Records(*source, offsets[0], reached[source], offsets, keys=keys, values=values))
        self._behind = {source: end for source, end in self._behind.items() if reached.get(source, 0) < end}
        self._positions |= reached
        if not reached and self._stranding.finds(self._consumer):
            stranded, self._consumer = self._consumer, self._connect()
            stranded.close()

    def close(self) -> None:
        self._consumer.close()

    def _connect(self) -> Consumer:
        consumer = self._cluster.consumer({"fetch.wait.max.ms": 500})
        consumer.assign([TopicPartition(*source, position) for source, position in self._positions.items()])
        return consumer
