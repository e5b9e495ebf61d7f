"""Records on a shard's own topics that armwatch did not write. They are skipped, and reported as rejects."""

import msgspec

from streams.engine.reports import Reject, Reports
from streams.engine.storage.rows import Changes
from streams.worker.table import TablePartition

STRAYS = b"\0strays"
_REASON = "stray_record"
_MOST_REJECTS = 1000  # in one commit; the rest are only tallied


class _Tally(msgspec.Struct):
    count: int = 0
    last_offsets: dict[str, int] = {}
    """By topic. A record may be read again after a crash or a lost disk, but is reported only once."""


class StrayRecords:
    def __init__(self, partition: TablePartition) -> None:
        row = partition.get(STRAYS)
        self._tally = msgspec.msgpack.decode(row, type=_Tally) if row else _Tally()
        self._shard = partition.shard
        self._unreported: list[Reject] = []

    def note(self, topic: str, offset: int) -> None:
        if offset <= self._tally.last_offsets.get(topic, -1):
            return
        self._tally.count += 1
        self._tally.last_offsets[topic] = offset
        if len(self._unreported) < _MOST_REJECTS:
            self._unreported.append(Reject(_REASON, "armwatch did not write this record", topic, self._shard, offset))

    def add_to(self, rows: Changes, reports: Reports) -> None:
        """So that they are committed with the shard's own."""
        if self._unreported:
            rows[STRAYS] = msgspec.msgpack.encode(self._tally)
            reports.rejects += self._unreported
            self._unreported = []
        if self._tally.count and reports.heartbeat:
            reports.heartbeat.rejected[_REASON] = self._tally.count
