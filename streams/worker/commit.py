"""The order of a shard's durable steps. Exactly-once rests on this order and on nothing else.

To open:   1. fence the last owner; 2. restore from the changelog, which can now grow no further.
To commit: 1. one transaction, with the messages and the changed rows; 2. one RocksDB write, with the same rows.

A crash between any two steps leaves RocksDB at or behind the changelog, and the changelog in step with the messages.
"""

from collections.abc import Callable

from confluent_kafka import KafkaError, Message

from streams.engine.storage.rows import HEAD, Changes
from streams.kafka.cluster import Cluster
from streams.kafka.writing import Transactions
from streams.output.rendering import Messages
from streams.worker.store import State


class Committer:
    def __init__(self, cluster: Cluster, shard: int, state: State, on_progress: Callable[[], None]) -> None:
        self._cluster, self._shard, self._state = cluster, shard, state
        self._transactions = Transactions(cluster, f"shard-{shard}")
        state.restore(cluster, shard, on_progress)

    def commit(self, rows: Changes, messages: list[Messages]) -> None:
        changelog, ends = self._cluster.topic("changelog"), []

        def head_delivered(error: KafkaError | None, message: Message) -> None:
            ends.append((message.offset() or 0) + 1)

        with self._transactions.transaction() as produce:
            for kind, key, values, headers in messages:
                topic, partition = self._cluster.topic(kind), self._shard if kind == "estimates" else -1
                for value in values:
                    produce(topic, value, key, headers=headers) if headers else produce(topic, value, key, partition)
            for key, row in rows.items():
                if key != HEAD:
                    produce(changelog, row, key, self._shard)
            # Last, so that its offset tells where the changelog ends.
            produce(changelog, rows[HEAD], HEAD, self._shard, head_delivered)
        self._state.write_committed(rows, ends[0])
