"""Writes a shard's rows to the changelog, and restores the table from it.

Anyone can write to a topic, and a stranger's key may look like a row's. So each of our records carries a header.
Release 1 wrote none: the row `MARKED_FROM_HERE`, which is written once and so outlives compaction, says where it ended.
"""

from collections.abc import Callable, Iterator
from typing import Any

from confluent_kafka import KafkaError, Message

from streams import wallclock
from streams.engine.storage.rows import HEAD, Changes
from streams.kafka.cluster import Cluster
from streams.kafka.reading import read_ranges
from streams.kafka.watermarks import Unreadable, describe
from streams.kafka.writing import Transactions
from streams.model.records import Records
from streams.worker.database import Bookmark
from streams.worker.strays import StrayRecords
from streams.worker.table import ChangelogRecord, TablePartition

MARKED_FROM_HERE = b"\0marked"
_OPENED = b"\0opened"
_MARK = ("aw", b"2")


class ChangelogWrite:
    """The rows of one commit, on their way to the changelog and then to the table."""

    def __init__(self, partition: TablePartition, rows: Changes) -> None:
        self._partition = partition
        self._rows = rows if partition.get(MARKED_FROM_HERE) else {MARKED_FROM_HERE: b"1", **rows}
        self._last_offset = 0

    def send(self, produce: Callable[..., Any]) -> None:
        topic, shard = self._partition.changelog
        headers = [_MARK]
        for key, row in self._rows.items():
            if key != HEAD:
                produce(topic, row, key, shard, headers=headers)
        # Last, so that its offset tells where the changelog ends.
        produce(topic, self._rows[HEAD], HEAD, shard, self._note_offset, headers=headers)

    def apply(self) -> None:
        """Call once the transaction has committed. The rows took effect together, so all bear its last offset."""
        now_ms = wallclock.now() // 1000
        self._partition.apply(ChangelogRecord(key, row, self._last_offset, now_ms) for key, row in self._rows.items())

    def _note_offset(self, _: KafkaError | None, message: Message) -> None:
        self._last_offset = message.offset() or 0


def find_end(transactions: Transactions, partition: TablePartition) -> int:
    """By writing there: a leader that has been replaced still gives a watermark, but cannot take a write."""
    topic, shard = partition.changelog
    offsets = []
    with transactions.transaction() as produce:
        produce(topic, None, _OPENED, shard, lambda _, message: offsets.append(message.offset()), headers=[_MARK])
    return int(offsets[0]) + 1


def restore(cluster: Cluster, partition: TablePartition, end: int, on_progress: Callable[[], None]) -> StrayRecords:
    """Opens the partition, and catches up with its changelog as far as `end`."""
    topic, shard = partition.changelog
    shape = describe(cluster, [topic]).get(topic)
    if shape is None:
        raise Unreadable([topic], "there is no such topic")
    start = partition.open(Bookmark(shape.topic_id, end, int(wallclock.now())))
    stray_offsets: list[int] = []
    for records in read_ranges(cluster, {(topic, shard): (start, end)}, batch=500):
        partition.apply(_own_records(records, bool(partition.get(MARKED_FROM_HERE)), stray_offsets.append))
        on_progress()
    strays = StrayRecords(partition)
    for offset in stray_offsets:
        strays.note(topic, offset)
    return strays


def _own_records(records: Records, needs_mark: bool, on_stray: Callable[[int], None]) -> Iterator[ChangelogRecord]:
    columns = records.keys, records.values, records.offsets, records.stamps, records.headers
    for key, value, offset, stamp_ms, headers in zip(*columns, strict=True):
        if key and (_MARK in headers or not needs_mark):
            needs_mark = needs_mark or key == MARKED_FROM_HERE
            yield ChangelogRecord(key, value, offset, stamp_ms)
        else:
            on_stray(offset)
