"""The stops that workers publish, for a program of the user's own."""

import logging
import math
import os
import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from streams.config.file import check_topic_name, load_config
from streams.errors import Failure, InputError
from streams.kafka.cluster import TIMEOUT_S, Cluster, explain, is_forbidden
from streams.kafka.stranding import StrandingCheck
from streams.kafka.watermarks import describe
from streams.model import codec
from streams.model.messages import Decision

log = logging.getLogger("armwatch")

_POLL_S = 0.2
_JOINING_S = 30


def decisions(
    broker: str | None = None,
    group: str | None = None,
    *,
    name: str | None = None,
    config: str | os.PathLike[str] | None = None,
    timeout_s: float | None = None,
) -> Generator[Decision, None, None]:
    """Each stop that is committed and not in shadow, oldest first, and then each new one as it comes.

    A stop counts as handled when you ask for the next. If your program ends before that, the stop comes again, with
    the same `id`.

    Parameters
    ----------
    broker
        HOST:PORT. By default, ARMWATCH_BROKER or the config's.
    group
        A Kafka consumer group of your own, which remembers what has been handled. With none, every stop ever comes.
    name
        The workers' `--name`. By default, ARMWATCH_NAME, the config's, or "armwatch".
    config
        The path of a config file, for its `[kafka]` table and its `name`.
    timeout_s
        End after this long with no stop. By default it never ends.
    """
    loaded = load_config(None if config is None else Path(config))
    connection = replace(loaded.kafka, broker=broker or os.environ.get("ARMWATCH_BROKER") or loaded.kafka.broker)
    cluster = Cluster(connection, check_topic_name(name or os.environ.get("ARMWATCH_NAME") or loaded.name, "name"))
    if group == cluster.name:
        raise InputError(f"group: {group!r} is the workers' own; choose another")
    return _follow(cluster, group, math.inf if timeout_s is None else timeout_s)


def _follow(cluster: Cluster, group: str | None, timeout_s: float) -> Generator[Decision, None, None]:
    with closing(_Subscription(cluster, group)) as subscription:
        while (message := subscription.next(timeout_s)) is not None:
            try:
                decision = codec.decode(message.value() or b"", Decision)
            except codec.UNDECODABLE:
                log.warning("Offset %s of %s is not a decision", message.offset(), message.topic())
            else:
                if not decision.shadow:
                    yield decision
            subscription.mark_handled(message)


class _Subscription:
    def __init__(self, cluster: Cluster, group: str | None) -> None:
        self._cluster = cluster
        self._group = group
        self._topic = cluster.topic("decisions")
        self._positions = dict.fromkeys(range(self._count_partitions()), 0)
        self._stranding = StrandingCheck(cluster)
        self._consumer = self._connect()
        self._has_caught_up = False

    def next(self, timeout_s: float) -> Message | None:
        """None after `timeout_s` with no record. Joining the group, and reading what is there, may take longer."""
        began = time.monotonic()
        while time.monotonic() < began + timeout_s + (_POLL_S if self._has_caught_up else _JOINING_S):
            if (message := self._consumer.poll(_POLL_S)) is not None:
                if (error := message.error()) is None:
                    return message
                if error.fatal() or is_forbidden(error):
                    raise Failure(f"cannot read {self._topic}: {explain(error)}")
                self._has_caught_up |= error.code() == KafkaError._PARTITION_EOF
            if self._stranding.finds(self._consumer):
                stranded, self._consumer = self._consumer, self._connect()
                stranded.close()
        return None

    def mark_handled(self, message: Message) -> None:
        self._positions[message.partition() or 0] = (message.offset() or 0) + 1
        if self._group is not None:
            try:
                self._consumer.commit(message=message, asynchronous=False)
            except KafkaException as error:
                log.warning("A stop may come again, since it could not be marked as handled: %s", explain(error))

    def close(self) -> None:
        self._consumer.close()

    def _connect(self) -> Consumer:
        if self._group is None:
            consumer = self._cluster.consumer()
            consumer.assign([TopicPartition(self._topic, *position) for position in self._positions.items()])
        else:
            consumer = self._cluster.consumer({"group.id": self._group, "session.timeout.ms": 10_000})
            consumer.subscribe([self._topic])
        return consumer

    def _count_partitions(self) -> int:
        """A worker that is starting gets a moment to create the topic."""
        deadline = time.monotonic() + 2 * TIMEOUT_S
        while self._topic not in (shapes := describe(self._cluster, [self._topic])):
            if time.monotonic() > deadline:
                raise Failure(f"there is no topic {self._topic}: check `name`, or start a worker first")
            time.sleep(_POLL_S)
        return shapes[self._topic].partitions
