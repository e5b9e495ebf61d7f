"""Finds a client that will not recover by itself. Only a new one helps, so whoever keeps one for long must watch.

As a cluster goes down or comes back, a broker may answer that there are no brokers. librdkafka 2.16 then forgets them
all, and a race now and then cancels its return to the bootstrap servers.

A client also asks who leads a partition of the broker that it last used. If that one is cut off from the controller,
it names itself for as long as it stays so.
"""

import logging
import random
import time

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer

from streams.kafka.cluster import Cluster, Members

log = logging.getLogger(__name__)

_EVERY_S = 5.0
_CONNECT_S = 3.0  # three times the longest pause between attempts


class StrandingCheck:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._due = time.monotonic() + _EVERY_S
        self._witness: Cluster | None = None

    def finds(self, client: Producer | Consumer) -> bool:
        """Whether `client` is stranded. Call freely: it seldom asks."""
        if time.monotonic() < self._due:
            return False
        try:
            advice = self._cluster.members(client, _CONNECT_S)
        except KafkaException as error:
            stranded = _has_no_connection(error) and self._is_alone_in_that(client)
        else:
            stranded = self._has_left_the_cluster(advice)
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
            self._cluster.members(client, _CONNECT_S)
        except KafkaException as error:
            return error
        return None

    def _has_left_the_cluster(self, advice: Members) -> bool:
        """Whether the broker that gave this advice is no member, in the eyes of another."""
        adviser = advice.according_to
        others = [address for number, address in advice.addresses.items() if number != adviser]
        if adviser < 0 or not others:
            return False
        witness, self._witness = self._witness or self._cluster.fresh(random.choice(others)), None
        try:
            members = witness.members(witness.admin, _CONNECT_S)
        except KafkaException:
            return False
        if members.according_to != adviser:
            self._witness = witness
        return bool(members.addresses) and adviser not in members.addresses


def _has_no_connection(error: KafkaException) -> bool:
    """A client that is connected but slow gives another error."""
    return bool(error.args[0].code() == KafkaError._TRANSPORT)
