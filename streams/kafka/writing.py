"""Sends that are checked."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message

from streams.errors import Failure
from streams.kafka.cluster import Cluster, explain, is_forbidden
from streams.kafka.stranding import StrandingCheck

TRANSACTION_TIMEOUT_S = 30
_PATIENCE_S = 15  # longer than a cluster takes to replace a broker, and then a new client is the better hope


class Interrupted(Failure):
    """A transaction was fenced or timed out. It may have committed or not: only a new `Transactions` can tell."""


class Outgoing(NamedTuple):
    topic: str
    value: bytes
    key: bytes | None = None
    partition: int = -1


class Sender:
    """Sends in order with no gap. `timeout_s` is how long a record may wait for the broker; 0 is for ever."""

    def __init__(self, cluster: Cluster, timeout_s: float) -> None:
        self._cluster = cluster
        self._refusal: str | None = None
        self._settings = {
            "message.timeout.ms": int(timeout_s * 1000),
            "enable.gapless.guarantee": True,
            "linger.ms": 2,
            "delivery.report.only.error": True,
            "on_delivery": self._failed,
        }
        self._producer = cluster.producer(self._settings)

    def deliver(self, records: Sequence[Outgoing]) -> None:
        """Returns once all are in Kafka. After an outage some may be there twice, so a repeat must be harmless."""
        while not self.try_to_deliver(records):
            pass

    def try_to_deliver(self, records: Sequence[Outgoing], while_waiting: Callable[[], None] = lambda: None) -> bool:
        """False if the producer had to be replaced, here or by another thread. Then any of them may have arrived."""
        check = StrandingCheck(self._cluster)
        producer = self._producer
        for record in records:
            self.send(*record)
        while not self.flush(1) and self._producer is producer:
            while_waiting()
            if check.finds(producer):
                self._producer = self._cluster.producer(self._settings)
        return self._producer is producer

    def send(self, topic: str, value: bytes, key: bytes | None = None, partition: int = -1) -> None:
        while True:
            try:
                self._producer.produce(topic, value, key, partition)
                return
            except BufferError:
                self.flush(0.05)
            except KafkaException as error:
                raise Failure(f"cannot send to {topic}: {explain(error)}") from None

    def flush(self, timeout_s: float) -> bool:
        """Whether all that was sent is now in Kafka."""
        try:
            waiting = self._producer.flush(timeout_s)
        except (KafkaException, SystemError) as error:
            raise Failure(self._refusal or f"cannot send: {explain(_first_cause(error))}") from None
        if self._refusal:
            raise Failure(self._refusal)
        return not waiting

    def finish(self) -> None:
        while not self.flush(1):
            pass

    def _failed(self, error: KafkaError | None, message: Message) -> None:
        if error and not self._refusal:
            self._refusal = f"cannot send to {message.topic()}: {explain(error)}"


class Transactions:
    """Making one fences every earlier holder of `identity`, and settles the transaction that it left open."""

    def __init__(self, cluster: Cluster, identity: str) -> None:
        self._producer = cluster.producer(
            {
                "transactional.id": f"{cluster.name}.{identity}",
                "transaction.timeout.ms": TRANSACTION_TIMEOUT_S * 1000,
                "linger.ms": 20,  # a commit flushes at once, so this only makes batches fuller
                "queue.buffering.max.messages": 0,
            }
        )
        with _interruptible():
            self._producer.list_topics(cluster.topic("experiments"), _PATIENCE_S)  # spares a 500 ms retry
            self._producer.init_transactions(_PATIENCE_S)

    @contextmanager
    def transaction(self) -> Iterator[Any]:
        """Gives the function that sends. The commit fails if any send has."""
        with _interruptible():
            self._producer.begin_transaction()
            yield self._producer.produce
            self._producer.commit_transaction(_PATIENCE_S)


@contextmanager
def _interruptible() -> Iterator[None]:
    try:
        yield
    except (KafkaException, SystemError) as error:
        cause = _first_cause(error)
        if is_forbidden(cause) or cause.code() == KafkaError.MSG_SIZE_TOO_LARGE:
            raise Failure(explain(cause)) from None
        raise Interrupted(explain(cause)) from None


def _first_cause(error: BaseException) -> KafkaError:
    """After a fatal error the client still calls back, which Python reports as a `SystemError` that hides it."""
    cause: BaseException | None = error
    while cause and not isinstance(cause, KafkaException):
        cause = cause.__cause__ or cause.__context__
    if cause is None:
        raise error
    found: KafkaError = cause.args[0]
    return found
