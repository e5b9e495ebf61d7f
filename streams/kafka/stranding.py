"""Finds a client that will never connect again.

As a cluster goes down or comes back, a broker may answer that there are no brokers. librdkafka 2.16 then forgets them
all, and a race now and then cancels its return to the bootstrap servers. Only a new client helps, so whoever keeps
one for long must watch for this.
"""

import logging
import time

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer

from streams.kafka.cluster import Cluster

log = logging.getLogger(__name__)

_EVERY_S = 10.0
_CONNECT_S = 3.0  # three times the longest pause between attempts


class StrandingCheck:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._due = cluster, time.monotonic() + _EVERY_S

    def finds(self, client: Producer | Consumer) -> bool:
        """Whether `client` has no connection, although a new one is answered. Call freely: it seldom asks."""
        if time.monotonic() < self._due:
            return False
        stranded = (
            self._ask(client) == KafkaError._TRANSPORT
            and self._ask(self._cluster.producer()) == KafkaError.NO_ERROR
            and self._ask(client) == KafkaError._TRANSPORT
        )
        if stranded:
            log.warning("A Kafka client did not reconnect, so it is being replaced")
        self._due = time.monotonic() + _EVERY_S
        return stranded

    def _ask(self, client: Producer | Consumer) -> int:
        """A client that is connected but slow gives another error than one with no connection."""
        try:
            client.list_topics(self._cluster.topic("experiments"), _CONNECT_S)
        except KafkaException as error:
            return int(error.args[0].code())
        return KafkaError.NO_ERROR
