"""Items to one envelope for each shard, and a shard's log entries to and from bytes.

An entry is one byte of format version, then MessagePack. Its items are packed little-endian, as `log.ITEM` says.
"""

from collections.abc import Iterator
from functools import lru_cache

import msgspec
import numpy as np
from xxhash import xxh3_64_intdigest

from streams.engine.log import Declared, Entry, Envelope, Label, Subject, Unusable
from streams.errors import Failure, NewerFormat
from streams.ingest.columns import Parsed
from streams.model.arrays import Structs
from streams.model.records import Records

ENTRY_VERSION = 1
MOST_BYTES = 900_000

_decode = msgspec.msgpack.Decoder(Entry).decode


def encode_entry(entry: Entry) -> bytes:
    return bytes([ENTRY_VERSION]) + msgspec.msgpack.encode(entry)


def decode_entry(value: bytes | None) -> Entry:
    # Text starts above 31, so a stray record is not taken for a later version.
    if value and ENTRY_VERSION < value[0] < 32:
        raise NewerFormat("an entry in the shards topic", value[0], ENTRY_VERSION)
    try:
        if value and value[0] == ENTRY_VERSION:
            entry: Entry = _decode(memoryview(value)[1:])
            return entry
    except (msgspec.DecodeError, ValueError):
        pass
    raise Failure("the shards topic holds a record that armwatch did not write")


def shard_of(experiment: str, shards: int) -> int:
    """Part of the stored format: a run's state is where this puts it."""
    return xxh3_64_intdigest(experiment.encode()) % shards


def make_envelopes(records: Records, parsed: Parsed, shards: int) -> Iterator[tuple[int, bytes]]:
    """Every shard gets the whole range of offsets, in one envelope or in consecutive pieces."""
    labels, items = parsed.labels, _one_reject_each(parsed)
    fallback = records.partition % shards
    homes = np.array([fallback if (home := _home(label, shards)) is None else home for label in labels], np.uint16)[
        items["label"]
    ]
    items = items.take(homes.argsort(kind="stable"))
    ends = np.bincount(homes, minlength=shards).cumsum().tolist()
    for shard, (first, end) in enumerate(zip([0, *ends[:-1]], ends, strict=True)):
        for piece in _pieces(records, records.start, records.end, labels, items[first:end]):
            yield shard, piece


def whole_envelope(records: Records, parsed: Parsed) -> Envelope:
    """For a single shard in this process, where size is no matter."""
    return Envelope(*records[:4], parsed.labels, _one_reject_each(parsed).tobytes())


@lru_cache(maxsize=65_536)
def _home(label: Label, shards: int) -> int | None:
    if type(label) is Subject:
        return shard_of(label.experiment, shards)
    return shard_of(label.definition.experiment, shards) if isinstance(label, Declared) else None


def _one_reject_each(parsed: Parsed) -> Structs:
    """A record with several events may be at fault in each of them."""
    unusable = [index for index, label in enumerate(parsed.labels) if type(label) is Unusable]
    if not unusable:
        return parsed.items
    rejected = np.isin(parsed.items["label"], unusable).nonzero()[0]
    offsets = parsed.items["offset"][rejected]
    return np.delete(parsed.items, rejected[1:][offsets[1:] == offsets[:-1]])


def _pieces(records: Records, start: int, end: int, labels: list[Label], items: Structs) -> Iterator[bytes]:
    offsets = items["offset"]
    one_record = not len(items) or offsets[0] == offsets[-1]
    if one_record or items.nbytes <= MOST_BYTES:
        used = np.zeros(len(labels), bool)
        used[items["label"]] = True
        own = items.copy()
        own["label"] = used.cumsum()[items["label"]] - 1
        own_labels = [labels[index] for index in used.nonzero()[0].tolist()]
        piece = encode_entry(Envelope(records.topic, records.partition, start, end, own_labels, own.tobytes()))
        if one_record or len(piece) <= MOST_BYTES:
            yield piece
            return
    middle = max(offsets.item(len(items) // 2), offsets.item(0) + 1)
    split = offsets.searchsorted(middle)
    yield from _pieces(records, start, middle, labels, items[:split])
    yield from _pieces(records, middle, end, labels, items[split:])
