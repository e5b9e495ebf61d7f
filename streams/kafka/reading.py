"""Reads partitions directly, outside any consumer group."""

import time
from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from streams.errors import Failure
from streams.kafka.cluster import TIMEOUT_S, Cluster, explain, is_forbidden
from streams.kafka.watermarks import describe, high_watermark
from streams.model.records import Records, SourcePartition

_BATCH = 10_000


class Stalled(Failure):
    """Some partitions were not read to their ends."""

    cause = "its broker is away"

    def __init__(self, sources: Sequence[SourcePartition]) -> None:
        names = ", ".join(f"{topic}/{partition}" for topic, partition in sources[:5])
        super().__init__(f"cannot read to the end of {names}: {self.cause}")
        self.sources = sources


class OpenTransaction(Stalled):
    """All that can be read has been: on each of those partitions, the rest lies behind a transaction that is open."""

    cause = "a transaction is open on it"


def read_ranges(
    cluster: Cluster,
    ranges: Mapping[SourcePartition, tuple[int, int]],
    patience_s: float = 4 * TIMEOUT_S,
    batch: int = _BATCH,
) -> Generator[Records, None, None]:
    """The committed records of each partition's offsets [start, end), in batches that leave no offset out.

    Raises `OpenTransaction` after `patience_s` behind one, and `Stalled` after at least as long with no answer.
    """
    positions = {source: start for source, (start, end) in ranges.items() if start < end}
    if not positions:
        return
    with closing(cluster.consumer()) as consumer:
        consumer.assign([TopicPartition(*source, start) for source, start in positions.items()])
        patience = _Patience(consumer, patience_s)
        while positions:
            polled = consumer.consume(batch, 0.02)
            messages, reached = sort_out(polled)
            for source in reached.keys() & positions.keys():
                start, end = positions[source], min(reached[source], ranges[source][1])
                if start < end:
                    within = [message for message in messages[source] if (message.offset() or 0) < end]
                    yield _records(source, start, end, within)
                    positions[source] = end
                if end == ranges[source][1]:
                    del positions[source]
                    consumer.pause([TopicPartition(*source)])
            patience.check(polled, list(positions))


class _Patience:
    """Tells a consumer that is waiting from one that is passing over markers, which yields nothing either."""

    def __init__(self, consumer: Consumer, patience_s: float) -> None:
        self._consumer = consumer
        self._patience_s = patience_s
        self._moved_at = time.monotonic()
        self._positions: dict[SourcePartition, int] = {}
        self._readable_ends: dict[SourcePartition, int] = {}

    def check(self, polled: list[Message], unfinished: list[SourcePartition]) -> None:
        for message in polled:
            if (error := message.error()) and error.code() == KafkaError._PARTITION_EOF:
                self._readable_ends[_source_of(message)] = message.offset() or 0
        found = self._consumer.position([TopicPartition(*source) for source in unfinished])
        positions = {(each.topic, each.partition): each.offset for each in found}
        if positions != self._positions:
            self._positions = positions
            self._moved_at = time.monotonic()
        waited_s = time.monotonic() - self._moved_at
        if waited_s <= self._patience_s or not unfinished:
            return
        if all(source in self._readable_ends and at <= self._readable_ends[source] for source, at in positions.items()):
            raise OpenTransaction(unfinished)
        if waited_s > 2 * TIMEOUT_S:
            raise Stalled(unfinished)


def read_topics(cluster: Cluster, topics: list[str], patience_s: float = 4 * TIMEOUT_S) -> Iterator[Records]:
    """All that they hold now. One that does not exist holds nothing."""
    shapes = describe(cluster, topics)
    sources = [(topic, index) for topic in topics if topic in shapes for index in range(shapes[topic].partitions)]
    return read_ranges(cluster, {source: (0, high_watermark(cluster, *source)) for source in sources}, patience_s)


def sort_out(polled: list[Message]) -> tuple[dict[SourcePartition, list[Message]], dict[SourcePartition, int]]:
    """The records by partition, and how far each partition has been read, trailing markers included."""
    messages: dict[SourcePartition, list[Message]] = defaultdict(list)
    reached: dict[SourcePartition, int] = {}
    for message in polled:
        source = _source_of(message)
        error = message.error()
        if error is None:
            messages[source].append(message)
        elif error.code() == KafkaError._PARTITION_EOF:
            reached[source] = message.offset() or 0
        elif is_forbidden(error) or error.fatal():
            raise Failure(f"cannot read {source[0] or 'from Kafka'}: {explain(error)}")
    for source, own in messages.items():
        reached[source] = max(reached.get(source, 0), (own[-1].offset() or 0) + 1)
    return messages, reached


def _source_of(message: Message) -> SourcePartition:
    return message.topic() or "", message.partition() or 0


def _records(source: SourcePartition, start: int, end: int, messages: list[Message]) -> Records:
    return Records(
        *source,
        start,
        end,
        offsets=[message.offset() or 0 for message in messages],
        stamps=[message.timestamp()[1] for message in messages],
        keys=[message.key() for message in messages],
        values=[message.value() for message in messages],
        headers=[message.headers() or () for message in messages],  # type: ignore[misc]
    )
