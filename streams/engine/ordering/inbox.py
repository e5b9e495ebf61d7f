"""Envelopes that wait for the cut that covers them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from streams.engine.log import Envelope, Label
from streams.engine.storage.rows import ENVELOPE, Rows
from streams.model.arrays import Structs
from streams.model.records import Source

_decode_envelope = msgspec.msgpack.Decoder(Envelope).decode
_decode_key = msgspec.msgpack.Decoder(tuple[int, Source, int, int]).decode


class Arrived(NamedTuple):
    source: Source
    labels: list[Label]
    items: Structs
    is_home: bool


@dataclass(slots=True)
class _Parcel:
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
        self._parcels: dict[Source, deque[_Parcel]] = {}
        self._unsaved: dict[int, tuple[Source, _Parcel]] = {}
        self._serial = 0
        self.unsaved_bytes = 0
        for fields, key in sorted((_decode_key(key[1:]), key) for key in rows.stored_keys(ENVELOPE)):
            self._serial, source, start, end = fields
            self._parcels.setdefault(source, deque()).append(_Parcel(self._serial, start, end, key=key))

    def add(self, envelope: Envelope, fresh_from: int) -> None:
        if envelope.packed and fresh_from < envelope.end:
            self._serial += 1
            source, parcel = (envelope.topic, envelope.partition), _Parcel(self._serial, fresh_from, envelope.end)
            self._parcels.setdefault(source, deque()).append(parcel)
            self._hold(source, parcel, envelope)

    def has(self, source: Source, below: int) -> bool:
        parcels = self._parcels.get(source)
        return bool(parcels and parcels[0].start < below)

    def take(self, source: Source, below: int) -> Iterator[Arrived]:
        while self.has(source, below):
            parcel = self._parcels[source][0]
            envelope = self._release(parcel)
            first, last = envelope.items["offset"].searchsorted([parcel.start, below])
            if below < parcel.end:
                parcel.start = below
                self._hold(source, parcel, envelope)
            else:
                self._parcels[source].popleft()
            if first < last:
                yield Arrived(source, envelope.labels, envelope.items[first:last], envelope.is_home)

    def drop(self, source: Source) -> None:
        for parcel in self._parcels.pop(source, ()):
            self._release(parcel)

    def save(self) -> None:
        for source, parcel in self._unsaved.values():
            parcel.key = ENVELOPE + msgspec.msgpack.encode((parcel.serial, source, parcel.start, parcel.end))
            self._rows.create(parcel.key, msgspec.msgpack.encode(parcel.envelope))
            parcel.envelope = None
        self._unsaved.clear()
        self.unsaved_bytes = 0

    def _hold(self, source: Source, parcel: _Parcel, envelope: Envelope) -> None:
        parcel.envelope = envelope
        self._unsaved[parcel.serial] = source, parcel
        self.unsaved_bytes += len(envelope.packed)

    def _release(self, parcel: _Parcel) -> Envelope:
        if parcel.key is not None:
            envelope = _decode_envelope(self._rows[parcel.key])
            self._rows.delete(parcel.key)
        else:
            assert parcel.envelope is not None
            envelope = parcel.envelope
            del self._unsaved[parcel.serial]
            self.unsaved_bytes -= len(envelope.packed)
        parcel.envelope = parcel.key = None
        return envelope
