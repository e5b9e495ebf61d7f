"""Envelopes that wait for the cut that covers them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from streams.engine.log import Envelope, Label
from streams.engine.storage.rows import ENVELOPE, Rows
from streams.model.arrays import Hashes, Ints, Structs
from streams.model.records import SourcePartition

_decode_envelope = msgspec.msgpack.Decoder(Envelope).decode
_decode_key = msgspec.msgpack.Decoder(tuple[int, SourcePartition, int, int]).decode


class Arrived(NamedTuple):
    source: SourcePartition
    labels: list[Label]
    items: Structs
    is_home: bool
    fields: dict[str, list[str]]
    values: Ints
    aliases: Hashes
    """Those three are as an envelope has them."""


@dataclass(slots=True)
class _Waiting:
    serial: int
    start: int
    end: int
    """The offsets [start, end) have not been taken."""
    envelope: Envelope | None = None
    key: bytes | None = None
    """Exactly one of these two is set: most envelopes are taken before any commit, and never become rows."""


class Inbox:
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._by_source: dict[SourcePartition, deque[_Waiting]] = {}
        self._unsaved: dict[int, tuple[SourcePartition, _Waiting]] = {}
        self._serial = 0
        self.unsaved_bytes = 0
        for fields, key in sorted((_decode_key(key[1:]), key) for key in rows.stored_keys(ENVELOPE)):
            self._serial, source, start, end = fields
            self._by_source.setdefault(source, deque()).append(_Waiting(self._serial, start, end, key=key))

    def __bool__(self) -> bool:
        return any(self._by_source.values())

    def add(self, envelope: Envelope, fresh_from: int) -> None:
        if envelope.packed and fresh_from < envelope.end:
            self._serial += 1
            source = envelope.topic, envelope.partition
            waiting = _Waiting(self._serial, fresh_from, envelope.end)
            self._by_source.setdefault(source, deque()).append(waiting)
            self._hold(source, waiting, envelope)

    def has(self, source: SourcePartition, below: int) -> bool:
        queue = self._by_source.get(source)
        return bool(queue and queue[0].start < below)

    def take(self, source: SourcePartition, below: int) -> Iterator[Arrived]:
        while self.has(source, below):
            waiting = self._by_source[source][0]
            envelope = self._release(waiting)
            items = envelope.items
            first, last = items["offset"].searchsorted([waiting.start, below])
            if below < waiting.end:
                waiting.start = below
                self._hold(source, waiting, envelope)
            else:
                self._by_source[source].popleft()
            if first < last:
                rows = slice(first, last)
                extras = envelope.fields, envelope.values[rows], envelope.aliases[rows]
                yield Arrived(source, envelope.labels, items[rows], envelope.is_home, *extras)

    def drop(self, topic: str) -> bool:
        """Says whether any of the topic's envelopes were waiting."""
        sources = [source for source in self._by_source if source[0] == topic]
        dropped = [waiting for source in sources for waiting in self._by_source.pop(source)]
        for waiting in dropped:
            self._release(waiting)
        return bool(dropped)

    def save(self) -> None:
        for source, waiting in self._unsaved.values():
            waiting.key = ENVELOPE + msgspec.msgpack.encode((waiting.serial, source, waiting.start, waiting.end))
            self._rows.create(waiting.key, msgspec.msgpack.encode(waiting.envelope))
            waiting.envelope = None
        self._unsaved.clear()
        self.unsaved_bytes = 0

    def _hold(self, source: SourcePartition, waiting: _Waiting, envelope: Envelope) -> None:
        waiting.envelope = envelope
        self._unsaved[waiting.serial] = source, waiting
        self.unsaved_bytes += len(envelope.packed)

    def _release(self, waiting: _Waiting) -> Envelope:
        if waiting.key is not None:
            envelope = _decode_envelope(self._rows[waiting.key])
            self._rows.delete(waiting.key)
        else:
            assert waiting.envelope is not None
            envelope = waiting.envelope
            del self._unsaved[waiting.serial]
            self.unsaved_bytes -= len(envelope.packed)
        waiting.envelope = waiting.key = None
        return envelope
