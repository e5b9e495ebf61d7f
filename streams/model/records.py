"""Kafka records, as every client hands them on."""

from collections.abc import Sequence
from typing import NamedTuple

RECORD_BYTES = 8 << 20
"""The largest value that is read, once Kafka has decompressed it."""

SourcePartition = tuple[str, int]
"""A topic and a partition."""


class Records(NamedTuple):
    """What the offsets [start, end) of one partition hold. Markers and aborted records take offsets too."""

    topic: str
    partition: int
    start: int
    end: int
    offsets: Sequence[int] = ()
    stamps: Sequence[int] = ()
    keys: Sequence[bytes | None] = ()
    values: Sequence[bytes | None] = ()
    headers: Sequence[Sequence[tuple[str, bytes | None]]] = ()
    known_size: int | None = None

    @property
    def size(self) -> int:
        """The bytes of all values."""
        return sum(map(len, filter(None, self.values))) if self.known_size is None else self.known_size
