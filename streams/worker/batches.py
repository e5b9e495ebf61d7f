"""What an agent is handed: all that one fetch brought from one partition, to be unpacked a slice at a time."""

import mmap
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, dropwhile, islice
from operator import attrgetter
from typing import Any, NamedTuple

import cramjam

from streams.errors import Failure
from streams.model.records import RECORD_BYTES, Records

_SLICE_RECORDS = 1000  # few enough to stay in the processor's cache from unpacking to parsing
_SLICE_BYTES = 512 << 10  # after decompression, which can multiply a fetch by a thousand
_MOST_UNPACKED_BYTES = 64 << 20
_MOST_KEPT_BYTES = 4 << 20


class TooLargeToUnpack(Exception):
    """A record batch would take too much memory once it is decompressed."""


def decompress(codec: Any, payload: bytes) -> bytes:
    """With one of cramjam's codecs. Only the event loop may call this, since all calls share one buffer."""
    room, size = _room(), _MOST_UNPACKED_BYTES
    try:
        size = codec.decompress_into(payload, room)
        return room[:size]
    except cramjam.DecompressionError as error:
        if "whole buffer" not in str(error):
            raise
        raise TooLargeToUnpack from None
    finally:
        if size > _MOST_KEPT_BYTES:
            _room.cache_clear()


@cache
def _room() -> mmap.mmap:
    """Only the pages that are written take memory, and to write them for the first time is slow."""
    return mmap.mmap(-1, _MOST_UNPACKED_BYTES, mmap.MAP_PRIVATE)


class _Unread(NamedTuple):
    """Stands for a record of such a batch. Its value is too large, so it is rejected."""

    offset: int
    timestamp: int
    value: bytes
    key: None = None
    headers: tuple[()] = ()


class Fetched:
    """The offsets [start, end). It takes aiokafka's record batches, and each aborted producer's first offset."""

    def __init__(
        self,
        topic: str,
        partition: int,
        start: int,
        record_batches: Iterable[Any] = (),
        aborted: Iterable[tuple[int, int]] = (),
        size: int = 0,
    ) -> None:
        self.size = size
        """In bytes, as they were fetched."""
        self.topic, self.partition, self.start, self.end = topic, partition, start, start
        self._committed: deque[Any] = deque()
        to_come, aborting = sorted(((first, producer) for producer, first in aborted), reverse=True), set()
        for each in record_batches:
            if not each.validate_crc():
                raise Failure(f"partition {partition} of {topic} has a wrong checksum after offset {self.end}")
            self.end = max(each.next_offset, start)
            while to_come and to_come[-1][0] < each.next_offset:
                aborting.add(to_come.pop()[1])
            if each.is_control_batch:
                aborting.discard(each.producer_id)  # any marker ends its transaction, even one emptied by compaction
            elif not (each.is_transactional and each.producer_id in aborting):
                self._committed.append(each)

    def slices(self) -> Iterator[Records]:
        """At least one, and together they cover the whole range. They can be read only once."""
        # Each record batch is let go once it is read, since it keeps what it has decompressed.
        unpacked = chain.from_iterable(_unpack(self._committed.popleft()) for _ in range(len(self._committed)))
        unread, start = dropwhile(lambda record: record.offset < self.start, unpacked), self.start
        while True:
            records, values, size = _take_slice(unread)
            is_full = size >= _SLICE_BYTES or len(records) == _SLICE_RECORDS
            end = records[-1].offset + 1 if is_full else self.end
            yield Records(
                *(self.topic, self.partition, start, end),
                offsets=range(start, end) if len(records) == end - start else [record.offset for record in records],
                stamps=[record.timestamp for record in records],
                keys=_OnDemand(records, "key"),
                values=values,
                headers=_OnDemand(records, "headers"),
                known_size=size,
            )
            if end == self.end:
                return
            start = end


@dataclass(frozen=True)
class Batch:
    fetched: Fetched
    release: Callable[[], None]
    """Lets the partition's next batch come."""
    done: Callable[[], None]
    """Lets the group's offset pass this batch and all before it."""


class _OnDemand(Sequence[Any]):
    """An attribute of each record, for those that are seldom read."""

    def __init__(self, records: list[Any], attribute: str) -> None:
        self._records, self._read = records, attrgetter(attribute)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: Any) -> Any:
        return self._read(self._records[index])

    def __iter__(self) -> Iterator[Any]:
        return map(self._read, self._records)


def _unpack(batch: Any) -> Iterator[Any]:
    try:
        records: Iterator[Any] = iter(batch)
    except TooLargeToUnpack:
        too_large = bytes(RECORD_BYTES + 1)
        records = (_Unread(at, batch.max_timestamp, too_large) for at in range(batch.base_offset, batch.next_offset))
    return records


def _take_slice(unread: Iterator[Any]) -> tuple[list[Any], list[bytes | None], int]:
    """Records, their values, and the bytes of those."""
    records, values, size = [], [], 0
    for record in islice(unread, _SLICE_RECORDS):
        records.append(record)
        values.append(value := record.value)
        if value and (size := size + len(value)) >= _SLICE_BYTES:
            break
    return records, values, size
