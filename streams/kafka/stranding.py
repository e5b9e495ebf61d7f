"""Finds a client that will not recover by itself. Only a new one helps, so whoever keeps one for long must watch.

As a cluster goes down or comes back, a broker may answer that there are no brokers. librdkafka 2.16 then forgets them
all, and a race now and then cancels its return to the bootstrap servers.

A client also asks who leads a partition of the broker that it last used. If that one is cut off from the controller,
it names itself for as long as it stays so.
"""

import logging
import time

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer

from streams.kafka.cluster import Cluster

log = logging.getLogger(__name__)

_EVERY_S = 5.0
_CONNECT_S = 3.0  # three times the longest pause between attempts


class StrandingCheck:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._due = time.monotonic() + _EVERY_S

    def finds(self, client: Producer | Consumer) -> bool:
        """Whether `client` is stranded. Call freely: it seldom asks."""
        if time.monotonic() < self._due:
            return False
        try:
            adviser = client.list_topics(self._cluster.topic("experiments"), _CONNECT_S).orig_broker_id
        except KafkaException as error:
            stranded = _has_no_connection(error) and self._is_alone_in_that(client)
        else:
            stranded = self._has_left_the_cluster(adviser)
        if stranded:
            log.warning("A Kafka client did not reconnect, so it is being replaced")
        self._due = time.monotonic() + _EVERY_S
        return stranded

    def _is_alone_in_that(self, client: Producer | Consumer) -> bool:
        if self._failure_of(self._cluster.producer()):
            return False
        failure = self._failure_of(client)
        return failure is not None and _has_no_connection(failure)

    def _failure_of(self, client: Producer | Consumer) -> KafkaException | None:
        try:
            client.list_topics(self._cluster.topic("experiments"), _CONNECT_S)
        except KafkaException as error:
            return error
        return None

    def _has_left_the_cluster(self, broker_id: int) -> bool:
        admin = self._cluster.admin
        try:
            members = admin.describe_cluster(request_timeout=_CONNECT_S).result().nodes
        except KafkaException:
            self._cluster.renew_clients()
            return False
        return broker_id >= 0 and broker_id not in [member.id for member in members]


def _has_no_connection(error: KafkaException) -> bool:
    """A client that is connected but slow gives another error."""
    return bool(error.args[0].code() == KafkaError._TRANSPORT)
