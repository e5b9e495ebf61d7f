"""Items to one envelope for each shard, and a shard's log entries to and from bytes.

An entry is one byte of format version, then a MessagePack array that begins with its kind.
Its items are packed little-endian, as `log.ITEM` says.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from xxhash import xxh3_64_intdigest

from streams.engine.log import ITEM, Declared, Entry, Envelope, Label, Subject, Unusable
from streams.errors import NewerFormat
from streams.ingest.columns import Parsed, with_own_labels
from streams.model.arrays import Structs
from streams.model.records import Records

ENTRY_VERSION = 2
MOST_BYTES = 900_000
_NOWHERE, _EVERYWHERE = -1, -2  # in place of a shard

_decode = msgspec.msgpack.Decoder(Entry).decode
_decode_any_version = msgspec.msgpack.Decoder(list[Any]).decode


def encode_entry(entry: Entry) -> bytes:
    return bytes([ENTRY_VERSION]) + msgspec.msgpack.encode(entry)


def decode_entry(value: bytes | None) -> Entry | None:
    """None for a record that armwatch did not write."""
    if not value:
        return None
    version, body = value[0], memoryview(value)[1:]
    try:
        if 1 <= version <= ENTRY_VERSION:
            entry: Entry = _decode(body)
            return entry
        # Text and Protobuf can begin with such a byte too, but do not go on as an entry of any version does.
        if ENTRY_VERSION < version < 32 and len(fields := _decode_any_version(body)) > 4 and type(fields[0]) is int:
            raise NewerFormat("an entry in the shards topic", version, ENTRY_VERSION)
    except (msgspec.DecodeError, ValueError, RecursionError):
        pass
    return None


@lru_cache(maxsize=65_536)
def shard_of(experiment: str, shards: int) -> int:
    """Part of the stored format: a run's state is where this puts it."""
    return xxh3_64_intdigest(experiment.encode()) % shards


def make_envelopes(records: Records, parsed: Parsed, shards: int) -> Iterator[tuple[int, bytes]]:
    """Every shard gets the whole range of offsets, in one envelope or in consecutive pieces."""
    labels, items = _one_reject_each(parsed)
    home = records.partition % shards
    places = {_NOWHERE: home, _EVERYWHERE: shards}
    by_label = [places.get(place := _destination(label, shards), place) for label in labels]
    destinations = np.array(by_label, np.uint16)[items["label"]]
    ends = np.bincount(destinations, minlength=shards + 1).cumsum()
    *own, joined = np.split(destinations.argsort(kind="stable"), ends[:-1])
    for shard, rows in enumerate(own):
        if len(joined):
            rows = np.sort(np.concatenate([rows, joined]), kind="stable")
        whole = Envelope(records.topic, records.partition, records.start, records.end, labels, is_home=shard == home)
        for piece in _pieces(whole, items.take(rows)):
            yield shard, piece


def whole_envelope(records: Records, parsed: Parsed) -> Envelope:
    """For a single shard in this process, where size is no matter."""
    labels, items = _one_reject_each(parsed)
    return Envelope(*records[:4], labels, items.tobytes())


def _destination(label: Label, shards: int) -> int:
    about = label.subject if isinstance(label, Unusable) else label
    if not isinstance(about, Subject | Declared):
        return _NOWHERE
    return _EVERYWHERE if about.experiment is None else shard_of(about.experiment, shards)


def _one_reject_each(parsed: Parsed) -> Parsed:
    """A record with several events may be at fault in each of them. All but the first become echoes."""
    unusable = {index: label for index, label in enumerate(parsed.labels) if type(label) is Unusable}
    if not unusable:
        return parsed
    rejected = np.isin(parsed.items["label"], list(unusable)).nonzero()[0]
    offsets = parsed.items["offset"][rejected]
    echoes = rejected[1:][offsets[1:] == offsets[:-1]]
    if not len(echoes):
        return parsed
    items = parsed.items.copy()
    items["label"][echoes] = len(parsed.labels) + np.searchsorted(list(unusable), items["label"][echoes])
    return Parsed([*parsed.labels, *(replace(label, is_echo=True) for label in unusable.values())], items)


def _pieces(whole: Envelope, items: Structs) -> Iterator[bytes]:
    offsets = items["offset"]
    one_record = not len(items) or offsets[0] == offsets[-1]
    if one_record or items.nbytes <= MOST_BYTES:
        labels, own = with_own_labels(whole.labels, items.view(np.uint8).copy().view(ITEM))
        piece = encode_entry(replace(whole, labels=labels, packed=own.view(np.uint8).data))
        if one_record or len(piece) <= MOST_BYTES:
            yield piece
            return
    middle = max(offsets.item(len(items) // 2), offsets.item(0) + 1)
    split = offsets.searchsorted(middle)
    yield from _pieces(replace(whole, end=middle), items[:split])
    yield from _pieces(replace(whole, start=middle), items[split:])
