"""The order of a shard's durable steps. Exactly-once rests on this order and on nothing else.

To open:   1. fence the last owner; 2. find the changelog's end, which can now move no further; 3. restore to it.
To commit: 1. one transaction, with the messages and the changed rows; 2. apply the same rows to the table.

A crash between any two steps leaves the table at or behind the changelog, and the changelog in step with the messages.
"""

from collections.abc import Callable

from streams.engine.storage.rows import Changes
from streams.kafka.cluster import Cluster
from streams.kafka.writing import Transactions
from streams.output.rendering import Messages
from streams.worker.changelog import ChangelogWrite, find_end, restore
from streams.worker.table import TablePartition

_BY_KEY = -1  # in place of a partition


class Committer:
    def __init__(self, cluster: Cluster, partition: TablePartition, on_progress: Callable[[], None]) -> None:
        self._cluster = cluster
        self._partition = partition
        self._transactions = Transactions(cluster, f"shard-{partition.shard}")
        self.strays = restore(cluster, partition, find_end(self._transactions, partition), on_progress)

    def commit(self, rows: Changes, messages: list[Messages]) -> None:
        write = ChangelogWrite(self._partition, rows)
        with self._transactions.transaction() as produce:
            for kind, key, values, headers in messages:
                topic = self._cluster.topic(kind)
                partition = self._partition.shard if kind == "estimates" else _BY_KEY
                options = {"headers": headers} if headers else {}
                for value in values:
                    produce(topic, value, key, partition, **options)
            write.send(produce)
        write.apply()
